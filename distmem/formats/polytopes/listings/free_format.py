"""A matrix written as numbers and white space, as cddlib, lrs and qhull write theirs."""

import math
import re
from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, open_binary
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.text.lines import open_line_batches

_COMMENT = re.compile(r"(?:^|\s)[*#%]")


def words_of(line: str) -> list[str]:
    """A line's words in lower case, up to any comment."""
    return _COMMENT.split(line, maxsplit=1)[0].lower().split()


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 100


def check_declared(lines: "Lines", n_rows: int, width: int) -> None:
    """Refuse a size that is past the limits, or that the file is far too short for."""
    check_size(n_rows, width - 1, lines.where)
    with open_binary(lines.path) as file:
        ratio = DEFLATE_RATIO if file.read(2) == b"\x1f\x8b" else 1
        try:
            size = file.seek(0, 2)
        except ValueError:  # a server that gives no length
            return
    # A small file is left to the row count, which can tell what is missing.
    if n_rows * width * 2 > max(size * ratio, 1 << 16):
        raise InputError(
            f"{lines.where}: declares {n_rows:,} rows of {width:,} values, but the file has only {size:,} bytes. "
            "Correct the count, or copy the file again"
        )


class Lines:
    """A file's lines, one or many at a time, counted."""

    def __init__(self, path: str, encoding: str | None, label: str) -> None:
        self.path = path
        self.label = label
        self.number = 0  # of the last line taken
        self._batches = open_line_batches(path, encoding)
        self._ahead: list[str] = []  # reversed

    @property
    def where(self) -> str:
        return f"{self.label}, line {max(self.number, 1)}"

    def take(self) -> str | None:
        if not self._ahead:
            self._ahead = next(self._batches, [])[::-1]
        if not self._ahead:
            return None
        self.number += 1
        return self._ahead.pop()

    def take_words(self) -> list[str]:
        """The next line that is neither blank nor a comment; nothing at the end of the file."""
        return next(filter(None, map(words_of, iter(self.take, None))), [])

    def take_batch(self) -> list[str]:
        batch = self._ahead[::-1] or next(self._batches, [])
        self._ahead = []
        self.number += len(batch)
        return batch

    def put_back(self, lines: list[str]) -> None:
        self._ahead.extend(reversed(lines))
        self.number -= len(lines)


class Matrix:
    """Reads rows of `width` numbers up to the word `closer`, or to the end of the file."""

    def __init__(self, lines: Lines, width: int, declared: int | None, closer: str | None) -> None:
        self.n_rows = 0
        self._lines = lines
        self._width = width
        self._declared = declared
        self._closer = closer
        self._most = math.inf if declared is None else declared
        self._end = ""  # where the rows ended, once they have

    def __iter__(self) -> Iterator[Array]:
        """Some rows at a time. Meanwhile `n_rows` counts those before them."""
        while not self._end:
            batch = self._lines.take_batch()
            rows = self._parse_regular(batch)
            if rows is None:
                rows = self._parse_any(batch)
            yield rows
            self.n_rows += len(rows)
        if self._declared not in (None, self.n_rows):
            raise _count_error(self._end, f"{self.n_rows:,} rows, but {self._declared:,} are declared")

    def _parse_regular(self, batch: list[str]) -> Array | None:
        """The usual case, in C: one row of ordinary numbers on each line."""
        if not batch or not batch[0].strip():
            return None
        try:
            rows = np.loadtxt(batch, comments=None, ndmin=2)
        except ValueError:
            return None
        return (
            rows
            if self.n_rows + len(rows) <= self._most and rows.shape[1] == self._width and np.isfinite(rows).all()
            else None
        )

    def _parse_any(self, batch: list[str]) -> Array:
        """The rows that begin in this batch, or else the next."""
        last_line = self._lines.number
        self._lines.put_back(batch)
        values: list[float] = []
        while not self._end and self._lines.number <= last_line:
            values += self._whole_rows(self.n_rows + len(values) // self._width)
        return np.reshape(values, (-1, self._width))

    def _whole_rows(self, n_before: int) -> list[float]:
        """Those of the next line, or the one that begins there."""
        values = self._next_line(n_before)
        where = self._end or self._lines.where
        found = len(values)
        while not self._end and len(values) < self._width:
            values += self._next_line(n_before)
        # Even if the total is right, two typing errors may have cancelled.
        if len(values) % self._width or found < self._width < len(values):
            raise _count_error(where, f"{found} values, but each row needs {self._width}, and must end with its line")
        if n_before + len(values) // self._width > self._most:
            raise _count_error(where, f"more rows than the {self._declared:,} declared")
        return values

    def _next_line(self, n_before: int) -> list[float]:
        words = self._lines.take_words()
        if not words and self._closer:
            raise _count_error(self._lines.where, f"the file stops after {n_before:,} rows, without `{self._closer}`")
        if not words or self._closer in words:
            self._end = self._lines.where
        at = words.index(self._closer) if self._closer in words else len(words)
        values = list(map(self._number, words[:at]))
        if words[at:]:
            self._lines.put_back([" ".join(words[at + 1 :])])
        return values

    def _number(self, word: str) -> float:
        top, slash, bottom = word.partition("/")
        try:
            if not word.isascii() or "_" in word:
                raise ValueError(word)
            # Dividing the integers rounds once, however long they are.
            value = int(top) / int(bottom) if slash else float(word)
            if (math.isinf(value) and "inf" not in word) or (slash and not value and int(top)):
                raise OverflowError(word)
        except (ValueError, ZeroDivisionError, OverflowError) as error:
            problem = "is not a number. Write numbers like -2, 0.5 or 1/3, with spaces between them"
            if isinstance(error, OverflowError):
                problem = "is beyond the range of float64. Scale the row"
            raise InputError(f"{self._lines.where}: {word[:40]!r} {problem}") from error
        return value


def _count_error(where: str, problem: str) -> InputError:
    return InputError(f"{where}: {problem}. Correct the rows or the declared size")
