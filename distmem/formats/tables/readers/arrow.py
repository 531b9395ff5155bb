"""Rows from Arrow. It is slow to import, so this module is imported only where it is needed."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.tables.base import EMPTY, NOT_A_NUMBER, Rows
from distmem.formats.text.cells import GROUPED, NO_VALUE, NUMBER, SEPARATORS, unescape

SLAB_COLUMNS = 64  # that are turned into rows at a time, which keeps the work within the cache


def _as_float(column: Any) -> Any:
    if column.type == pa.float64():
        return column
    exact = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column  # its direct cast rounds badly
    return exact.cast(pa.float64(), safe=False)


def _matrix(columns: Sequence[Any]) -> Array:
    """Arrays side by side, with nan for null. Their own `to_numpy` would import pandas."""
    batch = pa.RecordBatch.from_arrays(list(map(_as_float, columns)), [""] * len(columns))
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False).to_numpy())


def rows_of(columns: Iterable[Any], shape: tuple[int, int], cells: list[Coded]) -> Rows:
    """From Arrow's arrays of numbers, of which only a few are held at a time."""
    values = np.empty(shape)
    gaps = None
    columns = iter(columns)
    for first in range(0, shape[1], SLAB_COLUMNS):
        slab = list(islice(columns, SLAB_COLUMNS))
        values[:, first : first + SLAB_COLUMNS] = _matrix(slab)
        if any(column.null_count for column in slab):
            gaps = np.zeros(shape, np.int8) if gaps is None else gaps
            gaps[:, first : first + SLAB_COLUMNS] = np.where(_matrix([each.is_null() for each in slab]), EMPTY, 0)
    return Rows(values, cells, gaps)


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _texts(column: Any) -> Coded:
    found = Coded.of(column.cast(pa.binary()))
    texts = ((cell or b"").decode(errors="surrogateescape") for cell in found.values)
    return Coded([unescape(text.strip()) for text in texts], found.codes, is_text=True)


class Parser(NamedTuple):
    """Parses lines that have no padding round their quotes, and `width` cells each."""

    delimiter: str
    width: int
    numbers: Sequence[int]  # columns, as for `Rows`
    others: Sequence[int]
    decimal: str | None  # None where it is not known
    doubtful: str | None  # a pattern for numbers that are not to be taken

    def _read(self, lines: Iterable[str], n_rows: int, kind: Any) -> tuple[list[Any], list[Coded]]:
        """The `numbers` as arrays of this kind, and the `others`."""
        data = "\n".join(lines).encode(errors="surrogateescape") + b"\n"
        types = dict.fromkeys(map(str, self.numbers), kind) | dict.fromkeys(map(str, self.others), pa.string())
        types = types or {"0": pa.string()}
        conversion = csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=NO_VALUE)
        conversion.check_utf8 = False
        conversion.decimal_point = self.decimal or ("\1" if self.delimiter == ";" else ".")  # "\1" takes neither
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=list(map(str, range(self.width))), use_threads=False, block_size=len(data)),
            csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            conversion,
        )
        if len(table) != n_rows:
            raise ValueError("a stray quote has joined two rows")
        arrays = dict(zip(map(int, types), table.combine_chunks().to_batches()[0].columns, strict=True))
        return [arrays[column] for column in self.numbers], [_texts(arrays[column]) for column in self.others]

    def plain(self, lines: Iterable[str], n_rows: int) -> Rows:
        """It raises a ValueError unless the numbers are written as programs write them."""
        columns, others = self._read(lines, n_rows, pa.float64())
        return rows_of(columns, (n_rows, len(columns)), others)

    def lenient(self, lines: Iterable[str], n_rows: int) -> Rows:
        """It takes numbers as people write them too, and marks the cells that hold none."""
        columns, others = self._read(lines, n_rows, pa.string())
        if not columns:
            return Rows(np.empty((n_rows, 0)), others)
        mark = self.decimal or "."
        cells = pa.concat_arrays(columns)
        is_number = _matches(cells, f"{NUMBER[mark]}|{GROUPED[mark]}")
        if self.doubtful:
            is_number = pc.and_not(is_number, _matches(cells, self.doubtful))
        numbers = pc.if_else(is_number, cells, None)
        for old, new in ((SEPARATORS[mark], ""), (",", "."), ("\u2212", "-"), ("[dD]", "e")):
            numbers = pc.replace_substring_regex(numbers, old, new)
        found = _matrix([numbers, is_number, _matches(cells, "|".join(NO_VALUE))])
        values, is_number, is_empty = found.reshape(-1, n_rows, 3).T
        return Rows(values.copy(), others, np.where(is_number, 0, np.where(is_empty, EMPTY, NOT_A_NUMBER)))
