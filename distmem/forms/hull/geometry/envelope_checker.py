"""What proves that a mix is the lowest that gives its point. This imports nothing of the solver.

A mix gives the point y, at the height v. Take any plane through (y, v). If no point of the hull lies below that plane,
then no mix of them does, and so none gives y at less than v. The plane may first be lowered by 5e-10 of the terms of v,
and by the rounding of its own.
"""

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.extent import Extent

_ACCURACY = 5e-10  # of a value's terms, where the contract allows 1e-9
_ROUNDING = 2.0**-44  # of a plane's terms: some hundred roundings
_MOST_ROUNDING = 1e-6  # of the heights' span. A plane so steep that its rounding is more proves too little
_POINTS_AT_ONCE = 512  # so that their products stay in the CPU's cache


def claimed_levels(extent: Extent, slopes: Array, points: Array, heights: Array, weights: Array, span: float) -> Array:
    """Return the level that each plane must keep above, for its mix to be the lowest; nan if it could prove nothing.

    `points` (count, width, d) and `heights` are those of each mix, and `span` is about the spread of all heights.
    """
    above_slopes = heights - np.einsum("ijk,ik->ij", points - extent.center, slopes)
    value_terms = np.einsum("ij,ij->i", weights, np.abs(heights))
    rounding = _ROUNDING * (np.abs(slopes) @ extent.ranges)
    levels = np.einsum("ij,ij->i", weights, above_slopes) - _ACCURACY * value_terms - rounding
    return np.where(rounding <= _MOST_ROUNDING * span, levels, np.nan)


def any_below(points: Array, heights: Array | None, center: Array, planes: Array) -> Array:
    """Say whether any of these points lies below each plane. `planes` has each one's slopes, and then its level.

    With no `heights`, each is the point's squared distance from the centre.
    """
    least = np.full(len(planes), np.inf)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        check_stop()
        offsets = points[start : start + _POINTS_AT_ONCE] - center
        own = (offsets**2).sum(axis=1) if heights is None else heights[start : start + _POINTS_AT_ONCE]
        least = np.minimum(least, (own[:, None] - offsets @ planes[:, :-1].T).min(axis=0))
    return ~(least >= planes[:, -1])
