"""How geometry sees a polytope. `arrays.ArrayPolytope` does it all in NumPy."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmem._types import Array

LEAST_SPARSE_DIMS = 120  # below which the dense solver is quicker than HiGHS, however sparse the rows
_CONSTANT = 2.0**-40  # a row that varies along a flat by less than this share of its terms is constant on it


class RowSet(NamedTuple):
    """Some of the user's rows, as they gave them. None is all zeros, or has an infinite b."""

    numbers: Array
    A: Any  # dense. Only the checker, the scaling and the LPs by HiGHS also take a CSR array
    b: Array
    equal: Array

    def take(self, picks: Any) -> "RowSet":
        return RowSet(*(part[picks] for part in self))

    def dense(self) -> "RowSet":
        return self._replace(A=self.A.toarray()) if sparse.issparse(self.A) else self

    @classmethod
    def none(cls, n_dims: int) -> "RowSet":
        return cls(np.empty(0, np.int64), np.empty((0, n_dims)), np.empty(0), np.empty(0, bool))


def merge(*sets: RowSet) -> RowSet:
    """Each row once, in the order of their numbers."""
    numbers, A, b, equal = zip(*sets, strict=True)
    stacked = (
        sparse.vstack(list(map(sparse.csr_array, A)), "csr") if any(map(sparse.issparse, A)) else np.concatenate(A)
    )
    joined = RowSet(np.concatenate(numbers), stacked, np.concatenate(b), np.concatenate(equal))
    if (np.diff(joined.numbers) > 0).all():
        return joined
    return joined.take(np.unique(joined.numbers, return_index=True)[1])


def sparse_if_quicker(A: Any) -> Any:
    """For products."""
    if sparse.issparse(A) or A.size <= 1 << 14 or np.count_nonzero(held := A != 0) >= A.size / 8:
        return A
    at = np.flatnonzero(held)
    starts = np.searchsorted(at, np.arange(len(A) + 1) * A.shape[1])
    return sparse.csr_array((A.ravel()[at], at % A.shape[1], starts), A.shape)


def _by_row(A: Any, join: Any, values: Array) -> Array:
    """Join the values that go with each row's entries, in a CSR array."""
    found = np.zeros(A.shape[0])
    filled = np.diff(A.indptr) > 0
    found[filled] = join.reduceat(values, A.indptr[:-1][filled]) if filled.any() else 0
    return found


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
        return self._polytope.rows(numbers).dense()


class Boundary(Polytope, Protocol):
    """The boundary oracle, for origins that are inside."""

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        """The t at which each ray leaves, and a row that it meets there. A row blocks if `a.v > |a|.parallel`."""


class Passes(Protocol):
    """What can be asked before there is an index, at the cost of a pass over the rows."""

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        """The inequalities with the least `depths`, other than the `known` ones."""


def depths(rows: RowSet, point: Array, axes: Array, ray: bool = False) -> Array:
    """How far inside each row a point is, in the coordinates of `axes`: columns, or a vector of units.

    A row that does not vary along the axes is infinitely far, on the one side or the other.
    """
    with np.errstate(all="ignore"):
        slack = (0 if ray else rows.b) - rows.A @ point
        if axes.ndim == 1:
            return np.nan_to_num(
                slack / safe_lengths(scaled(rows.A, 1.0, axes)), nan=np.inf, posinf=np.inf, neginf=-np.inf
            )
        along = rows.A @ axes
        holds = slack >= -_CONSTANT * (abs(rows.A) @ np.abs(point))
        return np.where(varies(rows.A, axes, along), slack / safe_lengths(along), np.where(holds, np.inf, -np.inf))


def varies(A: Any, axes: Array, along: Array) -> Array:
    """Whether each row changes along some axis by more than a trace of its terms. `along` is `A @ axes`."""
    found = safe_lengths(along) > _CONSTANT * (abs(A) @ safe_lengths(axes))
    found[~found] = (np.abs(along[~found]) > _CONSTANT * (abs(A[~found]) @ np.abs(axes))).any(axis=1)
    return found


def safe_lengths(rows: Any) -> Array:
    """As `lengths`, for rows whose squares may overflow or vanish."""
    if sparse.issparse(rows):
        sizes = np.ldexp(1.0, np.frexp(tops(rows))[1] - 1)
        with np.errstate(over="ignore"):
            return sizes * np.sqrt(_by_row(rows, np.add, (rows.data / np.repeat(sizes, np.diff(rows.indptr))) ** 2))
    found = lengths(rows)
    if len(odd := np.flatnonzero(~((found > 1e-140) & (found < 1e140)))) and rows.shape[1]:
        found[odd] = np.hypot.reduce(np.abs(rows[odd]), axis=1)
    return found
