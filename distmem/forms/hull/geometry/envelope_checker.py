"""What proves that a mix is the lowest that gives its point. This imports nothing of the solver.

A mix gives the point y, at the height v. Take any plane through (y, v). If no point of the hull lies below that plane,
then no mix of them does, and so none gives y at less than v. The plane may first be lowered by 5e-10 of the terms of v,
and by the rounding of its own at the mix and at each point.
"""

from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array

_ACCURACY = 5e-10  # of a value's terms, where the contract allows 1e-9
_ROUNDING = 2.0**-44  # of a plane's terms: some hundred roundings
_MOST_ROUNDING = 1e-6  # of the heights' span. A plane so steep that its rounding is more proves too little
_POINTS_AT_ONCE = 512  # so that their products stay in the CPU's cache


class ClaimedMixes(NamedTuple):
    """Mixes that are said to be the lowest, each with the slopes of its plane."""

    points: Array  # (count, width, d)
    heights: Array | None  # (count, width); or None, for the squared distances from the origin
    weights: Array
    slopes: Array


def _squares(vectors: Array) -> Array:
    return np.asarray((vectors**2).sum(axis=-1))


def claimed_levels(mixes: ClaimedMixes, origin: Array, span: float) -> Array:
    """Return the level that each plane must keep above, for its mix to be the lowest; nan if it could prove nothing.

    `span` is a usual difference between heights.
    """

    def mean(values: Array) -> Array:
        return np.asarray(np.einsum("ij,ij...->i...", mixes.weights, values))

    offsets = mixes.points - origin
    heights = _squares(offsets) if mixes.heights is None else mixes.heights
    level = mean(heights) - np.einsum("ij,ij->i", mixes.slopes, mean(offsets))
    rounding = _ROUNDING * (mean(np.abs(heights)) + np.einsum("ij,ij->i", np.abs(mixes.slopes), mean(np.abs(offsets))))
    if mixes.heights is not None:
        terms = mean(np.abs(heights))
        is_sound = rounding <= _MOST_ROUNDING * span + _ACCURACY * terms
        return np.where(is_sound, level - _ACCURACY * terms - rounding, np.nan)

    # A mix of y has the height |y|^2 plus its spread about y. So the spread is what tells a near mix from a far one,
    # and a mix that has none needs no plane.
    spread = mean(_squares(offsets - mean(offsets)[:, None]))
    scale = np.maximum(spread, span)
    allowed = _ACCURACY * np.minimum(scale, mean(_squares(mixes.points)))
    levels = np.where(rounding <= _MOST_ROUNDING * scale, level - allowed - rounding, np.nan)
    return np.where(spread <= allowed, -np.inf, levels)


def any_below(points: Array, heights: Array | None, origin: Array, planes: Array) -> Array:
    """Say whether any of these points lies below each plane. `planes` has each one's slopes, and then its level.

    With no `heights`, each is the point's squared distance from the origin.
    """
    slopes = planes[:, :-1]
    levels = planes[:, -1]
    found = np.isnan(levels)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        check_stop()
        offsets = points[start : start + _POINTS_AT_ONCE] - origin
        own = _squares(offsets) if heights is None else heights[start : start + _POINTS_AT_ONCE]
        above = own[:, None] - offsets @ slopes.T
        doubted = ~(above.min(axis=0) >= levels)
        rounding = _ROUNDING * (np.abs(own)[:, None] + np.abs(offsets) @ np.abs(slopes[doubted]).T)
        found[doubted] |= ~((above[:, doubted] + rounding).min(axis=0) >= levels[doubted])
    return found
