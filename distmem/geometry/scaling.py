"""Units for the coordinates, and factors for the rows, that bring the numbers near 1.

All are powers of two, which round nothing: a proof on the scaled rows is a proof on the user's.
"""

from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from distmem._types import Array
from distmem.geometry.protocol import RowSet

_B_WEIGHT = 1e-3  # b settles only what A leaves open: the scale of each group of coordinates that no row links
_SWEEPS = 6


def is_sparse(A: Array) -> bool:
    return bool(np.count_nonzero(A) <= 0.15 * A.size)


def _log_fit(pattern: Any, logs: Any, b: Array) -> Array:
    """Least squares on the entries' logarithms (Curtis and Reid's). New units shift its answer, and no more."""
    sided = _B_WEIGHT * (b != 0)
    b_logs = sided * np.log2(np.abs(np.where(b != 0, b, 1)))
    counts = pattern.sum(axis=1) + sided
    means = (logs.sum(axis=1) + b_logs) / counts
    shared = pattern.T @ (pattern / counts[:, None])
    system = -(shared.toarray() if sparse.issparse(shared) else shared)
    system[np.diag_indices_from(system)] += pattern.sum(axis=0) * (1 + 1e-11) + 1e-11
    factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, pattern.T @ means - logs.sum(axis=0), check_finite=False)


def fit_units(rows: RowSet) -> Array:
    """The size of each coordinate's unit."""
    n, d = rows.A.shape
    if not n:
        return np.ones(d)
    thin = is_sparse(rows.A)
    if not thin and n > (most := max(1024, 2 * d)):
        rows = rows.take((np.arange(n) % -(-n // most) == 0) | rows.equal)
    at: Any
    if thin:
        logs = sparse.coo_array(rows.A)
        at, pattern = (logs.row, logs.col), logs.astype(bool).astype(float)
        values = logs.data = np.log2(np.abs(logs.data))
    else:
        at, pattern = np.nonzero(rows.A), (rows.A != 0).astype(float)
        logs = np.log2(np.abs(np.where(pattern, rows.A, 1)))
        values = logs[at]
    fitted = _log_fit(pattern, logs, rows.b)

    # Entries that are rounding noise pull a fit of logarithms their way. Balancing the columns' lengths undoes that.
    scaled, tops = values + fitted[at[1]], np.full(len(rows.b), -np.inf)
    np.maximum.at(tops, at[0], scaled)
    squares, change = np.exp2(np.maximum(2 * (scaled - tops[at[0]]), -400)), np.ones(d)
    filled, spans = np.bincount(at[1], minlength=d), np.bincount(at[0])
    for _ in range(_SWEEPS):
        now = squares * change[at[1]]
        now *= (spans / np.bincount(at[0], now))[at[0]]
        change *= np.where(filled, filled / np.maximum(np.bincount(at[1], now, d), 1e-300), 1)
    fitted += np.log2(change) / 2
    return np.exp2(np.clip(np.rint(fitted), -400, 400))


def _near_one(sizes: Array) -> Array:
    return np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -1000, 1000))


def scale_rows(rows: RowSet, units: Array) -> tuple[RowSet, Array]:
    """The rows for coordinates in these units, with greatest entries near 1; and what each was multiplied by."""

    def tops(A: Array) -> Array:
        return np.maximum(A.max(axis=1, initial=0), -A.min(axis=1, initial=0))

    with np.errstate(over="ignore"):
        A, factors = rows.A * units, np.ones(len(rows.b))
        sizes = tops(A)
        if len(odd := np.flatnonzero(~((sizes > 1e-150) & (sizes < 1e150)))):
            factors[odd] = _near_one(tops(rows.A[odd]))
            A[odd] = rows.A[odd] * factors[odd, None] * units
            sizes[odd] = tops(A[odd])
        second = _near_one(sizes)
        A *= second[:, None]
        return rows._replace(A=A, b=rows.b * factors * second), factors * second
