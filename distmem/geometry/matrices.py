"""Operations on the rows of a matrix, which may be dense or a CSR array."""

from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array

LEAST_SPARSE_DIMS = 120  # below which the dense solver is quicker than HiGHS, however sparse the rows
CONSTANT_SHARE = 2.0**-40  # a row that varies along a flat by less than this share of its terms is constant on it
_MOST_SMALL_SIZE = 1 << 14  # entries: with no more, a sparse product's overhead outweighs what it saves
_ENTRIES_PER_NONZERO = 8  # a matrix with fewer is multiplied as it is
_LEAST_SAFE_LENGTH = 1e-140  # between these two, a sum of squares neither vanishes nor overflows
_MOST_SAFE_LENGTH = 1e140


def sparse_if_quicker(A: Any) -> Any:
    """A as a CSR array, if products with that would be quicker; else A itself."""
    if sparse.issparse(A) or A.size <= _MOST_SMALL_SIZE:
        return A
    nonzero = A != 0
    if np.count_nonzero(nonzero) >= A.size / _ENTRIES_PER_NONZERO:
        return A
    places = np.flatnonzero(nonzero)
    starts = np.searchsorted(places, np.arange(len(A) + 1) * A.shape[1])
    return sparse.csr_array((A.ravel()[places], places % A.shape[1], starts), A.shape)


def _by_row(A: Any, join: Any, values: Array) -> Array:
    """For each row of a CSR array, the ufunc `join` reduced over the values that go with its entries; or 0."""
    joined = np.zeros(A.shape[0])
    filled = np.diff(A.indptr) > 0
    if filled.any():
        joined[filled] = join.reduceat(values, A.indptr[:-1][filled])
    return joined


def entry_rows(A: Any) -> Array:
    """The row of each entry of a CSR array."""
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def tops(A: Any) -> Array:
    """The greatest magnitude in each row."""
    if sparse.issparse(A):
        return _by_row(A, np.maximum, np.abs(A.data))
    return np.maximum(A.max(axis=1, initial=0), -A.min(axis=1, initial=0))


def scaled(A: Any, rows: Array | float = 1.0, columns: Array | None = None) -> Any:
    """A new matrix, with each row and then each column multiplied by its factor."""
    if not sparse.issparse(A):
        return A * np.reshape(rows, (-1, 1)) * (1.0 if columns is None else columns)
    values = A.data * np.repeat(np.broadcast_to(rows, A.shape[0]), np.diff(A.indptr))
    return sparse.csr_array((values if columns is None else values * columns[A.indices], A.indices, A.indptr), A.shape)


def lengths(rows: Array) -> Array:
    """The Euclidean length of each row of a dense matrix."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def varies(A: Any, axes: Array, along: Array) -> Array:
    """Whether each row changes along some axis by more than a trace of its terms. `along` is `A @ axes`."""
    varying = safe_lengths(along) > CONSTANT_SHARE * (abs(A) @ safe_lengths(axes))  # quicker, and settles most rows
    unsure = ~varying
    varying[unsure] = (np.abs(along[unsure]) > CONSTANT_SHARE * (abs(A[unsure]) @ np.abs(axes))).any(axis=1)
    return varying


def safe_lengths(rows: Any) -> Array:
    """The Euclidean length of each row, dense or sparse, even where its squares would overflow or vanish."""
    if sparse.issparse(rows):
        sizes = np.ldexp(1.0, np.frexp(tops(rows))[1] - 1)
        with np.errstate(over="ignore"):
            return sizes * np.sqrt(_by_row(rows, np.add, (rows.data / np.repeat(sizes, np.diff(rows.indptr))) ** 2))
    norms = lengths(rows)
    extreme = np.flatnonzero(~((norms > _LEAST_SAFE_LENGTH) & (norms < _MOST_SAFE_LENGTH)))
    if len(extreme) and rows.shape[1]:
        norms[extreme] = np.hypot.reduce(np.abs(rows[extreme]), axis=1)
    return norms
