"""A column in which few values repeat, as keys and names do."""

import sys
from collections.abc import Hashable, Sequence
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array


def _distinct(value: Any) -> Any:
    """As a key of a dict. Python takes the two 02:00s of an autumn night for equal, unless their offsets are fixed."""
    if isinstance(value, tuple):
        return tuple(map(_distinct, value))
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.astimezone(timezone(value.utcoffset()))  # type: ignore[arg-type]
    return value if isinstance(value, Hashable) else str(value)


class Coded(NamedTuple):
    values: list[Any]  # None for an empty cell
    codes: Array  # each row's place among them
    is_text: bool = False  # they are a text file's cells, so 1 may be a number

    @classmethod
    def of_text(cls, cells: Sequence[Any], is_text: bool = True) -> "Coded":
        places: dict[Any, int] = {}
        codes = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.int64, len(cells))
        return cls(list(places), codes, is_text)

    @classmethod
    def of(cls, column: Any) -> "Coded":
        """From a list, or a column of any library."""
        library = type(column).__module__.partition(".")[0]
        if library == "polars":
            return cls.of(column.to_arrow())
        if library == "pyarrow" and column.type.num_fields:
            return cls.of(column.to_pylist())
        if library == "pyarrow":
            found = (column.combine_chunks() if hasattr(column, "chunks") else column).dictionary_encode()
            indices = found.indices.cast("int64")
            codes = np.from_dlpack(indices.fill_null(len(found.dictionary)) if indices.null_count else indices)
            return cls([*map(_distinct, found.dictionary.to_pylist()), None], codes)
        if library != "pandas" and not isinstance(column, list | tuple):
            column = np.asarray(column)
        kind = "O" if isinstance(column, list | tuple) else column.dtype.kind
        if kind == "O" and any(
            issubclass(each, datetime | tuple) or each.__hash__ is None for each in set(map(type, column))
        ):
            return cls.of_text(list(map(_distinct, column)), False)
        if "pandas" in sys.modules and hasattr(column, "dtype") and (library == "pandas" or kind in "iufMO"):
            codes, values = sys.modules["pandas"].factorize(column)  # it is the quickest
            return cls([*map(_distinct, values), None], codes)  # an empty cell's code is -1
        if kind in "OUT":
            return cls.of_text(column if kind == "O" else column.tolist(), False)
        values, codes = np.unique(column, return_inverse=True)
        return cls(list(values), codes)

    def take(self, picks: Any) -> "Coded":
        return self._replace(codes=self.codes[picks])

    def trimmed(self) -> "Coded":
        """Without the values that no row has."""
        used = np.zeros(len(self.values), bool)
        used[self.codes] = True
        return Coded([self.values[k] for k in np.flatnonzero(used)], (used.cumsum() - 1)[self.codes], self.is_text)

    def texts(self) -> list[str]:
        """Each row's value as text, which is empty for an empty cell."""
        texts = [as_text(value) for value in self.values]
        return [texts[code] for code in self.codes.tolist()]


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def joined(parts: Sequence[Coded]) -> Coded:
    """Columns one after another."""
    if not parts:
        return Coded([], np.empty(0, np.int64))
    parts = [part.trimmed() for part in parts]
    whole = Coded.of_text([value for part in parts for value in part.values], parts[0].is_text)
    maps = np.split(whole.codes, np.cumsum([len(part.values) for part in parts])[:-1])
    return whole._replace(codes=np.concatenate([own[part.codes] for own, part in zip(maps, parts, strict=True)]))


def side_by_side(columns: Sequence[Coded]) -> Coded:
    """Several columns as one, whose values are tuples."""
    first = columns[0].trimmed()
    found = first._replace(values=[(value,) for value in first.values])
    for column in map(Coded.trimmed, columns[1:]):
        pairs, codes = np.unique(found.codes * len(column.values) + column.codes, return_inverse=True)
        places = (divmod(pair, len(column.values)) for pair in pairs.tolist())
        found = found._replace(values=[(*found.values[k], column.values[j]) for k, j in places], codes=codes)
    return found
