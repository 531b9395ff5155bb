"""Ranges of rows from .npy files, without pickle and without mapping the whole file."""

import io
import math
from collections.abc import Sequence

from distmem._errors import InputError
from distmem.files.paths import absolute, open_binary
from distmem.formats.coded import Coded
from distmem.formats.npy_layout import NpyLayout
from distmem.formats.sources import check_table_size, parsing
from distmem.formats.tables.base import REAL_KINDS, Rows, Table, of_matrix, stacked


class NpyTable(Table):
    """A plain array, or a structured one whose fields are the columns."""

    is_ranged = True

    def __init__(self, path: str) -> None:
        self.label = path
        self._path = absolute(path)
        with open_binary(path, ranged=True) as file:
            self._layout = NpyLayout.read(file, path)
            held = file.seek(0, io.SEEK_END) - self._layout.offset
        shape, dtype = self._layout[:2]
        self.names = dtype.names
        fields = [dtype[name] for name in self.names or ()]
        if dtype.hasobject:
            raise InputError(f"{path}: holds pickled objects, which are never loaded. Save array.astype(float) instead")
        if (not fields and dtype.kind not in REAL_KINDS) or any(field.kind == "V" for field in fields):
            raise InputError(f"{path}: holds {dtype} values, not real numbers")
        if len(shape) not in ((1,) if fields else (1, 2)) or min(shape) < 0:
            raise InputError(
                f"{path}: has shape {shape}, but a table has two axes, or one with a field for each column"
            )
        self.n_rows = shape[0]
        self.width = len(fields) or math.prod(shape[1:])
        self.is_vector = len(shape) == 1 and not fields
        self.text = tuple(column for column, field in enumerate(fields) if field.kind not in REAL_KINDS)
        check_table_size(path, shape[0], self.width)
        needed = math.prod(shape) * dtype.itemsize
        if held != needed:
            cause = "It is cut short" if held < needed else "It is damaged, or holds several arrays"
            raise InputError(f"{path}: shape {shape} takes {needed:,} bytes, not {held:,}. {cause}: save it again")

    def _range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> Rows:
        shrinking = parsing(f"{self.label}: changed while it was being read", "Run this again", EOFError)
        with shrinking, open_binary(self._path, ranged=True) as file:
            raw = self._layout.rows(file, start, stop)
        names = self.names
        if names is None:
            return of_matrix(raw.reshape(len(raw), self.width), numbers, others)
        values = stacked((raw[names[column]] for column in numbers), len(raw), len(numbers))
        return Rows(values, [Coded.of(raw[names[column]]) for column in others])
