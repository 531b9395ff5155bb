"""A shadow's corners, from any form's proved maxima."""

from collections.abc import Callable

import numpy as np

from distmem._types import Array, Columns
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED
from distmem.geometry.polygons.polygon import Furthest, polygon
from distmem.geometry.polygons.section import UnboundedError, UnprovedError
from distmem.queries.block import Inputs


class _EmptyError(Exception):
    """The polytope is empty, so the search for corners ends."""


class ShadowFinder:
    """Asks `maximize`, which gives the results of that query, for directions within the plane of two axes."""

    def __init__(self, maximize: Callable[[Inputs], Columns], axes: Array) -> None:
        self._maximize = maximize
        self._axes = axes

    def corners(self) -> Array:
        """Find the corners, counterclockwise. An empty polytope has none."""
        try:
            return polygon(self._furthest)
        except _EmptyError:
            return np.empty((0, 2))

    def _proved_maxima(self, directions: Array) -> Columns:
        maxima = self._maximize(Inputs(directions @ self._axes))
        status = maxima["status"]
        if (status == UNBOUNDED).any():
            raise UnboundedError(directions[status == UNBOUNDED][0], "shadow")
        if status[0] == EMPTY:
            raise _EmptyError
        if (status != OPTIMAL).any():
            raise UnprovedError("float64 cannot prove the shadow's sides")
        return maxima

    def _furthest(self, directions: Array, closely: bool) -> Furthest:
        return self._in_the_plane(directions, self._proved_maxima(directions))

    def _in_the_plane(self, directions: Array, maxima: Columns) -> Furthest:
        """Place the maxima's points in the picture. Each is judged by the terms of its own value."""
        sizes = np.abs(maxima["point"]) @ np.abs(self._axes).T
        terms = np.sum(np.abs(directions) * sizes, axis=1)
        return Furthest(maxima["point"] @ self._axes.T, maxima["value"], sizes, terms)
