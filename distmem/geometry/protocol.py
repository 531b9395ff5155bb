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
    A: Array
    b: Array
    equal: Array

    def take(self, picks: Any) -> "RowSet":
        return RowSet(*(part[picks] for part in self))

    @classmethod
    def none(cls, n_dims: int) -> "RowSet":
        return cls(np.empty(0, np.int64), np.empty((0, n_dims)), np.empty(0), np.empty(0, bool))


def merge(*sets: RowSet) -> RowSet:
    """Each row once, in the order of their numbers."""
    joined = RowSet(*(np.concatenate(parts) for parts in zip(*sets, strict=True)))
    if (np.diff(joined.numbers) > 0).all():
        return joined
    return joined.take(np.unique(joined.numbers, return_index=True)[1])


def sparse_if_quicker(A: Array) -> Any:
    """For products."""
    if A.size <= 1 << 14 or np.count_nonzero(held := A != 0) >= A.size / 8:
        return A
    at = np.flatnonzero(held)
    starts = np.searchsorted(at, np.arange(len(A) + 1) * A.shape[1])
    return sparse.csr_array((A.ravel()[at], at % A.shape[1], starts), A.shape)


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
            return np.nan_to_num(slack / safe_lengths(rows.A * axes), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        along = rows.A @ axes
        holds = slack >= -_CONSTANT * (np.abs(rows.A) @ np.abs(point))
        return np.where(varies(rows.A, axes, along), slack / safe_lengths(along), np.where(holds, np.inf, -np.inf))


def varies(A: Any, axes: Array, along: Array) -> Array:
    """Whether each row changes along some axis by more than a trace of its terms. `along` is `A @ axes`."""
    found = safe_lengths(along) > _CONSTANT * (abs(A) @ safe_lengths(axes))
    found[~found] = (np.abs(along[~found]) > _CONSTANT * (abs(A[~found]) @ np.abs(axes))).any(axis=1)
    return found


def safe_lengths(rows: Array) -> Array:
    """As `lengths`, for rows whose squares may overflow or vanish."""
    found = lengths(rows)
    if len(odd := np.flatnonzero(~((found > 1e-140) & (found < 1e140)))) and rows.shape[1]:
        found[odd] = np.hypot.reduce(np.abs(rows[odd]), axis=1)
    return found
