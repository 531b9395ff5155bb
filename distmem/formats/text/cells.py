"""Cells of delimited text: how numbers are spelled, where a record ends, and keeping names from being formulas."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice

from distmem._errors import InputError
from distmem.formats.text.lines import MAX_LINE_LENGTH

Record = tuple[int, str]  # a row of a text table: the number of its first line, and its text
SPACES = " "  # as a delimiter: any run of spaces and tabs

# Patterns that Python and Arrow read alike. Each dict has a pattern for either decimal mark.
_SIGN = "[-+\u2212]?"
_EXPONENT = f"(?:[eEdD]{_SIGN}[0-9]+)?"
NUMBER = {
    ".": rf"{_SIGN}(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}|(?i:inf|infinity|nan))",
    ",": rf"{_SIGN}(?:[0-9]+(?:,[0-9]+)?{_EXPONENT}|(?i:inf|infinity|nan))",
}
SEPARATORS = {".": "[,' \u00a0\u202f]", ",": "[.' \u00a0\u202f]"}  # of thousands
# Numbers with their thousands set apart, such as 1,234.5.
GROUPED = {mark: f"{_SIGN}[1-9][0-9]?[0-9]?(?:{SEPARATORS[mark]}[0-9]{{3}})+(?:[{mark}][0-9]+)?" for mark in ".,"}
NO_VALUE = ("", "NA", "na", "<NA>", "N/A", "n/a", "#N/A", "null", "NULL", "None", "none")  # "Na" is sodium

_ANY_NUMBER = re.compile("|".join([*NUMBER.values(), *GROUPED.values()]))
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r'[",;|\s]|^#|^$')
_COMMENT_STARTS = ("#", "# ", "#\t", "##")  # a line's first two characters. `#N/A` and `#12` are cells
_MAX_LINES_IN_CELL = 1000  # more are taken for a quote that was never closed


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def split(record: str, delimiter: str) -> list[str]:
    """Return the cells of one record, without their padding."""
    if delimiter == SPACES:
        record = record.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([record], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [record]  # it is then reported, with its line, as not fitting the table
    return [cell.strip() for cell in cells]


def read_records(
    lines: Iterator[str], skip: int, delimiters: str, path: str, on_comment: Callable[[int, str], None]
) -> Iterator[Record]:
    """Yield the records after `skip` lines that are neither empty nor comments. A quoted cell may span lines.

    A cell may begin after any of the `delimiters`. `on_comment` is called with each comment's line number and text.
    """
    cell_start = rf"(?<![^{re.escape(delimiters)}]) *"
    closed_cell = re.compile(cell_start + r'"(?:[^"]|"")*+"')
    opening_quote = re.compile(cell_start + '"')
    padding = f' \t\u00a0"{delimiters}'

    def has_open_cell(text: str) -> bool:
        return text.count('"') % 2 == 1 and opening_quote.search(closed_cell.sub("_", text)) is not None

    numbered_lines = islice(enumerate(lines, 1), skip, None)
    for first, text in numbered_lines:
        if "#" in text and text.lstrip()[:2] in _COMMENT_STARTS:
            on_comment(first, text)
            continue
        while '"' in text and has_open_cell(text):
            last, next_line = next(numbered_lines, (None, ""))
            if last is None or last - first > _MAX_LINES_IN_CELL or len(text) > MAX_LINE_LENGTH:
                raise InputError(f'{path}, line {first}: a quote (") opens here and is not closed. Close or remove it')
            text += "\n" + next_line
        if text.strip(padding) or text == '""':  # which is how a table of one column has an empty cell
            yield first, text


def _is_plain_number(text: str) -> bool:
    """Tell whether text is a number that ends in a digit, and so is not one such as -inf."""
    return bool(re.fullmatch(NUMBER["."], text)) and text[-1].isdigit()


def escape(text: str) -> str:
    """Return text as a cell that no spreadsheet evaluates. A plain number, such as -5, is left alone."""
    if _FORMULA_START.match(text) and not _is_plain_number(text):
        text = "'" + text
    return quote(text) if _NEEDS_QUOTES.search(text) else text


def quote(text: str) -> str:
    """Return text as a quoted cell of a CSV file."""
    return '"' + text.replace('"', '""') + '"'


def unescape(name: str) -> str:
    """Return a name without the apostrophe that `escape` puts before what looks like a formula."""
    return name[1:] if name.startswith("'") and _FORMULA_START.match(name, 1) else name
