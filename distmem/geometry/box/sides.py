"""The bounding box, from 2d LPs."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import stated_box
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import OPTIMAL, UNBOUNDED

_TOGETHER = 256, 32, 4  # sides in one LP, by turns. More go together while most of them are reached
_GROWTH = 4  # of the number that go together, after such an LP
_CLEAR_GAIN = 1e-6  # of a ray's greatest entry: a smaller entry may be rounding, and settles no side
_WORTH = 2  # sides that such an LP must settle, on average, for more to be tried
_FREE_TRIES = 3  # such LPs need settle none
_SIDES_PER_CHECK = 24  # LPs by HiGHS that are best checked together


class _SideSearch:
    """The values of some sides of the box, as they become known. One LP may settle many."""

    def __init__(self, maximizer: Maximizer, sides: Array) -> None:
        self._maximizer = maximizer
        self._units = maximizer.outline.units
        d = len(self._units)
        self._signs = np.where(sides < d, -1.0, 1.0)
        self._columns = sides % d
        self._stated = (stated_box(maximizer.outline.rows) * [[-1], [1]]).ravel()[sides]
        self._pending = np.ones(len(sides), bool)
        self.values = np.full(len(sides), np.nan)

    def _solve(self, objectives: Array) -> Array:
        """The maxima of some objectives, whose points and rays settle what sides they can."""
        maxima = self._maximizer.solve(objectives)
        self._settle_by_points(maxima.point[maxima.status == OPTIMAL])
        if (maxima.status == UNBOUNDED).any() and not self._maximizer.noise_may_decide:
            self._settle_by_rays(maxima.point[maxima.status == UNBOUNDED])
        return maxima.value

    def _settle_by_points(self, points: Array) -> None:
        """Settle each side whose stated bound a point reaches, unless the rounding of far coordinates let it."""
        reaches = points[:, self._columns] * self._signs >= self._stated
        dwarfed = self._maximizer.outline.dwarfed(points)[:, self._columns]
        reached = self._pending & (reaches & ~dwarfed).any(axis=0)
        self.values[reached] = self._stated[reached]
        self._pending[reached] = False

    def _settle_by_rays(self, rays: Array) -> None:
        """Settle each side that a ray clearly gains along."""
        rays = rays / self._units
        gains = rays[:, self._columns] * self._signs > _CLEAR_GAIN * np.abs(rays).max(axis=1, keepdims=True)
        unbounded = self._pending & gains.any(axis=0)
        self.values[unbounded] = np.inf
        self._pending[unbounded] = False

    def push_together(self, least_size: int) -> None:
        """Maximise sums of sides that have stated bounds, `least_size` or more at a time, for as long as that pays."""
        untried = np.isfinite(self._stated)
        n_pending_before = self._pending.sum()
        n_tries = 0
        size = least_size
        while n_pending_before - self._pending.sum() >= _WORTH * (n_tries - _FREE_TRIES):
            group = np.flatnonzero(self._pending & untried)[:size]
            if len(group) <= 1:
                break
            group = group[np.unique(self._columns[group], return_index=True)[1]]  # one side of each coordinate
            self._solve(np.bincount(self._columns[group], self._signs[group], len(self._units))[None] / self._units)
            untried[group] = False
            n_tries += 1
            mostly_settled = np.count_nonzero(self._pending[group]) <= len(group) // 2
            size = _GROWTH * size if mostly_settled else least_size

    def solve_singly(self, batch_size: int) -> None:
        """Give each side that is still pending an LP of its own, so many at a time."""
        while self._pending.any():
            batch = np.flatnonzero(self._pending)[:batch_size]
            objectives = np.zeros((len(batch), len(self._units)))
            objectives[np.arange(len(batch)), self._columns[batch]] = self._signs[batch]
            self._pending[batch] = False
            self.values[batch] = self._solve(objectives)


def box_sides(maximizer: Maximizer, sides: Array) -> Array:
    """The most of each of these sides, over a polytope that has points: inf if unbounded, nan if unproved.

    Side j is `-x_j`, and side d + j is `x_j`.
    """
    search = _SideSearch(maximizer, sides)
    if maximizer.outline.begins_with_highs:
        # In a model, most sides reach their bounds, and often many can at once.
        for least_size in _TOGETHER:
            search.push_together(least_size)
        search.solve_singly(_SIDES_PER_CHECK)
    else:
        search.solve_singly(len(sides))
    return search.values


def open_axis(maximizer: Maximizer) -> int | None:
    """A coordinate in which P is proved unbounded, or None.

    Any way out gains along a random direction or its opposite.
    """
    units = maximizer.outline.units
    direction = np.random.default_rng(0).standard_normal(len(units)) / units
    for sign in (1, -1):
        best = maximizer.solve(sign * direction[None])
        if best.status[0] == UNBOUNDED:
            return int(np.abs(best.point[0] / units).argmax())
    return None
