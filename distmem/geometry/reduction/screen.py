"""Quick upper bounds over a bounded P, from its box and the rows that are known to touch it."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker import bounds_in_box
from distmem.geometry.protocol import RowSet, lengths
from distmem.geometry.reduction.verdicts import Shape
from distmem.geometry.scaling import scale_matrix
from distmem.geometry.working_set import run_kernel
from distmem.kernels.llvm.vectors import padded
from distmem.kernels.solvers import pricing, simplex
from distmem.kernels.solvers.basis import Basis, make_space

_ANCHORS = 256
_ROUGH = simplex.Settings(1e-12, 1e-13, 0.0, 0.0, 1e-12, 1e-10, 2e-10, 100_000, rough=True, partial=False)


class Screen:
    """The solver works about the box's middle, in units that make the box about a cube. The checker gives the bounds.

    Every row gets a lower side too, so that any basis proves a bound, and each row can start from its neighbour's.
    """

    def __init__(self, shape: Shape) -> None:
        d, width = len(shape.center), padded(len(shape.center))
        self._shape, self._middle, half = shape, shape.box.mean(axis=0), np.diff(shape.box, axis=0)[0] / 2
        self._units = np.ldexp(1.0, np.frexp(half)[1])
        self._half = half / self._units
        self._basis, self._space = Basis(np.arange(d), np.eye(d, width), *np.zeros((3, width))), make_space(d, width)
        self._A, self._sides, self.numbers = np.empty((0, d)), np.empty((2, 0)), np.empty(0, np.int64)
        self.add(RowSet.none(d))

    def _convert(self, A: Array) -> tuple[Array, Array]:
        """Padded rows for the solver, and what each was multiplied by."""
        A, factors = scale_matrix(A, self._units)
        return np.pad(A, [(0, 0), (0, padded(A.shape[1]) - A.shape[1])]), factors

    def _bounds(self, C: Array, places: Array, weights: Array) -> Array:
        """From weights on the known rows, each shaped (len(C), k)."""
        held = weights != 0
        starts = np.append(0, np.count_nonzero(held, axis=1).cumsum())
        matrix = sparse.csr_array((weights[held], places[held], starts), (len(C), len(self._A)))
        return bounds_in_box(self._shape.box, C, self._A, self._sides, matrix)

    def _box_bounds(self, C: Array) -> Array:
        return self._bounds(C, *np.zeros((2, len(C), 0), int))

    def clear_of_box(self, rows: RowSet) -> Array:
        return self._box_bounds(rows.A) < rows.b

    def add(self, rows: RowSet) -> None:
        old, d, lower = len(self._A), len(self._units), np.where(rows.equal, rows.b, -self._box_bounds(-rows.A))
        self._A, self._sides = np.vstack([self._A, rows.A]), np.hstack([self._sides, [lower, rows.b]])
        self.numbers, (A, self._factors) = np.concatenate([self.numbers, rows.numbers]), self._convert(self._A)
        # Limits often come in opposite pairs, where each gives the other a far better lower side than the box does.
        norms = lengths(A)
        for start in range(old, len(A), 512):
            new = np.arange(start, min(start + 512, len(A)))
            partners = (A[new] @ A.T / norms).argmin(axis=1)
            mine, theirs, sizes = np.append(new, partners), np.append(partners, new), norms / self._factors
            bounds = self._bounds(-self._A[mine], theirs[:, None], (sizes[mine] / sizes[theirs])[:, None])
            np.maximum.at(self._sides[0], mine, np.minimum(-bounds, self._sides[1, mine]))
        lower, upper = (self._sides - self._A @ self._middle) * self._factors
        priority = 1 / np.maximum(np.abs(self._sides[1] - self._A @ self._shape.center) * self._factors, 1e-9)
        axes, known = (np.eye(d, A.shape[1]), -self._half, self._half, np.ones(d)), (A, lower, upper, priority)
        self._pool = pricing.Pool(*map(np.concatenate, zip(axes, known, strict=True)))
        self._lists = pricing.make_lists(self._pool, np.arange(d + len(A)), d, 64 + 2 * d)

    def bounds(self, rows: RowSet) -> tuple[Array, Array, Array]:
        """Masks of the rows that are proved clear of P, and of those that at most touch it. And where each ended."""
        (A, factors), d = self._convert(rows.A), len(self._units)
        margin = 1e-9 * (np.abs(A[:, :d]) @ self._half) / factors + 1e-12 * (np.abs(rows.A) @ np.abs(self._middle))
        enough = (rows.b + margin / 2 - rows.A @ self._middle) * factors
        ends = Basis(np.zeros((len(A), d), np.int64), A, A, np.zeros((len(A), d)), np.zeros(A.shape))
        run_kernel(simplex.screen, self._pool, *self._lists, self._basis, self._space, _ROUGH, A, enough, ends)
        weights = np.nan_to_num(ends.weights) * np.append(np.zeros(d), self._factors)[ends.rows] / factors[:, None]
        bounds = self._bounds(rows.A, ends.rows - d, weights)
        return bounds < rows.b, bounds <= rows.b + margin, self._middle + ends.point[:, :d] * self._units

    def order(self, rows: RowSet) -> Array:
        """One in which like rows are neighbours: by the nearest of some anchors, then by how near."""
        along = scale_matrix(rows.A @ self._shape.axes, np.ones(self._shape.axes.shape[1]))[0]
        along = (along / np.maximum(lengths(along), 1e-300)[:, None]).astype(np.float32)
        cosines = along @ along[:: -(-len(along) // _ANCHORS)].T
        anchors = cosines.argmax(axis=1)
        return np.lexsort((cosines[np.arange(len(along)), anchors], anchors))
