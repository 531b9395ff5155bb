"""Quick upper bounds over a bounded P, from its box and the rows that are known to touch it."""

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import RowSet, lengths
from distmem.geometry.reduction.verdicts import Shape
from distmem.geometry.scaling import scale_rows
from distmem.kernels.llvm.vectors import padded
from distmem.kernels.solvers import pricing, simplex
from distmem.kernels.solvers.basis import Basis, make_space

_ANCHORS = 256
_ROUGH = simplex.Settings(1e-12, 1e-13, True, 1e-12, 1e-10, 2e-10, rough=True, partial=False)


class Screen:
    """It works about the box's middle, in units that make the box about a cube.

    Every row gets a lower side too, so that any basis proves a bound, and each row can start from its neighbour's.
    """

    def __init__(self, shape: Shape) -> None:
        d, width = len(shape.center), padded(len(shape.center))
        self._shape, self._middle, half = shape, shape.box.mean(axis=0), np.diff(shape.box, axis=0)[0] / 2
        self._units = np.ldexp(1.0, np.frexp(half)[1])
        self._half = half / self._units * (1 + 1e-12)
        self._pool = pricing.Pool(np.eye(d, width), -self._half, self._half.copy(), np.ones(d))
        self._basis = Basis(np.arange(d), np.eye(d, width), *np.zeros((3, width)))
        self._space, self.numbers = make_space(d, width), np.empty(0, np.int64)
        self._list()

    def _convert(self, rows: RowSet) -> tuple[Array, Array, Array]:
        """Padded rows, their sides, and how far off those may be from the move to the middle."""
        rows, middle = scale_rows(rows, self._units)[0], self._middle / self._units
        A = np.zeros((len(rows.b), self._pool.A.shape[1]))
        A[:, : len(middle)] = rows.A
        return A, rows.b - rows.A @ middle, 2.0**-44 * (np.abs(rows.A) @ (np.abs(middle) + 1))

    def _box_bounds(self, A: Array) -> Array:
        return np.abs(A[:, : len(self._half)]) @ self._half

    def clear_of_box(self, rows: RowSet) -> Array:
        A, b, doubt = self._convert(rows)
        return self._box_bounds(A) + doubt < b

    def add(self, rows: RowSet) -> None:
        (A, b, doubt), old = self._convert(rows), len(self._pool.upper)
        lower = np.where(rows.equal, b - doubt, -self._box_bounds(A))
        slack = b - A[:, : len(self._units)] @ ((self._shape.center - self._middle) / self._units)
        parts = A, lower, np.maximum(b + doubt, lower), 1 / np.maximum(np.abs(slack), 1e-9)
        pool = self._pool = pricing.Pool(*(np.concatenate(pair) for pair in zip(self._pool, parts, strict=True)))
        self.numbers = np.concatenate([self.numbers, rows.numbers])
        # Limits often come in opposite pairs, where each gives the other a far better lower side than the box does.
        norms = lengths(pool.A)
        for start in range(old, len(norms), 512):
            new = np.arange(start, min(start + 512, len(norms)))
            partners = (pool.A[new] @ pool.A.T / norms).argmin(axis=1)
            for mine, theirs in ((new, partners), (partners, new)):
                ratio = norms[mine] / norms[theirs]
                rest = self._box_bounds(pool.A[mine] + ratio[:, None] * pool.A[theirs])
                bound = ratio * pool.upper[theirs] + rest + 2.0**-44 * norms[mine] * np.sqrt(len(self._half))
                np.maximum.at(pool.lower, mine, np.minimum(-bound, pool.upper[mine]))
        self._list()

    def _list(self) -> None:
        count, d = len(self._pool.upper), len(self._half)
        self._lists = pricing.make_lists(self._pool, np.arange(count), d, 64 + 2 * d)

    def bounds(self, rows: RowSet) -> tuple[Array, Array, Array]:
        """Masks of the rows that are proved clear of P, and of those that at most touch it. And where each ended."""
        A, b, doubt = self._convert(rows)
        bounds, points, margin = np.empty(len(b)), np.zeros(A.shape), 1e-9 * self._box_bounds(A) + 2 * doubt
        simplex.screen(self._pool, *self._lists, self._basis, self._space, _ROUGH, A, b + margin / 2, bounds, points)
        return bounds + doubt < b, bounds <= b + margin, self._middle + points[:, : len(self._half)] * self._units

    def order(self, rows: RowSet) -> Array:
        """One in which like rows are neighbours: by the nearest of some anchors, then by how near."""
        along = scale_rows(rows._replace(A=rows.A @ self._shape.axes), np.ones(self._shape.axes.shape[1]))[0].A
        along = (along / np.maximum(lengths(along), 1e-300)[:, None]).astype(np.float32)
        cosines = along @ along[:: -(-len(along) // _ANCHORS)].T
        anchors = cosines.argmax(axis=1)
        return np.lexsort((cosines[np.arange(len(along)), anchors], anchors))
