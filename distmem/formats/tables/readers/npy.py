"""Reads ranges of rows from .npy files and .npz members, without pickle and without mapping the whole file."""

import io
import math
from collections.abc import Sequence
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute, open_binary
from distmem.formats.coded import Coded
from distmem.formats.sources import check_table_size, parsing
from distmem.formats.tables.base import REAL_KINDS, Table, TablePiece, of_matrix, stacked

_MAX_HEADER_BYTES = 1 << 20  # which is room for MAX_DIMS named fields
_PIECE_BYTES = 1 << 24  # that are read at once, since zipfile and fsspec copy what they read
# By the version of the format.
_HEADER_READERS = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0, 3: npy.read_array_header_2_0}


class NpyLayout(NamedTuple):
    """Where and how a file holds the values of an array in the .npy format."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool  # it is a 2-d array in Fortran's order
    offset: int  # of the first value, in bytes

    @classmethod
    def read(cls, file: Any, where: str) -> "NpyLayout":
        """Read the layout from the header at the start of a file."""
        magic = file.read(npy.MAGIC_LEN)
        length_field = file.read(2 if magic == npy.magic(1, 0) else 4)
        # NumPy would read whatever length is declared, before it applies the limit.
        length = min(int.from_bytes(length_field, "little"), _MAX_HEADER_BYTES)
        header = io.BytesIO(length_field + file.read(length))

        try:
            version, _ = npy.read_magic(io.BytesIO(magic))
            shape, fortran_order, dtype = _HEADER_READERS[version](header, _MAX_HEADER_BYTES)
        except (ValueError, SyntaxError, TokenError, TypeError, LookupError, RecursionError, MemoryError) as error:
            raise InputError(f"{where}: not a .npy file, or its header is damaged. Write it with numpy.save") from error
        if version == 3 and dtype.names:  # version 2, but in UTF-8. NumPy has no public reader for it
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        return cls(shape=shape, dtype=dtype, by_column=fortran_order and len(shape) == 2, offset=file.tell())

    def require_size(self, n_bytes: int, where: str) -> None:
        """Refuse a file of this size, unless it ends with the last value."""
        if min(self.shape, default=0) < 0 or n_bytes - self.offset != math.prod(self.shape) * self.dtype.itemsize:
            raise InputError(
                f"{where} declares shape {self.shape}, but holds {n_bytes - self.offset:,} bytes. "
                "It is cut short or damaged, or holds several arrays: save it again"
            )

    def rows(self, file: Any, start: int, stop: int) -> Array:
        """Read rows [start, stop), in the file's own type. Raise `EOFError` if it ends before them."""
        stop = max(start, min(stop, self.shape[0]))
        if not self.by_column:
            rows = np.empty((stop - start, *self.shape[1:]), self.dtype)
            self._fill(file, rows, start * math.prod(self.shape[1:]))
            return rows
        columns = np.empty((self.shape[1], stop - start), self.dtype)
        for number, column in enumerate(columns):
            self._fill(file, column, number * self.shape[0] + start)
        return columns.T

    def _fill(self, file: Any, values: Array, first: int) -> None:
        """Fill a contiguous array with the file's values, from the one that has the number `first`."""
        file.seek(self.offset + first * self.dtype.itemsize)
        raw = values.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), _PIECE_BYTES):
            piece = raw[start : start + _PIECE_BYTES]
            if file.readinto(piece.data) != len(piece):
                raise EOFError("it ends early")


def _require_table(path: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse an array whose type or shape is not a table's."""
    fields = [dtype[name] for name in dtype.names or ()]
    if dtype.hasobject:
        raise InputError(f"{path}: holds pickled objects, which are never loaded. Save array.astype(float) instead")
    if (not fields and dtype.kind not in REAL_KINDS) or any(field.kind == "V" for field in fields):
        raise InputError(f"{path}: holds {dtype} values, not real numbers")
    most_axes = 1 if fields else 2
    if not 1 <= len(shape) <= most_axes:
        raise InputError(f"{path}: has shape {shape}, but a table has two axes, or one with a field for each column")


class NpyTable(Table):
    """A .npy file that holds a plain array, or a structured one whose fields are the columns."""

    is_ranged = True

    def __init__(self, path: str) -> None:
        self.label = path
        self._path = absolute(path)
        with open_binary(path, ranged=True) as file:
            self._layout = NpyLayout.read(file, path)
            n_bytes = file.seek(0, io.SEEK_END)
        shape = self._layout.shape
        dtype = self._layout.dtype
        _require_table(path, shape, dtype)

        fields = dtype.names or ()
        self.names = dtype.names
        self.n_rows = shape[0]
        self.width = len(fields) or math.prod(shape[1:])
        self.is_vector = len(shape) == 1 and not fields
        self.text = tuple(column for column, name in enumerate(fields) if dtype[name].kind not in REAL_KINDS)
        check_table_size(path, shape[0], self.width)
        self._layout.require_size(n_bytes, path)

    def _read_range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> TablePiece:
        problem = f"{self.label}: changed while it was being read"
        with parsing(problem, "Run this again", EOFError), open_binary(self._path, ranged=True) as file:
            raw = self._layout.rows(file, start, stop)

        names = self.names
        if names is None:
            return of_matrix(raw.reshape(len(raw), self.width), numbers, others)
        values = stacked((raw[names[column]] for column in numbers), len(raw), len(numbers))
        return TablePiece(values, [Coded.of(raw[names[column]]) for column in others])
