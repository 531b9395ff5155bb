"""What weights and planes prove of a hull. This imports nothing of the solver, and takes no units from it.

**Weights** that are not negative and sum to 1 give a point y of the hull. They show that x is inside if, once each
column is forgiven a tiny share of its range, what is left of `x - y` is within the tolerance.

**A plane** with normal u shows that x is outside if `u.(x - a)` exceeds the most of `u.(p - a)` over all points p. It
must do so by the tolerance, by the rounding of both, and by a far smaller share of the ranges than weights are
forgiven. So every x has one proof or the other, and a mix of the points is never outside.

**Both together** show that y is nearest, if no point is beyond the plane through y, and `x - y` lies along u.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.hull.extent import Extent
from distmem.geometry.protocol import safe_lengths

_ACCURACY = 5e-10  # of a distance, where the contract allows 1e-9
_ON_PLANE = 2.0**-42  # of the ranges
_LAST_BITS = 2.0**-51


class Shares(NamedTuple):
    """Of each column's range."""

    forgiven: float  # to weights
    needed: float  # by a plane


USUAL = Shares(2.0**-32, 2.0**-39)  # the contract allows 1e-9
TIGHT = Shares(2.0**-40, 2.0**-47)  # where errors add up: a point that this forgives has no plane by the usual rule


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


class Checker:
    def __init__(self, extent: Extent, shares: Shares = USUAL) -> None:
        self._extent, self._ranges, self._shares = extent, extent.ranges, shares
        self._rounding = _LAST_BITS * extent.sizes * (self._ranges > 0)  # of a mix
        self.forgiven = shares.forgiven * self._ranges + self._rounding

    def mixes(self, points: Array, places: Array, weights: Array) -> Array:
        """The points that weights give, or nan where they are no weights of a mix."""
        used, center = weights != 0, self._extent.center
        valid = ((weights >= 0) & (~used | (places >= 0))).all(axis=1)
        valid &= np.abs(weights.sum(axis=1) - 1) <= _LAST_BITS * (weights.shape[1] + 2)
        starts, values = np.append(0, used.sum(axis=1).cumsum()), weights[used]
        matrix = sparse.csr_array((values, np.arange(len(values)), starts), (len(weights), len(values)))
        taken = points.take(places[used], axis=0)
        taken -= center
        return np.where(valid[:, None], matrix @ taken + center, np.nan)

    def inside(self, x: Array, mixes: Array, tolerances: Array | float, besides: Array | float = 0) -> Array:
        """`besides` is forgiven in each column too."""
        return safe_lengths(np.maximum(np.abs(x - mixes) - (self.forgiven + besides), 0)) <= tolerances

    def beyond_box(self, x: Array, tolerances: Array) -> Array:
        excess = np.maximum(self._extent.low - x, x - self._extent.high) - self._shares.needed * self._ranges
        return safe_lengths(np.maximum(excess, 0)) > tolerances

    def doubt(self, x: Array, normals: Array, anchors: Array) -> Array:
        """The rounding of `u.(x - a)`, and of the most of `u.(p - a)`."""
        terms = np.abs(x - anchors) + np.abs(anchors - self._extent.center) + self._ranges
        return (x.shape[1] + 4) * 2.0**-53 * _dots(np.abs(normals), terms)

    def outside(self, x: Array, normals: Array, anchors: Array, most: Array, tolerances: Array) -> Array:
        """`most` is that of `u.(p - a)`."""
        needed = np.abs(normals) @ (self._shares.needed * self._ranges) + self.doubt(x, normals, anchors)
        return _dots(normals, x - anchors) - most > needed + tolerances * safe_lengths(normals)

    def nearest(self, x: Array, normals: Array, mixes: Array, most: Array, is_last: Array | bool = False) -> Array:
        """`most` is that of `u.(p - y)`. A solver's last word may be off by the rounding of the widest column."""
        allowed, distances = _ON_PLANE * self._ranges + self._rounding, safe_lengths(x - mixes)
        units = normals / safe_lengths(normals)[:, None]
        # Rounding moves y along the normal too, and that shows in every column.
        aside = np.abs(x - mixes - distances[:, None] * units) - allowed - np.abs(units) * safe_lengths(allowed[None])
        # A point that is beyond the plane by e can move the nearest point by the root of e times the distance.
        moved = np.sqrt(most / safe_lengths(normals)) * np.sqrt(distances)
        is_near = moved <= _ACCURACY * distances + is_last * _ON_PLANE / 16 * safe_lengths(self._ranges[None])
        return ((most <= np.abs(normals) @ allowed) | is_near) & (
            safe_lengths(np.maximum(aside, 0)) <= _ACCURACY * distances
        )
