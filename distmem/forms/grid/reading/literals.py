"""Reads the numbers that a MATLAB function file assigns.

The file is never run, so any code that could change those numbers is refused.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.text.lines import open_lines

_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf|NaN|nan)"
_TEXT = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_IS_NUMBER = re.compile(_NUMBER)
_TEXTS = re.compile(rf"(}})\.?'|{_TEXT}")
# What comes before a comment or a continuation. A quote after a cell array transposes it, and begins no text.
_CODE = re.compile(rf"""(?:(?<=}})\.?'|[^%#'".]+|\.(?!\.\.)|{_TEXT})*+""")
_FUNCTION = re.compile(r"function\s+(?:\[([\w\s,]*)\]|(\w+))\s*=\s*[\w.-]+\s*(?:\(\s*\))?\s*;?")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*=\s*")
_SCALAR = re.compile(rf"({_NUMBER}|'')\s*(?=[;,]|$)")
_IDLE = re.compile(r"[;,]|define_constants\b")  # what changes no number
_END = re.compile(r"(?:return|end|endfunction)\s*;?")


class MatlabMatrix(NamedTuple):
    """A matrix that a file assigns. A single number is one of 1 x 1."""

    values: Array
    lines: list[int]  # of the file, where each of its rows stands


def _code_lines(path: str, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield the number and the code of each line. Comments are cut, continued lines joined, and all texts emptied."""
    comment_depth = 0
    code = ""
    first_number = 0
    for number, raw_line in enumerate(open_lines(path, encoding), 1):
        line = raw_line.strip()
        if line in ("%{", "#{"):
            comment_depth += 1
        elif line in ("%}", "#}"):
            comment_depth = max(comment_depth - 1, 0)
        elif not comment_depth:
            match = _CODE.match(line)
            assert match is not None  # the pattern matches an empty text too
            if line.startswith(("'", '"'), match.end()):  # a matrix's transpose, or a text that is never closed
                raise _not_data(path, number, line)
            without_texts = _TEXTS.sub(
                lambda text: text[1] or "''", match[0]
            )  # cell arrays are not kept, so nor is their transpose
            code = f"{code} {without_texts}".strip()
            first_number = first_number or number
            if not line.startswith("...", match.end()):
                yield first_number, code
                code = ""
                first_number = 0
    yield first_number, code


def _not_data(path: str, line: int, text: str) -> InputError:
    """Return the error for code that would have to be run."""
    return InputError(
        f"{path}, line {line}: {text[:60]!r} is MATLAB code, not a plain number or table, and distmem never runs it. "
        "Let MATLAB or Octave work it out: `mpc = loadcase('case.m'); save('-v7', 'case.mat', 'mpc')`"
    )


class _LiteralReader:
    """Goes through a file once. `_text` is what is left of the line `_number`."""

    def __init__(self, path: str, encoding: str | None, constants: Mapping[str, float]) -> None:
        self._path = path
        self._lines = _code_lines(path, encoding)
        self._constants = constants
        self._number = 0
        self._text = ""

    def _numbers_in(self, text: str) -> list[float]:
        words = text.replace(",", " ").split()
        try:
            return [float(word) if _IS_NUMBER.fullmatch(word) else self._constants[word] for word in words]
        except KeyError:
            raise _not_data(self._path, self._number, text.strip()) from None

    def _rows_until(self, closer: str) -> Iterator[str]:
        """Yield the text of each row of the table that opens here, and move past the bracket `closer`."""
        first = self._number
        self._text = self._text[1:]
        while True:
            body, closed, self._text = self._text.partition(closer)
            yield from (row for row in body.split(";") if row.strip(" \t,"))
            if closed:
                break
            self._number, self._text = next(self._lines, (0, ""))
            if not self._number or _ASSIGNMENT.match(self._text):
                raise InputError(
                    f"{self._path}, line {first}: this table has no closing {closer}. Is the file cut short?"
                )
        if self._text.strip()[:1] not in ("", ";", ","):
            raise _not_data(self._path, self._number, closer + self._text)

    def _matrix(self) -> MatlabMatrix:
        rows: list[list[float]] = []
        lines = []
        for text in self._rows_until("]"):
            rows.append(self._numbers_in(text))
            lines.append(self._number)
            if len(rows[-1]) != len(rows[0]):
                counts = f"{len(rows[-1])} values, but line {lines[0]} has {len(rows[0])}"
                raise InputError(f"{self._path}, line {self._number}: {counts}. Every row of a table needs as many")
        return MatlabMatrix(np.array(rows) if rows else np.empty((0, 0)), lines)

    def _value(self) -> MatlabMatrix | None:
        """Read the right side of an assignment. Return None for a text or a cell array, which is only checked."""
        if self._text.startswith("["):
            return self._matrix()
        if self._text.startswith("{"):
            for text in self._rows_until("}"):
                self._numbers_in(text.replace("''", " ").replace("[]", " "))
            return None

        scalar = _SCALAR.match(self._text)
        if scalar is None:
            raise _not_data(self._path, self._number, self._text)
        self._text = self._text[scalar.end() :]
        return None if scalar[1] == "''" else MatlabMatrix(np.array([[float(scalar[1])]]), [self._number])

    def _assignments(self) -> Iterator[tuple[str, MatlabMatrix | None]]:
        """Yield the name and the value of each assignment, until the end of a line."""
        while self._text.strip():
            text = self._text.strip()
            head = _IDLE.match(text) or _ASSIGNMENT.match(text)
            if head is None:
                raise _not_data(self._path, self._number, text)
            self._text = text[head.end() :]
            if head.re is _ASSIGNMENT:
                yield head[1], self._value()

    def read(self) -> dict[str, MatlabMatrix | None]:
        """Return what the file assigns, by name. If it is a function, that is only what the function returns."""
        assigned: dict[str, MatlabMatrix | None] = {}
        returned: list[str] = []
        has_ended = False
        for number, text in self._lines:
            self._number = number
            self._text = text
            function = None if assigned or returned else _FUNCTION.fullmatch(text)
            if function:
                returned = (function[2] or function[1]).replace(",", " ").split()
            elif _END.fullmatch(text):
                has_ended = True
            elif has_ended and text:
                raise _not_data(self._path, number, text)
            else:
                assigned.update(self._assignments())
        return {name: value for name, value in assigned.items() if not returned or name.partition(".")[0] in returned}


def read_literals(
    path: str, encoding: str | None = None, constants: Mapping[str, float] | None = None
) -> dict[str, MatlabMatrix | None]:
    """Return the matrices that a .m file assigns, by names such as "mpc.bus". Texts and cell arrays come as None.

    `constants` has the names that may stand for numbers.
    """
    return _LiteralReader(path, encoding, constants or {}).read()
