"""Rows such as `2 x - y <= 4`, over the coordinates' names. The text is parsed, and never evaluated."""

import re
from itertools import pairwise

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SIGN = re.compile(r"<=|>=|==|=<|=>|[-+*/=<>≤≥\u2212]")
_SPELLINGS = {"=<": "<=", "≤": "<=", "=>": ">=", "≥": ">=", "==": "=", "\u2212": "-"}
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_WORD = re.compile(r"[^-+*/=<>≤≥\u2212\s]+")
_RELATIONS = ("<=", ">=", "=")
_Token = str | float | Array  # a sign, a number, or a coordinate's axis


class RowReader:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, names = coordinates, coordinates.shown_with_slack
        self._known = {name.casefold() for name in names} | set(coordinates.short_names)
        self._longest = max(map(len, names))

    def _name_at(self, text: str) -> str:
        """The longest that the text begins with. A name may hold any character, but must end where a word does."""
        ends = range(min(len(text), self._longest), 0, -1)
        return next(
            (text[:k] for k in ends if text[:k].casefold() in self._known and not _WORD.match(text, k, k + 1)), ""
        )

    def _tokens(self, row: str) -> list[_Token]:
        tokens, text = list[_Token](), row
        while text := text.lstrip():
            name, number, quoted = self._name_at(text), _NUMBER.match(text), _QUOTED.match(text)
            if number and number.end() >= len(name):
                tokens.append(float(taken := number[0]))
            elif not name and (sign := _SIGN.match(text)):
                tokens.append(_SPELLINGS.get(taken := sign[0], taken))
            else:
                taken = name or (quoted or _WORD.match(text))[0]  # type: ignore[index]
                tokens.append(
                    self._coordinates.axes([quoted[2] if quoted and not name else taken], f"the row {row!r}")[0]
                )
            text = text[len(taken) :]
        return tokens

    def _sum(self, tokens: list[_Token], row: str) -> Array:
        """Its coefficients, and then its constant."""
        total, at = np.zeros(self._coordinates.count + 1), 0
        shape = "".join(each if isinstance(each, str) else "n" if isinstance(each, float) else "x" for each in tokens)
        term = re.compile(r"([-+]{0,2})(?:(n(?:/n)?)(\*?x(?:/n)?)?|x(?:[*/]n)?)(?=[-+]|$)")
        while at < len(shape) or not at:
            if (found := term.match(shape, at)) is None:
                raise InputError(
                    f"the row {row!r} is not linear, or lacks a term or a sign: write it as in 2 x - y <= 4"
                )
            factor, axis = (-1.0) ** found[1].count("-"), np.eye(1, len(total), len(total) - 1)[0]
            for place in range(at, at := found.end()):
                if shape[place] == "x":
                    axis = np.append(tokens[place], 0)
                elif shape[place] == "n":
                    value = np.float64(tokens[place])
                    factor = factor / value if place and shape[place - 1] == "/" else factor * value
            total += factor * axis
        return total

    def rows(self, row: str) -> list[tuple[Array, float, bool]]:
        """Each a, b, and whether it is an equality. `0 <= x <= 4` is two."""
        tokens = self._tokens(row)
        signs = {place: each for place, each in enumerate(tokens) if isinstance(each, str) and each[0] in "<>="}
        if not signs or not set(signs.values()) <= set(_RELATIONS):
            raise InputError(f"the row {row!r} needs one of <=, >= and =")
        with np.errstate(all="ignore"):
            sides = [self._sum(tokens[start + 1 : stop], row) for start, stop in pairwise([-1, *signs, len(tokens)])]
        if not np.isfinite(sides).all():
            raise InputError(f"the row {row!r} has a number that is not finite")
        found = []
        for sign, (left, right) in zip(signs.values(), pairwise(sides), strict=True):
            excess = right - left if sign == ">=" else left - right
            found.append((excess[:-1] + 0.0, 0.0 - excess[-1], sign == "="))
        return found
