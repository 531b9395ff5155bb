"""Read ranges of rows from .npy files, without pickle and without mapping the whole file."""

import io
import math

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute, open_binary
from distmem.formats.npy_layout import NpyLayout
from distmem.formats.sources import PointBlock, check_table_size
from distmem.formats.tables.base import REAL_KINDS, Selection, Table, as_text, clip, select


class NpyFile:
    """A 1-d or 2-d .npy file, in C or Fortran order."""

    def __init__(self, path: str) -> None:
        self.label = path
        self.path = absolute(path)
        with open_binary(path, ranged=True) as file:
            self._layout = NpyLayout.read(file, path)
            held = file.seek(0, io.SEEK_END) - self._layout.offset
        self.shape, self.dtype = self._layout[:2]
        if self.dtype.hasobject:
            raise InputError(
                f"{path}: holds pickled Python objects, which are never loaded. "
                "Save numbers instead: numpy.save(path, array.astype(float))"
            )
        if self.dtype.names is None and self.dtype.kind not in REAL_KINDS:
            raise InputError(f"{path}: holds {self.dtype} values, not real numbers")
        if len(self.shape) not in (1, 2) or min(self.shape) < 0:
            raise InputError(f"{path}: has shape {self.shape}, but a table has one or two axes")
        check_table_size(path, self.shape[0], math.prod(self.shape[1:]))
        needed = math.prod(self.shape) * self.dtype.itemsize
        if held != needed:
            cause = "It is cut short" if held < needed else "It is damaged, or holds several arrays"
            raise InputError(
                f"{path}: shape {self.shape} takes {needed:,} bytes, but the file holds {held:,}. "
                f"{cause}: save it again"
            )

    def read(self, start: int, stop: int) -> Array:
        """Rows [start, stop) as float64, with as many axes as the file has."""
        if self.dtype.names is not None:
            raise InputError(f"{self.label}: holds named fields, where a plain array was expected")
        return np.ascontiguousarray(self.read_raw(start, stop), dtype=np.float64)

    def read_raw(self, start: int, stop: int) -> Array:
        """Rows [start, stop) in the file's own type."""
        start, stop = clip(start, stop, self.shape[0])
        try:
            with open_binary(self.path, ranged=True) as file:
                return self._layout.rows(file, start, stop)
        except EOFError:
            raise InputError(f"{self.label}: became shorter while it was being read") from None


class NpyTable(Table):
    """A plain array, or a structured one whose fields are the columns."""

    def __init__(self, path: str) -> None:
        self._file = file = NpyFile(path)
        self.label, self.n_rows, self.names = path, file.shape[0], file.dtype.names
        self.is_vector = len(file.shape) == 1 and self.names is None
        if self.names is None:
            self.width = math.prod(file.shape[1:])
            return
        fields = [file.dtype[name] for name in self.names]
        if len(file.shape) != 1 or any(field.kind == "V" for field in fields):
            raise InputError(f"{path}: a structured array needs one axis, and one value in each field")
        self.width = len(fields)
        self.text = tuple(column for column, field in enumerate(fields) if field.kind not in REAL_KINDS)

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        raw = self._file.read_raw(start, stop)
        if self.names is None:
            return select(raw.reshape(len(raw), self.width), selection)
        values = np.empty((len(raw), len(selection.numbers)))
        for position, column in enumerate(selection.numbers):
            values[:, position] = raw[self.names[column]]
        ids = None if selection.labels is None else as_text(raw[self.names[selection.labels]])
        return PointBlock(values, ids)
