"""Whether some rows have a point, and which of them hold with equality at every point: by LP, with proofs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import NEEDED, ROUNDING, TOUCHES, Weights
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.matrices import sparse_if_quicker
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import RowSet

_CANCELLED = 2.0**-49  # of its terms: an entry of a sum of rows that is only rounding
_LAST_BITS = 2.0**-50  # of a huge whole number, which a few roundings can change
_CLEAR = 1e-8  # a slack above this share of its terms is no rounding, however that was amplified


class Interior(NamedTuple):
    """Whether some rows have a point; and a point of their relative interior, if they do."""

    verdict: str  # "found", "empty" or "unknown"
    point: Array  # at which every other row has slack
    rows: Array  # the numbers of the hidden equalities, or of a conflict


class _EqualitySearch:
    """The search for hidden equalities, from a `first` point of P.

    The inequalities that have shown no slack at any point so far are suspects. Each is either cleared by a point, which
    joins `points`, or proved `tight`.
    """

    def __init__(self, maximizer: Maximizer, first: Array) -> None:
        self._maximizer = maximizer
        outline = maximizer.outline
        self.rows = outline.rows.take(~outline.rows.equal)
        factors = outline.scaled[1][~outline.rows.equal]
        self._A = sparse_if_quicker(self.rows.A)
        self._sizes = abs(self._A)
        self._finest = outline.least_side * outline.units
        self._shares = factors * (1 + np.random.default_rng(0).random(len(factors)))
        self.suspects = np.ones(len(factors), bool)
        self.tight = np.zeros(len(factors), bool)
        self.points: list[Array] = []
        self._clear_at(first)

    def _clear_at(self, x: Array) -> bool:
        """Clear the suspects that have slack at x, and say whether there were any."""
        clear = self.suspects & (self.rows.b - self._A @ x > _CLEAR * (self._sizes @ (np.abs(x) + self._finest)))
        if clear.any() or not self.points:
            self.points.append(x)
        self.suspects &= ~clear
        return bool(clear.any())

    def _along(self, ray: Array) -> Array:
        """A point on a ray from the first point, about as far from that as it is from 0."""
        units = self._maximizer.outline.units
        first = self.points[0]
        return first + ray * ((np.abs(first) + self._finest) / units).max() / np.abs(ray / units).max()

    def _one_by_one(self, picks: Array) -> bool:
        """Settle suspects by an LP each, and say if all were. A row is an equality if its negation is implied."""
        rows = self.rows.take(picks).dense()
        negated = rows._replace(A=-rows.A, b=-rows.b)
        verdicts, claims = self._maximizer.implied(negated, self.points[0], leave_out=False, early=True, to_drop=False)
        self.suspects[picks] = False
        self.tight[picks] = verdicts <= TOUCHES
        for status, x in zip(claims.status[verdicts == NEEDED], claims.point[verdicts == NEEDED], strict=True):
            self.points.append(self._along(x) if status == UNBOUNDED else x)
        return bool((verdicts <= NEEDED).all())

    def step(self) -> bool:
        """Maximise the suspects' summed slack. When that is 0, so is each. Say whether any was settled."""
        shares = self._shares * self.suspects  # a mask
        maximizer = self._maximizer
        objective = -shares @ self._A
        objective[np.abs(objective) <= _CANCELLED * (shares @ self._sizes)] = 0
        best = maximizer.solve(objective[None])
        status = best.status[0]
        x = self._along(best.point[0]) if status == UNBOUNDED else best.point[0]
        if status in (OPTIMAL, UNBOUNDED) and self._clear_at(x):
            return True

        together = Weights(np.append(best.rows, self.rows.numbers)[None], np.append(best.weights, shares)[None])
        if status == OPTIMAL and maximizer.checker.tight(x, together):
            self.tight |= self.suspects
            self.suspects[:] = False
            return True

        # A trace of slack may be rounding, or a thin side of P. Only a row's own LP can tell.
        traces = self.suspects & (self.rows.b - self._A @ x > ROUNDING * (self._sizes @ np.abs(x)))
        return self._one_by_one(np.flatnonzero(traces if status == OPTIMAL and traces.any() else self.suspects))


def _whole_slabs(rows: RowSet) -> Array:
    """A mask of opposite rows whose sides are whole numbers that differ. No rounding made those, however thin it is."""
    A = sparse.csr_array(rows.A)
    slabs = np.zeros(len(rows.b), bool)

    def key(k: Any, sign: int) -> bytes:
        entries = np.s_[A.indptr[k] : A.indptr[k + 1]]
        return bytes(A.indices[entries].tobytes() + (sign * A.data[entries]).tobytes())

    whole = np.flatnonzero(rows.b == np.rint(rows.b))
    # The least b of each distinct row, since later items replace earlier ones.
    least = {key(k, 1): rows.b[k] for k in whole[np.argsort(-rows.b[whole])]}
    for k in whole:
        slabs[k] = least[key(k, 1)] + least.get(key(k, -1), -np.inf) > _LAST_BITS * abs(rows.b[k])
    return slabs


def relative_interior(outline: Outline) -> Interior:
    """Find a point of the relative interior of a complete outline, and its hidden equalities; or else a conflict."""
    maximizer = Maximizer(ArrayPolytope(outline.rows), outline)
    first = maximizer.solve(np.zeros((1, len(outline.units))))
    if first.status[0] == EMPTY:
        return Interior("empty", outline.center, np.unique(first.rows[0][first.weights[0] != 0]))
    unknown = Interior("unknown", outline.center, outline.rows.numbers[:0])
    if first.status[0] != OPTIMAL:
        return unknown

    search = _EqualitySearch(maximizer, first.point[0])
    while search.suspects.any():
        if not search.step():
            return unknown
    tight = search.rows.take(search.tight)
    return Interior("found", np.mean(search.points, axis=0), tight.numbers[~_whole_slabs(tight)])
