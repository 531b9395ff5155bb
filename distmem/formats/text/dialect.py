"""Work out how a text table is laid out from its first rows, or say which option settles it."""

import re
import warnings
from collections import Counter
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import NamedTuple

from distmem._errors import InputError
from distmem.formats.names import counts_up, is_shuffled_count, plural
from distmem.formats.sources import MAX_COLUMNS, ReadOptions, check_table_size
from distmem.formats.text.cells import SPACES, is_number, read_records, split, unescape
from distmem.formats.text.lines import open_line_batches

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1 << 17
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # in order of preference
_DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": SPACES,
    "whitespace": SPACES,
    "comma": ",",
    "semicolon": ";",
}
_MOST_BY_CHANCE = 8  # numbers in a row of data that all happen to be names
_INDEX_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?")
# What a broken first row holds, and no header does. "Na" is sodium.
_MISSING = re.compile(r"NA|na|<NA>|(?i:n/a|null|none|#(n/a|[a-z/0]+[!?]))|[-?.]+")
_BROKEN_NUMBER = re.compile(r"[-+(]?\.?\d[-\d.,eE+ )%]*")


class AmbiguousHeader(InputError):
    """The first row is as likely to be column names as data."""


class Line(NamedTuple):
    line: int
    text: str
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: tuple[str, ...] | None
    width: int  # without the empty columns that trailing delimiters make
    index: tuple[int, ...]
    first_line: int  # of the data
    sample: list[Line]  # the first rows of data


def is_comment(text: str) -> bool:
    """`#N/A` and `#12` are cells, so a comment needs a space or a second mark."""
    return text.lstrip()[:2] in ("#", "# ", "#\t", "##")


def sniff(path: str, options: ReadOptions, known: Collection[str] = ()) -> Layout:
    """`known` are names that the header is expected to hold."""
    skip = options.skip_rows or 0
    if skip < 0:
        raise InputError(f"--skip-rows {skip}: cannot be negative")
    lines = _first_lines(path, options, skip)
    delimiter = _given_delimiter(options.delimiter)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])):  # Excel's own hint
        delimiter, skip, lines = delimiter or declared[1], skip + 1, lines[1:]
    delimiter = delimiter or _detect_delimiter(path, lines, options.decimal)
    rows = _first_rows(path, options, delimiter, skip)
    comments = [row for row in rows if is_comment(row.text)]
    rows = [row for row in rows if not is_comment(row.text)]
    if not rows or not lines:
        raise InputError(f"{path}: holds no table" + (f" after line {skip}" if skip else ": it is empty"))

    start = next((i for i, row in enumerate(rows) if _is_data(row, rows[i + 1 :])), len(rows))
    above, data = rows[:start], rows[start:]
    if options.header is False:
        above, data = [], rows
    width = max(map(_filled_width, _usual(data))) if data else len(above[-1].cells)
    header = _header_above(path, above, data, width)
    if header is None and options.header is not False:
        if _is_header(path, data, options, known):
            header, data = data[0], data[1:]
        elif not above:
            header = _commented_header(comments, data[0], delimiter)

    names = None if header is None else [unescape(cell) for cell in header.cells]
    if header is not None and names is not None:
        width = max(map(_filled_width, [header, *_usual(data)]))
        if len(names) == width - 1 and _has_row_labels(data):  # as R writes a table
            names.insert(0, "")
        if len(names) < width:
            raise _misfit(path, header, data[0], width)
        names = names[:width]
    check_table_size(path, 0, width)
    index = tuple(i for i, name in enumerate(names or ()) if _INDEX_NAMES.fullmatch(name) and (name or i == 0))
    # What lies between the header and the first row of numbers is data too, if bad.
    first_line = header.line + 1 + header.text.count("\n") if header else data[0].line
    return Layout(delimiter, None if names is None else tuple(names), width, index, first_line, data)


def _first_lines(path: str, options: ReadOptions, skip: int) -> list[str]:
    lines: list[str] = []
    size = 0
    with closing(open_line_batches(path, options.encoding)) as batches:
        for line in islice(chain.from_iterable(batches), skip, None):
            if line.strip(" \t,;") and not is_comment(line):
                lines.append(line)
                size += len(line)
                if _is_enough(len(lines), size):
                    break
    return lines


def _first_rows(path: str, options: ReadOptions, delimiter: str, skip: int) -> list[Line]:
    rows: list[Line] = []
    count = size = 0
    with closing(open_line_batches(path, options.encoding)) as batches:
        for records in read_records(batches, delimiter, skip, path):
            for line, text in zip(*records, strict=True):
                if is_comment(text):
                    if not count:
                        rows = [Line(line, text, [])]  # only the last can be a header
                    continue
                cells = split(text, delimiter)
                if any(cells) or cells == [""] != [text.strip()]:
                    rows.append(Line(line, text, cells))
                    count, size = count + 1, size + len(text)
                    if _is_enough(count, size):
                        return rows
    return rows


def _is_enough(n_rows: int, n_characters: int) -> bool:
    return n_rows >= _SAMPLE_ROWS or (n_rows >= 8 and n_characters >= _SAMPLE_CHARACTERS)


def _given_delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = _DELIMITER_WORDS.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n.+-':
        raise InputError(f"--delimiter {given!r}: give one character such as , or ; or the word tab or space")
    return delimiter


def _detect_delimiter(path: str, lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the most characters inside numbers."""
    lines = lines[-30:]
    best, best_score = ";", -1  # for one column, any delimiter that does not occur will do
    for delimiter in _DELIMITERS:
        if delimiter == decimal and not any('"' in line for line in lines):
            continue
        if delimiter == SPACES and best != "," and best_score > 0 and _spaces_only_in_labels(lines, best):
            continue
        rows = [split(line, delimiter) for line in lines]
        if any(len(row) > MAX_COLUMNS for row in rows):
            check_table_size(path, 0, max(map(len, rows)))
        if delimiter in ("\t", SPACES) and decimal != "," and _commas_between(rows):
            continue
        sizes = [sum(len(cell) for cell in row if is_number(cell)) for row in rows]
        score = sum(size for row, size in zip(rows, sizes, strict=True) if len(row) > 1)
        # Only a title has this delimiter: the rows of numbers do not split on it.
        if not any(len(row) > 1 for row in rows) or sum(sizes) > 2 * score:
            continue
        if score > best_score:
            best, best_score = delimiter, score
            # A header that splits as the data does outweighs spaces inside labels ("Sample 1,5").
            if delimiter == "," and score and not sizes[0] and len(rows[0]) == len(rows[-1]) > 1:
                break
    return best


def _spaces_only_in_labels(lines: list[str], delimiter: str) -> bool:
    """As in "line 7", where they part no two numbers."""
    words = (cell.split() for line in lines for cell in split(line, delimiter))
    return not any(is_number(left) and is_number(right) for each in words for left, right in pairwise(each))


def _commas_between(rows: list[list[str]]) -> bool:
    """`1, 2` and `1 ,2` are two numbers with a comma between, although "1," and ",2" could have decimal commas."""
    pairs = [pair for row in rows if any(map(is_number, row)) for pair in pairwise(row) if all(pair)]
    apart = sum(left.endswith(",") or right.startswith(",") for left, right in pairs)
    return 2 * apart > len(pairs) and not any(re.match(r"[-+]?\d*,\d+$", row[0]) for row in rows if len(row) > 1)


def _filled_width(row: Line) -> int:
    return max((i + 1 for i, cell in enumerate(row.cells) if cell), default=1)


def _usual(rows: list[Line]) -> list[Line]:
    """The rows of the commonest length. The others are reported when they are read."""
    lengths = Counter(len(row.cells) for row in rows).most_common(1)
    return [row for row in rows if len(row.cells) == lengths[0][0]]


def _is_name(cell: str) -> bool:
    return bool(cell) and not (is_number(cell) or _MISSING.fullmatch(cell) or _BROKEN_NUMBER.fullmatch(cell))


def _is_data(row: Line, below: list[Line]) -> bool:
    """Whether the table's numbers start here. A title or an export note may hold a number too."""
    filled = [cell for cell in row.cells if cell]
    if not any(map(_is_name, filled)):
        return True
    if not any(is_number(cell) or _MISSING.fullmatch(cell) for cell in filled):
        return False
    if not below:
        return True
    width = max(map(_filled_width, _usual(below)))
    if _filled_width(row) == width:
        return True
    # Above a header it is a note. Above data it is a row of the wrong length.
    header = next((other for other in below if _filled_width(other) == width), below[0])
    return any(map(is_number, header.cells)) and not counts_up(header.cells[1:])


def _header_above(path: str, above: list[Line], data: list[Line], width: int) -> Line | None:
    """The header among the rows without numbers; the others have to be titles."""
    if not above:
        return None
    if not data and len(above) > 1 and len(above[-2].cells) == len(above[-1].cells):
        raise InputError(
            f"{path}, line {above[1].line}: no numbers in {above[1].text[:60]!r}, or in the rows near it. "
            "Check --delimiter, --decimal and --skip-rows"
        )
    full = [row for row in above if sum(map(bool, row.cells)) >= min(width, max(2, width - 1))]
    if not data:
        return above[-1]
    last = above[-1]
    if full and full[-1] is last and _filled_width(last) >= width - 1:
        if len(full) > 1 and full[-2].line == last.line - 1 and len(full[-2].cells) == len(last.cells):
            raise InputError(
                f"{path}, line {last.line}: a second row of text, {last.text[:60]!r}. Either of lines "
                f"{full[-2].line} and {last.line} could be the header. Use --skip-rows {last.line - 1} if it "
                f"is line {last.line}; else remove that line, or drop both with --skip-rows {last.line}"
            )
        if _filled_width(last) <= max(width, len(data[0].cells)):
            return last
    if width == 2 and len(last.cells) == 2 and not last.cells[0]:  # a pandas index and one column
        return last
    apart = data[0].line > last.line + 1
    if not apart and sum(map(bool, last.cells)) > 1:
        raise _misfit(path, last, data[0], width)
    # A header further up makes the rows after it data, and they are reported as such.
    headers = [row for row in full if _filled_width(row) == width]
    if not headers and not apart and len(last.cells) > 1 and _is_name(data[0].cells[0]):
        raise _misfit(path, last, data[0], width)  # a label and empty cells, as much as a title
    return headers[-1] if headers else None


def _misfit(path: str, header: Line, first: Line, width: int) -> InputError:
    return InputError(
        f"{path}, line {header.line}: {plural(sum(map(bool, header.cells)), 'name')}, but line {first.line} "
        f"has {plural(width, 'value')}. If line {header.line} is a title, use --skip-rows {header.line}; "
        "else check --delimiter and --decimal"
    )


def _is_header(path: str, rows: list[Line], options: ReadOptions, known: Collection[str]) -> bool:
    """Whether a first row that holds numbers names the columns all the same."""
    if options.header:
        return True
    first, below = rows[0], rows[1:]
    cells = first.cells[: _filled_width(first)]
    if any(cell in known and not is_number(cell) for cell in cells):
        return True
    named = {cell for cell in cells if is_number(cell)} & set(known)  # as a grid's buses are
    if len(named) > _MOST_BY_CHANCE and len(named) >= sum(map(is_number, cells)):
        return True
    if _INDEX_NAMES.fullmatch(cells[0]) and (is_shuffled_count(cells[1:]) or any(map(_is_name, cells[1:]))):
        return True
    quoted = first.text.count('"') >= 2 * len(cells)
    if quoted and below and not any('"' in row.text for row in below):
        return True
    numeric = [
        i for i, cell in enumerate(cells)
        if is_number(cell) or any(is_number(row.cells[i]) for row in below if i < len(row.cells))
    ]  # fmt: skip
    heads = [cells[i] for i in numeric]
    place = f"{path}, line {first.line}"
    if names := [cell for cell in heads if _is_name(cell)]:
        raise InputError(
            f"{place}: {names[0][:60]!r} is not a number, but other cells of the line are. "
            f"Use --header if the line names the columns, --skip-rows {first.line} if it is a title, "
            "or correct the value"
        )
    if is_shuffled_count(heads) and len(heads) > 2 and _written_as_floats(below, numeric):
        warnings.warn(
            f"{place}: took {first.text[:30]!r} for a pandas header. Use --no-header if it is data, "
            "or --header to confirm",
            stacklevel=2,
        )
        return True
    if (counts_up(heads) and below) or len(named) == len(heads) > 0:
        raise AmbiguousHeader(
            f"{place}: {first.text[:60]!r} could be data, or a header that numbers the columns as pandas "
            "does. Say which with --no-header or --header"
        )
    if is_shuffled_count(heads) and below and (len(heads) > 3 or _written_as_floats(below, numeric)):
        warnings.warn(
            f"{place}: took {first.text[:30]!r} for data. Use --header if it numbers the columns as pandas does, "
            "or --no-header to confirm",
            stacklevel=2,
        )
    return False


def _written_as_floats(rows: list[Line], columns: list[int]) -> bool:
    """Whether a program wrote these rows, and wrote no value as a bare integer."""
    cells = [row.cells[i] for row in rows for i in columns if i < len(row.cells)]
    if any(cell.lstrip("+-").isdigit() for cell in cells):
        return False
    return any(len(cell) > 15 or cell.endswith((".0", ",0")) for cell in cells)


def _commented_header(comments: list[Line], first: Line, delimiter: str) -> Line | None:
    """The header as numpy.savetxt writes it."""
    if not comments or comments[-1].line != first.line - 1:
        return None
    cells = split(comments[-1].text.lstrip("# \t"), delimiter)
    fits = len(cells) == _filled_width(first) > 1 and all(map(_is_name, cells))
    return comments[-1]._replace(cells=cells) if fits else None


def _has_row_labels(rows: list[Line]) -> bool:
    cells = [row.cells[0] for row in rows]
    return all(map(_is_name, cells)) or (len(cells) > 1 and (counts_up(cells) or counts_up(cells, 1)))
