"""Finds a text table's delimiter and decimal mark from its first lines. Where in doubt, the user is asked."""

import re
from collections.abc import Iterable, Sequence

from distmem._errors import InputError
from distmem.formats.sources import check_table_size
from distmem.formats.text.cells import GROUPED, NUMBER, SPACES, is_number, split

DELIMITERS = "\t;|,"  # that are tried, besides spaces
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": SPACES, "whitespace": SPACES, "comma": ",", "semicolon": ";"}


def given_delimiter(given: str) -> str:
    """Return the delimiter that a user gave as a character, or as a word such as "tab"."""
    delimiter = _SPELLED_OUT.get(given.lower(), given)
    if not re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", delimiter):  # the punctuation that is in no number
        raise InputError(f"--delimiter {given!r}: give one character such as , or ; or the word tab or space")
    return delimiter


def _digits_in_numbers(path: str, lines: Sequence[str], delimiter: str) -> int:
    """Count the digits in cells that are numbers. Return -1 if the delimiter parts neither most lines nor the last."""
    rows = [split(line, delimiter) for line in lines]
    check_table_size(path, 0, max(map(len, rows)))
    n_parted = sum(len(row) > 1 for row in rows)
    if len(rows[-1]) < 2 and n_parted <= len(rows) / 2:
        return -1
    numbers = "".join(cell for row in rows for cell in row if is_number(cell))
    return sum(map(numbers.count, "0123456789"))


def _could_be_spaces(lines: Sequence[str], rival: str, rival_score: int) -> bool:
    """Tell whether spaces are worth trying against the best of the other delimiters.

    Labels have spaces too, as in "line 7". So spaces must part two numbers, and no header may say otherwise.
    """
    if rival_score < 0:
        return True
    rows = [split(line, rival) for line in lines]
    spaces_part_numbers = any(sum(map(is_number, cell.split()[-2:])) == 2 for row in rows for cell in row)
    rival_fits_header = len(rows[0]) == len(rows[-1]) > 1 and not any(map(is_number, " ".join(rows[0]).split()))
    return (spaces_part_numbers or rival_score == 0) and not rival_fits_header


def find_delimiter(path: str, lines: Sequence[str], decimal: str | None) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers. Refuse a tie."""
    candidates = DELIMITERS
    if decimal and not any('"' in line for line in lines):  # only quotes let one mark serve as both
        candidates = candidates.replace(decimal, "")
    scores = {delimiter: _digits_in_numbers(path, lines, delimiter) for delimiter in candidates}
    best, second = sorted(candidates, key=scores.__getitem__, reverse=True)[:2]

    if _could_be_spaces(lines, best, scores[best]) and _digits_in_numbers(path, lines, SPACES) > scores[best]:
        return SPACES
    if scores[best] == scores[second] > 0:
        raise InputError(f"{path}: either {best!r} or {second!r} could part its cells. Say which with --delimiter")
    return best


def doubtful_numbers(delimiter: str, decimal: str | None = None) -> str:
    """Return a pattern for numbers such as 1,234, whose one mark may part either thousands or decimals.

    The mark `decimal` raises no doubt. Where none is known, a point raises doubt only between semicolons.
    """
    if decimal:
        marks = ".,".replace(decimal, "")
    elif delimiter == ";":
        marks = ".,"
    else:
        marks = ","
    return f"[-+\u2212]?[1-9][0-9]?[0-9]?[{marks}][0-9]{{3}}"


def find_decimal(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark that these cells show beyond doubt, or None."""
    for cell in cells:
        for mark in ".,":
            is_marked = mark in cell and re.fullmatch(f"{NUMBER[mark]}|{GROUPED[mark]}", cell)
            if is_marked and not re.fullmatch(doubtful_numbers(delimiter), cell):
                return mark
    return None
