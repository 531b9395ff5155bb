"""Rows such as `2 x - y <= 4`, over the coordinates' names. The text is parsed, and never evaluated."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SIGN = re.compile(r"<=|>=|==|=<|=>|[-+*/=<>≤≥\u2212]")
_SPELLINGS = {"=<": "<=", "≤": "<=", "=>": ">=", "≥": ">=", "==": "=", "\u2212": "-"}
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_WORD = re.compile(r"[^-+*/=<>≤≥\u2212\s]+")
_TERM = re.compile(r"([-+]{0,2})(?:n(?:/n)?(?:\*?x(?:/n)?)?|x(?:[*/]n)?)(?=[-+]|$)")  # over the tokens' kinds


class _Token(NamedTuple):
    kind: str  # "n" for a number, "x" for a name, or else the sign itself
    text: str
    start: int


class RowReader:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._names = set(coordinates.shown_with_slack)
        self._folded = {name.casefold() for name in self._names}
        self._known = self._folded | set(coordinates.short_names)
        self._lengths = sorted(set(map(len, self._names | self._known)), reverse=True)

    def _name_at(self, row: str, at: int) -> str:
        """The longest that begins there. A name may hold any character, but must end where a word does."""
        ends = (at + length for length in self._lengths if not _WORD.match(row, at + length, at + length + 1))
        return next((row[at:end] for end in ends if row[at:end].casefold() in self._known), "")

    def _tokens(self, row: str) -> Iterator[_Token]:
        at = 0
        while at < len(row):
            name = self._name_at(row, at)
            number = _NUMBER.match(row, at)
            sign = _SIGN.match(row, at)
            if row[at].isspace():
                taken = " "
            elif number and len(number[0]) >= len(name):
                taken = number[0]
                yield _Token("n", taken, at)
            elif sign and not name:
                taken = sign[0]
                yield _Token(_SPELLINGS.get(taken, taken), taken, at)
            else:
                quoted = None if name else _QUOTED.match(row, at)
                taken = name or (quoted or _WORD.match(row, at))[0]  # type: ignore[index]
                yield _Token("x", quoted[2] if quoted else taken, at)
            at += len(taken)

    def _is_a_sum_too(self, name: str) -> bool:
        """Whether a name also reads as terms of other names, as `a-b` does beside a and b, or `2x` beside x."""
        terms = [term.strip().casefold() for term in re.split("[-+]", name)]
        bare = {re.sub(rf"^{_NUMBER.pattern}\s*", "", term) for term in terms} - {""}
        return all(terms) and bool(bare) and name.casefold() not in bare and bare <= self._known

    def _refuse_doubt(self, row: str, tokens: list[_Token], where: str) -> None:
        """Refuse a word that reads in two ways."""
        kinds = "".join(token.kind[0] for token in tokens)
        # A grid's bare bus number is a number, unless the row then names nothing.
        names = self._folded if "x" in kinds else self._known
        for place, (kind, text, start) in enumerate(tokens):
            if kind == "x" and row.startswith(text, start) and self._is_a_sum_too(text):
                raise InputError(f"{where}: {text!r:.60} is a name, and a sum too. Quote it, or space out the sum")
            if kind != "n":
                continue
            is_factor = kinds.startswith(("x", "*x"), place + 1)
            if text.casefold() in names and not is_factor:
                raise InputError(
                    f"{where}: {text} is a name too. Quote it, or spell the number otherwise, as 7.0 for 7"
                )
            exponent = text.lower().find("e")
            name = self._name_at(row, start + exponent) if exponent > 0 else ""
            if name and (is_factor or name in self._names):
                raise InputError(
                    f"{where}: {text} is a number, but could also hold the name {name!r}. "
                    "Put * before the name, or write the number without an exponent"
                )

    def _sum(self, tokens: list[_Token], where: str) -> Array:
        """The coefficients of one side of a row, and then its constant."""
        coordinates = self._coordinates
        kinds = "".join(token.kind for token in tokens)
        places = iter(coordinates.places([token.text for token in tokens if token.kind == "x"], where))
        total = np.zeros(coordinates.count + len(coordinates.slacks) + 1)
        at = 0
        while at < len(kinds) or not at:
            term = _TERM.match(kinds, at)
            if term is None:
                raise InputError(f"{where} is not linear, or lacks a term or a sign: write it as in 2 x - y <= 4")
            factor = (-1.0) ** term[1].count("-")
            for place in range(at, term.end()):
                if kinds[place] == "n":
                    value = np.float64(tokens[place].text)
                    factor = factor / value if kinds.endswith("/", 0, place) else factor * value
            total[next(places) if "x" in term[0] else -1] += factor
            at = term.end()
        return np.append(coordinates.fold(total[:-1]), total[-1])

    def rows(self, row: str) -> list[tuple[Array, float, bool]]:
        """Each a, b, and whether it is an equality. `0 <= x <= 4` is two."""
        where = f"the row {row[:60]!r}" + ("..." if len(row) > 60 else "")
        tokens = list(self._tokens(row))
        signs = {place: token.kind for place, token in enumerate(tokens) if token.kind[0] in "<>="}
        if not signs or not set(signs.values()) <= {"<=", ">=", "="}:
            raise InputError(f"{where} needs one of <=, >= and =")
        self._refuse_doubt(row, tokens, where)
        with np.errstate(all="ignore"):
            sides = [self._sum(tokens[start + 1 : stop], where) for start, stop in pairwise([-1, *signs, len(tokens)])]
        if not np.isfinite(sides).all():
            raise InputError(f"{where} has a number that is not finite")
        found = []
        for sign, (left, right) in zip(signs.values(), pairwise(sides), strict=True):
            excess = right - left if sign == ">=" else left - right
            found.append((excess[:-1] + 0.0, 0.0 - excess[-1], sign == "="))
        return found
