"""The numbers that a MATLAB function file assigns. Its code is never run, so any that could change them is refused."""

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
_TEXTS = re.compile(_TEXT)
_CODE = re.compile(rf"""(?:[^%#'".]+|\.(?!\.\.)|{_TEXT})*+""")  # what comes before a comment or a continuation
_FUNCTION = re.compile(r"function\s+(?:\[([\w\s,]*)\]|(\w+))\s*=\s*[\w.-]+\s*(?:\(\s*\))?\s*;?")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*=\s*")
_SCALAR = re.compile(rf"({_NUMBER}|'')\s*(?=[;,]|$)")
_IDLE = re.compile(r"[;,]|define_constants\b")
_END = re.compile(r"(?:return|end|endfunction)\s*;?")


class Matrix(NamedTuple):
    values: Array
    lines: list[int]  # of its rows


def _code(path: str, encoding: str | None) -> Iterator[tuple[int, str]]:
    """The code of each line, with its number. Continued lines are joined, and every text is emptied."""
    depth = 0
    begun = ""
    first = 0
    for number, line in enumerate(open_lines(path, encoding), 1):
        if (line := line.strip()) in ("%{", "%}", "#{", "#}"):
            depth = max(depth + (1 if line[1] == "{" else -1), 0)
        elif not depth:
            cut = _CODE.match(line).end()  # type: ignore[union-attr]
            if line.startswith(("'", '"'), cut):  # a transpose, or a text that is never closed
                raise _not_data(path, number, line)
            begun = f"{begun} {_TEXTS.sub(chr(39) * 2, line[:cut])}".strip()
            first = first or number
            if not line.startswith("...", cut):
                yield first, begun
                begun = ""
                first = 0
    yield first, begun


def _not_data(path: str, line: int, text: str) -> InputError:
    return InputError(
        f"{path}, line {line}: {text[:60]!r} is MATLAB code, not a plain number or table, and distmem never runs it. "
        "Let MATLAB or Octave work it out: `mpc = loadcase('case.m'); save('-v7', 'case.mat', 'mpc')`"
    )


class _Reader:
    def __init__(self, path: str, encoding: str | None, constants: Mapping[str, float]) -> None:
        self._path = path
        self._lines = _code(path, encoding)
        self._constants = constants
        self._number = 0
        self._text = ""

    def _row(self, text: str) -> list[float]:
        words = text.replace(",", " ").split()
        try:
            return [float(word) if _IS_NUMBER.fullmatch(word) else self._constants[word] for word in words]
        except KeyError:
            raise _not_data(self._path, self._number, text.strip()) from None

    def _rows_until(self, closer: str) -> Iterator[str]:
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

    def _value(self) -> Matrix | None:
        """None for text and cell arrays."""
        if self._text.startswith("{"):
            for text in self._rows_until("}"):
                self._row(text.replace("''", " ").replace("[]", " "))
            return None
        if not self._text.startswith("["):
            if (scalar := _SCALAR.match(self._text)) is None:
                raise _not_data(self._path, self._number, self._text)
            self._text = self._text[scalar.end() :]
            return None if scalar[1] == "''" else Matrix(np.array([[float(scalar[1])]]), [self._number])
        rows = list[list[float]]()
        lines = []
        for text in self._rows_until("]"):
            rows.append(self._row(text))
            lines.append(self._number)
            if len(rows[-1]) != len(rows[0]):
                counts = f"{len(rows[-1])} values, but line {lines[0]} has {len(rows[0])}"
                raise InputError(f"{self._path}, line {self._number}: {counts}. Every row of a table needs as many")
        return Matrix(np.array(rows) if rows else np.empty((0, 0)), lines)

    def read(self) -> dict[str, Matrix | None]:
        found = dict[str, Matrix | None]()
        results = list[str]()
        ended = False
        for self._number, self._text in self._lines:  # noqa: B020
            if not (found or results) and (function := _FUNCTION.fullmatch(self._text)):
                results = (function[2] or function[1]).replace(",", " ").split()
            elif _END.fullmatch(self._text):
                ended = True
            else:
                while text := self._text.strip():
                    if ended or (head := _IDLE.match(text) or _ASSIGNMENT.match(text)) is None:
                        raise _not_data(self._path, self._number, text)
                    self._text = text[head.end() :]
                    if head.lastindex:
                        found[head[1]] = self._value()
        # What the function does not return is no part of its result.
        return {name: value for name, value in found.items() if not results or name.partition(".")[0] in results}


def read_literals(
    path: str, encoding: str | None = None, constants: Mapping[str, float] | None = None
) -> dict[str, Matrix | None]:
    """By names such as "mpc.bus". `constants` may stand for numbers."""
    return _Reader(path, encoding, constants or {}).read()
