"""Reads rows that are written as text, such as `2 x - y <= 4`. The text is parsed, and never evaluated."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import QUOTED_LENGTH, quoted

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SIGN = re.compile(r"<=|>=|==|=<|=>|[-+*/=<>≤≥\u2212]")
_SIGN_SPELLINGS = {"=<": "<=", "≤": "<=", "=>": ">=", "≥": ">=", "==": "=", "\u2212": "-"}
_QUOTED_NAME = re.compile(r"""(["'`])(.+?)\1""")
_WORD = re.compile(r"[^-+*/=<>≤≥\u2212\s]+")
# One term of a sum, matched against the tokens' kinds: up to two signs, and then a form such as n, n/n*x or x/n.
_TERM = re.compile(r"([-+]{0,2})(?:n(?:/n)?(?:\*?x(?:/n)?)?|x(?:[*/]n)?)(?=[-+]|$)")


class _Token(NamedTuple):
    """A number, a name or a sign in the text of a row."""

    kind: str  # "n" for a number, "x" for a name, or else the sign itself
    text: str  # without the quotes of a quoted name
    start: int  # its place in the text
    stop: int


class RowReader:
    """Turns text into rows over the given coordinates, whose names the text may use."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._names = set(coordinates.shown_with_slack)
        self._folded_names = {name.casefold() for name in self._names}
        self._spellings = self._folded_names | set(coordinates.short_names)
        self._name_lengths = sorted(set(map(len, self._names | self._spellings)), reverse=True)

    def rows(self, row: str) -> list[tuple[Array, float, bool]]:
        """Return a, b and whether it is an equality, for each row that the text states. `0 <= x <= 4` states two."""
        where = f"the row {quoted(row)}"
        if len(row) > QUOTED_LENGTH:
            where += "..."

        tokens = list(self._tokens(row))
        relations = {place: token.kind for place, token in enumerate(tokens) if token.kind[0] in "<>="}
        if not relations or not set(relations.values()) <= {"<=", ">=", "="}:
            raise InputError(f"{where} needs one of <=, >= and =")
        self._refuse_doubt(row, tokens, where)

        cuts = [-1, *relations, len(tokens)]
        with np.errstate(all="ignore"):
            sides = [self._read_side(tokens[start + 1 : stop], where) for start, stop in pairwise(cuts)]
        if not np.isfinite(sides).all():
            raise InputError(f"{where} has a number that is not finite")

        rows = []
        for relation, (left, right) in zip(relations.values(), pairwise(sides), strict=True):
            excess = right - left if relation == ">=" else left - right
            a = excess[:-1] + 0.0  # neither a nor b is to hold -0.0
            b = 0.0 - excess[-1]
            rows.append((a, b, relation == "="))
        return rows

    def is_about(self, text: str, column: int) -> bool:
        """Tell whether a text has a relation, and names the coordinate at this place and nothing else."""
        tokens = list(self._tokens(text))
        places = {self._coordinates.find(token.text) for token in tokens if token.kind == "x"}
        return places == {column} and any(token.kind[0] in "<>=" for token in tokens)

    def _name_at(self, row: str, start: int) -> str:
        """Return the longest coordinate's name that begins at this place, or an empty text.

        A name may hold any character, but must end where a word does.
        """
        for length in self._name_lengths:
            stop = start + length
            word_goes_on = _WORD.match(row, stop, stop + 1)
            if not word_goes_on and row[start:stop].casefold() in self._spellings:
                return row[start:stop]
        return ""

    def _tokens(self, row: str) -> Iterator[_Token]:
        start = 0
        while start < len(row):
            if row[start].isspace():
                start += 1
                continue
            token = self._token_at(row, start)
            yield token
            start = token.stop

    def _token_at(self, row: str, start: int) -> _Token:
        """Return the token that begins at this place, which holds no space. An unknown word counts as a name."""
        name = self._name_at(row, start)
        number = _NUMBER.match(row, start)
        if number and len(number[0]) >= len(name):
            return _Token(kind="n", text=number[0], start=start, stop=number.end())
        if name:
            return _Token(kind="x", text=name, start=start, stop=start + len(name))
        sign = _SIGN.match(row, start)
        if sign:
            return _Token(kind=_SIGN_SPELLINGS.get(sign[0], sign[0]), text=sign[0], start=start, stop=sign.end())
        quoted_name = _QUOTED_NAME.match(row, start)
        if quoted_name:
            return _Token(kind="x", text=quoted_name[2], start=start, stop=quoted_name.end())
        word = _WORD.match(row, start)
        assert word is not None  # whatever is no space and no sign begins a word
        return _Token(kind="x", text=word[0], start=start, stop=word.end())

    def _is_a_sum_too(self, name: str) -> bool:
        """Tell whether a name also reads as terms of other names, as `a-b` does beside a and b, or `2x` beside x."""
        terms = [term.strip().casefold() for term in re.split("[-+]", name)]
        term_names = {re.sub(rf"^{_NUMBER.pattern}\s*", "", term) for term in terms} - {""}
        return all(terms) and bool(term_names) and name.casefold() not in term_names and term_names <= self._spellings

    def _refuse_doubt(self, row: str, tokens: list[_Token], where: str) -> None:
        """Refuse a name or a number that can be read in two ways."""
        kinds = "".join(token.kind[0] for token in tokens)
        # A grid's bare bus number is a number, unless the row then names nothing.
        names = self._folded_names if "x" in kinds else self._spellings
        for place, token in enumerate(tokens):
            is_bare_name = token.kind == "x" and row.startswith(token.text, token.start)
            if is_bare_name and self._is_a_sum_too(token.text):
                raise InputError(
                    f"{where}: {token.text!r:.{QUOTED_LENGTH}} is a name, and a sum too. Quote it, or space out the sum"
                )
            if token.kind != "n":
                continue

            is_factor = kinds.startswith(("x", "*x"), place + 1)
            if token.text.casefold() in names and not is_factor:
                raise InputError(
                    f"{where}: {token.text} is a name too. Quote it, or spell the number otherwise, as 7.0 for 7"
                )
            exponent = token.text.lower().find("e")
            name = self._name_at(row, token.start + exponent) if exponent > 0 else ""
            if name and (is_factor or name in self._names):
                raise InputError(
                    f"{where}: {token.text} is a number, but could also hold the name {name!r}. "
                    "Put * before the name, or write the number without an exponent"
                )

    def _read_side(self, tokens: list[_Token], where: str) -> Array:
        """Return the coefficients of one side of a row, followed by its constant."""
        coordinates = self._coordinates
        kinds = "".join(token.kind for token in tokens)
        places = iter(coordinates.places([token.text for token in tokens if token.kind == "x"], where))
        coefficients = np.zeros(coordinates.count + len(coordinates.slacks))
        constant = 0.0

        start = 0
        while True:
            term = _TERM.match(kinds, start)
            if term is None:
                raise InputError(f"{where} is not linear, or lacks a term or a sign: write it as in 2 x - y <= 4")
            factor = _factor(tokens[start : term.end()])
            if "x" in term[0]:
                coefficients[next(places)] += factor
            else:
                constant += factor
            start = term.end()
            if start == len(kinds):
                return np.append(coordinates.fold(coefficients), constant)


def _factor(term: list[_Token]) -> float:
    """Return what the signs and numbers of one term come to. NumPy's numbers make a division by 0 infinite."""
    factor = np.float64(1.0)
    previous_kind = ""
    for token in term:
        if token.kind == "-":
            factor = -factor
        elif token.kind == "n" and previous_kind == "/":
            factor /= np.float64(token.text)
        elif token.kind == "n":
            factor *= np.float64(token.text)
        previous_kind = token.kind
    return float(factor)
