"""P cut by a plane. That is a polytope in two dimensions, whose corners are proved maxima."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.checker import ROUNDING
from distmem.geometry.maximize import Maximizer
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, Optima
from distmem.geometry.outline import Outline
from distmem.geometry.polygon import normals, polygon
from distmem.geometry.protocol import Polytope, RowSet, merge
from distmem.geometry.scaling import fit_units

WINDOW = 1 << 62  # the number of a window's first row


class UnboundedError(InputError):
    def __init__(self, ray: Array, view: str = "section") -> None:
        x, y = ray / np.abs(ray).max() + 0.0
        super().__init__(f"the {view} is unbounded in the direction ({x:.6g}, {y:.6g}): add bounds to the polytope")
        self._arguments = ray, view

    def __reduce__(self) -> tuple[Any, ...]:
        return UnboundedError, self._arguments


class _EmptyError(Exception):
    pass


class Section:
    """A `Polytope` whose points y stand for `origin + y @ plane`. A `window` keeps each |y| within those two limits.

    The origin is taken to be uncertain by `doubt`, and to lie on every row that it is so near to.
    """

    def __init__(
        self, polytope: Polytope, origin: Array, plane: Array, doubt: Array, window: Array | None = None
    ) -> None:
        self._polytope, self._origin, self._plane, self._doubt = polytope, origin, plane, doubt
        self._window = RowSet.none(2)
        if window is not None:
            sides = np.vstack([np.eye(2), -np.eye(2)]), np.tile(window, 2), np.zeros(4, bool)
            self._window = RowSet(WINDOW + np.arange(4), *sides)

    def _cut(self, rows: RowSet) -> RowSet:
        A, b, sizes = rows.A @ self._plane.T, rows.b - rows.A @ self._origin, np.abs(rows.A)
        A[np.abs(A) <= ROUNDING * (sizes @ np.abs(self._plane).T)] = 0
        b[np.abs(b) <= sizes @ self._doubt] = 0
        if (~A.any(axis=1) & np.where(rows.equal, b != 0, b < 0)).any():
            raise _EmptyError
        return RowSet(rows.numbers, A, b, rows.equal).take(A.any(axis=1))

    def rows(self, numbers: Array) -> RowSet:
        framing = self._window.take(np.isin(self._window.numbers, numbers))
        return merge(self._cut(self._polytope.rows(numbers[numbers < WINDOW])), framing)

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        x, blur = points @ self._plane, (uncertainty + 2 * ROUNDING * np.abs(points)) @ np.abs(self._plane)
        return self._polytope.violated(x + self._origin * (not rays), blur + self._doubt * (not rays), count, rays)

    def _proved(self, directions: Array) -> Optima:
        found = self._maximizer.solve(directions)
        if (found.status == EMPTY).any():
            raise _EmptyError
        if (found.status == UNBOUNDED).any():
            raise UnboundedError(found.point[found.status == UNBOUNDED][0])
        if (found.status != OPTIMAL).any():
            raise InputError("float64 cannot prove the section's sides: choose a point further inside the polytope")
        return found

    def corners(self, outline: Outline) -> Array:
        """`outline` is the whole polytope's."""
        try:
            rows = merge(self._cut(outline.sample or outline.rows), self._window)
            self._maximizer = Maximizer(self, Outline(rows, outline.complete, np.zeros(2), fit_units(rows)))
            self._proved(np.zeros((1, 2)))  # a ray shows no point
            return polygon(lambda directions: self._proved(directions).point, np.eye(2))
        except _EmptyError:
            return np.empty((0, 2))

    def sides(self, corners: Array) -> Array:
        """The row of the side that begins at each of its corners."""
        found = self._proved(normals(corners))
        rows = self.rows(np.unique(found.facets[found.weights != 0]))
        sizes = np.abs(rows.A) @ np.ptp(corners, axis=0)
        shares = np.abs(found.weights) * sizes.take(np.searchsorted(rows.numbers, found.facets), mode="clip")
        return found.facets[np.arange(len(corners)), shares.argmax(axis=1)]
