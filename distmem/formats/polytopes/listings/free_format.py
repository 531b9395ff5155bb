"""Read a matrix that is written as numbers and white space, as cddlib, lrs and qhull write theirs."""

import math
import os
import re
from collections.abc import Iterator

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, open_binary
from distmem.formats.polytopes.arrays import check_size
from distmem.formats.text.lines import open_line_batches

_COMMENT = re.compile(r"(?:^|\s)[*#%]")
_GZIP_MAGIC = b"\x1f\x8b"
_COUNT_DIGITS = 100  # a count has fewer: far past any real size, and short of the length that `int` refuses
_MIN_VALUE_BYTES = 2  # a digit and a space
_SMALL_FILE_BYTES = 1 << 16  # a size that needs no more is left to the count of rows, which can say what is missing


def words_of(line: str) -> list[str]:
    """Split a line into words in lower case, up to any comment."""
    return _COMMENT.split(line, maxsplit=1)[0].lower().split()


def is_count(word: str) -> bool:
    """Whether a word is a whole number without a sign."""
    return word.isascii() and word.isdigit() and len(word) < _COUNT_DIGITS


class CountedLines:
    """A file's lines, which can be taken one or many at a time, and put back. It keeps count, for messages."""

    def __init__(self, path: str, encoding: str | None, label: str) -> None:
        self.path = path
        self.label = label  # the path as the user gave it
        self.number = 0  # of the last line taken, from 1
        self._batches = open_line_batches(path, encoding)
        self._ahead: list[str] = []  # lines that are read but not taken, with the next one last

    @property
    def where(self) -> str:
        """The file and the last line taken, as a message names them."""
        return f"{self.label}, line {max(self.number, 1)}"

    def take(self) -> str | None:
        """Take the next line. At the end of the file, the result is None."""
        if not self._ahead:
            self._ahead = next(self._batches, [])[::-1]
        if not self._ahead:
            return None
        self.number += 1
        return self._ahead.pop()

    def take_words(self) -> list[str]:
        """Take the words of the next line that is neither blank nor a comment. At the end there are none."""
        for line in iter(self.take, None):
            words = words_of(line)
            if words:
                return words
        return []

    def take_batch(self) -> list[str]:
        """Take as many lines as are at hand. At the end of the file there are none."""
        batch = self._ahead[::-1] or next(self._batches, [])
        self._ahead = []
        self.number += len(batch)
        return batch

    def put_back(self, lines: list[str]) -> None:
        """Make these the next lines to be taken."""
        self._ahead.extend(reversed(lines))
        self.number -= len(lines)


def check_declared(lines: CountedLines, n_rows: int, width: int) -> None:
    """Refuse a declared size that is past the limits, or that the file is far too short for."""
    check_size(n_rows, width - 1, lines.where)
    with open_binary(lines.path) as file:
        expansion = DEFLATE_RATIO if file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC else 1
        try:
            file_bytes = file.seek(0, os.SEEK_END)
        except ValueError:  # a server that gives no length
            return
    if n_rows * width * _MIN_VALUE_BYTES > max(file_bytes * expansion, _SMALL_FILE_BYTES):
        raise InputError(
            f"{lines.where}: declares {n_rows:,} rows of {width:,} values, but the file has only {file_bytes:,} bytes. "
            "Correct the count, or copy the file again"
        )


class MatrixReader:
    """Reads rows of `width` numbers up to the word `closer`, or without one, to the end of the file.

    A line may hold several rows, and a row may take several lines. `declared` is the number of rows, if it is known.
    """

    def __init__(self, lines: CountedLines, width: int, declared: int | None, closer: str | None) -> None:
        self.n_rows = 0  # in the blocks before the one that was last yielded; and in the end, in all
        self._lines = lines
        self._width = width
        self._declared = declared
        self._closer = closer
        self._max_rows = math.inf if declared is None else declared
        self._ended_at = ""  # the file and line where the rows ended, once they have

    def __iter__(self) -> Iterator[Array]:
        """Yield the rows in blocks of any size."""
        while not self._ended_at:
            batch = self._lines.take_batch()
            rows = self._parse_regular(batch)
            if rows is None:
                rows = self._parse_irregular(batch)
            yield rows
            self.n_rows += len(rows)
        if self._declared not in (None, self.n_rows):
            raise _count_error(self._ended_at, f"{self.n_rows:,} rows, but {self._declared:,} are declared")

    def _parse_regular(self, batch: list[str]) -> Array | None:
        """Parse the usual case quickly: one row of ordinary numbers on each line. For any other, return None."""
        if not batch or not batch[0].strip():
            return None
        try:
            rows = np.loadtxt(batch, comments=None, ndmin=2)
        except ValueError:
            return None
        fits = rows.shape[1] == self._width and self.n_rows + len(rows) <= self._max_rows
        return rows if fits and np.isfinite(rows).all() else None

    def _parse_irregular(self, batch: list[str]) -> Array:
        """Parse, word by word, the rows that begin in this batch, and those of the line after it."""
        last_line = self._lines.number
        self._lines.put_back(batch)
        values: list[float] = []
        while not self._ended_at and self._lines.number <= last_line:
            values += self._take_whole_rows(self.n_rows + len(values) // self._width)
        return np.reshape(values, (-1, self._width))

    def _take_whole_rows(self, n_before: int) -> list[float]:
        """Take the values of the rows on the next line, or of the one row that begins there."""
        values = self._take_values(n_before)
        where = self._ended_at or self._lines.where
        n_on_line = len(values)
        while not self._ended_at and len(values) < self._width:
            values += self._take_values(n_before)

        # Even if the total is right, two typing errors may have cancelled.
        ends_mid_line = n_on_line < self._width < len(values)
        if len(values) % self._width or ends_mid_line:
            raise _count_error(
                where, f"{n_on_line} values, but each row needs {self._width}, and must end with its line"
            )
        if n_before + len(values) // self._width > self._max_rows:
            raise _count_error(where, f"more rows than the {self._declared:,} declared")
        return values

    def _take_values(self, n_before: int) -> list[float]:
        """Take the numbers on the next line, up to any closing word. `n_before` rows have been read."""
        words = self._lines.take_words()
        if not words and self._closer:
            raise _count_error(self._lines.where, f"the file stops after {n_before:,} rows, without `{self._closer}`")
        if not words or self._closer in words:
            self._ended_at = self._lines.where

        n_values = words.index(self._closer) if self._closer in words else len(words)
        values = [self._parse_number(word) for word in words[:n_values]]
        if n_values < len(words):
            self._lines.put_back([" ".join(words[n_values + 1 :])])
        return values

    def _parse_number(self, word: str) -> float:
        try:
            return _to_float64(word)
        except OverflowError as error:
            raise InputError(
                f"{self._lines.where}: {word[:40]!r} is beyond the range of float64. Scale the row"
            ) from error
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(
                f"{self._lines.where}: {word[:40]!r} is not a number. "
                "Write numbers like -2, 0.5 or 1/3, with spaces between them"
            ) from error


def _to_float64(word: str) -> float:
    """Convert a decimal or a fraction. One that rounds to infinity, or a fraction that rounds to 0, overflows."""
    if not word.isascii() or "_" in word:  # Python would take other scripts' digits, and 1_000
        raise ValueError(word)
    numerator, slash, denominator = word.partition("/")
    # Dividing the integers rounds once, however long they are.
    value = int(numerator) / int(denominator) if slash else float(word)
    if math.isinf(value) and "inf" not in word:
        raise OverflowError(word)
    if slash and value == 0 and int(numerator) != 0:
        raise OverflowError(word)
    return value


def _count_error(where: str, problem: str) -> InputError:
    return InputError(f"{where}: {problem}. Correct the rows or the declared size")
