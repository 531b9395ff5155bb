"""How far P reaches along each axis: 2d linear programmes, which share the rows that they find."""

import numpy as np

from distmem._types import Array
from distmem.geometry.centre import Location, batch_size, rounding_axes
from distmem.geometry.hull import Oracle, Search, merge, norms_along
from distmem.geometry.programme import TOLERANCE, Programme
from distmem.geometry.reflections import lengths


class Extent:
    """The programmes are posed in coordinates that make P round."""

    def __init__(self, found: Location, oracle: Oracle) -> None:
        self.found, self.oracle, self.rows = found, oracle, found.rows
        self.axes = rounding_axes(found)
        self.reach = lengths(self.axes)
        varying = np.ones(len(self.reach), bool) if found.hull.basis is None else lengths(found.hull.basis) > 1e-11
        self.varying = np.tile(varying, 2)
        self.costs = np.vstack([-self.axes, self.axes]) / np.where(self.varying, np.tile(self.reach, 2), 1)[:, None]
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
            extra = self.oracle(search) if len(sides) else self.rows.take(np.empty(0, int))
            sides = sides[search.depths(extra).min(axis=1, initial=0) < -TOLERANCE]
            self.rows = merge(self.rows, extra)
        return np.sum(self.costs * best, axis=1)

    def open_sides(self) -> Array:
        """A mask of the unbounded sides: the d lower ones, then the d upper ones."""
        return self._maximise(np.flatnonzero(self.varying), directions=True) > 100 * TOLERANCE

    def box(self) -> tuple[Array, Array]:
        unbounded = self.open_sides()
        values = self._maximise(np.flatnonzero(self.varying & ~unbounded), directions=False)
        down, up = np.where(unbounded, np.inf, values * np.tile(self.reach, 2)).reshape(2, -1)
        return self.found.point - down, self.found.point + up
