"""Rows from Arrow. It is slow to import, so this module is imported only where it is needed."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.tables.base import EMPTY, NOT_A_NUMBER, Rows
from distmem.formats.text.cells import GROUPED, NO_VALUE, NUMBER, SEPARATORS, unescape


def _as_float(column: Any) -> Any:
    if column.type == pa.float64():
        return column
    exact = column.cast(pa.string()) if pa.types.is_decimal(column.type) else column  # its direct cast rounds badly
    return exact.cast(pa.float64(), safe=False)


def _matrix(columns: Sequence[Any], n_rows: int) -> Array:
    """Arrays side by side, with nan for null. Each may hold several columns. Their `to_numpy` would import pandas."""
    flat = pa.concat_arrays(list(map(_as_float, columns)))
    tensor = pa.RecordBatch.from_arrays([flat], [""]).to_tensor(null_to_nan=True)
    return np.array(tensor.to_numpy().reshape(-1, n_rows).T, order="C")


def rows_of(columns: Sequence[Any], cells: list[Coded], n_rows: int) -> Rows:
    """From Arrow's arrays of numbers."""
    if not any(column.null_count for column in columns):
        return Rows(_matrix(columns, n_rows) if columns else np.empty((n_rows, 0)), cells)
    is_null = _matrix([column.is_null() for column in columns], n_rows)
    return Rows(_matrix(columns, n_rows), cells, np.where(is_null, np.int8(EMPTY), np.int8(0)))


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
    has_separators: bool  # of thousands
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
        return rows_of(*self._read(lines, n_rows, pa.float64()), n_rows)

    def any(self, lines: Iterable[str], n_rows: int) -> Rows:
        """It takes numbers as people write them too, and marks the cells that hold none."""
        columns, others = self._read(lines, n_rows, pa.string())
        if not columns:
            return rows_of([], others, n_rows)
        mark = self.decimal or "."
        cells = pa.concat_arrays(columns)
        is_number = _matches(cells, f"{NUMBER[mark]}|{GROUPED[mark]}" if self.has_separators else NUMBER[mark])
        if self.doubtful:
            is_number = pc.and_not(is_number, _matches(cells, self.doubtful))
        numbers = pc.if_else(is_number, cells, None)
        for old, new in ((SEPARATORS[mark], ""), (",", "."), ("\u2212", "-"), ("[dD]", "e")):
            numbers = pc.replace_substring_regex(numbers, old, new)
        is_empty = _matrix([_matches(cells, "|".join(NO_VALUE))], n_rows)
        gaps = np.where(_matrix([is_number], n_rows), 0, np.where(is_empty, EMPTY, NOT_A_NUMBER))
        return Rows(_matrix([numbers], n_rows), others, gaps)
