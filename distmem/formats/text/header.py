"""Finds where a text table's header and data begin, from its first rows. Where in doubt, the user is asked."""

import re
from collections.abc import Collection
from statistics import mode
from typing import NamedTuple

from distmem._errors import InputError
from distmem.formats.names import counts_up, is_shuffled_count, plural, quoted
from distmem.formats.text.cells import NO_VALUE, is_number, unescape

SAMPLE_ROWS = 200  # at the top of a table, by which it is judged. More would be surer, and slower to open
INDEX_NAME = re.compile(r"|Unnamed: 0(\.\d+)?")  # the name that pandas or R gives the column of the rows' labels
_MOST_NAMES_BY_CHANCE = 8  # numbers in a row of data that may all happen to be columns' names
_MOST_COUNTED_BY_CHANCE = 3  # numbers in a row of data that may happen to be 0, 1, ... in some order, or years
_YEAR = re.compile(r"(19|20)\d\d")
_BROKEN_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-?.]+|[-+(]?\.?\d[-\d.,eE+ )%]*")  # as #DIV/0! and (1.5) are


class AmbiguousHeader(InputError):
    """The first row is as likely to be column names as data."""


class Line(NamedTuple):
    """A row near the top of a table, split into its cells."""

    line: int  # its number in the file, from 1
    cells: list[str]  # without the empty ones at its end
    length: int  # the number of cells, with those empty ones
    is_quoted: bool  # every cell is in quotes


def is_name(cell: str) -> bool:
    """Tell whether a cell could be a name: it is not empty, and neither a number nor a broken one."""
    return not (cell in NO_VALUE or is_number(cell) or _BROKEN_NUMBER.fullmatch(cell))


def column_of(rows: list[Line], place: int) -> list[str]:
    """Return the cells that these rows have in one column, but for those that have no value."""
    return [row.cells[place] for row in rows if place < len(row.cells) and row.cells[place] not in NO_VALUE]


def usual_width(rows: list[Line]) -> int:
    """Return the width of the rows that have the commonest length. The others are reported when they are read."""
    usual_length = mode(row.length for row in reversed(rows))
    return max(len(row.cells) for row in rows if row.length == usual_length)


def find_header(path: str, rows: list[Line], is_stated: bool, known: Collection[str]) -> tuple[Line | None, int]:
    """Return the header, or None if there is none, and the place of the first row of data among these rows.

    `is_stated` means that the user said that there is a header. `known` are names that a header should hold.
    """
    width = usual_width(rows)
    start = _start_of_data(rows, width)
    has_data = start < len(rows)

    candidates = [place for place in range(start) if sum(map(bool, rows[place].cells)) >= _fewest_names(width)]
    if len(candidates) > 1:
        _refuse_two_headers(path, rows[candidates[-2]], rows[candidates[-1]], has_data)
    if candidates:
        return rows[candidates[-1]], candidates[-1] + 1
    if not has_data or (start > 0 and not _is_title(rows[start - 1], rows[start])):
        return rows[start - 1], start

    first = rows[start]
    below = rows[start + 1 :]
    if is_stated or _is_header(first, below, known):
        return first, start + 1
    _require_data(f"{path}, line {first.line}", first, below, known)
    return None, start


def _fewest_names(width: int) -> int:
    """Return how many names a header needs. The column of row labels may have none, but one word is a title."""
    return max(min(2, width), width - 1)


def _start_of_data(rows: list[Line], width: int) -> int:
    """Return the place after the last row of text at the top. Notes such as "Version,2" may stand among those."""
    start = 0
    for place, row in enumerate(rows):
        cells = row.cells
        if any(cells) and all(is_name(cell) for cell in cells if cell):
            start = place + 1
        elif len(cells) > 2 or not is_name(cells[0]) or (len(cells) == width and is_number(cells[-1])):
            break
    return start


def _refuse_two_headers(path: str, upper: Line, lower: Line, has_data: bool) -> None:
    """Refuse two rows of text of which either could be the header."""
    if len(upper.cells) >= len(lower.cells) and (upper.line + 1 == lower.line or not has_data):
        raise InputError(
            f"{path}, line {lower.line}: a second row of text, below line {upper.line}. If it is the header, use "
            f"--skip-rows {lower.line - 1}; else remove it, or check --delimiter"
        )


def _is_title(row: Line, first: Line) -> bool:
    """Tell whether a row of text above the `first` of data is clearly no header, and no label with empty cells."""
    stands_apart = row.line + 1 < first.line
    return stands_apart or (len(row.cells) == 1 and (row.length == 1 or not is_name(first.cells[0])))


def _all_have_digits(cells: list[str]) -> bool:
    return bool(cells) and all(re.search(r"\d", cell) for cell in cells)


def _is_header(first: Line, below: list[Line], known: Collection[str]) -> bool:
    """Tell whether a first row that holds numbers clearly names the columns all the same."""
    corner = first.cells[0]
    others = first.cells[1:]
    numbers = set(filter(is_number, first.cells))
    has_known_name = any(cell in known for cell in filter(is_name, first.cells))
    heads_labels = corner.isalpha() and is_name(corner) and _all_have_digits(column_of(below, 0))  # as "hour" does
    are_enough = len(numbers) > _MOST_NAMES_BY_CHANCE or (heads_labels and len(numbers) == len(others) > 1)
    has_known_numbers = are_enough and numbers.issubset(known)  # as a grid's buses are
    follows_index = bool(INDEX_NAME.fullmatch(corner)) and (is_shuffled_count(others) or any(map(is_name, others)))
    is_quoted_alone = first.is_quoted and bool(below) and not any(row.is_quoted for row in below)
    return has_known_name or has_known_numbers or follows_index or is_quoted_alone


def _require_data(where: str, first: Line, below: list[Line], known: Collection[str]) -> None:
    """Refuse a first row that could as well be a header."""
    rows = [first, *below]
    # Only the cells at the head of columns of numbers tell anything.
    heads = [cell for place, cell in enumerate(first.cells) if any(map(is_number, column_of(rows, place)))]
    for cell in heads:
        if is_name(cell):
            raise InputError(
                f"{where}: {quoted(cell)} is not a number, but other cells of the line are. Use --header if the line "
                f"names the columns, --skip-rows {first.line} if it is a title, or correct the value"
            )

    n_known = len(set(heads).intersection(known))
    are_mostly_known = len(set(heads)) == len(heads) and n_known > max(_MOST_COUNTED_BY_CHANCE, len(heads) / 2)
    are_known_names = 0 < len(heads) == n_known or are_mostly_known
    if are_known_names or _could_number_columns(heads, below):
        raise AmbiguousHeader(
            f"{where}: {quoted(' '.join(first.cells))} could be data, or a header that numbers the columns. "
            "Say which with --no-header or --header"
        )


def _could_number_columns(heads: list[str], below: list[Line]) -> bool:
    """Tell whether the numbers of a first row look like the columns' positions, or like years."""
    if not below:
        return False
    if counts_up(heads):
        return True
    # A row such as 1,0 is ordinary data, unless no other row has a whole number.
    has_whole_numbers_below = any(cell.lstrip("-").isdigit() for row in below for cell in row.cells)
    stands_out = len(heads) > _MOST_COUNTED_BY_CHANCE or not has_whole_numbers_below
    if stands_out and is_shuffled_count(heads):
        return True

    # And so is a row of years, if the others are years too.
    years = sorted(set(filter(_YEAR.fullmatch, heads)))
    has_years_below = all(_YEAR.fullmatch(cell) for row in below for cell in filter(is_number, row.cells))
    return len(heads) > 1 and heads in (years, years[::-1]) and (stands_out or not has_years_below)


def column_names(path: str, header: Line, data: list[Line]) -> tuple[str, ...]:
    """Return a name for each column of the data, which is empty where the header has none. Refuse a short header."""
    names = list(map(unescape, header.cells))
    width = usual_width(data or [header])

    labels = column_of(data, 0)
    are_row_numbers = len(labels) > 1 and (counts_up(labels) or counts_up(labels, first=1))
    if header.length == width - 1 and (are_row_numbers or all(map(is_name, labels))):  # as R writes a table
        return ("", *names)
    if data and (header.length < width or len(names) < _fewest_names(width)):
        raise InputError(
            f"{path}, line {header.line}: {plural(sum(map(bool, names)), 'name')}, but line {data[0].line} has "
            f"{plural(width, 'value')}. If line {header.line} is a title, use --skip-rows {header.line}; "
            "else check --delimiter and --decimal"
        )
    blanks = [""] * (width - len(names))
    return tuple(names + blanks)
