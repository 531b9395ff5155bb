"""Quick upper bounds over a bounded P, from its box and the rows that are known to touch it."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.checker import Weights, bounds_in_box, safely_over
from distmem.geometry.lp.kernels import pricing, simplex
from distmem.geometry.lp.kernels.basis import Basis, make_scratch
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.matrices import lengths
from distmem.geometry.reduction import clarkson
from distmem.geometry.reduction.verdicts import Shape
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_matrix
from distmem.jit.llvm.vectors import padded

_MOST_ANCHORS = 256  # more would bring like rows closer, but every row is compared with each
_ROWS_PER_ANCHOR = 64
_ROWS_PAIRED_AT_ONCE = 512  # which limits the table of their cosines
_MOST_LEARNT = 1024  # rows in one call, each of which costs a pass over all
_TOUCHING = 1e-9  # of the box's width: a row that is no further from P counts as touching it
_ROUNDING = 1e-12  # of the box's distance from 0: the same, for what rounding does there
# The box takes whatever the weights leave, so these need only keep the pivots sound.
_ROUGH = simplex.SimplexSettings(
    precision=1e-12,
    noise=1e-13,
    clear_weights=0.0,
    clear_points=0.0,
    least_weight=1e-12,
    least_pivot=1e-10,
    shrink=2e-10,
    most_steps=100_000,
    rough=True,
    partial=False,
)


class Learnt(NamedTuple):
    """The rows that were needed to bound some objectives, and the weights that bound them."""

    joined: Array  # the places of the rows that a ray from the centre met first
    ways: Array  # the directions of those rays
    weights: Weights  # for each objective: on the axes, the known rows, and then those that joined


class KnownRows(ABC):
    """The rows that are known to touch P, which bound other rows with the help of P's box.

    A subclass's solver finds the weights. It works about the box's middle, in units that make the box about a cube.
    The checker turns those weights into bounds.
    """

    def __init__(self, shape: Shape) -> None:
        d = len(shape.center)
        width = padded(d)
        self._shape = shape
        self._middle = shape.box.mean(axis=0)
        half = np.diff(shape.box, axis=0)[0] / 2
        self._units = np.ldexp(1.0, np.frexp(half)[1])
        self._half_widths = half / self._units

        # The known rows follow the axes. Those stand for the box, which takes their weights, so here they are 0.
        self._A = np.zeros((d, d))
        self._sides = np.zeros((2, d))
        self._factors = np.ones(d)
        self._pool = pricing.Pool(
            A=np.eye(d, width), lower=-self._half_widths, upper=self._half_widths, priority=np.ones(d)
        )
        self.numbers = np.empty(0, np.int64)  # of the known rows, ascending
        self._lists: tuple[pricing.Listed, pricing.Listed] | None = None

    def _convert(self, A: Array) -> tuple[Array, Array]:
        """Return the rows scaled and padded for the solver, and what each was multiplied by."""
        wide = np.zeros((len(A), self._pool.A.shape[1]))
        wide[:, : A.shape[1]], factors = scale_matrix(A, self._units)
        return wide, factors

    def knows(self, numbers: Array) -> Array:
        """Return a mask of the numbers that are those of known rows."""
        with_end = np.append(self.numbers, -2)  # which matches no number, not even the -1 for no row
        return with_end[np.searchsorted(self.numbers, numbers)] == numbers

    def clear_of_box(self, rows: RowSet) -> Array:
        """Return a mask of the rows that the box alone proves to be clear of P."""
        return safely_over(self._shape.box, rows.A) < rows.b

    @abstractmethod
    def add(self, rows: RowSet) -> None:
        """Add rows that are known to touch P."""

    @abstractmethod
    def _solve(self, A: Array, enough: Array) -> tuple[Array, Array, Array]:
        """Bound each objective until it is low enough. Return places in the pool, the weights on those, and a point."""

    def _append(self, rows: RowSet, lower: Array) -> None:
        """Record new known rows with these lower sides. The caller must then set the sides of the pool."""
        A, factors = self._convert(rows.A)
        self._A = np.concatenate([self._A, rows.A])
        self._sides = np.concatenate([self._sides, [lower, rows.b]], axis=1)
        self._factors = np.concatenate([self._factors, factors])
        self._lists = None
        self.numbers = np.sort(np.concatenate([self.numbers, rows.numbers]))
        priority = 1 / np.maximum(np.abs(rows.b - rows.A @ self._shape.center) * factors, _TOUCHING)
        self._pool = self._pool._replace(
            A=np.vstack([self._pool.A, A]), priority=np.append(self._pool.priority, priority)
        )

    def _margins(self, rows: RowSet) -> Array:
        """Return by how much each row's bound may exceed its side, for the row only to touch P."""
        per_axis = _TOUCHING * self._half_widths * self._units + _ROUNDING * np.abs(self._middle)
        return np.asarray(np.abs(rows.A) @ per_axis)

    def proved(self, rows: RowSet, weights: Weights) -> Array:
        """Return the bound on each row that the checker gets from these weights on the known rows."""
        with np.errstate(all="ignore"):
            return bounds_in_box(self._shape.box, rows.A, self._A, self._sides, weights)

    def bounds(self, rows: RowSet) -> tuple[Array, Array, Array]:
        """Return a mask of the rows proved clear of P, one of those that at most touch it, and the solver's points."""
        A, factors = self._convert(rows.A)
        d = len(self._units)
        margin = self._margins(rows)
        places, weights, points = self._solve(A, (rows.b + margin / 2 - rows.A @ self._middle) * factors)
        with np.errstate(all="ignore"):
            bounds = self.proved(rows, Weights(places, weights * self._factors.take(places) / factors[:, None]))
        return bounds < rows.b, bounds <= rows.b + margin, self._middle + points[:, :d] * self._units

    def order(self, rows: RowSet) -> Array:
        """Return an order in which like rows are neighbours: by the nearest of some anchor rows, then by how near."""
        along = scale_matrix(rows.A @ self._shape.axes, np.ones(self._shape.axes.shape[1]))[0]
        along = (along / np.maximum(lengths(along), TINY)[:, None]).astype(np.float32)
        n_anchors = min(_MOST_ANCHORS, len(along) // _ROWS_PER_ANCHOR + 1)
        cosines = along @ along[:: math.ceil(len(along) / n_anchors)].T
        anchors = cosines.argmax(axis=1)
        return np.lexsort((cosines[np.arange(len(along)), anchors], anchors))


def _with_room(array: Array, n_more: int) -> Array:
    return np.concatenate([array, np.empty((n_more, *array.shape[1:]))])


class QuickBounds(KnownRows):
    """Bounds by the dual simplex method, for few dimensions.

    Every known row gets a lower side too, so any basis proves a bound, and each row can start from the last one's.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        d, width = self._pool.A.shape
        sides, weights, point = np.zeros((3, width))
        self._basis = Basis(rows=np.arange(d), edges=np.eye(d, width), sides=sides, weights=weights, point=point)
        self._scratch = make_scratch(d, width)

    def add(self, rows: RowSet) -> None:
        """Add rows that are known to touch P, each with a proved lower side."""
        if not len(rows.b):
            return
        n_old = len(self._A)
        self._append(rows, np.where(rows.equal, rows.b, -safely_over(self._shape.box, -rows.A)))
        self._pair_with_opposites(n_old)

        d = len(self._units)
        lower, upper = (self._sides - self._A @ self._middle) * self._factors
        lower[:d] = -self._half_widths
        upper[:d] = self._half_widths
        self._pool = self._pool._replace(lower=lower, upper=upper)

    def _pair_with_opposites(self, n_old: int) -> None:
        """Raise the lower sides of the new rows, and of the nearest opposite of each.

        Limits often come in opposite pairs, where each gives the other a far better lower side than the box does.
        """
        d = len(self._units)
        A = self._pool.A
        norms = lengths(A)
        sizes = norms / self._factors
        for start in range(n_old, len(A), _ROWS_PAIRED_AT_ONCE):
            new = np.arange(start, min(start + _ROWS_PAIRED_AT_ONCE, len(A)))
            partners = d + (A[new] @ A[d:].T / norms[d:]).argmin(axis=1)
            raised = np.append(new, partners)
            opposites = np.append(partners, new)
            weights = Weights(opposites[:, None], (sizes[raised] / sizes[opposites])[:, None])
            bounds = bounds_in_box(self._shape.box, -self._A[raised], self._A, self._sides, weights)
            np.maximum.at(self._sides[0], raised, np.minimum(-bounds, self._sides[1, raised]))

    def _blank_ends(self, A: Array) -> Basis:
        """Return room for the rows, weights and point at which each objective ends. The other fields go unused."""
        shape = (len(A), len(self._units))
        return Basis(rows=np.zeros(shape, np.int64), edges=A, sides=A, weights=np.zeros(shape), point=np.zeros(A.shape))

    def _solve(self, A: Array, enough: Array) -> tuple[Array, Array, Array]:
        d = len(self._units)
        ends = self._blank_ends(A)
        self._lists = self._lists or pricing.make_lists(self._pool, np.arange(len(self._A)), d, 64 + 2 * d)
        listed, core = self._lists
        run_kernel(simplex.bound_rows, self._pool, listed, core, self._basis, self._scratch, _ROUGH, A, enough, ends)
        return ends.rows, ends.weights, ends.point

    def _candidates(self, rows: RowSet) -> tuple[clarkson.Candidates, Array]:
        """Return the rows as candidates for the pool, and what each was multiplied by."""
        A, factors = self._convert(rows.A)
        center = np.zeros(A.shape[1])
        center[: len(self._units)] = (self._shape.center - self._middle) / self._units
        room = min(len(A), _MOST_LEARNT) + 1
        candidates = clarkson.Candidates(
            A=A,
            upper=(rows.b - rows.A @ self._middle) * factors,
            rooms=(rows.b - rows.A @ self._shape.center) * factors,
            center=center,
            joined=np.empty(room, np.int64),
            ways=np.empty((room, A.shape[1])),
            counts=np.array([len(self._A), 0]),
        )
        return candidates, factors

    def learn(self, rows: RowSet, objectives: Array | None = None) -> Learnt | None:
        """Bound these objectives, or else the rows, with the help of any of the rows. Return None if too many help.

        The centre must have room at each row. `add` the rows that joined, before their weights are `proved`.
        """
        d = len(self._units)
        candidates, factors = self._candidates(rows)
        if objectives is None:
            C = candidates.A
            objective_factors = factors
            enough = candidates.upper - self._margins(rows) * factors / 2
        else:
            C, objective_factors = self._convert(objectives)
            enough = np.full(len(C), -np.inf)

        room = len(candidates.joined)
        pool = pricing.Pool._make(_with_room(part, room) for part in self._pool)
        listed = pricing.listing(pool, np.arange(len(self._A)), d, room)
        core = pricing.listing(pool, np.arange(0), d, 0)
        ends = self._blank_ends(C)
        had_room = run_kernel(
            clarkson.bound_and_learn,
            pool,
            listed,
            core,
            self._basis,
            self._scratch,
            _ROUGH,
            candidates,
            C,
            enough,
            ends,
        )
        if not had_room:
            return None

        joined = candidates.joined[: candidates.counts[clarkson.N_JOINED]]
        pool_factors = np.append(self._factors, factors[joined])
        with np.errstate(all="ignore"):
            weights = ends.weights * pool_factors.take(ends.rows) / objective_factors[:, None]
        ways = candidates.ways[: len(joined), :d] * self._units
        return Learnt(joined=joined, ways=ways, weights=Weights(ends.rows, weights))
