"""How far P reaches along each axis: 2d linear programmes, which share the rows that they find."""

import numpy as np

from distmem._types import Array
from distmem.geometry import barrier
from distmem.geometry.centre import Location, batch_size
from distmem.geometry.programme import TOLERANCE, Programme
from distmem.geometry.protocol import Polytope, RowSet, Search, lengths, merge, norms_along

_FLAT = 1e-11


def _split_space(A: Array) -> tuple[Array, Array]:
    """Bases, as columns, of the directions that some row varies along, and of those that none does."""
    scales = lengths(A.T)
    scales = np.where(scales > _FLAT * scales.max(initial=0), scales, scales.max(initial=0) or 1.0)
    _, values, right = np.linalg.svd(np.linalg.qr(np.vstack([A / scales, np.zeros(len(scales))]), mode="r"))
    rank = int(np.count_nonzero(values > _FLAT * values.max(initial=0)))
    return (right[:rank] / scales).T, np.linalg.qr((right[rank:] / scales).T)[0]


def _rounded(A: Array, slack: Array, axes: Array) -> Array:
    """Axes that span what `axes` do, of an ellipsoid that has roughly the shape of `A y <= slack`."""
    weights = np.ones(len(slack))
    # Each round starts in the last one's coordinates, which keeps thin polytopes well conditioned.
    for _ in range(int(np.clip(1e10 / max(A.size * A.shape[1], 1), 2, 10)) if axes.size else 0):
        axes = axes @ barrier.ellipsoid(A @ axes, slack, weights)
        weights = barrier.reweigh(A @ axes, slack, weights)
    return axes


def rounding_axes(found: Location, polytope: Polytope) -> tuple[Array, Array, RowSet]:
    """Axes that make P round, less the whole lines that it contains; those lines; and the rows that tell."""
    hull, rows = found.hull, found.rows
    while True:
        A, slack, _ = hull.reduce(rows, found.point)
        k = hull.dimension
        across, lines = (np.eye(k), np.empty((k, 0))) if found.bounded or not k else _split_space(A)
        lines = hull.lift(lines)
        both_ways = np.vstack([lines.T, -lines.T])
        if not lines.size or not len(
            (extra := polytope.worst_rows(Search(both_ways, 1, rows.numbers, None, True, -_FLAT))).b
        ):
            return hull.lift(_rounded(A, slack, across)), lines, rows
        rows = merge(rows, extra)


class Extent:
    """The programmes are posed in coordinates that make P round."""

    def __init__(self, found: Location, polytope: Polytope) -> None:
        self.found, self.polytope = found, polytope
        self.axes, lines, self.rows = rounding_axes(found, polytope)
        self.reach = np.tile(lengths(self.axes), 2)
        self.endless = np.tile(lengths(lines) > _FLAT, 2)
        fixed = False if found.hull.basis is None else np.tile(lengths(found.hull.basis) <= _FLAT, 2)
        self.varying = ~(self.endless | fixed) & (self.reach > 0)
        self.costs = np.vstack([-self.axes, self.axes]) / np.where(self.varying, self.reach, 1)[:, None]
        self.used = {side: np.empty(0, np.intp) for side in np.flatnonzero(self.varying)}

    def _maximise(self, sides: Array, directions: bool) -> Array:
        """The optimum for each side: over P, or over the directions in a unit box that never leave P."""
        best = np.zeros(self.costs.shape)
        box = np.full(self.axes.shape[1], 1.0 if directions else np.inf)
        while len(sides):
            norms, constant = norms_along(self.rows.A, self.axes)
            rows, norms = self.rows.take(~constant), norms[~constant]
            A = rows.A @ self.axes / norms[:, None]
            b = np.zeros(len(A)) if directions else (rows.b - rows.A @ self.found.point) / norms
            for side in sides:
                programme = Programme(self.costs[side], -box, box)
                programme.add(A, b, self.used[side])
                best[side] = programme.solve(A, b)
                # The rows that are tight hold the optimum in place, so they suffice for the next start.
                used = programme.used
                self.used[side] = used[b[used] - A[used] @ best[side] < 1e-6]
            if directions:  # more rows cannot open a side that is closed
                sides = sides[np.sum(self.costs[sides] * best[sides], axis=1) > 100 * TOLERANCE]
            points = best[sides] @ self.axes.T + (0 if directions else self.found.point)
            count = batch_size(len(self.axes))
            search = Search(points, count, self.rows.numbers, self.axes, directions, -TOLERANCE)
            extra = self.polytope.worst_rows(search) if len(sides) else self.rows.take(np.empty(0, int))
            sides = sides[search.depths(extra).min(axis=1, initial=0) < -TOLERANCE]
            self.rows = merge(self.rows, extra)
        return np.sum(self.costs * best, axis=1)

    def open_sides(self) -> Array:
        """A mask of the unbounded sides: the d lower ones, then the d upper ones."""
        return self.endless | (self._maximise(np.flatnonzero(self.varying), directions=True) > 100 * TOLERANCE)

    def box(self) -> tuple[Array, Array]:
        unbounded = self.open_sides()
        values = self._maximise(np.flatnonzero(self.varying & ~unbounded), directions=False)
        down, up = np.where(unbounded, np.inf, values * self.reach).reshape(2, -1)
        return self.found.point - down, self.found.point + up
