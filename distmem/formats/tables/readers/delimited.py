"""CSV, TSV and space-separated tables, and the sheets of workbooks. Arrow parses their cells."""

import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from distmem._errors import InputError
from distmem.formats.names import plural
from distmem.formats.sources import ReadOptions, check_table_size
from distmem.formats.tables.base import Rows, Table
from distmem.formats.text.cells import SPACES, Record, is_number, quote, read_records, split
from distmem.formats.text.dialect import DELIMITERS, doubtful_numbers, find_decimal, find_delimiter, given_delimiter
from distmem.formats.text.header import (
    INDEX_NAME,
    SAMPLE_ROWS,
    Line,
    column_names,
    column_of,
    find_header,
    is_name,
    usual_width,
)

_BATCH_VALUES = 1 << 16
_LEAST_BATCH_ROWS = 256  # Arrow spends some time on each column of a batch, however short
_DELIMITER_ROWS = 30  # on which each delimiter is tried
_SAMPLE_CHARACTERS = 1 << 17  # after so many, a few rows will do


def _line(record: Record, delimiter: str) -> Line:
    line, text = record
    cells = split(text, delimiter)
    width = max((place + 1 for place, cell in enumerate(cells) if cell), default=1)
    return Line(line, cells[:width], len(cells), text.count('"') >= 2 * len(cells))


class TextTable(Table):
    """`lines` gives them from the top each time. `known` are names that a header is expected to hold."""

    is_typed = False

    def __init__(
        self, path: str, lines: Callable[[], Iterator[str]], options: ReadOptions, known: Collection[str]
    ) -> None:
        self.label = path
        self._lines = lines
        self._options = options
        self._skip = options.skip_rows or 0
        self._delimiter = self._find_delimiter()
        self._find_header(known)
        if self._n_above and not self.names:
            self._refuse_one_column()
        check_table_size(path, 0, self.width)
        names = self.names or ()
        self.index = tuple(k for k, name in enumerate(names) if INDEX_NAME.fullmatch(name) and (name or k == 0))
        columns = (column_of(self._sample, k) for k in range(self.width))
        # One odd cell is better reported as itself.
        self.text = tuple(k for k, cells in enumerate(columns) if len(cells) > 1 and not any(map(is_number, cells)))

    def _top(self, delimiters: str, comments: dict[int, str]) -> list[Record]:
        """The first records. The `comments` among them are noted by their lines."""
        found = []
        size = 0
        for record in read_records(self._lines(), self._skip, delimiters, self.label, comments.__setitem__):
            found.append(record)
            size += len(record[1])
            if len(found) >= SAMPLE_ROWS or (len(found) >= 8 and size >= _SAMPLE_CHARACTERS):
                break
        if not found:
            raise InputError(f"{self.label}: holds no table: it is empty, or --skip-rows passes over all of it")
        return found

    def _find_delimiter(self) -> str:
        top = self._top(DELIMITERS, {})
        first_line, first = top[0]
        hint = re.fullmatch(r'"?sep=(.)"?[,;\t]*', first)  # as Excel takes it
        if hint:
            self._skip = first_line
        given = self._options.delimiter or (hint and hint[1])
        if given:
            return given_delimiter(given)
        return find_delimiter(self.label, [text for _, text in top[:_DELIMITER_ROWS]], self._options.decimal)

    def _find_header(self, known: Collection[str]) -> None:
        stated = self._options.header
        comments: dict[int, str] = {}
        rows = [_line(record, self._delimiter) for record in self._top(self._delimiter, comments)]
        header, self._n_above = (None, 0) if stated is False else find_header(self.label, rows, bool(stated), known)
        self._sample = rows[self._n_above :]
        self.names = header and column_names(self.label, header, self._sample)
        self.width = len(self.names) if self.names else usual_width(self._sample)
        if header is None and stated is None:
            commented = split(comments.get(rows[0].line - 1, "").lstrip("# \t"), self._delimiter)
            if len(commented) == self.width > 1 and all(map(is_name, commented)):  # as numpy.savetxt writes them
                self.names = tuple(commented)

    def _refuse_one_column(self) -> None:
        """Below one word, rows such as 1,5 are two columns, or one with decimal commas."""
        could_be = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in self._sample)
        if could_be and self._delimiter == "," and not (self._options.delimiter or self._options.decimal):
            raise InputError(
                f"{self.where}: the line above could be a title, or the name of one column that has decimal commas. "
                "Say which with --delimiter , or --decimal ,"
            )

    @property
    def where(self) -> str:
        return f"{self.label}, line {self._sample[0].line}" if self._sample else self.label

    def row_name(self, row: int) -> str:
        lines = (f"{self.label}, line {line}" for line, _ in islice(self._records(), row, None))
        return next(lines, super().row_name(row))

    def remedy(self, cell: str) -> str:
        advice = "Its decimal mark is in doubt: name that with --decimal , or --decimal ."
        return advice if is_number(cell) else super().remedy(cell)

    def decimal(self, columns: Collection[int]) -> str | None:
        """The decimal mark that is given, or that these columns show. A later cell that disagrees is an error."""
        cells = (cell for column in columns for cell in column_of(self._sample, column))
        return self._options.decimal or find_decimal(cells, self._delimiter)

    def _records(self) -> Iterator[Record]:
        records = read_records(self._lines(), self._skip, self._delimiter, self.label, self._require_comment)
        return islice(records, self._n_above, None)

    def _require_comment(self, line: int, text: str) -> None:
        cells = split(text, self._delimiter)
        if 0 in self.text and len(cells) == self.width and any(map(is_number, cells)):
            raise InputError(
                f"{self.label}, line {line}: {text[:60]!r} could be a comment, or a row whose label begins with #. "
                "Remove the line, or put its label in quotes"
            )

    def _regular(self, record: Record) -> str:
        """As Arrow needs it: with no padding, and as many cells as the table has columns."""
        line, text = record
        cells = text.split() if self._delimiter == SPACES and '"' not in text else split(text, self._delimiter)
        if len(cells) < self.width or any(cells[self.width :]):
            raise InputError(
                f"{self.label}, line {line}: {plural(len(cells), 'value')}, but the table has "
                f"{plural(self.width, 'column')}: {text[:60]!r}. Correct the line, or check --delimiter"
            )
        cells = cells[: self.width]
        return self._delimiter.join(map(quote, cells) if '"' in text else cells)

    def _texts(self, batch: list[Record]) -> Iterable[str]:
        """Most batches are regular already, and Arrow refuses most that are not."""
        is_padded = self._delimiter == SPACES or self._sample[0].length > self.width
        texts = [text for _, text in batch]
        return map(self._regular, batch) if is_padded or any('"' in text and ' "' in text for text in texts) else texts

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[Rows]:
        from distmem.formats.tables.readers.arrow import Parser

        decimal = self.decimal(numbers)
        doubtful = None if self._options.decimal else doubtful_numbers(self._delimiter, decimal)
        parser = Parser(self._delimiter, self.width, numbers, others, decimal, doubtful)
        records = iter(deque(self._records(), -start)) if start < 0 else islice(self._records(), start, stop)
        size = max(_LEAST_BATCH_ROWS, _BATCH_VALUES // self.width)
        for batch in iter(lambda: list(islice(records, size)), []):
            rows = None
            with suppress(ValueError):
                rows = parser.plain(self._texts(batch), len(batch))
            yield rows or parser.lenient(map(self._regular, batch), len(batch))
