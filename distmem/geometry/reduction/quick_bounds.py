"""Quick upper bounds over a bounded P, from its box and the rows that are known to touch it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.checker import Weights, bounds_in_box, safely_over
from distmem.geometry.lp.kernels import pricing, simplex
from distmem.geometry.lp.kernels.basis import Basis, make_scratch
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.protocol import RowSet, lengths
from distmem.geometry.reduction import clarkson
from distmem.geometry.reduction.verdicts import Shape
from distmem.geometry.scaling import scale_matrix
from distmem.jit.llvm.vectors import padded

_ANCHORS = 256
_MOST_LEARNT = 1024  # rows in one call, each of which costs a pass over all
_TOUCHING = 1e-9
_ROUNDING = 1e-12  # of the box's width, and of its place: a nearer row is left to the checker
# The box takes whatever the weights leave, so these need only keep the pivots sound.
_ROUGH = simplex.Settings(1e-12, 1e-13, 0.0, 0.0, 1e-12, 1e-10, 2e-10, 100_000, rough=True, partial=False)


class Learnt(NamedTuple):
    joined: Array  # the places of the rows that a ray from the centre met first
    ways: Array  # of those rays
    weights: Weights  # for each objective: on the axes, the known rows, and then those that joined


class KnownRows(ABC):
    """A solver works about the box's middle, in units that make the box about a cube. The checker gives the bounds."""

    def __init__(self, shape: Shape) -> None:
        d = len(shape.center)
        width = padded(len(shape.center))
        self._shape = shape
        self._middle = shape.box.mean(axis=0)
        half = np.diff(shape.box, axis=0)[0] / 2
        self._units = np.ldexp(1.0, np.frexp(half)[1])
        self._half = half / self._units
        # The known rows follow the axes. Those stand for the box, which takes their weights, so here they are 0.
        self._A = np.zeros((d, d))
        self._sides = np.zeros((2, d))
        self._factors = np.ones(d)
        self._pool = pricing.Pool(np.eye(d, width), -self._half, self._half, np.ones(d))
        self.numbers = np.empty(0, np.int64)  # ascending
        self._lists: tuple[pricing.Listed, pricing.Listed] | None = None

    def _convert(self, A: Array) -> tuple[Array, Array]:
        """Padded rows for the solver, and what each was multiplied by."""
        wide = np.zeros((len(A), self._pool.A.shape[1]))
        wide[:, : A.shape[1]], factors = scale_matrix(A, self._units)
        return wide, factors

    def knows(self, numbers: Array) -> Array:
        return np.append(self.numbers, -2)[np.searchsorted(self.numbers, numbers)] == numbers

    def clear_of_box(self, rows: RowSet) -> Array:
        return safely_over(self._shape.box, rows.A) < rows.b

    @abstractmethod
    def add(self, rows: RowSet) -> None: ...

    @abstractmethod
    def _solve(self, A: Array, enough: Array) -> tuple[Array, Array, Array]:
        """For each objective: some places in the pool, the weights on those, and a point."""

    def _append(self, rows: RowSet, lower: Array) -> None:
        """All but the pool's sides."""
        A, factors = self._convert(rows.A)
        self._A, self._sides = np.concatenate([self._A, rows.A]), np.concatenate([self._sides, [lower, rows.b]], 1)
        self._factors = np.concatenate([self._factors, factors])
        self._lists = None
        self.numbers = np.sort(np.concatenate([self.numbers, rows.numbers]))
        priority = 1 / np.maximum(np.abs(rows.b - rows.A @ self._shape.center) * factors, _TOUCHING)
        self._pool = self._pool._replace(
            A=np.vstack([self._pool.A, A]), priority=np.append(self._pool.priority, priority)
        )

    def _margins(self, rows: RowSet) -> Array:
        return np.asarray(np.abs(rows.A) @ (_TOUCHING * self._half * self._units + _ROUNDING * np.abs(self._middle)))

    def proved(self, rows: RowSet, weights: Weights) -> Array:
        """The checker's bound on each row."""
        with np.errstate(all="ignore"):
            return bounds_in_box(self._shape.box, rows.A, self._A, self._sides, weights)

    def bounds(self, rows: RowSet) -> tuple[Array, Array, Array]:
        """Masks of the rows that are proved clear of P, and of those that at most touch it. And where each ended."""
        (A, factors) = self._convert(rows.A)
        d = len(self._units)
        margin = self._margins(rows)
        places, weights, points = self._solve(A, (rows.b + margin / 2 - rows.A @ self._middle) * factors)
        with np.errstate(all="ignore"):
            bounds = self.proved(rows, Weights(places, weights * self._factors.take(places) / factors[:, None]))
        return bounds < rows.b, bounds <= rows.b + margin, self._middle + points[:, :d] * self._units

    def order(self, rows: RowSet) -> Array:
        """One in which like rows are neighbours: by the nearest of some anchors, then by how near."""
        along = scale_matrix(rows.A @ self._shape.axes, np.ones(self._shape.axes.shape[1]))[0]
        along = (along / np.maximum(lengths(along), TINY)[:, None]).astype(np.float32)
        cosines = along @ along[:: -(-len(along) // min(_ANCHORS, len(along) // 64 + 1))].T
        anchors = cosines.argmax(axis=1)
        return np.lexsort((cosines[np.arange(len(along)), anchors], anchors))


class QuickBounds(KnownRows):
    """Every row gets a lower side too, so any basis proves a bound, and each row can start from the last one."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        d, width = self._pool.A.shape
        self._basis = Basis(np.arange(d), np.eye(d, width), *np.zeros((3, width)))
        self._space = make_scratch(d, width)

    def add(self, rows: RowSet) -> None:
        if not len(rows.b):
            return
        box = self._shape.box
        old = len(self._A)
        d = len(self._units)
        self._append(rows, np.where(rows.equal, rows.b, -safely_over(box, -rows.A)))
        # Limits often come in opposite pairs, where each gives the other a far better lower side than the box does.
        norms = lengths(A := self._pool.A)
        for start in range(old, len(A), 512):
            new = np.arange(start, min(start + 512, len(A)))
            partners = d + (A[new] @ A[d:].T / norms[d:]).argmin(axis=1)
            mine = np.append(new, partners)
            theirs = np.append(partners, new)
            sizes = norms / self._factors
            weights = Weights(theirs[:, None], (sizes[mine] / sizes[theirs])[:, None])
            bounds = bounds_in_box(box, -self._A[mine], self._A, self._sides, weights)
            np.maximum.at(self._sides[0], mine, np.minimum(-bounds, self._sides[1, mine]))
        lower, upper = (self._sides - self._A @ self._middle) * self._factors
        lower[:d] = -self._half
        upper[:d] = self._half
        self._pool = self._pool._replace(lower=lower, upper=upper)

    def _ends(self, A: Array) -> Basis:
        shape = len(A), len(self._units)
        return Basis(np.zeros(shape, np.int64), A, A, np.zeros(shape), np.zeros(A.shape))

    def _solve(self, A: Array, enough: Array) -> tuple[Array, Array, Array]:
        d = len(self._units)
        ends = self._ends(A)
        self._lists = self._lists or pricing.make_lists(self._pool, np.arange(len(self._A)), d, 64 + 2 * d)
        run_kernel(simplex.bound_rows, self._pool, *self._lists, self._basis, self._space, _ROUGH, A, enough, ends)
        return ends.rows, ends.weights, ends.point

    def learn(self, rows: RowSet, objectives: Array | None = None) -> Learnt | None:
        """Bound these objectives, or else the rows, with the help of any of the rows. None if too many are needed.

        The centre must have room at each. `add` those that joined, before their weights are `proved`.
        """
        (A, factors) = self._convert(rows.A)
        d = len(self._units)
        known = len(self._A)
        upper = (rows.b - rows.A @ self._middle) * factors
        center = np.zeros(A.shape[1])
        center[:d] = (self._shape.center - self._middle) / self._units
        most = min(len(A), _MOST_LEARNT) + 1
        C, sizes = (A, factors) if objectives is None else self._convert(objectives)
        enough = upper - self._margins(rows) * factors / 2 if objectives is None else np.full(len(C), -np.inf)
        room = np.empty(most, np.int64), np.empty((most, A.shape[1])), np.array([known, 0])
        candidates = clarkson.Candidates(A, upper, (rows.b - rows.A @ self._shape.center) * factors, center, *room)
        pool = pricing.Pool(*(np.concatenate([part, np.empty((most, *part.shape[1:]))]) for part in self._pool))
        lists = (pricing.listing(pool, np.arange(count), d, more) for count, more in ((known, most), (0, 0)))
        given = pool, *lists, self._basis, self._space, _ROUGH, candidates, C, enough, (ends := self._ends(C))
        if not run_kernel(clarkson.bound_and_learn, *given):
            return None
        joined = candidates.joined[: candidates.counts[1]]
        with np.errstate(all="ignore"):
            weights = ends.weights * np.append(self._factors, factors[joined]).take(ends.rows) / sizes[:, None]
        return Learnt(joined, candidates.ways[: len(joined), :d] * self._units, Weights(ends.rows, weights))
