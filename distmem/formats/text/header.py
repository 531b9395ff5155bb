"""Where a table's header and data begin, from its first rows. Where that is in doubt, it asks."""

import re
from collections.abc import Collection
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from distmem._errors import InputError
from distmem.formats.names import counts_up, is_shuffled_count, plural
from distmem.formats.text.cells import NO_VALUE, is_number, unescape

SAMPLE_ROWS = 200  # that are looked at
INDEX_NAME = re.compile(r"|Unnamed: 0(\.\d+)?")  # as pandas and R leave that of the rows' labels
_MOST_BY_CHANCE = 8  # numbers in a row of data that all happen to be columns' names
_YEAR = re.compile(r"(19|20)\d\d")
_BROKEN_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-?.]+|[-+(]?\.?\d[-\d.,eE+ )%]*")  # as #DIV/0! and (1.5) are


class AmbiguousHeader(InputError):
    """The first row is as likely to be column names as data."""


class Line(NamedTuple):
    """A row near the top of a table."""

    line: int
    cells: list[str]  # without the empty ones at its end
    length: int  # with those
    is_quoted: bool  # every cell is


def is_name(cell: str) -> bool:
    return not (cell in NO_VALUE or is_number(cell) or _BROKEN_NUMBER.fullmatch(cell))


def column_of(rows: list[Line], place: int) -> list[str]:
    """Its cells that have a value."""
    return [row.cells[place] for row in rows if place < len(row.cells) and row.cells[place] not in NO_VALUE]


def usual_width(rows: list[Line]) -> int:
    """Of the rows that have the commonest length. The others are reported when they are read."""
    usual = mode(row.length for row in reversed(rows))
    return max(len(row.cells) for row in rows if row.length == usual)


def _start_of_data(rows: list[Line], width: int) -> int:
    """The place after the last row of text at the top. Notes such as "Version,2" may stand among those."""
    start = 0
    for place, (_, cells, _, _) in enumerate(rows):
        if any(cells) and all(map(is_name, filter(None, cells))):
            start = place + 1
        elif len(cells) > 2 or not is_name(cells[0]) or (len(cells) == width and is_number(cells[-1])):
            break
    return start


def _is_header(first: Line, below: list[Line], known: Collection[str]) -> bool:
    """Whether a first row that holds numbers clearly names the columns all the same."""
    corner, *rest = first.cells
    numbers = set(filter(is_number, first.cells))
    has_known_name = any(cell in known for cell in filter(is_name, first.cells))
    has_known_numbers = len(numbers) > _MOST_BY_CHANCE and numbers.issubset(known)  # as a grid's buses are
    follows_index = INDEX_NAME.fullmatch(corner) and (is_shuffled_count(rest) or any(map(is_name, rest)))
    is_quoted_alone = first.is_quoted and below and not any(row.is_quoted for row in below)
    return bool(has_known_name or has_known_numbers or follows_index or is_quoted_alone)


def _require_data(place: str, first: Line, below: list[Line], known: Collection[str]) -> None:
    """Refuse a first row that could as well be a header."""
    heads = [cell for k, cell in enumerate(first.cells) if any(map(is_number, column_of([first, *below], k)))]
    for name in filter(is_name, heads):
        raise InputError(
            f"{place}: {name[:60]!r} is not a number, but other cells of the line are. Use --header if the line names "
            f"the columns, --skip-rows {first.line} if it is a title, or correct the value"
        )
    # A row such as 1,0 is ordinary data, unless no other row has a whole number.
    stands_out = len(heads) > 3 or not any(cell.lstrip("-").isdigit() for row in below for cell in row.cells)
    are_years = heads == sorted(set(filter(_YEAR.fullmatch, heads))) and len(heads) > 1
    numbers_them = below and (counts_up(heads) or ((is_shuffled_count(heads) or are_years) and stands_out))
    if numbers_them or 0 < len(heads) == len(set(heads).intersection(known)):
        raise AmbiguousHeader(
            f"{place}: {' '.join(first.cells)[:60]!r} could be data, or a header that numbers the columns. "
            "Say which with --no-header or --header"
        )


def find_header(path: str, rows: list[Line], is_stated: bool, known: Collection[str]) -> tuple[Line | None, int]:
    """The header, if any, and the place of the first row of data. `known` are names that a header should hold."""
    width = usual_width(rows)
    start = _start_of_data(rows, width)
    # The column of row labels may have no name.
    full = [k for k, row in enumerate(rows[:start]) if sum(map(bool, row.cells)) >= max(min(2, width), width - 1)]
    for upper, lower in pairwise(rows[k] for k in full[-2:]):
        if len(upper.cells) >= len(lower.cells) and (upper.line + 1 == lower.line or start == len(rows)):
            raise InputError(
                f"{path}, line {lower.line}: a second row of text, below line {upper.line}. If it is the header, use "
                f"--skip-rows {lower.line - 1}; else remove it, or check --delimiter"
            )
    if full:
        return rows[full[-1]], full[-1] + 1
    if start == len(rows) or (start and not _is_title(rows[start - 1], rows[start])):
        return rows[start - 1], start
    if is_stated or _is_header(rows[start], rows[start + 1 :], known):
        return rows[start], start + 1
    _require_data(f"{path}, line {rows[start].line}", rows[start], rows[start + 1 :], known)
    return None, start


def _is_title(row: Line, first: Line) -> bool:
    """Whether a row of text above the first of data is clearly neither a header nor a label with empty cells."""
    return row.line + 1 < first.line or (len(row.cells) == 1 and (row.length == 1 or not is_name(first.cells[0])))


def column_names(path: str, header: Line, data: list[Line]) -> tuple[str, ...]:
    names = list(map(unescape, header.cells))
    width = usual_width(data or [header])
    labels = column_of(data, 0)
    are_labels = all(map(is_name, labels)) or (len(labels) > 1 and (counts_up(labels) or counts_up(labels, 1)))
    if header.length == width - 1 and are_labels:  # as R writes a table
        return ("", *names)
    if data and (header.length < width or len(names) < max(min(2, width), width - 1)):
        raise InputError(
            f"{path}, line {header.line}: {plural(sum(map(bool, names)), 'name')}, but line {data[0].line} has "
            f"{plural(width, 'value')}. If line {header.line} is a title, use --skip-rows {header.line}; "
            "else check --delimiter and --decimal"
        )
    return (*names, *[""] * (width - len(names)))
