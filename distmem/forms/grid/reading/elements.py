"""Finds the branches and generators that a list of outages names."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import listing, quoted
from distmem.forms.grid.reading.case import Case

_WHOLE_NUMBER = re.compile(r"[-+]?[0-9]{1,18}(\.0*)?")  # as a cell has it. int64 holds any number of 18 digits
_NOT_ALWAYS_ELEMENTS = {
    "sgen": "An sgen is a generator only if it is controllable, and otherwise a load",
    "switch": "A switch is a branch only if it is closed and has a z_ohm",
}


class Element(NamedTuple):
    """A generator, or a branch with any others that fail with it."""

    table: str  # "branch" or "gen"
    row: int  # its first


def _loose(name: str) -> str:
    """Return the spelling under which "Line 7", "line_7" and "line7" are the same. "1 2" and "12" stay apart."""
    return re.sub(r"(?<!\d)[ _]|[ _](?!\d)", "", " ".join(name.casefold().split()))


class Elements:
    """The branches and generators of a case, by row and by name.

    With `only_branches` there are no generators, and each winding of a transformer is an element by itself.
    """

    def __init__(self, case: Case, only_branches: bool = False) -> None:
        self._case = case
        self._only_branches = only_branches
        self._first_rows: list[int] = list(range(len(case.elements))) if only_branches else case.elements.tolist()
        self.rows_of: dict[int, list[int]] = defaultdict(list)  # all of a branch's rows, by its first
        for row, first in enumerate(self._first_rows):
            self.rows_of[first].append(row)

    def _named(self) -> Iterator[tuple[str, Element]]:
        """Yield every name with what it stands for. A transformer's is its windings', less the last word."""
        case = self._case
        for names in filter(None, () if self._only_branches else (case.names_of("gen"), case.aliases.get("gen"))):
            yield from ((name, Element("gen", row)) for row, name in enumerate(names))
        for names in filter(None, (case.names_of("branch"), case.aliases.get("branch"))):
            for first, rows in self.rows_of.items():
                own = [names[row] for row in rows]
                whole = {name.rpartition(" ")[0] for name in own} if len(own) > 1 else set()
                yield from ((name, Element("branch", first)) for name in {*own, *whole})
        yield from ((f"branch{row}", Element("branch", first)) for row, first in enumerate(self._first_rows))
        if not case.is_net:  # its two buses may come in either order
            for row, circuit in enumerate(case.circuits()):
                one, other = case.tables["branch"][row, :2]
                yield f"{other:.0f}-{one:.0f}{circuit}", Element("branch", row)

    @cached_property
    def _by_name(self) -> dict[str, set[Element]]:
        """The elements that have each name, as it is spelt."""
        exact = defaultdict(set)
        for name, element in self._named():
            exact[name].add(element)
        return exact

    @cached_property
    def _by_loose_name(self) -> dict[str, set[Element]]:
        loose = defaultdict(set)
        for name, elements in self._by_name.items():
            loose[_loose(name)].update(elements)
        return loose

    def _called(self, name: str) -> set[Element]:
        return self._by_name.get(name) or self._by_loose_name.get(_loose(name), set())

    def _plain_name(self, element: Element) -> str:
        """Return a name that only this element has."""
        aliases = self._case.aliases.get(element.table)
        return aliases[element.row] if aliases else f"{element.table}{element.row}"

    def _only(self, found: set[Element], name: str, where: str) -> Element:
        if len(found) > 1:
            choices = listing([self._plain_name(element) for element in sorted(found)])
            raise InputError(f"{where}: {quoted(name)} could be any of {choices}. Give one of those names")
        if not found:
            kinds = "branch" if self._only_branches else "branch or generator"
            raise InputError(f"{where}: the grid has no {kinds} {quoted(name)}. {self._hint(name)}")
        return next(iter(found))

    def _hint(self, name: str) -> str:
        """Advise on a name that stands for no element."""
        for kind, advice in _NOT_ALWAYS_ELEMENTS.items():
            if name.startswith(kind):
                return advice
        exact = self._by_name
        sharing = [known for known in exact if known.endswith(f" {name}") or known.startswith(f"{name} ")]
        nearest = sharing or difflib.get_close_matches(name, exact, n=1)
        return f"Did you mean {listing(nearest)}?" if nearest else "Give a name, or a branch's row from 0"

    def in_table(self, kind: str, key: Any) -> str:
        """Return the name for a row of one of a net's tables, by its index there, whatever other rows are called."""
        spellings = (f"#{kind}{key}", f"#{kind} {key}", f"{kind}{key}")
        return next((name for name in spellings if name in self._by_name), f"{kind} {key}")

    def at_row(self, table: str, number: float, where: str, first: int = 0) -> Element:
        """Return the element in a row of the table "branch" or "gen", whose rows are counted from `first`."""
        n_rows = len(self._case.tables[table])
        if not (first <= number < first + n_rows and number == int(number)):
            raise InputError(f"{where} names {table} {number:g}, but the case has {n_rows:,}, counted from {first}")
        row = int(number) - first
        return Element(table, self._first_rows[row] if table == "branch" else row)

    def is_kind_and_name(self, given: Any) -> bool:
        """Tell whether this is one element, written as ("line", 7) or ("Line", "north") are."""
        if not (isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str)):
            return False
        is_one = bool(self._called(self.in_table(*given)))
        if is_one and given[0] in self._by_name:
            raise InputError(
                f"outages holds {given!r:.60}, which could be one element or two. Give one text, or a list"
            )
        return is_one

    def find(self, given: Any, where: str) -> Element:
        """Return the element that a Python value stands for. A number is a branch's row, and a text is a name."""
        if self.is_kind_and_name(given):
            given = self.in_table(*given)
        if isinstance(given, str):
            return self._only(self._called(given), given, where)
        if isinstance(given, bool | np.bool_):
            raise InputError(f"{where} holds bool values: give branches' rows, as numpy.flatnonzero makes of a mask")
        if not isinstance(given, Real):
            raise InputError(f"{where} holds {given!r:.60}: give a name, or a branch's row from 0")
        return self.at_row("branch", float(given), where)

    def find_cell(self, cell: str, where: str) -> Element:
        """Return the element that a table's cell stands for. There, a number could be a row or a name."""
        found = self._called(cell)
        if _WHOLE_NUMBER.fullmatch(cell) and (not found or 0 <= float(cell) < len(self._first_rows)):
            found = found | {self.at_row("branch", float(cell), where)}
        return self._only(found, cell, where)

    def find_label(self, label: str, where: str) -> Element:
        """Return the element that a column's label stands for. A number could also be a line's index in a net."""
        element = self.find_cell(label, where)
        is_number = self._case.is_net and _WHOLE_NUMBER.fullmatch(label)
        lines = self._called(self.in_table("line", int(float(label)))) if is_number else set()
        return self._only(lines | {element}, label, where)
