"""A column in which few values repeat, as keys and names do."""

import sys
from collections.abc import Sequence
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array


class Coded(NamedTuple):
    values: list[Any]  # None for an empty cell
    codes: Array  # each row's place among them
    is_text: bool = False  # they are a text file's cells, so 1 is a number

    @classmethod
    def of_text(cls, cells: Sequence[Any], is_text: bool = True) -> "Coded":
        places: dict[Any, int] = {}
        codes = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.int64, len(cells))
        return cls(list(places), codes, is_text)

    @classmethod
    def of(cls, column: Any) -> "Coded":
        """From a list, or a column of any library. Each library is quickest at this on its own types."""
        library = type(column).__module__.partition(".")[0]
        if library == "pyarrow":
            whole = column.combine_chunks() if hasattr(column, "chunks") else column
            found = whole.dictionary_encode()
            return cls(
                [*found.dictionary.to_pylist(), None],
                found.indices.cast("int64").fill_null(len(found.dictionary)).to_numpy(),
            )
        if library == "polars":
            found = cls.of(column.to_numpy())
            zoned = getattr(column.dtype, "time_zone", None)  # NumPy then has it in UTC
            return (
                found._replace(values=[each and each.replace(tzinfo=UTC) for each in found.values]) if zoned else found
            )
        if isinstance(column, list | tuple):
            return cls.of_text(column, False)
        column = column if library == "pandas" else np.asarray(column)
        if library != "pandas" and column.dtype.kind == "M":
            column = column.astype("datetime64[us]", copy=False)
        if "pandas" in sys.modules and (library == "pandas" or column.dtype.kind in "iufMO"):
            codes, values = sys.modules["pandas"].factorize(column)
            return cls([*values.tolist(), None], codes)  # an empty cell's code is -1
        if column.dtype.kind in "OUT":
            return cls.of_text(column.tolist(), False)
        values, codes = np.unique(column, return_inverse=True)
        return cls(values.tolist(), codes)

    def take(self, picks: Any) -> "Coded":
        return self._replace(codes=self.codes[picks])

    def trimmed(self) -> "Coded":
        """Without the values that no row has."""
        used = np.zeros(len(self.values), bool)
        used[self.codes] = True
        if used[:-1].all() and not used[-1:].any():
            return self._replace(values=self.values[:-1])
        return Coded([self.values[k] for k in np.flatnonzero(used)], (used.cumsum() - 1)[self.codes], self.is_text)


def joined(parts: Sequence[Coded]) -> Coded:
    """One after another."""
    whole = Coded.of_text([value for part in parts for value in part.values], parts[0].is_text)
    maps = np.split(whole.codes, np.cumsum([len(part.values) for part in parts])[:-1])
    return whole._replace(codes=np.concatenate([own[part.codes] for own, part in zip(maps, parts, strict=True)]))


def side_by_side(columns: Sequence[Coded]) -> Coded:
    """Its values are tuples."""
    first = columns[0].trimmed()
    found = first._replace(values=[(value,) for value in first.values])
    for column in map(Coded.trimmed, columns[1:]):
        pairs = Coded.of(found.codes * len(column.values) + column.codes).trimmed()
        places = (divmod(pair, len(column.values)) for pair in pairs.values)
        found = found._replace(values=[(*found.values[k], column.values[j]) for k, j in places], codes=pairs.codes)
    return found
