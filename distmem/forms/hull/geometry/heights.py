"""The heights of a hull's points, and the scan for the points that lie furthest below planes.

A plane has *slopes* u and a *level*. Its height over a point p is `level + u.(p - origin)`. The *origin* is a
point amid most of the others. The hull's centre would not do, since one far point pulls that away, and digits are lost.
"""

from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.kernels.lowest import keep_least

_SCORES_AT_ONCE = 1 << 17  # so that they stay in the CPU's cache
_LEAST_POINTS_AT_ONCE = 256  # a product with fewer would run far below the CPU's peak


class Lifted(NamedTuple):
    """Some points with their heights."""

    offsets: Array  # from the origin
    heights: Array

    @classmethod
    def of(cls, points: Array, origin: Array, heights: Array | None) -> "Lifted":
        """Lift points to the given heights, or else to `|p - origin|^2`.

        That differs from `|p|^2` by a plane, so it has the same lowest mixes, and far from 0 it keeps more digits.
        """
        offsets = points - origin
        return cls(offsets, np.einsum("ij,ij->i", offsets, offsets) if heights is None else heights)


def origin_of(sample: Array) -> tuple[Array, float]:
    """Return the origin for points like these, and a squared distance from it that is usual among the nearer ones."""
    origin = np.quantile(sample, 0.5, axis=0, method="lower")
    squares = ((sample - origin) ** 2).sum(axis=1)
    return origin, float(np.quantile(squares[squares > 0], 0.25, method="lower")) if squares.any() else 0.0


def rank_below(
    points: Array, numbers: Array, heights: Array | None, origin: Array, planes: Array, values: Array, ranked: Array
) -> None:
    """Merge the points that lie below each plane into its heap, of `values` and the `ranked` points' numbers.

    `planes` has each one's slopes, and then its level. A value is a point's height less `u.(p - origin)`.
    """
    factors = np.column_stack([-planes[:, :-1], np.ones(len(planes))])
    levels = np.ascontiguousarray(planes[:, -1])
    step = max(_LEAST_POINTS_AT_ONCE, _SCORES_AT_ONCE // len(planes))
    for start in range(0, len(points), step):
        check_stop()
        span = slice(start, start + step)
        lifted = Lifted.of(points[span], origin, None if heights is None else heights[span])
        keep_least(factors @ np.column_stack(lifted).T, levels, numbers[span], values, ranked)
