"""Whether some rows have a point, and which of them hold with equality at every point: by LP, with proofs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.maximize import Maximizer
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED
from distmem.geometry.outline import Outline

_CLEAR = 1e-8  # a slack above this share of its terms is no rounding, however that was amplified
_ROUNDING = 2.0**-40  # a bound below this share of its proof's terms is


class Interior(NamedTuple):
    verdict: str  # "found", "empty" or "unknown"
    point: Array  # at which every other row has slack
    rows: Array  # the numbers of the hidden equalities, or of a conflict


def relative_interior(outline: Outline) -> Interior:
    """Each round maximises the summed slack of the rows that have shown none. When that is 0, so is each."""
    (rows, _), units = outline.scaled, outline.units
    maximizer, floor = Maximizer(ArrayPolytope(outline.rows), outline), outline.least_side
    found = maximizer.solve(np.zeros((1, len(units))))
    if found.status[0] != OPTIMAL:
        conflict = np.unique(found.facets[0][found.weights[0] != 0])
        return Interior("empty" if found.status[0] == EMPTY else "unknown", outline.center, conflict)

    points, suspects = [found.point[0] / units], rows.take(~rows.equal)
    A = sparse.csr_array(suspects.A) if outline.suits_highs else suspects.A
    weights, sizes = 1 + np.random.default_rng(0).random(len(suspects.b)), abs(A)

    def shares(x: Array) -> Array:
        return (suspects.b - A @ x) / np.maximum(sizes @ (np.abs(x) + floor), 1e-300)

    tight = shares(points[0]) <= _CLEAR
    while tight.any():
        now = weights * tight
        objective = -now @ A
        objective[np.abs(objective) <= 2.0**-48 * (now @ sizes)] = 0
        found = maximizer.solve(objective[None] / units)
        x = found.point[0] / units
        if found.status[0] == UNBOUNDED:
            x = points[0] + x * (max(np.abs(points[0]).max(), floor) or 1.0) / np.abs(x).max()
        elif found.status[0] != OPTIMAL:
            return Interior("unknown", outline.center, suspects.numbers[:0])
        elif now @ suspects.b + found.value[0] <= _ROUNDING * (now @ np.abs(suspects.b) + found.terms[0] + floor):
            break
        # Some row has slack. One that shows only a trace of it here may owe that to rounding, and stays a suspect.
        shown = np.where(tight, shares(x), 0)
        if not shown.max() > 2.0**-46:
            return Interior("unknown", outline.center, suspects.numbers[:0])
        tight &= shown < min(_CLEAR, shown.max() / 2)
        points.append(x)
    return Interior("found", np.mean(points, axis=0) * units, suspects.numbers[tight])
