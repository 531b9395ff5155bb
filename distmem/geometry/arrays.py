"""A polytope whose rows are all in memory. It answers the protocols in plain NumPy, for working sets and for tests."""

from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.row_set import RowSet, depths

_NO_ROOM = 1e-30  # stands for a slack of 0 at the centre, so that such rows rank first


class ArrayPolytope:
    """The polytope of some rows. Given a `center`, it ranks violated rows by their gauge about that point."""

    def __init__(self, rows: RowSet, center: Array | None = None) -> None:
        self.all = rows
        self._center = center

    @cached_property
    def _room(self) -> Array:
        """What each row's violation is divided by: its slack at the centre, or else its length."""
        rows = self.all
        norms = safe_lengths(self.all.A)
        room = norms if self._center is None else rows.b - rows.A @ self._center
        return np.where((room > 0) & ~rows.equal, room, _NO_ROOM * norms)

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """For each point, the `count` worst rows that no point within `x +- uncertainty` satisfies, then -1."""
        rows = self.all
        excess = points @ rows.A.T - (0 if rays else rows.b)
        excess = np.where(rows.equal, np.abs(excess), excess)
        scores = np.where(excess > uncertainty @ np.abs(rows.A).T, excess / self._room, -1)

        order = np.argpartition(-scores, count)[:, :count] if count < len(rows.b) else np.indices(scores.shape)[1]
        order = np.take_along_axis(order, np.argsort(-np.take_along_axis(scores, order, 1)), 1)
        worst = np.where(np.take_along_axis(scores, order, 1) < 0, -1, rows.numbers[order])
        return np.pad(worst, [(0, 0), (0, count - worst.shape[1])], constant_values=-1)

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these numbers."""
        return self.all.take(np.isin(self.all.numbers, numbers))

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        """The t at which each ray leaves, and the number of a row that it meets there; or inf and -1."""
        rows = self.all.take(~self.all.equal)
        speeds = directions @ rows.A.T
        blocks = speeds > np.abs(rows.A) @ parallel
        slack = np.maximum(rows.b - origins @ rows.A.T, 0)
        t = np.full((len(directions), len(rows.b) + 1), np.inf)  # the first column stands for no row
        np.divide(slack, speeds, out=t[:, 1:], where=blocks)
        return t.min(axis=1), np.append(-1, rows.numbers)[t.argmin(axis=1)]

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        """Up to `count` inequalities in which the point is least deep, other than the `known` ones."""
        others = ~(self.all.equal | np.isin(self.all.numbers, known))
        rows = self.all if others.all() else self.all.take(others)
        depth = depths(rows, point, axes, ray)
        picks = np.argpartition(depth, count)[:count] if count < len(depth) else np.arange(len(depth))
        return rows.take(np.sort(picks[depth[picks] < np.inf]))
