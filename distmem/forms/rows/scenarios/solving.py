"""The maxima for a block of scenarios. Most need no LP of their own.

A maximum outlasts bounds that only narrow the polytope, and that its point holds. So where many scenarios share their
direction, the unchanged polytope is solved first, and settles all whose changes it outlasts. Then come the changes that
several scenarios share, each alone, which settle most pairs. Only what is left gets an LP, from the nearest basis.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._stopping import on_own_thread
from distmem._types import Array, Columns
from distmem.formats.polytopes.bounds import Replacement, replacement
from distmem.forms.rows.oracles import Oracles
from distmem.forms.rows.scenarios.weights import carried_over
from distmem.geometry.checker import hold_bounds, only_narrow
from distmem.geometry.optima import EMPTY, OPTIMAL
from distmem.geometry.row_set import RowSet
from distmem.geometry.scenarios.change import Change, Moved
from distmem.geometry.scenarios.solver import ChangeSolver, Optimum, Start
from distmem.queries.block import Inputs
from distmem.queries.changes import BoundChanges, Changes
from distmem.queries.maximize import Maximize

_MOST_SHARED_CHANGES = 3  # of a scenario that matter. With more, one of them alone would seldom settle it
_MOST_KNOWN_VALUES = 1 << 24  # coordinates of the optima that a process keeps for a batch, which is some 300 MB


class Known(NamedTuple):
    """The maximum after some changes of bounds."""

    best: Optimum
    rows: Replacement


@dataclass
class Kept:
    """What a process keeps from one block of scenarios to the next."""

    idle: list[ChangeSolver] = field(default_factory=list)
    batch: tuple[str, bytes] = ("", b"")  # the batch and the direction that `known` is about
    known: dict[bytes, Known] = field(default_factory=dict)  # by the one change that was made, or none

    def known_for(self, batch: tuple[str, bytes]) -> dict[bytes, Known]:
        """Give the optima that are known for this batch and direction, and forget those of any other."""
        if batch != self.batch:
            self.known = {}
            self.batch = batch
        return self.known


class _Block:
    """The work on one block."""

    def __init__(self, query: Maximize, oracles: Oracles, solver: ChangeSolver, inputs: Inputs) -> None:
        assert query.own_bounds is not None
        assert inputs.changes is not None
        self._query = query
        self._oracles = oracles
        self._solver = solver
        self._own = query.own_bounds
        self._changes: Changes = inputs.changes
        self._bounds = inputs.changes.bounds or BoundChanges.none(inputs.size)
        self.columns = query.blank(inputs.size, oracles.form.n_dims)

    def _replacement(self, columns: Array, limits: Array) -> Replacement:
        return replacement(self._own, columns, limits, self._oracles.form.next_number)

    def _solve(self, direction: Array, columns: Array, limits: Array, start: Start, moved: Moved | None) -> Known:
        rows = self._replacement(columns, limits)
        added = rows.added
        A = sparse.csr_array(
            (added.entries, added.columns, np.arange(len(added.b) + 1)), (len(added.b), len(direction))
        )
        change = Change(rows.dropped, RowSet(added.numbers, A, added.b, added.equal), moved)
        return Known(self._solver.solve(self._oracles.for_lps, direction, change, start), rows)

    def _write(self, places: Array, known: Known) -> None:
        """Give these scenarios an answer that holds for them."""
        best = known.best
        columns = self.columns
        columns["status"][places] = best.status
        columns["value"][places] = best.value + self._query.constant
        if not self._query.points or best.status != OPTIMAL:
            return
        columns["point"][places] = best.point
        for place in places:
            rows, weights = carried_over(best, self._own, known.rows, self._replacement(*self._bounds.of(place)))
            columns["facets"][place, : len(rows)] = rows
            columns["weights"][place, : len(rows)] = weights

    def solve_each(self, direction: Array, places: Array, starts: dict[int, Start]) -> None:
        """Give each of these scenarios an LP of its own, from its entry in `starts`, or else from the last basis."""
        for place in places.tolist():
            moved = self._oracles.moved(self._changes.take(np.array([place]))._replace(bounds=None))
            known = self._solve(direction, *self._bounds.of(place), starts.get(place, {}), moved)
            self._write(np.array([place]), known)

    def _outlasted(self, known: Known, bounds: BoundChanges, box: Array) -> Array:
        """Mark the entries of these changes that an answer outlasts. `box` has the coordinates' own bounds."""
        best = known.best
        narrows = only_narrow(box[bounds.columns], bounds.limits)
        if best.status == OPTIMAL:
            return np.asarray(narrows & hold_bounds(best.point[bounds.columns], bounds.limits))
        return np.asarray(narrows & (best.status == EMPTY))

    def solve_together(self, direction: Array, places: Array, kept: Kept) -> None:
        """Answer these scenarios, which change only bounds, with as few LPs as can be."""
        known = kept.known_for((self._query.batch, direction.tobytes()))
        box = self._own.box(len(direction))

        def recalled(change: Array, start: Start) -> Known:
            """The answer after one change, given as its coordinate and its bounds, or after none."""
            answer = known.get(change.tobytes())
            if answer is None:
                answer = self._solve(direction, change[:, 0].astype(np.int64), change[:, 1:], start, None)
                if len(known) * len(direction) < _MOST_KNOWN_VALUES:
                    known[change.tobytes()] = answer
            return answer

        bounds = self._bounds.take(places)
        owners = bounds.owners
        root = recalled(np.empty((0, 3)), {})
        matters = ~self._outlasted(root, bounds, box)
        n_mattering = np.bincount(owners[matters], minlength=len(places))
        is_open = n_mattering > 0
        self._write(places[~is_open], root)

        starts = dict.fromkeys(places[is_open].tolist(), root.best.start)
        least = np.full(len(places), np.inf)  # the value after any one of its changes
        candidates = np.flatnonzero(matters & (n_mattering <= _MOST_SHARED_CHANGES)[owners])
        for change, entries in _by_change(bounds, candidates):
            entries = entries[is_open[owners[entries]]]
            if len(entries) < 2 and not (len(entries) and change.tobytes() in known):
                continue
            single = recalled(change, root.best.start)
            sharing = owners[entries]
            theirs = bounds.take(sharing)
            spoils = ~self._outlasted(single, theirs, box) & (theirs.columns != change[0, 0])
            is_settled = np.bincount(theirs.owners[spoils], minlength=len(sharing)) == 0
            self._write(places[sharing[is_settled]], single)
            is_open[sharing[is_settled]] = False

            nearer = sharing[~is_settled & (single.best.value < least[sharing]) & (single.best.status == OPTIMAL)]
            least[nearer] = single.best.value
            starts |= dict.fromkeys(places[nearer].tolist(), single.best.start)
        self.solve_each(direction, places[is_open], starts)


def _alike(rows: Array) -> list[Array]:
    """Group the places of the rows of a matrix that are the same, bit for bit."""
    if not len(rows):
        return []
    _, groups = np.unique(np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)
    return sorted(np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1]), key=min)


def _by_change(bounds: BoundChanges, entries: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct change among these entries, shaped (1, 3), and the entries that make it."""
    changes = np.column_stack([bounds.columns[entries], bounds.limits[entries]])
    for group in _alike(changes):
        yield changes[group[:1]], entries[group]


@contextmanager
def _borrowed(kept: Kept, oracles: Oracles) -> Iterator[ChangeSolver]:
    """Lend a thread a solver. After an exception it is not taken back, since it may be in any state."""
    try:
        solver = kept.idle.pop()
    except IndexError:
        solver = ChangeSolver(oracles.for_lps, oracles.lp_outline)
    yield solver
    kept.idle.append(solver)


def _maximize(query: Maximize, oracles: Oracles, inputs: Inputs) -> Columns:
    setup = oracles.form.solver_setup
    with setup.lock:
        kept = setup.for_scenarios = setup.for_scenarios or Kept()
    changes = inputs.changes
    only_bounds = changes is not None and changes.ratings is None and changes.loads is None

    with _borrowed(kept, oracles) as solver:
        block = _Block(query, oracles, solver, inputs)
        if only_bounds and oracles.has_impossible_row:
            return {"value": np.full(inputs.size, -np.inf), "status": np.full(inputs.size, EMPTY)}
        is_one_direction = len(inputs.x) == 1
        for places in [np.arange(inputs.size)] if is_one_direction else _alike(inputs.x):
            direction = inputs.x[0 if is_one_direction else places[0]]
            if only_bounds and len(places) > 1 and not solver.noise_may_decide:
                block.solve_together(direction, places, kept)
            else:
                block.solve_each(direction, places, {})
        return block.columns


def maximize_under(query: Maximize, oracles: Oracles, inputs: Inputs) -> Columns:
    """Give the maxima of queries that each have a scenario. One direction may serve them all."""
    columns: Columns = on_own_thread(_maximize, query, oracles, inputs)  # or else HiGHS would get a thread for each LP
    return columns
