"""Scenarios of bounds that have one direction. Most need no LP of their own.

A maximum outlasts bounds that only narrow the polytope, and that its point holds. So the unchanged polytope is solved
first, and settles all whose changes it outlasts. Then come the changes that several scenarios share, each alone, which
settle most pairs. Only what is left gets an LP, from the nearest basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from distmem._types import Array
from distmem.forms.rows.scenarios.block import Known, ScenarioBlock
from distmem.geometry.checker import hold_bounds, only_narrow
from distmem.geometry.optima import EMPTY, OPTIMAL
from distmem.geometry.scenarios.solver import Start
from distmem.queries.changes import BoundChanges

_MOST_SHARED_CHANGES = 3  # of a scenario that matter. With more, one of them alone would seldom settle it
_MOST_KNOWN_COORDINATES = 1 << 24  # of the optima that a process keeps, which is up to 400 MB with their weights
_MOST_VALUES = 1 << 19  # that it keeps without their points, which is some 100 MB


@dataclass
class Memory:
    """What a process has solved for one batch and one direction. Keys are the bytes of the changes."""

    about: tuple[str, bytes] = ("", b"")
    optima: dict[bytes, Known] = field(default_factory=dict)  # after one change, or none
    values: dict[bytes, tuple[int, float]] = field(default_factory=dict)  # the status and value after a few


def alike(rows: Array) -> list[Array]:
    """Group the places of the rows of a matrix that are the same, bit for bit. Groups come as they first appear."""
    if not len(rows):
        return []
    _, groups = np.unique(np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)
    places = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
    return sorted(places, key=lambda group: group[0])


def _key(columns: Array, limits: Array) -> bytes:
    return columns.tobytes() + limits.tobytes()


class Sharing:
    """Answers the scenarios at some places of a block, whose changes are `bounds`, with as few LPs as can be."""

    def __init__(
        self, block: ScenarioBlock, direction: Array, places: Array, bounds: BoundChanges, memory: Memory
    ) -> None:
        self._block = block
        self._direction = direction
        self._places = places
        self._bounds = bounds
        self._memory = memory
        self._box = block.own.box(len(direction))
        self._is_open = np.ones(len(places), bool)
        self._starts: dict[int, Start] = {}
        self._least = np.full(len(places), np.inf)  # the value of the optimum that each would start from

    def _recalled(self, columns: Array, limits: Array, start: Start) -> Known:
        """Give the answer after one change or none, which is solved only once."""
        optima = self._memory.optima
        known = optima.get(_key(columns, limits)) or self._block.solve(self._direction, columns, limits, start)
        if len(optima) * len(self._direction) < _MOST_KNOWN_COORDINATES:
            optima[_key(columns, limits)] = known
        return known

    def _outlasted(self, known: Known, bounds: BoundChanges) -> Array:
        """Mark the entries of these changes that an answer outlasts."""
        best = known.best
        narrows = only_narrow(self._box[bounds.columns], bounds.limits)
        if best.status == OPTIMAL:
            return np.asarray(narrows & hold_bounds(best.point[bounds.columns], bounds.limits))
        return np.asarray(narrows & (best.status == EMPTY))

    def _settle(self, scenarios: Array, known: Known) -> None:
        self._block.write(self._places[scenarios], known)
        self._is_open[scenarios] = False

    def _by_change(self, entries: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each distinct change among these entries: its coordinate and bounds, and its open scenarios."""
        _, columns, limits = self._bounds
        owners = self._bounds.owners
        for group in alike(np.column_stack([columns[entries], limits[entries]])):
            first = entries[group[:1]]
            scenarios = owners[entries[group]]
            yield columns[first], limits[first], scenarios[self._is_open[scenarios]]

    def _settle_by(self, single: Known, column: int, scenarios: Array) -> None:
        """Settle those of these scenarios whose other changes the answer after this one outlasts."""
        theirs = self._bounds.take(scenarios)
        spoils = ~self._outlasted(single, theirs) & (theirs.columns != column)
        is_settled = np.bincount(theirs.owners[spoils], minlength=len(scenarios)) == 0
        self._settle(scenarios[is_settled], single)
        if single.best.status == OPTIMAL:
            nearer = scenarios[~is_settled & (single.best.value < self._least[scenarios])]
            self._least[nearer] = single.best.value
            self._starts |= dict.fromkeys(nearer.tolist(), single.best.start)

    def _solve_whole(self, scenario: int, start: Start) -> None:
        """Give a scenario its own LP, unless only its value is wanted, and that is known."""
        block = self._block
        values = self._memory.values
        place = self._places[[scenario]]
        columns, limits = self._bounds.of(scenario)
        key = _key(columns, limits)
        if key in values:
            block.write_value(place, *values[key])
            return
        known = block.solve(self._direction, columns, limits, start)
        block.write(place, known)
        if not block.query.points and len(columns) <= _MOST_SHARED_CHANGES and len(values) < _MOST_VALUES:
            values[key] = known.best.status, known.best.value

    def solve(self) -> None:
        """Write every scenario's answer into the block."""
        bounds = self._bounds
        root = self._recalled(bounds.columns[:0], bounds.limits[:0], {})
        matters = ~self._outlasted(root, bounds)
        owners = bounds.owners
        n_mattering = np.bincount(owners[matters], minlength=len(self._places))
        self._settle(np.flatnonzero(n_mattering == 0), root)

        may_be_shared = matters & (n_mattering <= _MOST_SHARED_CHANGES)[owners] & (np.diff(bounds.starts) > 1)[owners]
        for column, limits, scenarios in self._by_change(np.flatnonzero(may_be_shared)):
            if len(scenarios) > (_key(column, limits) not in self._memory.optima):
                self._settle_by(self._recalled(column, limits, root.best.start), column[0], scenarios)
        for scenario in np.flatnonzero(self._is_open).tolist():
            self._solve_whole(scenario, self._starts.get(scenario, root.best.start))
