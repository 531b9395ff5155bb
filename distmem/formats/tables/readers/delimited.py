"""Reads CSV, TSV and space-separated tables, and the sheets of workbooks. Arrow parses their cells."""

import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from itertools import islice

import xxhash

from distmem._errors import InputError
from distmem.formats.names import plural, quoted
from distmem.formats.sources import ReadOptions, check_table_size
from distmem.formats.tables.base import Table, TablePiece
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

BATCH_VALUES = 1 << 16  # that Arrow parses at a time: more take memory, and fewer take more calls
_LEAST_BATCH_ROWS = 256  # Arrow spends some time on each column of a batch, however short
_DELIMITER_ROWS = 30  # on which each delimiter is tried
# The sample of a wide table stops after so many characters, once it has a few rows, so that it opens quickly.
_SAMPLE_CHARACTERS = 1 << 17
_LEAST_SAMPLE_ROWS = 8

_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[,;\t]*')  # a first line that states the delimiter, as Excel takes it


def _as_line(record: Record, delimiter: str) -> Line:
    """Split a record near the top of a table into its cells."""
    line, text = record
    cells = split(text, delimiter)
    width = max((place + 1 for place, cell in enumerate(cells) if cell), default=1)
    return Line(line=line, cells=cells[:width], length=len(cells), is_quoted=text.count('"') >= 2 * len(cells))


class TextTable(Table):
    """A table of delimited text, whose delimiter, header and decimal mark are found from a sample of its first rows.

    Each call of `lines` gives the lines from the top. `known` are names that a header is expected to hold.
    """

    is_typed = False
    _held: Sequence[Record] = ()  # the records of one of the `parts`

    def __init__(
        self, path: str, lines: Callable[[], Iterator[str]], options: ReadOptions, known: Collection[str]
    ) -> None:
        self.label = path
        self._lines = lines
        self._options = options
        self._skipped_lines = options.skip_rows or 0
        self._delimiter = self._find_delimiter()
        self._read_header(known)
        if self._n_above_data and not self.names:
            self._refuse_one_column()
        check_table_size(path, 0, self.width)

        self.index = tuple(
            column
            for column, name in enumerate(self.names or ())
            if INDEX_NAME.fullmatch(name) and (name or column == 0)
        )
        self.text = tuple(filter(self._holds_text, range(self.width)))

    def _holds_text(self, column: int) -> bool:
        """Tell whether a column's sample has no numbers. A single odd cell is better reported as itself."""
        cells = column_of(self._sample, column)
        return len(cells) > 1 and not any(map(is_number, cells))

    def _read_top(self, delimiters: str) -> tuple[list[Record], dict[int, str]]:
        """Return the first records, and the comments among them by their line numbers."""
        records = []
        comments: dict[int, str] = {}
        n_characters = 0
        for line, text in read_records(
            self._lines(), self._skipped_lines, delimiters, self.label, comments.__setitem__
        ):
            records.append((line, text))
            n_characters += len(text)
            n_wanted = SAMPLE_ROWS if n_characters < _SAMPLE_CHARACTERS else _LEAST_SAMPLE_ROWS
            if len(records) >= n_wanted:
                break
        if not records:
            raise InputError(f"{self.label}: holds no table: it is empty, or --skip-rows passes over all of it")
        return records, comments

    def _find_delimiter(self) -> str:
        """Return the delimiter that is given, stated or evident. A line that states it is skipped from here on."""
        records, _ = self._read_top(DELIMITERS)
        first_line, first_text = records[0]
        hint = _DELIMITER_HINT.fullmatch(first_text)
        if hint:
            self._skipped_lines = first_line

        if self._options.delimiter:
            return given_delimiter(self._options.delimiter)
        if hint:
            return given_delimiter(hint[1])
        return find_delimiter(self.label, [text for _, text in records[:_DELIMITER_ROWS]], self._options.decimal)

    def _read_header(self, known: Collection[str]) -> None:
        """Set the names, the width, the number of records above the data, and the sample of the data."""
        has_header = self._options.header  # None if the user did not say
        records, comments = self._read_top(self._delimiter)
        rows = [_as_line(record, self._delimiter) for record in records]

        header = None
        self._n_above_data = 0
        if has_header is not False:
            header, self._n_above_data = find_header(self.label, rows, is_stated=bool(has_header), known=known)
        self._sample = rows[self._n_above_data :]
        self.names = None if header is None else column_names(self.label, header, self._sample)
        self.width = len(self.names) if self.names else usual_width(self._sample)

        if header is None and has_header is None:  # numpy.savetxt writes the names in a comment
            comment = comments.get(rows[0].line - 1, "")
            names = split(comment.lstrip("# \t"), self._delimiter)
            if len(names) == self.width > 1 and all(map(is_name, names)):
                self.names = tuple(names)

    def _refuse_one_column(self) -> None:
        """Refuse rows such as 1,5 below one word: they are two columns, or one with decimal commas."""
        could_be_one = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in self._sample)
        if could_be_one and self._delimiter == "," and not (self._options.delimiter or self._options.decimal):
            raise InputError(
                f"{self.where}: the line above could be a title, or the name of one column that has decimal commas. "
                "Say which with --delimiter , or --decimal ,"
            )

    @property
    def where(self) -> str:
        """The first line of data, which a message names when the number of columns is wrong."""
        return f"{self.label}, line {self._sample[0].line}" if self._sample else self.label

    def row_name(self, row: int) -> str:
        """Return the words that name a row by its line. That takes reading the file up to there."""
        record = next(islice(self._records(), row, None), None)
        if record is None:
            return super().row_name(row)
        line, _ = record
        return f"{self.label}, line {line}"

    def remedy(self, cell: str) -> str:
        """Return the advice for a cell that gave no number. One that looks like a number has a mark in doubt."""
        if is_number(cell):
            return "Its decimal mark is in doubt: name that with --decimal , or --decimal ."
        return super().remedy(cell)

    def decimal(self, columns: Collection[int]) -> str | None:
        """Return the decimal mark that is given, or that these columns show. A later cell must not disagree."""
        cells = (cell for column in columns for cell in column_of(self._sample, column))
        return self._options.decimal or find_decimal(cells, self._delimiter)

    def _records(self) -> Iterator[Record]:
        """Stream the records of the data."""
        if self._held:
            return iter(self._held)
        records = read_records(self._lines(), self._skipped_lines, self._delimiter, self.label, self._require_comment)
        return islice(records, self._n_above_data, None)

    def parts(self, size: int) -> Iterator["TextTable"]:
        """Cut the data into tables of `size` rows, which hold their text. Their messages name the file's own lines."""
        records = self._records()
        for batch in iter(lambda: list(islice(records, size)), []):
            part = copy(self)
            part.n_rows = len(batch)
            part._held = batch
            yield part

    def checksum(self, numbers: Sequence[int]) -> str:
        """Return a checksum of a part's text, and of the dialect in which it is read with these columns as numbers."""
        dialect = (self._delimiter, self.width, self._sample[0].length, self._options.decimal, self.decimal(numbers))
        total = xxhash.xxh3_128(repr(dialect).encode())
        for start in range(0, len(self._held), _LEAST_BATCH_ROWS):  # one long text would be slow to allocate
            texts = [text for _, text in self._held[start : start + _LEAST_BATCH_ROWS]]
            total.update("\0".join([*texts, ""]).encode(errors="surrogatepass"))
        return total.hexdigest()

    def _require_comment(self, line: int, text: str) -> None:
        """Refuse a line that begins as a comment does, but could as well be a row."""
        cells = split(text, self._delimiter)
        if 0 in self.text and len(cells) == self.width and any(map(is_number, cells)):
            raise InputError(
                f"{self.label}, line {line}: {quoted(text)} could be a comment, or a row whose label begins with #. "
                "Remove the line, or put its label in quotes"
            )

    def _tidied(self, record: Record) -> str:
        """Return a record as Arrow needs it: with no padding, and as many cells as the table has columns."""
        line, text = record
        cells = text.split() if self._delimiter == SPACES and '"' not in text else split(text, self._delimiter)
        if len(cells) < self.width or any(cells[self.width :]):
            raise InputError(
                f"{self.label}, line {line}: {plural(len(cells), 'value')}, but the table has "
                f"{plural(self.width, 'column')}: {quoted(text)}. Correct the line, or check --delimiter"
            )
        cells = cells[: self.width]
        return self._delimiter.join(map(quote, cells) if '"' in text else cells)

    def _tidied_if_padded(self, batch: list[Record]) -> Iterable[str]:
        """Return a batch's texts for a first try. Most need no tidying, and Arrow refuses most that do."""
        texts = [text for _, text in batch]
        is_padded = self._delimiter == SPACES or self._sample[0].length > self.width
        # Looking for the one character first is quicker.
        if is_padded or any('"' in text and ' "' in text for text in texts):
            return map(self._tidied, batch)
        return texts

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[TablePiece]:
        """Yield the rows of a slice, in pieces of the length that suits Arrow, whatever `size` is."""
        from distmem.formats.tables.readers.arrow import Parser

        decimal = self.decimal(numbers)
        parser = Parser(
            delimiter=self._delimiter,
            width=self.width,
            numbers=numbers,
            others=others,
            decimal=decimal,
            doubtful=None if self._options.decimal else doubtful_numbers(self._delimiter, decimal),
        )
        records = iter(deque(self._records(), maxlen=-start)) if start < 0 else islice(self._records(), start, stop)
        batch_rows = max(_LEAST_BATCH_ROWS, BATCH_VALUES // self.width)

        for batch in iter(lambda: list(islice(records, batch_rows)), []):
            try:
                rows = parser.plain(self._tidied_if_padded(batch), len(batch))
            except ValueError:
                rows = None  # the second try comes below, so that its errors do not show this one as their cause
            if rows is None:
                rows = parser.lenient(map(self._tidied, batch), len(batch))
            yield rows
