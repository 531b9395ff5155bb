"""Turns Arrow's arrays into rows, and parses delimited text with Arrow.

Arrow is slow to import, so this module is imported only where it is needed.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.tables.base import EMPTY, NOT_A_NUMBER, TablePiece
from distmem.formats.text.cells import GROUPED, NO_VALUE, NUMBER, SEPARATORS, unescape

SLAB_COLUMNS = 64  # that are turned into rows at a time, which keeps the work within the cache
_NO_DECIMAL_MARK = "\1"  # with this as its decimal mark, Arrow takes neither a point nor a comma


def _as_float(column: Any) -> Any:
    if column.type == pa.float64():
        return column
    if pa.types.is_decimal(column.type):  # its direct cast rounds badly
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False)


def _matrix(columns: Sequence[Any]) -> Array:
    """Return Arrow's arrays side by side as float64, with nan for null. Their own `to_numpy` would import pandas."""
    batch = pa.RecordBatch.from_arrays(list(map(_as_float, columns)), [""] * len(columns))
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False).to_numpy())


def rows_of(columns: Iterable[Any], shape: tuple[int, int], cells: list[Coded]) -> TablePiece:
    """Return rows of this shape from Arrow's arrays of numbers, of which only a slab is held at a time."""
    values = np.empty(shape)
    gaps = None
    columns = iter(columns)
    for first in range(0, shape[1], SLAB_COLUMNS):
        slab = list(islice(columns, SLAB_COLUMNS))
        values[:, first : first + SLAB_COLUMNS] = _matrix(slab)
        if any(column.null_count for column in slab):
            if gaps is None:
                gaps = np.zeros(shape, np.int8)
            is_null = _matrix([column.is_null() for column in slab])
            gaps[:, first : first + SLAB_COLUMNS] = np.where(is_null, EMPTY, 0)
    return TablePiece(values, cells, gaps)


def _matches(cells: Any, pattern: str) -> Any:
    """Mark the cells that a pattern matches in full."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _as_texts(column: Any) -> Coded:
    """Return a column of text without its padding and escapes. Bytes that are not UTF-8 are kept as surrogates."""
    coded = Coded.of(column.cast(pa.binary()))
    texts = ((cell or b"").decode(errors="surrogateescape") for cell in coded.values)
    return Coded([unescape(text.strip()) for text in texts], coded.codes, is_text=True)


class Parser(NamedTuple):
    """Parses lines that have `width` cells each, and no padding round their quotes."""

    delimiter: str
    width: int
    numbers: Sequence[int]  # the columns to read as numbers
    others: Sequence[int]  # the columns to read as text
    decimal: str | None  # the decimal mark, or None where it is not known
    doubtful: str | None  # a pattern for numbers that are not to be taken

    def _decimal_point(self) -> str:
        """Return the decimal mark that Arrow is to take. Between semicolons, it may not assume one."""
        if self.decimal:
            return self.decimal
        return _NO_DECIMAL_MARK if self.delimiter == ";" else "."

    def _read(self, lines: Iterable[str], n_rows: int, number_type: Any) -> tuple[list[Any], list[Coded]]:
        """Return the columns `numbers` as Arrow's arrays of `number_type`, and the columns `others` as text."""
        data = "\n".join(lines).encode(errors="surrogateescape") + b"\n"
        types = dict.fromkeys(map(str, self.numbers), number_type) | dict.fromkeys(map(str, self.others), pa.string())
        if not types:  # Arrow would take that to mean all the columns
            types = {"0": pa.string()}

        column_names = [str(column) for column in range(self.width)]
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=column_names, use_threads=False, block_size=len(data)),
            csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=NO_VALUE,
                check_utf8=False,
                decimal_point=self._decimal_point(),
            ),
        )
        if len(table) != n_rows:
            raise ValueError("a stray quote has joined two rows")

        batch = table.combine_chunks().to_batches()[0]
        arrays = dict(zip(map(int, types), batch.columns, strict=True))
        return [arrays[column] for column in self.numbers], [_as_texts(arrays[column]) for column in self.others]

    def plain(self, lines: Iterable[str], n_rows: int) -> TablePiece:
        """Parse lines quickly. Raise a ValueError unless their numbers are written as programs write them."""
        columns, others = self._read(lines, n_rows, pa.float64())
        return rows_of(columns, (n_rows, len(columns)), others)

    def lenient(self, lines: Iterable[str], n_rows: int) -> TablePiece:
        """Parse lines whose numbers may be written as people write them, and mark the cells that hold none."""
        columns, others = self._read(lines, n_rows, pa.string())
        if not columns:
            return TablePiece(np.empty((n_rows, 0)), others)

        mark = self.decimal or "."
        cells = pa.concat_arrays(columns)
        is_empty = _matches(cells, "|".join(NO_VALUE))
        is_number = _matches(cells, f"{NUMBER[mark]}|{GROUPED[mark]}")
        if self.doubtful:
            is_number = pc.and_not(is_number, _matches(cells, self.doubtful))

        numbers = pc.if_else(is_number, cells, None)
        for old, new in ((SEPARATORS[mark], ""), (",", "."), ("\u2212", "-"), ("[dD]", "e")):
            numbers = pc.replace_substring_regex(numbers, old, new)

        # The cells lie column after column. This makes a matrix of rows from each of the three arrays.
        by_column = _matrix([numbers, is_number, is_empty]).reshape(len(columns), n_rows, 3)
        values, is_number, is_empty = by_column.T
        gaps = np.where(is_number, 0, np.where(is_empty, EMPTY, NOT_A_NUMBER))
        return TablePiece(values.copy(), others, gaps)
