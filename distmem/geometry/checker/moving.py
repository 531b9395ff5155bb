"""The proofs of maxima and of conflicts, for a batch of claims that are each about a polytope of their own.

Weights name a bound by its place among `-x <= -lower` and then `x <= upper`, and a row by its number plus 2 d.
"""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.conflicts import are_conflicts
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.maxima import proved_maxima
from distmem.geometry.checker.sums import WeightedRows, Weights, chunks
from distmem.geometry.checker.tolerances import SLACK
from distmem.geometry.protocol import Moving
from distmem.geometry.row_set import RowSet

_MOST_ENTRIES = 1 << 20  # of the rows that are written out at once, each for its own claim


class _Facts(Facts):
    """What is known of the polytopes of some claims, where claim i is about polytope i. No witness may be far."""

    def __init__(self, shared: Facts, boxes: Array, rows: RowSet, sides: Array, inside: Array) -> None:
        super().__init__(shared.polytope, shared.known_rows, complete=False, center=shared.center)
        self.farthest = shared.farthest
        self.stated = boxes
        self._rows = rows
        self._sides = sides
        self._are_inside = inside

    def _bounds(self) -> Array:
        return self.stated

    def are_witnesses(self, points: Array) -> Array:
        return np.asarray(self._are_inside & (SLACK * np.abs(points).max(axis=1) <= self.farthest))

    def weigh(self, weights: Weights, without: Array | int = -1, equalities: object = ()) -> WeightedRows:
        """Write out a row for each weight, with the b that it has for that claim."""
        lower, upper = self.stated
        count, d = lower.shape
        used = weights.values != 0
        owners = np.nonzero(used)[0]
        values = weights.values[used]
        places = weights.rows[used]
        of_rows = places >= 2 * d
        places[of_rows] = 2 * d + np.searchsorted(self._rows.numbers, places[of_rows] - 2 * d)

        bounds = sparse.csr_array((np.repeat([-1.0, 1.0], d), np.tile(np.arange(d), 2), np.arange(2 * d + 1)))
        A = sparse.vstack([bounds, sparse.csr_array(self._rows.A)], format="csr")[places]
        b = np.hstack([-lower, upper, self._sides])[owners, places]
        equal = np.append(np.zeros(2 * d, bool), self._rows.equal)[places]
        matrix = sparse.csr_array((values, np.arange(len(b)), np.append(0, used.sum(axis=1).cumsum())), (count, len(b)))
        valid = np.bincount(owners[(values < 0) & ~equal], minlength=count) == 0
        return WeightedRows(RowSet(places, A, b, equal), abs(A), matrix, valid)


class MovingChecker:
    """Checks claims about the polytopes of a `Moving`. `shared` has the facts of one that is like them all.

    A solver that asks its questions here spares it a scan of the same points.
    """

    def __init__(self, polytopes: Moving, shared: Facts) -> None:
        self._polytopes = polytopes
        self._shared = shared
        self._cleared = np.full(polytopes.boxes.shape[1:], np.nan)  # for each, the last point that held all its rows

    def violated(self, places: Array, points: Array, count: int) -> Array:
        """Give up to `count` rows that each point violates, as its polytope has them, and then -1."""
        worst = self._polytopes.violated(places, points, SLACK / 2 * np.abs(points), count)
        holds = worst[:, 0] < 0
        self._cleared[places[holds]] = points[holds]
        return worst

    def are_impossible(self, numbers: Array) -> Array:
        """Mark the rows of zeros, among some answers of `violated`. Each shows that its polytope is empty."""
        named = np.unique(numbers[numbers >= 0])
        return np.isin(numbers, named[~self._polytopes.rows(named).A.any(axis=1)] if len(named) else named)

    def values(self, places: Array, C: Array, points: Array, weights: Weights, are_empty: bool) -> Array:
        """The maximum that each claim proves, or nan. They all claim a conflict, or else a point that was scanned."""
        d = points.shape[1]
        on_rows = (weights.rows >= 2 * d) & (weights.values != 0)
        rows = self._polytopes.rows(np.unique(weights.rows[on_rows]) - 2 * d)
        sides = self._polytopes.sides(places, rows.numbers)
        boxes = self._polytopes.boxes[:, places]
        inside = ((points == self._cleared[places]) & (boxes[0] <= points) & (points <= boxes[1])).all(axis=1)

        values = np.empty(len(places))
        for chunk in chunks(len(places), d * (1 + int(on_rows.sum(axis=1).max())), _MOST_ENTRIES):
            facts = _Facts(self._shared, boxes[:, chunk], rows, sides[chunk], inside[chunk])
            if are_empty:
                values[chunk] = np.where(are_conflicts(facts, points[chunk], weights.take(chunk)), -np.inf, np.nan)
            else:
                values[chunk] = proved_maxima(facts, C[chunk], points[chunk], weights.take(chunk))
        return values
