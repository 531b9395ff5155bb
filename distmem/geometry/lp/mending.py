"""Making a point that rounding has left just outside satisfy each row beside that row's own terms."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distmem._stopping import check_stop
from distmem._types import Array

_RIDGE = 1e-13  # for rows that depend on each other
_ROUNDS = 4
_POINT_SHARE = 2.0**-42  # a quarter of what the checker forgives a point


def mend(A: Any, sides: Array, x: Array, close: float = _POINT_SHARE) -> tuple[Array, bool]:
    """For sparse rows `sides[0] <= A x <= sides[1]`. Say whether each is now met to the share `close`.

    Each coordinate changes by a share of itself, so a 0 stays 0, and a small one takes no large one's rounding.
    """
    sizes = abs(A)
    tight = sides[0] == sides[1]
    for turn in range(_ROUNDS + 1 if np.isfinite(x).all() else 0):
        values = A @ x
        terms = sizes @ np.abs(x)
        wanted = values.clip(*sides) - values
        if (np.abs(wanted) <= close * terms).all():
            return x, True
        if turn < _ROUNDS:
            check_stop()
            tight |= np.abs(sides - values).min(axis=0) < close * terms
            used = np.flatnonzero((tight | (wanted != 0)) & (terms > 0))
            shares = sparse.diags_array(1 / terms[used]) @ A[used] @ sparse.diags_array(x)
            normal = sparse.csc_array(shares.T @ shares + _RIDGE * sparse.eye_array(len(x)))
            try:
                factors = 1 + splu(normal).solve(shares.T @ (wanted[used] / terms[used]))
            except RuntimeError:  # singular, where terms overflow or vanish
                break
            x = x * factors * (factors > 0.5)  # what must change by so much is rounding itself
    return x, False


def onto_rows(A: Any, b: Array, x: Array, movable: Array) -> Array:
    """The nearest point with `A x = b` in which only the `movable` coordinates differ. The rows have length 1."""
    free = sparse.csr_array(A[:, np.flatnonzero(movable)])
    solve = splu(sparse.csc_array(free @ free.T + _RIDGE * sparse.eye_array(len(b)))).solve
    x = x.copy()
    for _ in range(_ROUNDS):
        x[movable] += free.T @ solve(b - A @ x)
    return x
