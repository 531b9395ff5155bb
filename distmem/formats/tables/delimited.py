"""Stream the numbers of CSV, TSV and space-separated tables."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.coded import Coded
from distmem.formats.names import check_decoded, plural
from distmem.formats.sources import PointBlock, ReadOptions
from distmem.formats.tables.base import Selection, Table, reblock
from distmem.formats.text.cells import (
    GROUPED,
    NUMBER,
    SPACES,
    Records,
    is_number,
    read_records,
    split,
    to_float,
    unescape,
)
from distmem.formats.text.dialect import is_comment, sniff
from distmem.formats.text.lines import open_line_batches
from distmem.formats.text.memo import remembered

# Swapped rather than replaced, so that a point among decimal commas fails to parse.
_SWAP_MARKS = str.maketrans(",.", ".,")


class TextTable(Table):
    def __init__(self, path: str, options: ReadOptions, known: Collection[str] = ()) -> None:
        if options.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {options.decimal!r}: give a point or a comma")
        self.label, self._path, self._options = path, absolute(path), options
        self.layout = layout = sniff(path, options, known)
        self.names, self.width, self.index = layout.names, layout.width, layout.index
        self.text = tuple(column for column in range(self.width) if self._holds_text(column))

    @property
    def where(self) -> str:
        sample = self.layout.sample
        return f"{self.label}, line {sample[0].line}" if sample else self.label

    def _sampled(self, column: int) -> Iterator[tuple[int, str]]:
        return ((row.line, row.cells[column]) for row in self.layout.sample if column < len(row.cells))

    def _holds_text(self, column: int) -> bool:
        if any(is_number(cell) for _, cell in self._sampled(column)):
            return False
        # One odd cell is better reported as itself.
        return sum(bool(cell) for _, cell in self._sampled(column)) > 1

    def require_numbers(self, columns: Collection[int]) -> None:
        super().require_numbers(list(columns))
        self.decimal(columns)

    def decimal(self, columns: Collection[int]) -> str:
        """The decimal mark of these columns. A later cell that disagrees is an error."""
        if self._options.decimal:
            return self._options.decimal
        doubtful = None
        for row in self.layout.sample:
            for cell in (row.cells[column] for column in columns if column < len(row.cells)):
                for mark, other in (".,", ",."):
                    if mark in cell and NUMBER[mark].fullmatch(cell):
                        # Where cells are split by semicolons, 1.234 may well be a thousand and more.
                        suspect = mark == "," or self.layout.delimiter == ";"
                        if not (suspect and GROUPED[other].fullmatch(cell)):
                            return mark
                        doubtful = doubtful or (row.line, cell)
        if doubtful:
            raise InputError(
                f"{self.label}, line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
                "separator. Name the decimal mark with --decimal , or --decimal ."
            )
        return "."

    def blocks(self, selection: Selection, size: int) -> Iterator[PointBlock]:
        return reblock(self._parse(selection), size)

    def _records(self) -> Iterator[Records]:
        batches = open_line_batches(self._path, self._options.encoding)
        return read_records(batches, self.layout.delimiter, self.layout.first_line - 1, self.label)

    def _is_row(self, text: str, selection: Selection) -> bool:
        """Whether a record counts as a row, which empty ones and comments do not."""
        if text[:1].isalnum() and text[0] != self.layout.delimiter:
            return True
        cells = split(text, self.layout.delimiter)
        # In a table of one column, "" is how an empty cell is told from an empty line.
        empty = not any(cells) and not (self.width == 1 and '"' in text)
        return not (empty or (is_comment(text) and not self._is_labelled_row(cells, selection)))

    def _data(self, selection: Selection) -> Iterator[Records]:
        """The records of the selection's rows, and no others."""
        start = 0
        for lines, texts in self._records():
            places = np.array([k for k, text in enumerate(texts) if self._is_row(text, selection)], int)
            start, first = start + len(places), start
            if selection.rows is not None:
                places = places[selection.rows[slice(*np.searchsorted(selection.rows, (first, start)))] - first]
            yield Records([lines[k] for k in places], [texts[k] for k in places])

    def _cells_of(self, line: int, text: str) -> list[str]:
        cells = split(text, self.layout.delimiter)
        if len(cells) < self.width or any(cells[self.width :]):
            raise InputError(
                f"{self.label}, line {line}: {plural(len(cells), 'value')}, but the table has "
                f"{plural(self.width, 'column')}: {text[:60]!r}. Correct the line, or check --delimiter"
            )
        return cells

    def cells(self, columns: Sequence[int], selection: Selection) -> Iterator[Sequence[str]]:
        for records in self._data(selection):
            for cells in map(self._cells_of, *records):
                yield [cells[column] for column in columns]

    def coded_blocks(
        self, selection: Selection, columns: Sequence[int], size: int, span: tuple[int, int] | None = None
    ) -> Iterator[tuple[Array, list[Coded]]]:
        decimal, numbers = self.decimal(selection.numbers), selection._replace(labels=None)
        for records in filter(lambda each: each.texts, self._data(selection)):
            block, cells = None, list(map(self._cells_of, *records))
            with suppress(ValueError):
                block = (
                    self._parse_in_bulk(records.texts, numbers, decimal)
                    if numbers.numbers
                    else PointBlock(np.empty((len(cells), 0)))
                )
            coded = [Coded.of_text([row[column] for row in cells]) for column in columns]
            texts = ([check_decoded(unescape(text), self.label) for text in each.values] for each in coded)
            values = (block or self._parse_by_cell(records, selection._replace(labels=None), decimal)).values
            yield values, [each._replace(values=own) for each, own in zip(coded, texts, strict=True)]

    def last_cells(self, columns: Sequence[int], selection: Selection, count: int) -> list[Sequence[str]]:
        last: list[str] = []
        for _, texts in self._records() if selection.rows is None else self._data(selection):
            rows = islice((text for text in reversed(texts) if self._is_row(text, selection)), count)
            last = [*last, *reversed(list(rows))][-count:]
        padded = (split(text, self.layout.delimiter) + [""] * self.width for text in last)
        return [[cells[column] for column in columns] for cells in padded]

    def row_name(self, selection: Selection, row: int) -> str:
        only = selection._replace(rows=np.array([row]))
        return next((f"line {line}" for lines, _ in self._data(only) for line in lines), f"row {row}")

    def _parse(self, selection: Selection) -> Iterator[PointBlock]:
        decimal, first = self.decimal(selection.numbers), self.layout.sample[:1]
        settings = selection.numbers, selection.labels, decimal, self.layout.delimiter, self.width, first
        for records in self._records() if selection.rows is None else self._data(selection):
            block, parse = None, partial(self._parse_in_bulk, records.texts, selection, decimal)
            with suppress(ValueError):
                block = remembered(settings, records.texts, parse)
            yield block or self._parse_by_cell(records, selection, decimal)

    def _parse_in_bulk(self, texts: list[str], selection: Selection, decimal: str) -> PointBlock | None:
        """Parse regular rows in C. Anything irregular gives None or a ValueError."""
        delimiter, whole = self.layout.delimiter, "\n".join(texts)
        if not whole.strip() or not self.layout.sample:
            return None
        if ("#" in whole and any(map(is_comment, texts))) or (delimiter != SPACES and ' "' in whole):
            return None
        if decimal == ",":
            texts = [text.translate(_SWAP_MARKS) for text in texts]
            delimiter = delimiter.translate(_SWAP_MARKS)
        if selection.labels in selection.numbers:
            return None
        # A field for every column, unused ones too, makes NumPy check each row's length.
        count = max(self.width, len(self.layout.sample[0].cells))
        numbers = set(selection.numbers)
        kinds = ["f8" if i in numbers else "O" if i == selection.labels else "U1" for i in range(count)]
        plain = len(numbers) == count
        rows: Array = np.loadtxt(
            texts,
            dtype=np.float64 if plain else np.dtype([(str(i), kind) for i, kind in enumerate(kinds)]),
            delimiter=None if delimiter == SPACES else delimiter,
            comments=None,
            quotechar='"',
            ndmin=2 if plain else 1,
        )
        if plain:
            return PointBlock(rows.take(selection.numbers, axis=1)) if rows.shape[1] == count else None
        if any((rows[str(i)] != "").any() for i in range(self.width, count)):
            return None
        values = np.stack([rows[str(i)] for i in selection.numbers], axis=1)
        if selection.labels is None:
            return PointBlock(values)
        labels = [unescape(label.strip()) for label in rows[str(selection.labels)]]
        check_decoded("".join(labels), self.label)
        return PointBlock(values, [text.translate(_SWAP_MARKS) for text in labels] if decimal == "," else labels)

    def _parse_by_cell(self, records: Records, selection: Selection, decimal: str) -> PointBlock:
        rows, labels = [], []
        grouping = self._options.decimal is not None
        for line, text in zip(*records, strict=True):
            if not self._is_row(text, selection):
                continue
            cells = self._cells_of(line, text)
            row = [to_float(cells[column], decimal, grouping) for column in selection.numbers]
            if None in row:
                column = selection.numbers[row.index(None)]
                raise self._bad_cell(line, column, cells[column], decimal)
            rows.append(row)
            if selection.labels is not None:
                labels.append(check_decoded(unescape(cells[selection.labels]), f"{self.label}, line {line}"))
        values = np.array(rows, dtype=np.float64).reshape(len(rows), len(selection.numbers))
        return PointBlock(values, None if selection.labels is None else labels)

    def _is_labelled_row(self, cells: list[str], selection: Selection) -> bool:
        """A label such as "# 12" does not make its row a comment."""
        if 0 in selection.numbers or len(cells) != self.width:
            return False
        return all(is_number(cells[column]) for column in selection.numbers)

    def _bad_cell(self, line: int, column: int, cell: str, decimal: str) -> InputError:
        place = f"{self.label}, line {line}"
        if not cell:
            return InputError(f"{place}: {self.describe(column)} is empty. Fill it in, or remove the row")
        if is_number(cell):
            remedy = (
                f"The decimal mark is taken to be {decimal!r}: name it with --decimal, "
                "which also allows thousands separators"
            )
        else:
            remedy = "Correct it, or choose the columns with --columns or --id-column"
        return InputError(f"{place}: {cell[:60]!r} in {self.describe(column)} is not a number. {remedy}")
