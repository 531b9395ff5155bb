"""A block of scenarios on its way: it solves a scenario's LP, and writes the answer for all that it settles."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.polytopes.bounds import BoundRows, Replacement, replacement
from distmem.forms.rows.oracles import Oracles
from distmem.geometry.optima import OPTIMAL
from distmem.geometry.row_set import RowSet
from distmem.geometry.scenarios.change import Change, Moved
from distmem.geometry.scenarios.solver import ChangeSolver, Optimum, Start
from distmem.queries.changes import BoundChanges, Changes
from distmem.queries.maximize import Maximize


class Known(NamedTuple):
    """The maximum after some bounds were replaced."""

    best: Optimum
    rows: Replacement


class ScenarioBlock:
    """Some scenarios, and their results so far."""

    def __init__(self, query: Maximize, oracles: Oracles, solver: ChangeSolver, changes: Changes, count: int) -> None:
        assert query.own_bounds is not None
        self.query = query
        self.own = query.own_bounds
        self.bounds = changes.bounds or BoundChanges.none(count)
        self.columns = query.blank(count, oracles.form.n_dims)
        self._oracles = oracles
        self._solver = solver
        self._of_grid = changes._replace(bounds=None)
        self._next_number = oracles.form.next_number

    def solve(self, direction: Array, columns: Array, limits: Array, start: Start, moved: Moved | None = None) -> Known:
        """Solve the LP that has these bounds on these coordinates. With an empty `start`, it goes on from the last."""
        rows = replacement(self.own, columns, limits, self._next_number)
        added = rows.added
        change = Change(rows.dropped, RowSet(added.numbers, added.matrix(len(direction)), added.b, added.equal), moved)
        return Known(self._solver.solve(self._oracles.for_lps, direction, change, start), rows)

    def solve_each(self, direction: Array, places: Array) -> None:
        """Give each of the scenarios at these places an LP of its own, one after another."""
        for place in places[:, None]:
            moved = self._oracles.moved(self._of_grid.take(place))
            self.write(place, self.solve(direction, *self.bounds.of(place[0]), {}, moved))

    def write_value(self, places: Array, status: int, value: float) -> None:
        """Give these scenarios a status and a value."""
        self.columns["status"][places] = status
        self.columns["value"][places] = value + self.query.constant

    def write(self, places: Array, known: Known) -> None:
        """Give these scenarios an answer that holds for them, with its weights on their own rows."""
        best = known.best
        self.write_value(places, best.status, best.value)
        if not self.query.points or best.status != OPTIMAL:
            return
        self.columns["point"][places] = best.point
        for place in places:
            wanted = replacement(self.own, *self.bounds.of(place), self._next_number)
            rows, weights = self._carried_over(known, wanted)
            self.columns["facets"][place, : len(rows)] = rows
            self.columns["weights"][place, : len(rows)] = weights

    def _carried_over(self, known: Known, wanted: Replacement) -> tuple[Array, Array]:
        """Give an answer's ascending rows and their weights, as they are after another replacement.

        A weight on a bound that is not there goes to the new bound on the same side, which is no looser.
        """
        best = known.best
        gone = BoundRows.joined([self.own.take(np.searchsorted(self.own.numbers, wanted.dropped)), known.rows.added])
        added = wanted.added
        moves = np.isin(best.rows, gone.numbers)
        inherited = np.zeros(len(added.b))
        for place, weight in zip(np.searchsorted(gone.numbers, best.rows[moves]), best.weights[moves], strict=True):
            pull = weight * gone.entries[place]  # on the coordinate: upwards, or downwards if it is negative
            (heir,) = np.flatnonzero((added.columns == gone.columns[place]) & added.sides[:, int(pull > 0)])
            inherited[heir] += pull / added.entries[heir]
        used = inherited != 0
        return np.append(best.rows[~moves], added.numbers[used]), np.append(best.weights[~moves], inherited[used])
