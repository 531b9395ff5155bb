"""Cells of delimited text: splitting records, reading numbers and keeping names from being formulas."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from distmem._errors import InputError
from distmem.formats.text.lines import MAX_LINE_LENGTH

SPACES = " "  # as a delimiter: any run of spaces and tabs


def _number(mark: str) -> re.Pattern[str]:
    digits = rf"(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[ed][-+\u2212]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}|inf|infinity|nan)", re.IGNORECASE)


def _grouped(separator: str, mark: str) -> re.Pattern[str]:
    return re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}(?:[{separator}'\u00a0\u202f]\d{{3}})+(?:{mark}\d+)?")


# By decimal mark.
NUMBER = {".": _number(r"\."), ",": _number(",")}
GROUPED = {".": _grouped(",", r"\."), ",": _grouped(".", ",")}

_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r'[",;|\s]|^#|^$')
_MAX_LINES_IN_CELL = 1000


class Records(NamedTuple):
    """Consecutive records, and the line on which each starts."""

    lines: Sequence[int]
    texts: list[str]


def is_number(cell: str) -> bool:
    """Whether this is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in (*NUMBER.values(), *GROUPED.values()))


def to_float(cell: str, decimal: str, grouping: bool) -> float | None:
    if not NUMBER[decimal].fullmatch(cell):
        if not (grouping and GROUPED[decimal].fullmatch(cell)):
            return None
        cell = re.sub(rf"[^-+\u2212\d{decimal}]", "", cell)
    try:
        return float(cell.lower().replace(",", ".").replace("\u2212", "-").replace("d", "e"))
    except ValueError:  # letters that only Unicode's case rules take for "inf"
        return None


def split(record: str, delimiter: str) -> list[str]:
    if '"' not in record:
        return record.split() if delimiter == SPACES else [cell.strip() for cell in record.split(delimiter)]
    if delimiter == SPACES:
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _SPACED_CELL.findall(record)]
    try:
        cells = next(csv.reader([record], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        # Left whole, the record is reported with its line as not fitting the table.
        return [record]
    return [cell.strip() for cell in cells]


def read_records(batches: Iterable[list[str]], delimiter: str, skip: int, path: str) -> Iterator[Records]:
    """Drop the first `skip` lines, and join the lines that a quoted cell spans."""
    start = r"(?:^|(?<=\s))" if delimiter == SPACES else rf"(?:^|(?<={re.escape(delimiter)})) *"
    closed, opening = re.compile(start + r'"(?:[^"]|"")*+"'), re.compile(start + '"')
    line, first, pending = 1, 0, ""
    for batch in batches:
        dropped = min(len(batch), max(0, skip + 1 - line))
        texts, lines = batch[dropped:], range(line + dropped, line + len(batch))
        line += len(batch)
        if not pending and ('"' not in "".join(texts) or not any(text.count('"') % 2 for text in texts)):
            yield Records(lines, texts)
            continue
        starts, records = [], []
        for number, text in zip(lines, texts, strict=True):
            record, first = (pending + text, first) if pending else (text, number)
            if record.count('"') % 2 and opening.search(closed.sub("_", record)):
                pending = record + "\n"
                if number - first > _MAX_LINES_IN_CELL or len(pending) > MAX_LINE_LENGTH:
                    raise _unclosed(path, first)
            else:
                pending = ""
                starts.append(first)
                records.append(record)
        yield Records(starts, records)
    if pending:
        raise _unclosed(path, first)


def _unclosed(path: str, line: int) -> InputError:
    return InputError(f'{path}, line {line}: a quote (") opens here and is not closed. Close or remove it')


def escape(text: str) -> str:
    """Text as a cell that no spreadsheet evaluates. A plain number, such as -5, is left alone."""
    if _FORMULA_START.match(text) and not (NUMBER["."].fullmatch(text) and text[-1].isdigit()):
        text = "'" + text
    return quote(text) if _NEEDS_QUOTES.search(text) else text


def quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def unescape(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA_START.match(name, 1) else name
