"""The bounding box, from 2d LPs."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import stated_box
from distmem.geometry.maximize import Maximizer
from distmem.geometry.optima import OPTIMAL, UNBOUNDED
from distmem.geometry.sparse_lp import RUN

_TOGETHER = 256, 32, 4  # sides in one LP, by turns
_WORTH = 2  # sides that such an LP must settle, on average, for more to be tried


def box_sides(maximizer: Maximizer, sides: Array) -> Array:
    """The most of each of these sides, over a polytope that has points: inf if unbounded, nan if unproved.

    Side j is `-x_j`, and side d + j is `x_j`.
    """
    d, stated = len(maximizer.outline.units), (stated_box(maximizer.outline.rows) * [[-1], [1]]).ravel()[sides]
    values, left = np.full(len(sides), np.nan), np.ones(len(sides), bool)
    signs, columns = np.where(sides < d, -1.0, 1.0), sides % d

    def solve(objectives: Array) -> Array:
        """A point that reaches a stated bound settles that side too, unless the rounding of far coordinates let it."""
        found = maximizer.solve(objectives)
        points = found.point[found.status == OPTIMAL]
        witnesses = (points[:, columns] * signs >= stated) & ~maximizer.outline.dwarfed(points)[:, columns]
        reached = left & witnesses.any(axis=0)
        values[reached], left[reached] = stated[reached], False
        return found.value

    # In a model, most sides reach their bounds, and often many can at once.
    for size in _TOGETHER if maximizer.outline.begins_with_highs else ():
        untried, tries, before = np.isfinite(stated), 0, left.sum()
        while len(some := np.flatnonzero(left & untried)[:size]) > 1 and before - left.sum() >= _WORTH * (tries - 3):
            some = some[np.unique(columns[some], return_index=True)[1]]
            solve(np.bincount(columns[some], signs[some], d)[None] / maximizer.outline.units)
            untried[some], tries = False, tries + 1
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
