"""The syntax of cddlib's and lrs's files: keywords, then a matrix between `begin` and `end`, then options.

What the matrix means is left to a subclass of `CddFile`: inequalities in an .ine file, and points in an .ext file.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import ClassVar

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute
from distmem.formats.polytopes.listings.free_format import (
    CountedLines,
    MatrixReader,
    check_declared,
    is_count,
    words_of,
)

_REPRESENTATIONS = ("h-representation", "v-representation")
_LINEARITY = ("linearity", "equality", "partial_enum", "partial_enumeration")  # these all mean the same
_KEYWORDS = ("begin", "nonnegative", *_REPRESENTATIONS, *_LINEARITY)
_NUMBER_TYPES = ("integer", "rational", "real")
_NUMBER = re.compile(r"[-+]?[0-9.][-+0-9./eE]*")
_SIZE_WORDS = 3  # that follow `begin`: the rows, the columns and the type of number
_UNKNOWN_COUNT = "*"


@dataclass
class CddHeader:
    """What a file says about its matrix."""

    n_rows: int | None = None  # None where lrs did not yet know
    n_dims: int = 0  # the matrix has one column more
    nonnegative: bool = False  # every coordinate is at least 0, with no row to say so
    # The rows that are listed as `linearity`, counted from 1, each with the file and line that listed it.
    linearity: dict[int, str] = field(default_factory=dict)


class CddFile(ABC):
    """A file of cddlib or lrs, whose header has been read."""

    suffix: ClassVar[str]  # the usual one for this kind of file

    def __init__(self, path: str, encoding: str | None) -> None:
        self.path = path
        self._absolute_path = absolute(path)
        self._encoding = encoding
        self.header = self._read_header(CountedLines(path, encoding, path))
        self.is_read_through = False  # until it is, `header.linearity` lacks any rows that are listed after `end`

    @abstractmethod
    def check_keyword(self, keyword: str, where: str) -> None:
        """Refuse a keyword that belongs to the other kind of file."""

    @abstractmethod
    def check_linearity(self, linearity: dict[int, str], n_rows: int) -> None:
        """Refuse rows that cannot be listed as `linearity`, given the number of rows in the matrix."""

    def matrix_blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield the matrix in blocks of any size, each after the number of its first row. Then read the options."""
        lines = CountedLines(self._absolute_path, self._encoding, self.path)
        self._read_header(lines)
        matrix = MatrixReader(lines, self.header.n_dims + 1, self.header.n_rows, closer="end")
        for rows in matrix:
            yield matrix.n_rows, rows

        self._read_options(lines)
        self.check_linearity(self.header.linearity, matrix.n_rows)
        self.is_read_through = True

    def _read_header(self, lines: CountedLines) -> CddHeader:
        """Read everything before the matrix's first row."""
        header = CddHeader()
        words = self._read_keywords(lines, header)
        header.n_rows, width, words = _read_size(lines, words)
        header.n_dims = width - 1

        check_declared(lines, header.n_rows or 0, width)
        if header.n_rows is not None:
            self.check_linearity(header.linearity, header.n_rows)
        if words:
            lines.put_back([" ".join(words)])
        return header

    def _read_keywords(self, lines: CountedLines, header: CddHeader) -> list[str]:
        """Read up to `begin`, and note in the header what the keywords say. Return the words after it on its line."""
        hull_line = None  # `hull` is the old word for a V-representation, unless a later line says otherwise
        for words in iter(lines.take_words, []):
            if words[0] == "hull":
                hull_line = lines.where
            if words[0] not in _KEYWORDS:
                words = _after_name(words)

            while words and words[0] in _KEYWORDS:
                keyword = words.pop(0)
                self.check_keyword(keyword, lines.where)
                if keyword == "begin":
                    if hull_line:
                        self.check_keyword("v-representation", hull_line)
                    return words
                if keyword in _REPRESENTATIONS:
                    hull_line = None
                elif keyword in _LINEARITY:
                    words = _read_linearity(lines, keyword, words, header)
                elif words and words[0] not in _KEYWORDS:
                    raise InputError(
                        f"{lines.where}: `nonnegative` may be the option or part of a name. "
                        "Give the option a line of its own, or start a comment with *"
                    )
                else:
                    header.nonnegative = True
        raise InputError(f"{lines.label}: no `begin` line, so this is not an {self.suffix} file")

    def _read_options(self, lines: CountedLines) -> None:
        """Read what follows `end`. Most options there steer a computation, but a few bear on the polytope itself."""
        words = lines.take_words()
        if words and _NUMBER.fullmatch(words[0]):
            raise InputError(f"{lines.where}: a row after `end`. Move it up, and count it in the declared size")

        while words:
            keyword = words[0]
            if keyword in _LINEARITY:
                words_left = _read_linearity(lines, keyword, words[1:], self.header)
                lines.put_back([" ".join(words_left)])
            elif keyword in ("hull", "v-representation"):
                self.check_keyword("v-representation", lines.where)
            elif keyword == "nonnegative" and not self.header.nonnegative:
                raise InputError(f"{lines.where}: `nonnegative` counts only before `begin`. Move or remove it")
            elif keyword == "strict_inequality":
                raise InputError(f"{lines.where}: strict inequalities are not supported. Remove this option")
            elif keyword in ("begin", "end"):
                raise InputError(f"{lines.where}: a second `{keyword}`. Keep one polytope to a file")
            words = lines.take_words()


def _after_name(words: list[str]) -> list[str]:
    """The words that count on a line that begins with a name or free text. cddlib and lrs find keywords anywhere."""
    for place, (word, following) in enumerate(pairwise([*words, ""])):
        if word in _REPRESENTATIONS and (not following or following in _KEYWORDS):
            return words[place:]
        if word in _LINEARITY and is_count(following):
            return words[place:]
        if word == "v-representation":
            return [word]
    return []


def _read_size(lines: CountedLines, words: list[str]) -> tuple[int | None, int, list[str]]:
    """Read a size such as `6 4 real`, which starts with these words and may wrap.

    Returns the number of rows if it is known, the number of columns, and the words that follow on the same line.
    """
    while len(words) < _SIZE_WORDS:
        line = lines.take()
        if line is None:
            break
        words = words + words_of(line) if words else _first_words_of_size(line)

    size = words[:_SIZE_WORDS]
    if not _is_size(size):
        raise InputError(
            f"{lines.where}: {' '.join(size)[:60]!r} follows `begin`, where the rows, the columns and "
            "integer, rational or real belong, as in `6 4 real`"
        )
    n_rows = None if size[0] == _UNKNOWN_COUNT else int(size[0])
    return n_rows, int(size[1]), words[_SIZE_WORDS:]


def _first_words_of_size(line: str) -> list[str]:
    """Split a line that may begin with *****, which lrs writes for an unknown count. Any other star is a comment."""
    parts = line.split(maxsplit=1)
    if len(parts) == 2 and set(parts[0]) == {"*"} and is_count(parts[1].split()[0]):
        return [_UNKNOWN_COUNT, *words_of(parts[1])]
    return words_of(line)


def _is_size(words: list[str]) -> bool:
    if len(words) != _SIZE_WORDS:
        return False
    n_rows, width, number_type = words
    return (n_rows == _UNKNOWN_COUNT or is_count(n_rows)) and is_count(width) and number_type in _NUMBER_TYPES


def _read_linearity(lines: CountedLines, keyword: str, words: list[str], header: CddHeader) -> list[str]:
    """Read `count row row ...` into the header. It starts with these words and may wrap. Return the words after it."""
    where = lines.where
    numbers: list[int] = []  # the count, and then the rows
    while not numbers or len(numbers) <= numbers[0]:
        words = words or lines.take_words()
        leading_numbers = [int(word) for word in takewhile(is_count, words)]
        numbers += leading_numbers
        words = words[len(leading_numbers) :]
        if words or not leading_numbers:
            break

    if not numbers or len(numbers) - 1 != numbers[0] or (words and words[0] not in _KEYWORDS):
        raise InputError(
            f"{where}: `{keyword}` must be followed by a count and that many row numbers, as in "
            f"`{keyword} 2 1 5`. If this is a comment, start it with *"
        )
    header.linearity.update(dict.fromkeys(numbers[1:], where))
    return words
