"""A text table's delimiter and decimal mark, from its first lines. Where they are in doubt, it asks."""

import re
from collections.abc import Iterable, Sequence

from distmem._errors import InputError
from distmem.formats.sources import check_table_size
from distmem.formats.text.cells import GROUPED, NUMBER, SPACES, is_number, split

DELIMITERS = "\t;|,"
_WORDS = {"tab": "\t", "\\t": "\t", "space": SPACES, "whitespace": SPACES, "comma": ",", "semicolon": ";"}


def given_delimiter(given: str) -> str:
    delimiter = _WORDS.get(given.lower(), given)
    if not re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", delimiter):  # the punctuation that is in no number
        raise InputError(f"--delimiter {given!r}: give one character such as , or ; or the word tab or space")
    return delimiter


def _digits_in_numbers(path: str, lines: Sequence[str], delimiter: str) -> int:
    """How many digits stand in cells that are numbers; -1 if this delimiter parts neither most lines nor the last."""
    rows = [split(line, delimiter) for line in lines]
    check_table_size(path, 0, max(map(len, rows)))
    if len(rows[-1]) < 2 and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        return -1
    numbers = "".join(cell for row in rows for cell in row if is_number(cell))
    return sum(map(numbers.count, "0123456789"))


def find_delimiter(path: str, lines: Sequence[str], decimal: str | None) -> str:
    """The one that leaves the most digits in numbers."""
    candidates = DELIMITERS if '"' in "".join(lines) else DELIMITERS.replace(decimal or ".", "")
    scores = {each: _digits_in_numbers(path, lines, each) for each in candidates}
    best, second = sorted(candidates, key=scores.__getitem__, reverse=True)[:2]
    # Labels have spaces too, as in "line 7". So spaces must part two numbers, and no header may say otherwise.
    rows = [split(line, best) for line in lines]
    part_numbers = any(sum(map(is_number, cell.split()[-2:])) == 2 for row in rows for cell in row)
    fits_header = len(rows[0]) == len(rows[-1]) > 1 and not any(map(is_number, " ".join(rows[0]).split()))
    spaces_count = scores[best] < 0 or ((part_numbers or not scores[best]) and not fits_header)
    if spaces_count and _digits_in_numbers(path, lines, SPACES) > scores[best]:
        return SPACES
    if scores[best] == scores[second] > 0:
        raise InputError(f"{path}: either {best!r} or {second!r} could part its cells. Say which with --delimiter")
    return best


def doubtful_numbers(delimiter: str, decimal: str | None = None) -> str:
    """A pattern for those such as 1,234, whose one mark may part thousands or decimals, unless it is `decimal`."""
    marks = ".,".replace(decimal, "") if decimal else ".," if delimiter == ";" else ","
    return f"[-+\u2212]?[1-9][0-9]?[0-9]?[{marks}][0-9]{{3}}"


def find_decimal(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that these cells show beyond doubt, if any."""
    for cell in cells:
        for mark in ".,":
            is_marked = mark in cell and re.fullmatch(f"{NUMBER[mark]}|{GROUPED[mark]}", cell)
            if is_marked and not re.fullmatch(doubtful_numbers(delimiter), cell):
                return mark
    return None
