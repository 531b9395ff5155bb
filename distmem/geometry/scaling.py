"""Units for the coordinates, and factors for the rows, that bring the numbers near 1.

They are for the solvers alone: a poor fit makes those slow, never wrong. All are powers of two, which round nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from distmem._types import TINY, Array
from distmem.geometry.matrices import safe_lengths, scaled, tops
from distmem.geometry.row_set import RowSet

_B_WEIGHT = 1e-7  # b settles only what A leaves open: the scale of each group of coordinates that no row links
_RIDGE = 1e-12  # for columns that no row has
_SWEEPS = 6  # of balancing. More would balance more finely than a power of two can show
_MOST_STEPS = 200  # of conjugate gradients. More, like a finer tolerance, would give a closer fit, more slowly
_FIT_TOLERANCE = 1e-4
_WORST_SHARE = 1 / 16  # noise can lead one column far astray, which few rows would show
_NOISE_BITS = 43  # an entry that is so many bits below its row's greatest may be rounding in place of 0
_CLEARLY_BITS = 1.0  # a fit must be more even by so much, for such entries to count as noise
_MOST_SPARSE_SHARE = 0.15  # of a sparse matrix's entries are not 0
_SAMPLE_ROWS = 1024  # of dense rows, about so many are fitted, or two for each dimension. More would take longer
_MOST_UNIT_BITS = 400  # so that the square of a unit is still a float64
_MOST_FACTOR_BITS = 1000  # so that a row's factor is a normal float64
_LEAST_SAFE_SIZE = 1e-150  # a row outside this range is brought near 1 before units are applied, lest it overflow
_MOST_SAFE_SIZE = 1e150


class _Entries(NamedTuple):
    """The entries of a matrix that are not 0."""

    rows: Array
    columns: Array
    logs: Array  # of their sizes, to base 2

    def take(self, picks: Array) -> "_Entries":
        return _Entries._make(field[picks] for field in self)


def is_sparse(A: Any) -> bool:
    """Whether most entries of a matrix are 0, however it is stored."""
    n_nonzero = A.nnz if sparse.issparse(A) else np.count_nonzero(A)
    return bool(n_nonzero <= _MOST_SPARSE_SHARE * A.shape[0] * A.shape[1])


def _log_fit(pattern: Any, logs: Any, b: Array) -> Array:
    """The logarithms of the units, by least squares on those of the entries (Curtis and Reid's method).

    `pattern` is 1 where an entry is not 0. New units shift the answer, and do no more.
    """
    sided = np.where(b != 0, _B_WEIGHT, 0.0)
    b_logs = sided * np.log2(np.abs(np.where(b != 0, b, 1)))
    counts = pattern.sum(axis=1) + sided
    means = (logs.sum(axis=1) + b_logs) / counts
    shared = pattern.T @ (pattern / counts[:, None])
    system = -(shared.toarray() if sparse.issparse(shared) else shared)
    system[np.diag_indices_from(system)] += pattern.sum(axis=0) * (1 + _RIDGE) + _RIDGE
    factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, pattern.T @ means - logs.sum(axis=0), check_finite=False)


def _log_fit_by_steps(entries: _Entries, b: Array, d: int) -> Array:
    """The logarithms of the units, by conjugate gradients, which need no matrix of d x d.

    The entries are fitted first. Then b shifts each group of linked coordinates.
    """
    rows, columns, logs = entries
    n = len(b)
    counts = np.maximum(np.bincount(rows, minlength=n), 1)
    filled = np.maximum(np.bincount(columns, minlength=d), 1)

    def uneven(values: Array) -> Array:
        return np.bincount(columns, values - (np.bincount(rows, values, n) / counts)[rows], d)

    system = LinearOperator((d, d), lambda x: uneven(x[columns]) + _RIDGE * x, dtype=float)
    fitted = cg(system, -uneven(logs), atol=_FIT_TOLERANCE, maxiter=_MOST_STEPS, M=sparse.diags_array(1 / filled))[0]

    links = sparse.coo_array(
        (np.ones(len(rows)), (rows.astype(np.int32), n + columns.astype(np.int32))), (n + d, n + d)
    )
    count, groups = connected_components(links, directed=False)
    sided = np.flatnonzero(b)
    gaps = np.log2(np.abs(b[sided])) - (np.bincount(rows, logs + fitted[columns], n) / counts)[sided]
    shifts = np.bincount(groups[sided], gaps, count) / np.maximum(np.bincount(groups[sided], minlength=count), 1)
    return np.asarray(fitted + shifts[groups[n:]])


def _may_be_noise(entries: _Entries, shape: tuple[int, ...]) -> Array:
    """Which entries look like rounding in place of 0: tiny in their row, in a column that is not tiny throughout."""
    row_tops = np.full(shape[0], -np.inf)
    column_tops = np.full(shape[1], -np.inf)
    np.maximum.at(row_tops, entries.rows, entries.logs)
    shares = entries.logs - row_tops[entries.rows]
    np.maximum.at(column_tops, entries.columns, shares)
    return shares < column_tops[entries.columns] - _NOISE_BITS


def real_sides(rows: RowSet) -> Array:
    """The rows' b, with 0 where it looks like rounding in place of that: tiny beside its row, and some other b."""
    with np.errstate(all="ignore"):
        distances = np.abs(rows.b) / safe_lengths(rows.A)
    tiny = distances < 2.0**-_NOISE_BITS * min(distances.max(initial=0), 1)
    return np.where(tiny, 0, rows.b)


def _fit_entries(entries: _Entries, rows: RowSet, mostly_zeros: bool) -> Array:
    """The logarithms of the units that fit these entries of the rows, by the method that suits their storage."""
    if sparse.issparse(rows.A):
        return _log_fit_by_steps(entries, rows.b, rows.A.shape[1])
    places = (entries.rows, entries.columns)
    if mostly_zeros:
        pattern = sparse.coo_array((np.ones(len(entries.logs)), places), rows.A.shape)
        logs = sparse.coo_array((entries.logs, places), rows.A.shape)
    else:
        pattern, logs = np.zeros((2, *rows.A.shape))
        pattern[places] = 1
        logs[places] = entries.logs
    return _log_fit(pattern, logs, rows.b)


def _unevenness(entries: _Entries, b: Array, log_units: Array) -> float:
    """How many bits the entries are from their rows' means, and the b from each other, in these units."""
    shifted = entries.logs + log_units[entries.columns]
    means = np.bincount(entries.rows, shifted, len(b)) / np.maximum(np.bincount(entries.rows, minlength=len(b)), 1)
    sides = np.log2(np.abs(b[b != 0])) - means[b != 0]
    gaps = np.abs(sides - np.median(sides)) if len(sides) else np.zeros(1)
    return float(np.abs(shifted - means[entries.rows]).mean() + gaps.mean() + _WORST_SHARE * gaps.max())


def _fit_without_noise(rows: RowSet, mostly_zeros: bool) -> tuple[Array, _Entries]:
    """The logarithms of the units, and the entries that they were fitted to.

    Tiny entries are noise, and are left out, if the others and b come out clearly more even without them.
    """
    places = rows.A.nonzero()
    values = rows.A.data[rows.A.data != 0] if sparse.issparse(rows.A) else rows.A[places]
    entries = _Entries(rows=places[0], columns=places[1], logs=np.log2(np.abs(values)))
    log_units = _fit_entries(entries, rows, mostly_zeros)

    suspect = _may_be_noise(entries, rows.A.shape)
    if suspect.any():
        real = entries.take(~suspect)
        b = real_sides(rows)
        real_log_units = _fit_entries(real, rows._replace(b=b), mostly_zeros)
        if _unevenness(real, b, real_log_units) < _unevenness(real, b, log_units) - _CLEARLY_BITS:
            return real_log_units, real
    return log_units, entries


def _balancing(entries: _Entries, n_rows: int, log_units: Array) -> Array:
    """What to add to the logarithms of the units, to balance the columns' lengths.

    Small entries pull a fit of logarithms their way, and this undoes that.
    """
    rows, columns, logs = entries
    d = len(log_units)
    shifted = logs + log_units[columns]
    greatest = np.full(n_rows, -np.inf)
    np.maximum.at(greatest, rows, shifted)
    squares = np.exp2(np.maximum(2 * (shifted - greatest[rows]), -_MOST_UNIT_BITS))

    change = np.ones(d)
    column_counts = np.bincount(columns, minlength=d)
    row_counts = np.bincount(rows)
    for _ in range(_SWEEPS):
        balanced = squares * change[columns]
        balanced *= (row_counts / np.bincount(rows, balanced))[rows]
        change *= np.where(column_counts, column_counts / np.maximum(np.bincount(columns, balanced, d), TINY), 1)
    return np.log2(change) / 2


def fit_units(rows: RowSet) -> Array:
    """The size of each coordinate's unit: a power of two that brings the rows' entries near each other."""
    n, d = rows.A.shape
    if not n:
        return np.ones(d)
    mostly_zeros = sparse.issparse(rows.A) or is_sparse(rows.A)
    most_rows = max(_SAMPLE_ROWS, 2 * d)
    if not mostly_zeros and n > most_rows:
        rows = rows.take((np.arange(n) % math.ceil(n / most_rows) == 0) | rows.equal)

    log_units, entries = _fit_without_noise(rows, mostly_zeros)
    log_units += _balancing(entries, len(rows.b), log_units)
    return np.exp2(np.clip(np.rint(log_units), -_MOST_UNIT_BITS, _MOST_UNIT_BITS))


def _near_one(sizes: Array) -> Array:
    """The powers of two that bring these sizes to between 1/2 and 1."""
    return np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -_MOST_FACTOR_BITS, _MOST_FACTOR_BITS))


def scale_objectives(objectives: Array, units: Array) -> tuple[Array, Array]:
    """The objectives in these units, with greatest entries near 1; and the exponent of two that each was divided by."""
    first = np.frexp(np.abs(objectives).max(axis=1))[1]  # in two steps, so that neither overflows
    in_units = np.ldexp(objectives, -first[:, None]) * units
    second = np.frexp(np.abs(in_units).max(axis=1))[1]
    return np.ldexp(in_units, -second[:, None]), first + second


def scale_matrix(given: Any, units: Array) -> tuple[Any, Array]:
    """Rows for coordinates in these units, with greatest entries near 1; and what each was multiplied by."""
    if sparse.issparse(given):
        first = _near_one(tops(given))
        A = scaled(given, first, units)
        second = _near_one(tops(A))
        return scaled(A, second), first * second
    with np.errstate(over="ignore"):
        A = given * units
        factors = np.ones(len(given))
        sizes = tops(A)
        extreme = np.flatnonzero(~((sizes > _LEAST_SAFE_SIZE) & (sizes < _MOST_SAFE_SIZE)))
        if len(extreme):
            factors[extreme] = _near_one(tops(given[extreme]))
            A[extreme] = given[extreme] * factors[extreme, None] * units
            sizes[extreme] = tops(A[extreme])
        second = _near_one(sizes)
        A *= second[:, None]
        return A, factors * second


def scale_rows(rows: RowSet, units: Array) -> tuple[RowSet, Array]:
    """The rows in these units, with greatest entries near 1; and what each was multiplied by."""
    A, factors = scale_matrix(rows.A, units)
    with np.errstate(over="ignore"):
        return rows._replace(A=A, b=rows.b * factors), factors
