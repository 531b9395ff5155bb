"""What weights and planes prove of a hull. This imports nothing of the solver, and takes no units from it.

**Weights** that are not negative and sum to 1 give a point y of the hull. They show that x is inside if, once each
column is forgiven its rounding, what is left of `x - y` is within the tolerance. That is an ellipsoid about x, which
reaches `atol + rtol |x_j|` along column j.

**A plane** with normal u shows that x is outside if `u.(x - a)` exceeds the most of `u.(p - a)` over all points p. It
must do so by the tolerance, and by a little more than weights are forgiven. So a mix is never outside.

**Both together** show that y is nearest, if no point is beyond the plane through y, and `x - y` lies along u.

Rounding is measured by a mix's own *terms*, which are the mean sizes of its points. So one outlier does not blur the
rest of the hull. Only a solver that can get no further, and has found no plane, is forgiven a share of the whole range.

The solver says how far the points reach along a normal. That counts only once a `PlaneTest` has passed it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._stopping import check_stop
from distmem._types import TINY, Array
from distmem.forms.hull.geometry.extent import Extent, inverse
from distmem.geometry.matrices import lengths, safe_lengths

_ACCURACY = 5e-10  # of a distance or a maximum, where the contract allows 1e-9
_ON_PLANE = 2.0**-42  # of a mix's terms
_CLOSE = 2.0**-40  # of a mix's terms: what weights are forgiven at once
_SOLVED = 2.0**-47  # of the ranges: the rounding of a solver that works in those
_LAST_BITS = 2.0**-51  # of a value: a few roundings
_FLOAT64_ERROR = 2.0**-53  # of one operation
_FLOAT32_ERROR = 2.0**-22  # of one operation, four times over
_POINTS_AT_ONCE = 512  # so that their products stay in the CPU's cache


class Shares(NamedTuple):
    """How strict a checker is."""

    forgiven: float  # of the ranges, to a solver's last weights
    needed: float  # of a mix's terms, by a plane


USUAL = Shares(2.0**-32, 2 * _CLOSE)  # the contract allows 1e-9
TIGHT = Shares(_CLOSE, _SOLVED)  # where errors add up: a point that this forgives has no plane by the usual rule


class Mix(NamedTuple):
    """The points of the hull that some weights give."""

    points: Array  # nan where they are no weights of a mix
    terms: Array  # in each column, the mean distance of their points from the extent's origin


def dots(left: Array, right: Array) -> Array:
    """Return the dot product of each vector with its counterpart."""
    return np.einsum("ij,ij->i", left, right)


class PlaneClaims(NamedTuple):
    """Claims that no point p has `u.(p - origin)` above a level."""

    normals: Array
    levels: Array


class PlaneTest:
    """The checker's own look at some points.

    With every range as 1, a point is y about the centre, and a normal is z of length 1. A point is cleared if `|y|`, or
    `z.y` in float32, is short of the plane by more than float32's error. The others are tested in float64.
    """

    def __init__(self, points: Array, extent: Extent) -> None:
        self._points = points
        self._extent = extent
        y = np.empty(points.shape, np.float32)
        for start in range(0, len(y), _POINTS_AT_ONCE):
            block = slice(start, start + _POINTS_AT_ONCE)
            y[block] = (points[block] - extent.center) * inverse(extent.ranges)

        # The furthest from the centre come first, so that a test can stop early.
        distances = lengths(y)
        self._order = np.argsort(-distances).astype(np.int32)
        self._y = y[self._order]
        self._distances = distances[self._order]

    def refuted(self, planes: PlaneClaims, without: Array | None = None) -> Array:
        """Say whether some point lies beyond each plane. `without` is for each the place of a point to pass over."""
        normals, levels = planes
        extent = self._extent
        d = self._points.shape[1]
        origin = extent.origin

        # A plane's bar is the least `z.y` of a point that may lie beyond it.
        sizes = np.maximum(safe_lengths(normals * extent.ranges), TINY)
        with np.errstate(over="ignore"):
            bars = (levels - normals @ (extent.center - origin)) / sizes - (d + 4) * np.sqrt(d) * _FLOAT32_ERROR
        order = np.argsort(bars)
        bars = bars[order]
        z = (normals * extent.ranges / sizes[:, None])[order].astype(np.float32)

        is_refuted = np.isnan(levels)
        for start in range(0, len(self._y), _POINTS_AT_ONCE):
            check_stop()
            count = np.searchsorted(bars, self._distances[start], side="right")
            if not count:
                break
            scores = self._y[start : start + _POINTS_AT_ONCE] @ z[:count].T
            close = np.flatnonzero(scores.max(axis=0) >= bars[:count])
            if len(close):
                places = self._order[start + np.flatnonzero((scores[:, close] >= bars[close]).any(axis=1))]
                ids = order[close]
                beyond = (self._points[places] - origin) @ normals[ids].T > levels[ids]
                if without is not None:
                    beyond &= places[:, None] != without[ids]
                is_refuted[ids] |= beyond.any(axis=0)
        return is_refuted


class HullChecker:
    """Judges what a solver's weights and planes prove of a hull. `atol` and `rtol` are those of `contains`."""

    def __init__(self, extent: Extent, shares: Shares = USUAL, atol: float = 0.0, rtol: float = 0.0) -> None:
        self._extent = extent
        self._ranges = extent.ranges
        self._shares = shares
        self._atol = atol
        self._rtol = rtol
        self._rounding = np.where(self._ranges > 0, _LAST_BITS * extent.sizes, 0)  # of a mix, in each column
        self.forgiven = shares.forgiven * self._ranges + self._rounding  # to a solver's last weights

    def tolerances(self, x: Array) -> Array:
        """Return the tolerance of each point along each column."""
        return self._atol + self._rtol * np.abs(x)

    def _in_tolerances(self, x: Array, misses: Array) -> Array:
        """Return the length of each point's positive misses, where its tolerance has the length 1."""
        with np.errstate(all="ignore"):
            return lengths(np.where(misses <= 0, 0, misses / self.tolerances(x)))

    def mixes(self, points: Array, places: Array, weights: Array) -> Mix:
        """Return the points that these weights on `points[places]` give, or nan for weights of no mix."""
        used = weights != 0
        origin = self._extent.origin
        valid = ((weights >= 0) & (~used | (places >= 0))).all(axis=1)
        valid &= np.abs(weights.sum(axis=1) - 1) <= _LAST_BITS * (weights.shape[1] + 2)

        starts = np.append(0, used.sum(axis=1).cumsum())
        values = weights[used]
        matrix = sparse.csr_array((values, np.arange(len(values)), starts), (len(weights), len(values)))
        taken = points.take(places[used], axis=0)
        taken -= origin
        mixed = np.where(valid[:, None], matrix @ taken + origin, np.nan)
        return Mix(mixed, matrix @ np.abs(taken, out=taken))

    def inside(self, x: Array, mix: Mix, is_last: Array | bool = False, besides: Array | float = 0) -> Array:
        """Say whether each mix shows its x to be inside.

        `is_last` marks a solver's last word, which is forgiven more. `besides` is forgiven in each column too.
        """
        close = _CLOSE * mix.terms + _SOLVED * self._ranges + self._rounding
        forgiven = np.maximum(close, np.where(np.reshape(is_last, (-1, 1)), self.forgiven, 0))
        return self._in_tolerances(x, np.abs(x - mix.points) - (forgiven + besides)) <= 1

    def gives_closely(self, x: Array, mix: Mix) -> Array:
        """Say whether each mix is its x to the accuracy of their own terms, whatever the ranges."""
        terms = mix.terms + np.abs(x - self._extent.origin)
        return np.asarray((np.abs(x - mix.points) <= _ACCURACY * terms + 4 * _LAST_BITS * np.abs(x)).all(axis=1))

    def _needed(self, terms: Array) -> Array:
        """Return by how much a plane must clear the tolerance, in each column."""
        return self._shares.needed * terms + 2 * _SOLVED * self._ranges

    def beyond_box(self, x: Array) -> Array:
        """Say whether the columns' own bounds show that x is outside."""
        low, high, _ = self._extent
        terms = np.abs(np.clip(x, low, high) - self._extent.origin)
        return self._in_tolerances(x, np.maximum(low - x, x - high) - self._needed(terms)) > 1

    def _doubt(self, normals: Array, terms: Array) -> Array:
        """Return the most that rounding can do to each normal's product with a vector of these terms."""
        return (normals.shape[1] + 4) * _FLOAT64_ERROR * dots(np.abs(normals), np.broadcast_to(terms, normals.shape))

    def planes(self, normals: Array, anchors: Array, most: Array) -> PlaneClaims:
        """Return the claims that no point has `u.(p - anchor)` above `most`, but by rounding."""
        offsets = anchors - self._extent.origin
        doubt = self._doubt(normals, np.abs(offsets) + 2 * self._ranges)
        return PlaneClaims(normals, dots(normals, offsets) + most + doubt)

    def most_for_outside(self, x: Array, normals: Array, anchors: Mix) -> Array:
        """Return a limit for each x, which is outside if every point has `u.(p - anchor)` below that limit."""
        ways = x - anchors.points
        terms = np.abs(ways) + np.abs(anchors.points - self._extent.origin) + 2 * self._ranges
        needed = dots(np.abs(normals), self._needed(anchors.terms)) + 2 * self._doubt(normals, terms)
        return np.asarray(dots(normals, ways) - needed - safe_lengths(normals * self.tolerances(x)))

    def nearest(self, x: Array, normals: Array, mix: Mix, most: Array, is_last: Array) -> Array:
        """Say whether each mix y is the point of the hull that is nearest to its x.

        `most` is the greatest `u.(p - y)`. A solver's last word may be off by the rounding of the widest column.
        """
        terms = np.where(is_last[:, None], self._ranges, mix.terms)
        allowed = _ON_PLANE * terms + _SOLVED * self._ranges + self._rounding
        distances = safe_lengths(x - mix.points)
        units = normals / safe_lengths(normals)[:, None]

        # Rounding moves y along the normal too, and that shows in every column.
        along = np.abs(units) * safe_lengths(allowed)[:, None]
        aside = np.abs(x - mix.points - distances[:, None] * units) - allowed - along

        # A point that is beyond the plane by e can move the nearest point by the root of e times the distance.
        moved = np.sqrt(most / safe_lengths(normals)) * np.sqrt(distances)
        widest = np.where(is_last, _ON_PLANE / 16 * safe_lengths(self._ranges[None]), 0)
        none_beyond = (most <= dots(np.abs(normals), allowed)) | (moved <= _ACCURACY * distances + widest)
        return none_beyond & (safe_lengths(np.maximum(aside, 0)) <= _ACCURACY * distances)

    def planes_of_maxima(self, directions: Array, points: Array) -> PlaneClaims:
        """Return the claims that each of the hull's own `points` reaches as far in its direction as any does."""
        return self.planes(directions, points, _ACCURACY * dots(np.abs(directions), np.abs(points)))
