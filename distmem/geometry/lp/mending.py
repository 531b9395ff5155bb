"""Making a point that rounding has left just outside satisfy each row beside that row's own terms."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distmem._stopping import check_stop
from distmem._types import Array

_RIDGE = 1e-13  # for rows that depend on each other
_ROUNDS = 4  # of correction. More would cost a solve each, for points that are off by more than rounding
_LEAST_FACTOR = 0.5  # a coordinate that must shrink by so much is rounding itself, and becomes 0
_POINT_SHARE = 2.0**-42  # a quarter of what the checker forgives a point


def mend(A: Any, sides: Array, x: Array, close: float = _POINT_SHARE) -> Array:
    """A point near x that tries to meet the sparse rows `sides[0] <= A x <= sides[1]` to the share `close`.

    Each coordinate changes by a share of itself, so a 0 stays 0, and a small one takes no large one's rounding.
    """
    if not np.isfinite(x).all():
        return x
    sizes = abs(A)
    tight = sides[0] == sides[1]
    for _ in range(_ROUNDS):
        values = A @ x
        terms = sizes @ np.abs(x)
        wanted = values.clip(*sides) - values
        if (np.abs(wanted) <= close * terms).all():
            break

        check_stop()
        tight |= np.abs(sides - values).min(axis=0) < close * terms
        used = np.flatnonzero((tight | (wanted != 0)) & (terms > 0))
        shares = sparse.diags_array(1 / terms[used]) @ A[used] @ sparse.diags_array(x)
        normal = sparse.csc_array(shares.T @ shares + _RIDGE * sparse.eye_array(len(x)))
        try:
            factors = 1 + splu(normal).solve(shares.T @ (wanted[used] / terms[used]))
        except RuntimeError:  # singular, where terms overflow or vanish
            break
        x = x * factors * (factors > _LEAST_FACTOR)  # a mask
    return x


def onto_rows(A: Any, b: Array, x: Array, movable: Array) -> Array:
    """The nearest point with `A x = b` in which only the `movable` coordinates differ. The rows have length 1."""
    free = sparse.csr_array(A[:, np.flatnonzero(movable)])
    solve = splu(sparse.csc_array(free @ free.T + _RIDGE * sparse.eye_array(len(b)))).solve
    x = x.copy()
    for _ in range(_ROUNDS):
        x[movable] += free.T @ solve(b - A @ x)
    return x
