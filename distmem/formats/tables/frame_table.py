"""A table in memory, offered as one in a file is."""

from collections.abc import Iterator, Sequence

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.sources import PointBlock
from distmem.formats.tables.base import Selection, Table, clip
from distmem.formats.tables.frames import Frame


class FrameTable(Table):
    """The levels of a pandas index that have names count as columns."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._levels = frame, [name for name in getattr(frame.index, "names", ()) if name is not None]
        self.label, self.n_rows, self.width = frame.label, frame.shape[0], frame.shape[1] + len(self._levels)
        own = map(str, range(frame.shape[1]) if frame.keys is None else frame.keys)
        self.names, self.index = (*own, *map(str, self._levels)), tuple(range(frame.shape[1], self.width))
        self._columns: dict[int, Array] = {}
        self._coded: dict[int, Coded] = {}

    @property
    def is_ranged(self) -> bool:
        return False

    def coded(self, column: int) -> Coded:
        if column not in self._coded:
            frame, level = self._frame, column - self._frame.shape[1]
            found = frame.coded(column) if level < 0 else Coded.of(frame.index.get_level_values(self._levels[level]))
            self._coded[column] = found
        return self._coded[column]

    def _numbers(self, column: int) -> Array:
        if column >= self._frame.shape[1]:
            raise InputError(f"{self.label}: {self.describe(column)} is its index. Reset that, to read it as numbers")
        if column not in self._columns:
            self._columns[column] = self._frame.real_column(column)
        return self._columns[column]

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        start, stop = clip(start, stop, self.n_rows)
        values = np.empty((stop - start, len(selection.numbers)))
        for place, column in enumerate(selection.numbers):
            values[:, place] = self._numbers(column)[start:stop]
        if selection.labels is None:
            return PointBlock(values)
        cells, codes, _ = self.coded(selection.labels)
        return PointBlock(values, ["" if cells[code] is None else str(cells[code]) for code in codes[start:stop]])

    def empty_columns(self, columns: Sequence[int], selection: Selection) -> list[int]:
        rows = np.s_[:] if selection.rows is None else selection.rows
        cells = ((k, self._frame.column(k)[rows]) for k in columns if k < self._frame.shape[1] and self.n_rows)
        return [k for k, some in cells if all(cell is None or cell != cell for cell in some)]

    def coded_blocks(
        self, selection: Selection, columns: Sequence[int], size: int, span: tuple[int, int] | None = None
    ) -> Iterator[tuple[Array, list[Coded]]]:
        for number, (values, _) in enumerate(self.blocks(selection._replace(labels=None), size)):
            some = np.s_[number * size : number * size + len(values)]
            yield (
                values,
                [self.coded(k).take(some if selection.rows is None else selection.rows[some]) for k in columns],
            )
