"""The protocols through which geometry sees a polytope, the rows that they hand over, and helpers for such matrices."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmem._types import Array

LEAST_SPARSE_DIMS = 120  # below which the dense solver is quicker than HiGHS, however sparse the rows
_CONSTANT = 2.0**-40  # a row that varies along a flat by less than this share of its terms is constant on it
_MOST_SMALL_SIZE = 1 << 14  # entries: with no more, a sparse product's overhead outweighs what it saves
_ENTRIES_PER_NONZERO = 8  # a matrix with fewer is multiplied as it is
_LEAST_SAFE_LENGTH = 1e-140  # between these two, a sum of squares neither vanishes nor overflows
_MOST_SAFE_LENGTH = 1e140


class RowSet(NamedTuple):
    """Some of the user's rows, as they gave them. None is all zeros, or has an infinite b."""

    numbers: Array
    A: Any  # dense. Only the checker, the scaling and the LPs by HiGHS also take a CSR array
    b: Array
    equal: Array  # a mask of the equalities

    def take(self, picks: Any) -> "RowSet":
        """The rows that `picks` selects."""
        return RowSet._make(field[picks] for field in self)

    def dense(self) -> "RowSet":
        """These rows with A as a NumPy array."""
        return self._replace(A=self.A.toarray()) if sparse.issparse(self.A) else self

    @classmethod
    def none(cls, n_dims: int) -> "RowSet":
        """A set of no rows."""
        return cls(numbers=np.empty(0, np.int64), A=np.empty((0, n_dims)), b=np.empty(0), equal=np.empty(0, bool))


def merge(*sets: RowSet) -> RowSet:
    """The union of some sets of rows: each row once, in the order of their numbers."""
    numbers, matrices, b, equal = zip(*sets, strict=True)
    if any(map(sparse.issparse, matrices)):
        A = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], "csr")
    else:
        A = np.concatenate(matrices)
    joined = RowSet(numbers=np.concatenate(numbers), A=A, b=np.concatenate(b), equal=np.concatenate(equal))
    if (np.diff(joined.numbers) > 0).all():
        return joined
    return joined.take(np.unique(joined.numbers, return_index=True)[1])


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


class Polytope(Protocol):
    """The separation oracle, and the rows that it names."""

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """For each point, up to `count` rows that no point within `x +- uncertainty` satisfies, then -1.

        The worst come first: where there is an inner point, those that a ray from it meets first. With `rays`, the
        points are directions, and b counts as 0. With `any_rows`, any `count` such rows will do, if the worst are dear.
        """

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, less any that say nothing."""


class WrittenOut:
    """A `Polytope` whose rows come dense."""

    def __init__(self, polytope: Polytope) -> None:
        self._polytope = polytope
        self.violated = polytope.violated

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, with A as a NumPy array."""
        return self._polytope.rows(numbers).dense()


class Boundary(Polytope, Protocol):
    """The boundary oracle, for origins that are inside."""

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        """The t at which each ray leaves, and a row that it meets there. A row blocks if `a.v > |a|.parallel`."""


class Passes(Protocol):
    """What can be asked before there is an index, at the cost of a pass over the rows."""

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        """Up to `count` inequalities with the least `depths`, other than the `known` ones."""


def depths(rows: RowSet, point: Array, axes: Array, ray: bool = False) -> Array:
    """How far inside each row a point is, in the coordinates of `axes`: columns, or a vector of units.

    A row that does not vary along the axes is infinitely far, on the one side or the other.
    """
    with np.errstate(all="ignore"):
        slack = (0 if ray else rows.b) - rows.A @ point
        if axes.ndim == 1:
            distances = slack / safe_lengths(scaled(rows.A, columns=axes))
            return np.nan_to_num(distances, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        along = rows.A @ axes
        holds = slack >= -_CONSTANT * (abs(rows.A) @ np.abs(point))
        return np.where(varies(rows.A, axes, along), slack / safe_lengths(along), np.where(holds, np.inf, -np.inf))


def varies(A: Any, axes: Array, along: Array) -> Array:
    """Whether each row changes along some axis by more than a trace of its terms. `along` is `A @ axes`."""
    varying = safe_lengths(along) > _CONSTANT * (abs(A) @ safe_lengths(axes))  # quicker, and settles most rows
    unsure = ~varying
    varying[unsure] = (np.abs(along[unsure]) > _CONSTANT * (abs(A[unsure]) @ np.abs(axes))).any(axis=1)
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
