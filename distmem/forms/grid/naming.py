"""The names of a grid's branches, contingencies and rows. No two of one kind are the same."""

from collections import Counter
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.forms.grid.numbering import GridNumbering, two_of
from distmem.forms.grid.reading.model import GridSource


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

    @cached_property
    def _branches(self) -> Array:
        """The name of each branch, and then an empty one, for -1."""
        return np.array([*map(self._branch, range(len(self._ends))), ""], object)

    def branches(self, numbers: Array) -> Array:
        """Return the names of these branches, in their shape. That of -1 is empty."""
        return np.asarray(self._branches[numbers])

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
    def _in_rows(self) -> Array:
        """What the rows call each contingency but the doubles, and then "" for -1.

        That is its own name, unless it has none or a mere number.
        """
        model = self._source.model
        given = self._source.outage_names
        names = {}
        for number in np.union1d(model.branch[model.outages], model.listed).tolist():
            is_telling = number in given and not given[number].isdecimal()
            names[number] = given[number] if is_telling else self._lost.get(number) or self._branch(number)
        counts = Counter(names.values())
        by_number = np.full(len(self._ends) + len(self._lost) + 1, "", object)
        for number, name in names.items():
            by_number[number] = name if counts[name] == 1 else f"{name} (outage {number})"
        return by_number

    @cached_property
    def _as_given(self) -> Array:
        """The same, with every name that the user gave."""
        names = self._in_rows.copy()
        names[list(self._source.outage_names)] = list(self._source.outage_names.values())
        return names

    def _looked_up(self, names: Array, outages: Array) -> Array:
        """Return these contingencies' entries in `names`. A double has none, and is called by its two branches."""
        if not len(self._source.model.paired):
            return np.asarray(names[outages])
        is_double = outages >= len(self._ends)
        found = np.asarray(names[np.where(is_double, -1, outages)])
        one, other = self._branches[two_of(outages[is_double] - len(self._ends))]
        found[is_double] = one + " and " + other
        return found

    def outages(self, numbers: Array) -> Array:
        """Return the names of these contingencies, in their shape. One with no name is called by what it loses."""
        return self._looked_up(self._as_given, numbers)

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
        lost = self._looked_up(self._in_rows, outages)
        limits = (
            f"{self._limit(branch, side)} without {without}" if without else self._limit(branch, side)
            for branch, side, without in zip(branches.tolist(), sides.tolist(), lost, strict=True)
        )
        return [next(limits) if is_limit[k] else self._further(number) for k, number in enumerate(numbers.tolist())]
