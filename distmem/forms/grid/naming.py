"""The names of a grid's branches, contingencies and rows. No two of one kind are the same."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.forms.grid.numbering import GridNumbering, two_of
from distmem.forms.grid.reading.model import GridSource


def by_distinct(name_all: Callable[[Array], list[str]], numbers: Array) -> Array:
    """Return an array of the names of these numbers, in their shape. Each is named once, and -1 has an empty name."""
    distinct, places = np.unique(numbers, return_inverse=True)
    names = np.full(len(distinct), "", object)
    names[distinct >= 0] = name_all(distinct[distinct >= 0])
    return np.asarray(names[places.ravel()].reshape(np.shape(numbers)))


class GridNames:
    """Names the parts of one grid, by their numbers."""

    def __init__(self, source: GridSource, numbering: GridNumbering) -> None:
        self._source = source
        self._case = source.case
        self._numbering = numbering

    @cached_property
    def _ends(self) -> list[list[str]]:
        """The two buses of each of the case's branches: a net's by name, and a MATPOWER case's by number."""
        case = self._case
        ends = case.tables["branch"][:, :2].astype(np.int64).tolist()
        names = {}
        if case.is_net:
            names = dict(zip(case.column("bus", "bus_i").astype(np.int64).tolist(), case.names["bus"], strict=True))
        return [[names.get(number, str(number)) for number in pair] for pair in ends]

    @cached_property
    def _circuits(self) -> list[str]:
        """What follows a branch's two buses, and tells it from those in parallel."""
        if self._case.is_net:
            return [f" by {name}" for name in self._case.names["branch"]]
        seen: Counter[frozenset[str]] = Counter()
        circuits = []
        for ends in map(frozenset, self._ends):
            seen[ends] += 1
            circuits.append(f" #{seen[ends]}" if seen[ends] > 1 else "")
        return circuits

    def _branch(self, branch: int) -> str:
        if self._case.is_net:
            return self._case.names["branch"][branch]
        return "-".join(self._ends[branch]) + self._circuits[branch]

    def branches(self, numbers: Array) -> list[str]:
        """Return the names of these branches."""
        return [self._branch(branch) for branch in numbers.tolist()]

    @cached_property
    def _lost(self) -> dict[int, str]:
        """What each contingency loses, in words, unless it is one element or a double."""
        model = self._source.model
        lost: list[list[str]] = [[] for _ in model.listed]
        for place, line in model.listed_lines.tolist():
            lost[place].append(self._branch(model.branch[line]))
        for place, generator in model.listed_generators.tolist():
            lost[place].append(self._source.coordinates.shown[generator])
        described = zip(model.listed.tolist(), lost, strict=True)
        return {number: " and ".join(names) or "nothing" for number, names in described if number >= len(self._ends)}

    @cached_property
    def _in_rows(self) -> dict[int, str]:
        """What the rows call each contingency but the doubles: its own name, unless that is a mere number."""
        model = self._source.model
        given = self._source.outage_names
        names = {}
        for number in np.union1d(model.branch[model.outages], model.listed).tolist():
            is_telling = number in given and not given[number].isdecimal()
            names[number] = given[number] if is_telling else self._lost.get(number) or self._branch(number)
        counts = Counter(names.values())
        return {number: name if counts[name] == 1 else f"{name} (outage {number})" for number, name in names.items()}

    def _described(self, outages: Array) -> list[str]:
        twos = two_of((outages - len(self._ends)).clip(min=0)).T.tolist()
        return [
            self._in_rows.get(outage) or " and ".join(map(self._branch, two))
            for outage, two in zip(outages.tolist(), twos, strict=True)
        ]

    def outages(self, numbers: Array) -> list[str]:
        """Return the names of these contingencies. One that the user did not name is called by what it loses."""
        given = self._source.outage_names
        return [
            given.get(number, name) for number, name in zip(numbers.tolist(), self._described(numbers), strict=True)
        ]

    def _limit(self, branch: int, side: int) -> str:
        ends = self._ends[branch]
        backward = " backward" if side and ends[0] == ends[1] else ""
        return f"{ends[side]} to {ends[1 - side]}{self._circuits[branch]}{backward}"

    def _further(self, number: int) -> str:
        numbering = self._numbering
        if number in numbering.plain_names:
            return numbering.plain_names[number]
        branch, side = divmod(number - numbering.first_angle, 2)
        return f"{self._branch(branch)} {'angmin' if side else 'angmax'}"

    def rows(self, numbers: Array) -> list[str]:
        """Return the names of these rows."""
        is_limit = numbers < self._numbering.first_further
        branches, outages, sides = self._numbering.split(numbers[is_limit])
        lost = by_distinct(self._described, outages)
        limits = (
            f"{self._limit(branch, side)} without {without}" if without else self._limit(branch, side)
            for branch, side, without in zip(branches.tolist(), sides.tolist(), lost, strict=True)
        )
        return [next(limits) if is_limit[k] else self._further(number) for k, number in enumerate(numbers.tolist())]
