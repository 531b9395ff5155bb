"""Columns stored as their distinct values and a code for each row.

Keys and names repeat a few values over many rows, so each value need only be parsed or compared once.
"""

import sys
from collections.abc import Hashable, Sequence
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array

_ROWS_PER_NUMBER = 64  # where whole numbers repeat so often, all in their range are listed, and none need be hashed


class Coded(NamedTuple):
    """A column whose row i holds `values[codes[i]]`."""

    values: list[Any]  # with None for an empty cell
    codes: Array  # each row's place among the values
    is_text: bool = False  # the values are a text file's cells, so "1" may stand for a number

    @classmethod
    def of_cells(cls, cells: Sequence[Any], is_text: bool = True) -> "Coded":
        """Code a sequence of hashable cells. The values come in the order of their first appearance."""
        places: dict[Any, int] = {}
        codes = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.int64, len(cells))
        return cls(list(places), codes, is_text)

    @classmethod
    def of(cls, column: Any) -> "Coded":
        """Code a list, or a column of NumPy, pandas, Polars or Arrow."""
        library = type(column).__module__.partition(".")[0]
        if library == "polars":
            return cls.of(column.to_arrow())
        if library == "pyarrow":
            is_nested = column.type.num_fields > 0
            return cls.of(column.to_pylist()) if is_nested else _of_arrow(column)

        if library != "pandas" and not isinstance(column, list | tuple):
            column = np.asarray(column)
        kind = "O" if isinstance(column, list | tuple) else column.dtype.kind
        if kind == "O" and _needs_dict_keys(column):
            return cls.of_cells([_as_dict_key(cell) for cell in column], is_text=False)

        if isinstance(column, np.ndarray) and kind in "iu" and column.ndim == 1 and len(column):
            least = int(column.min())
            greatest = int(column.max())
            if greatest - least < len(column) // _ROWS_PER_NUMBER:
                codes = np.subtract(column, least, dtype=np.int64 if kind == "i" else column.dtype) if least else column
                return cls(list(range(least, greatest + 1)), codes.astype(np.int64, copy=False))

        # pandas is the quickest, but is not worth importing for this.
        if "pandas" in sys.modules and hasattr(column, "dtype") and (library == "pandas" or kind in "iufMO"):
            codes, values = sys.modules["pandas"].factorize(column)
            return cls([*map(_as_dict_key, values), None], codes)  # an empty cell's code is -1
        if kind in "OUT":
            return cls.of_cells(column if kind == "O" else column.tolist(), is_text=False)
        values, codes = np.unique(column, return_inverse=True)
        return cls(list(values), codes)

    def take(self, picks: Any) -> "Coded":
        """Return the rows that a slice, a mask or an array of row numbers picks."""
        return self._replace(codes=self.codes[picks])

    def trimmed(self) -> "Coded":
        """Return the same column without the values that no row has."""
        is_used = np.zeros(len(self.values), bool)
        is_used[self.codes] = True
        values = [self.values[code] for code in np.flatnonzero(is_used).tolist()]
        keeps_codes = is_used[: len(values)].all() and self.codes.min(initial=0) >= 0
        return Coded(values, self.codes if keeps_codes else (is_used.cumsum() - 1)[self.codes], self.is_text)

    def texts(self) -> list[str]:
        """Return each row's value as text. An empty cell gives an empty text."""
        texts = [as_text(value) for value in self.values]
        return [texts[code] for code in self.codes.tolist()]


def _as_dict_key(value: Any) -> Any:
    """Return a hashable stand-in for a value, which differs from that of any other value.

    Python takes the two 02:00s of an autumn night for equal, unless their offsets are fixed.
    """
    if isinstance(value, tuple):
        return tuple(map(_as_dict_key, value))
    if isinstance(value, datetime) and value.tzinfo is not None:
        offset: Any = value.utcoffset()
        return value.astimezone(timezone(offset))
    return value if isinstance(value, Hashable) else str(value)


def _needs_dict_keys(cells: Any) -> bool:
    """Tell whether any cell is of a type that `_as_dict_key` has to replace."""
    cell_types = set(map(type, cells))
    return any(issubclass(cell_type, datetime | tuple) or cell_type.__hash__ is None for cell_type in cell_types)


def _of_arrow(column: Any) -> Coded:
    """Code an Arrow array, chunked or not. Its nulls get the last code."""
    if hasattr(column, "chunks"):
        column = column.combine_chunks()
    encoded = column.dictionary_encode()
    indices = encoded.indices.cast("int64")
    if indices.null_count:
        indices = indices.fill_null(len(encoded.dictionary))
    values = [_as_dict_key(value) for value in encoded.dictionary.to_pylist()]
    return Coded([*values, None], np.from_dlpack(indices))


def as_text(value: Any) -> str:
    """Return a cell's value as text. None gives an empty text, and bytes are decoded."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def joined(parts: Sequence[Coded]) -> Coded:
    """Return one column that has the rows of all the parts, one part after another."""
    if not parts:
        return Coded([], np.empty(0, np.int64))
    parts = [part.trimmed() for part in parts]
    merged = Coded.of_cells([value for part in parts for value in part.values], parts[0].is_text)

    ends = np.cumsum([len(part.values) for part in parts])
    recodings = np.split(merged.codes, ends[:-1])
    codes = [recoding[part.codes] for recoding, part in zip(recodings, parts, strict=True)]
    return merged._replace(codes=np.concatenate(codes))


def side_by_side(columns: Sequence[Coded]) -> Coded:
    """Return one column whose values are tuples, with an item from each of the given columns."""
    first = columns[0].trimmed()
    combined = first._replace(values=[(value,) for value in first.values])
    for column in map(Coded.trimmed, columns[1:]):
        n_values = len(column.values)
        pairs, codes = np.unique(combined.codes * n_values + column.codes, return_inverse=True)
        places = (divmod(pair, n_values) for pair in pairs.tolist())
        values = [(*combined.values[left], column.values[right]) for left, right in places]
        combined = combined._replace(values=values, codes=codes)
    return combined
