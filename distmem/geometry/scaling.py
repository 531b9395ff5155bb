"""Units for the coordinates, and factors for the rows, that bring the numbers near 1.

They are for the solvers alone: a poor fit makes those slow, never wrong. All are powers of two, which round nothing.
"""

from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from distmem._types import TINY, Array
from distmem.geometry.protocol import RowSet, safe_lengths, scaled, tops

_B_WEIGHT = 1e-7  # b settles only what A leaves open: the scale of each group of coordinates that no row links
_RIDGE = 1e-12  # for columns that no row has
_SWEEPS = 6
_MOST_STEPS = 200
_WORST_SHARE = 1 / 16  # noise can lead one column far astray, which few rows would show
_NOISE_BITS = 43
_CLEARLY_BITS = 1.0


def is_sparse(A: Any) -> bool:
    return bool((A.nnz if sparse.issparse(A) else np.count_nonzero(A)) <= 0.15 * A.shape[0] * A.shape[1])


def _log_fit(pattern: Any, logs: Any, b: Array) -> Array:
    """Least squares on the entries' logarithms (Curtis and Reid's). New units shift its answer, and no more."""
    sided = _B_WEIGHT * (b != 0)
    b_logs = sided * np.log2(np.abs(np.where(b != 0, b, 1)))
    counts = pattern.sum(axis=1) + sided
    means = (logs.sum(axis=1) + b_logs) / counts
    shared = pattern.T @ (pattern / counts[:, None])
    system = -(shared.toarray() if sparse.issparse(shared) else shared)
    system[np.diag_indices_from(system)] += pattern.sum(axis=0) * (1 + _RIDGE) + _RIDGE
    factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, pattern.T @ means - logs.sum(axis=0), check_finite=False)


def _log_fit_by_steps(at: tuple[Array, ...], logs: Array, b: Array, d: int) -> Array:
    """The same by conjugate gradients, with no matrix of d x d. Then b shifts each group of linked coordinates."""
    (rows, columns) = at
    n = len(b)
    counts = np.maximum(np.bincount(rows, minlength=n), 1)
    filled = np.maximum(np.bincount(columns, minlength=d), 1)

    def uneven(values: Array) -> Array:
        return np.bincount(columns, values - (np.bincount(rows, values, n) / counts)[rows], d)

    system = LinearOperator((d, d), lambda x: uneven(x[columns]) + _RIDGE * x, dtype=float)
    fitted = cg(system, -uneven(logs), atol=1e-4, maxiter=_MOST_STEPS, M=sparse.diags_array(1 / filled))[0]
    links = sparse.coo_array((np.ones(len(rows)), (rows.astype(np.int32), n + columns.astype(np.int32))), (n + d,) * 2)
    count, groups = connected_components(links, directed=False)
    sided = np.flatnonzero(b)
    gaps = np.log2(np.abs(b[sided])) - (np.bincount(rows, logs + fitted[columns], n) / counts)[sided]
    shifts = np.bincount(groups[sided], gaps, count) / np.maximum(np.bincount(groups[sided], minlength=count), 1)
    return np.asarray(fitted + shifts[groups[n:]])


def _may_be_noise(at: tuple[Array, ...], logs: Array, shape: tuple[int, ...]) -> Array:
    """Which entries look like rounding in place of 0: tiny in their row, in a column that is not tiny throughout."""
    row_tops = np.full(shape[0], -np.inf)
    column_tops = np.full(shape[1], -np.inf)
    np.maximum.at(row_tops, at[0], logs)
    shares = logs - row_tops[at[0]]
    np.maximum.at(column_tops, at[1], shares)
    return shares < column_tops[at[1]] - _NOISE_BITS


def real_sides(rows: RowSet) -> Array:
    """b, with 0 where it looks like rounding in place of that: tiny beside its row, and beside some other b."""
    with np.errstate(all="ignore"):
        distances = np.abs(rows.b) / safe_lengths(rows.A)
    tiny = distances < 2.0**-_NOISE_BITS * min(distances.max(initial=0), 1)
    return np.where(tiny, 0, rows.b)


def _fit_entries(at: tuple[Array, ...], logs: Array, rows: RowSet, thin: bool) -> Array:
    if sparse.issparse(rows.A):
        return _log_fit_by_steps(at, logs, rows.b, rows.A.shape[1])
    if thin:
        pattern, entries = (sparse.coo_array((entries, at), rows.A.shape) for entries in (np.ones(len(logs)), logs))
    else:
        pattern, entries = np.zeros((2, *rows.A.shape))
        pattern[at] = 1
        entries[at] = logs
    return _log_fit(pattern, entries, rows.b)


def _unevenness(at: tuple[Array, ...], logs: Array, rows: RowSet, fitted: Array) -> float:
    """In bits: how far entries are from their rows' means, and the b from each other, in these units."""
    shifted = logs + fitted[at[1]]
    means = np.bincount(at[0], shifted, len(rows.b)) / np.maximum(np.bincount(at[0], minlength=len(rows.b)), 1)
    sides = np.log2(np.abs(rows.b[rows.b != 0])) - means[rows.b != 0]
    gaps = np.abs(sides - np.median(sides)) if len(sides) else np.zeros(1)
    return float(np.abs(shifted - means[at[0]]).mean() + gaps.mean() + _WORST_SHARE * gaps.max())


def fit_units(rows: RowSet) -> Array:
    """The size of each coordinate's unit."""
    n, d = rows.A.shape
    if not n:
        return np.ones(d)
    thin = sparse.issparse(rows.A) or is_sparse(rows.A)
    if not thin and n > (most := max(1024, 2 * d)):
        rows = rows.take((np.arange(n) % -(-n // most) == 0) | rows.equal)
    at = rows.A.nonzero()
    values = np.log2(np.abs(rows.A.data[rows.A.data != 0] if sparse.issparse(rows.A) else rows.A[at]))
    fitted = _fit_entries(at, values, rows, thin)
    if not (real := ~_may_be_noise(at, values, rows.A.shape)).all():
        # Such entries are noise if the others, and b, come out clearly more even without them.
        kept = (at[0][real], at[1][real]), values[real], rows._replace(b=real_sides(rows))
        if _unevenness(*kept, without := _fit_entries(*kept, thin)) < _unevenness(*kept, fitted) - _CLEARLY_BITS:
            fitted, at, values = without, *kept[:2]

    # Small entries pull a fit of logarithms their way. Balancing the columns' lengths undoes that.
    shifted = values + fitted[at[1]]
    greatest = np.full(len(rows.b), -np.inf)
    np.maximum.at(greatest, at[0], shifted)
    squares = np.exp2(np.maximum(2 * (shifted - greatest[at[0]]), -400))
    change = np.ones(d)
    filled = np.bincount(at[1], minlength=d)
    spans = np.bincount(at[0])
    for _ in range(_SWEEPS):
        now = squares * change[at[1]]
        now *= (spans / np.bincount(at[0], now))[at[0]]
        change *= np.where(filled, filled / np.maximum(np.bincount(at[1], now, d), TINY), 1)
    fitted += np.log2(change) / 2
    return np.exp2(np.clip(np.rint(fitted), -400, 400))


def _near_one(sizes: Array) -> Array:
    return np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -1000, 1000))


def scale_objectives(objectives: Array, units: Array) -> tuple[Array, Array]:
    """For coordinates in these units, with greatest entries near 1; and the powers of two that each was divided by."""
    first = np.frexp(np.abs(objectives).max(axis=1))[1]  # in two steps, so that neither overflows
    scaled = np.ldexp(objectives, -first[:, None]) * units
    second = np.frexp(np.abs(scaled).max(axis=1))[1]
    return np.ldexp(scaled, -second[:, None]), first + second


def scale_matrix(given: Any, units: Array) -> tuple[Any, Array]:
    """Rows for coordinates in these units, with greatest entries near 1; and what each was multiplied by."""
    if sparse.issparse(given):
        second = _near_one(tops(A := scaled(given, first := _near_one(tops(given)), units)))
        return scaled(A, second), first * second
    with np.errstate(over="ignore"):
        A = given * units
        factors = np.ones(len(given))
        sizes = tops(A)
        if len(odd := np.flatnonzero(~((sizes > 1e-150) & (sizes < 1e150)))):
            factors[odd] = _near_one(tops(given[odd]))
            A[odd] = given[odd] * factors[odd, None] * units
            sizes[odd] = tops(A[odd])
        second = _near_one(sizes)
        A *= second[:, None]
        return A, factors * second


def scale_rows(rows: RowSet, units: Array) -> tuple[RowSet, Array]:
    A, factors = scale_matrix(rows.A, units)
    with np.errstate(over="ignore"):
        return rows._replace(A=A, b=rows.b * factors), factors
