"""The bounding box, from 2d LPs."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import stated_box
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.lp.sparse_lp import RUN
from distmem.geometry.optima import OPTIMAL, UNBOUNDED

_TOGETHER = 256, 32, 4  # sides in one LP, by turns. More go together while most of them are reached
_CLEAR_GAIN = 1e-6  # of a ray's greatest entry
_WORTH = 2  # sides that such an LP must settle, on average, for more to be tried


def box_sides(maximizer: Maximizer, sides: Array) -> Array:
    """The most of each of these sides, over a polytope that has points: inf if unbounded, nan if unproved.

    Side j is `-x_j`, and side d + j is `x_j`.
    """
    d = len(maximizer.outline.units)
    stated = (stated_box(maximizer.outline.rows) * [[-1], [1]]).ravel()[sides]
    values = np.full(len(sides), np.nan)
    left = np.ones(len(sides), bool)
    signs = np.where(sides < d, -1.0, 1.0)
    columns = sides % d

    def solve(objectives: Array) -> Array:
        """A point that reaches a stated bound settles that side too, unless the rounding of far coordinates let it.

        A ray settles every side that it gains along.
        """
        found = maximizer.solve(objectives)
        points = found.point[found.status == OPTIMAL]
        witnesses = (points[:, columns] * signs >= stated) & ~maximizer.outline.dwarfed(points)[:, columns]
        reached = left & witnesses.any(axis=0)
        values[reached] = stated[reached]
        left[reached] = False
        if (found.status == UNBOUNDED).any() and not maximizer.noise_may_decide:
            rays = found.point[found.status == UNBOUNDED] / maximizer.outline.units
            gains = (rays[:, columns] * signs > _CLEAR_GAIN * np.abs(rays).max(axis=1, keepdims=True)).any(axis=0)
            values[left & gains] = np.inf
            left[gains] = False
        return found.value

    # In a model, most sides reach their bounds, and often many can at once.
    for least in _TOGETHER if maximizer.outline.begins_with_highs else ():
        untried = np.isfinite(stated)
        tries = 0
        before = left.sum()
        size = least
        while len(some := np.flatnonzero(left & untried)[:size]) > 1 and before - left.sum() >= _WORTH * (tries - 3):
            some = some[np.unique(columns[some], return_index=True)[1]]
            solve(np.bincount(columns[some], signs[some], d)[None] / maximizer.outline.units)
            untried[some] = False
            tries = tries + 1
            size = 4 * size if np.count_nonzero(left[some]) <= len(some) // 2 else least
    step = RUN if maximizer.outline.begins_with_highs else len(sides)
    while len(some := np.flatnonzero(left)[:step]):
        objectives = np.zeros((len(some), d))
        objectives[np.arange(len(some)), columns[some]] = signs[some]
        left[some] = False
        values[some] = solve(objectives)
    return values


def open_axis(maximizer: Maximizer) -> int | None:
    """A coordinate in which P is proved unbounded. Any way out gains along a random direction or its opposite."""
    units = maximizer.outline.units
    direction = np.random.default_rng(0).standard_normal(len(units)) / units
    for sign in (1, -1):
        if (found := maximizer.solve(sign * direction[None])).status[0] == UNBOUNDED:
            return int(np.abs(found.point[0] / units).argmax())
    return None
