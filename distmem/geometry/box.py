"""The bounding box, from 2d LPs."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import stated_box
from distmem.geometry.maximize import Maximizer
from distmem.geometry.optima import OPTIMAL, UNBOUNDED
from distmem.geometry.sparse_lp import RUN


def box_sides(maximizer: Maximizer, sides: Array) -> Array:
    """The most of each of these sides, over a polytope that has points: inf if unbounded, nan if unproved.

    Side j is `-x_j`, and side d + j is `x_j`.
    """
    d, stated = len(maximizer.outline.units), (stated_box(maximizer.outline.rows) * [[-1], [1]]).ravel()[sides]
    values, left = np.full(len(sides), np.nan), np.ones(len(sides), bool)
    signs, columns = np.where(sides < d, -1.0, 1.0), sides % d
    step = RUN if maximizer.outline.begins_with_highs else len(sides)
    while len(some := np.flatnonzero(left)[:step]):
        objectives = np.zeros((len(some), d))
        objectives[np.arange(len(some)), columns[some]] = signs[some]
        found = maximizer.solve(objectives)
        values[some], left[some] = found.value, False
        # A point that reaches a stated bound settles that side too.
        reached = left & (found.point[found.status == OPTIMAL][:, columns] * signs >= stated).any(axis=0)
        values[reached], left[reached] = stated[reached], False
    return values


def open_axis(maximizer: Maximizer) -> int | None:
    """A coordinate in which P is proved unbounded. Any way out gains along a random direction or its opposite."""
    units = maximizer.outline.units
    direction = np.random.default_rng(0).standard_normal(len(units)) / units
    for sign in (1, -1):
        if (found := maximizer.solve(sign * direction[None])).status[0] == UNBOUNDED:
            return int(np.abs(found.point[0] / units).argmax())
    return None
