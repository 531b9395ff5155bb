"""Proofs that P is flat: that some inequalities are equalities on it, and that some axes span what equalities leave."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.boxes import contraction_bound
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.sums import Weights, sum_rows
from distmem.geometry.checker.tolerances import ACCURACY, ROUNDING
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.row_set import RowSet


def are_equalities(facts: Facts, point: Array, weights: Weights) -> bool:
    """Whether each row with a weight is an equality on P: the rows cancel, and a point of P lies on them all."""
    weighted = facts.weigh(weights)
    total = sum_rows(np.zeros((1, len(point))), weighted)
    cancels = total.value[0] < np.inf and not total.rest.any()

    rows = weighted.rows
    slack = rows.b - rows.A @ point
    lies_on = rows.equal | (slack <= ROUNDING * (weighted.sizes @ np.abs(point)))
    return bool(cancels and lies_on[weighted.matrix.indices].all() and facts.holds(point[None])[0])


def spans(equalities: RowSet, independent: Array, solved: Array, inverse: Array, axes: Array) -> bool:
    """Whether the directions along which some equalities hold are just those that `axes` span.

    Each axis must pass every row both ways. The rows `independent` must fix the coordinates `solved`, given the
    others, as their rough `inverse` shows. So there are no more such directions. In those others the axes must be a
    diagonal, so there are no fewer.
    """
    k = axes.shape[1]
    free = np.delete(axes, solved, axis=0)
    if not np.array_equal(free != 0, np.eye(k, dtype=bool)):
        return False

    A = sparse.csr_array(equalities.A)
    if not (np.abs(A @ axes) <= ACCURACY * (abs(A) @ np.abs(axes))).all():
        return False

    square = equalities.A[np.ix_(np.searchsorted(equalities.numbers, independent), solved)]
    with np.errstate(all="ignore"):
        B = sparse.csr_array(square)
        R = np.abs(np.eye(len(inverse)) - inverse @ B) + ROUNDING / 4 * (np.abs(inverse) @ abs(B))
        return contraction_bound(R, np.abs(inverse) @ safe_lengths(square)) is not None
