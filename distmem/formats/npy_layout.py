"""Where an array's values lie in a .npy file, or in a member of an .npz archive. Nothing is ever unpickled."""

import io
import math
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from distmem._errors import InputError
from distmem._types import Array

_MAX_HEADER = 1 << 20  # bytes: room for MAX_DIMS named fields
_PIECE = 1 << 24  # bytes that are read at once, since zipfile and fsspec copy what they read
_PARSERS = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0, 3: npy.read_array_header_2_0}


class NpyLayout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool
    offset: int  # of the first value

    @classmethod
    def read(cls, file: Any, where: str) -> "NpyLayout":
        """From the header at the start of a file."""
        magic = file.read(npy.MAGIC_LEN)
        length = file.read(2 if magic == npy.magic(1, 0) else 4)
        # NumPy would read whatever length is declared, before it applies the limit.
        header = io.BytesIO(length + file.read(min(int.from_bytes(length, "little"), _MAX_HEADER)))
        try:
            version = npy.read_magic(io.BytesIO(magic))[0]
            shape, fortran_order, dtype = _PARSERS[version](header, _MAX_HEADER)
        except (ValueError, SyntaxError, TokenError, TypeError, LookupError, RecursionError, MemoryError) as error:
            raise InputError(f"{where}: not a .npy file, or its header is damaged. Write it with numpy.save") from error
        if version == 3 and dtype.names:  # version 2, but in UTF-8. NumPy has no public reader for it
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        return cls(shape, dtype, fortran_order and len(shape) == 2, file.tell())

    @property
    def end(self) -> int:
        """The offset just past the last value."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def rows(self, file: Any, start: int, stop: int) -> Array:
        """Rows [start, stop), in the file's own type. Raise `EOFError` if it ends before them."""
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
        file.seek(self.offset + first * self.dtype.itemsize)
        raw = values.reshape(-1).view(np.uint8)
        for piece in (raw[start : start + _PIECE] for start in range(0, len(raw), _PIECE)):
            if file.readinto(piece.data) != len(piece):
                raise EOFError("it ends early")
