"""A table in memory, offered as one in a file is."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.sources import parsing
from distmem.formats.tables.base import EMPTY, NOT_A_NUMBER, REAL_KINDS, Rows, Selection, Table, of_matrix, stacked
from distmem.formats.tables.frames import Frame


def _as_numbers(cells: Array) -> tuple[Array, Array | None]:
    """A column's values and gaps, as `Rows` has them."""
    if cells.dtype.kind in REAL_KINDS:
        return cells, None
    if cells.dtype.kind != "O":
        return np.full(len(cells), np.nan), np.full(len(cells), NOT_A_NUMBER)
    is_number = [isinstance(cell, Real | Decimal | np.bool_) for cell in cells]
    gaps = np.select([is_number, [cell is None for cell in cells]], [0, EMPTY], NOT_A_NUMBER)
    return np.where(is_number, cells, np.nan).astype(np.float64), gaps


class FrameTable(Table):
    """The levels of its index count as columns. Where it has more than two axes, all but the last are its rows."""

    is_typed = False
    lacks_value = "has no value"

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._n_own = frame.shape[-1]
        self._read: dict[int, tuple[Array, Array | None]] = {}
        levels = [] if frame.index is None else getattr(frame.index, "names", [None])
        own = frame.names or map(str, range(self._n_own))
        self.label = frame.label
        self.names = (*own, *("" if name is None else str(name) for name in levels))
        self.n_rows = math.prod(frame.shape[:-1])
        self.width = len(self.names)
        self.index = tuple(range(self._n_own, self.width))
        self.index_is_positions = levels == [None] and np.asarray(frame.index[:1]).dtype.kind in "iu"

    def remedy(self, cell: str) -> str:
        return "Correct it, or pass only the coordinates' columns"

    def _level(self, column: int) -> Array:
        index = self._frame.index
        return index.get_level_values(column - self._n_own) if len(self.index) > 1 else index  # type: ignore[no-any-return]

    def _numbers(self, column: int) -> tuple[Array, Array | None]:
        if column not in self._read:
            cells = self._level(column) if column in self.index else self._frame.column(column)
            with parsing(f"{self.label}: {self.describe(column)}", "Scale it down", OverflowError):
                self._read[column] = _as_numbers(np.ravel(cells))
        return self._read[column]

    def _range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> Rows:
        span = np.s_[start:stop]
        cells = [Coded.of(self._level(k)[span]) if k in self.index else self._frame.coded(k, span) for k in others]
        if self._frame.array is not None and numbers and max(numbers) < self._n_own:
            matrix = np.asarray(self._frame.array).reshape(-1, self._n_own)
            return of_matrix(matrix[span], numbers, ())._replace(cells=cells)
        columns = list(map(self._numbers, numbers))
        shape = stop - start, len(numbers)
        rows = Rows(stacked((values[span] for values, _ in columns), *shape), cells)
        if all(gaps is None for _, gaps in columns):
            return rows
        return rows._replace(gaps=stacked((0 if gaps is None else gaps[span] for _, gaps in columns), *shape, np.int8))


def numbers_of(frame: Frame) -> Any:
    """All of a frame's values, which must be real numbers. A lazy array stays so."""
    if frame.array is not None:
        return frame.array
    table = FrameTable(frame)
    for place in range(frame.shape[-1]):
        if any(isinstance(cell, str) for cell in frame.column(place).flat[:1]):
            raise InputError(f"{frame.label}: {table.describe(place)} holds str values. {table.remedy('')}")
    return Selection(table, range(frame.shape[-1])).read(0, table.n_rows).values.reshape(frame.shape)
