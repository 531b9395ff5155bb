"""The simplex method for the envelope: of the mixes of a pool that give one point, that with the least height.

The corral is the basis, and may hold points of weight 0. A plane goes through its points at their heights. A point
that lies below that plane enters. If it is off the corral's flat, the flat grows, and no weight changes. Otherwise it
takes weight from the others, until one has none left and leaves.

A target on a face has weights that are 0, and steps that gain nothing. So each point has a *nudge* too: its weight for
a target that is moved by an infinitely small step. Nudges break the ties, and then no basis can come twice.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.kernels.corral import (
    FREE,
    MEMBER,
    USELESS,
    CorralScratch,
    add_point,
    fill_pool,
    remove_member,
    weights_in_flat,
)
from distmem.jit.compiling import inner, kernel
from distmem.jit.heap import replace_worst
from distmem.jit.llvm.primitives import address, greater
from distmem.jit.llvm.vectors import absolute_dot, add_multiple, dot

OFF_FLAT = 2.0**-38  # of the ranges: a point that is nearer to the corral's flat is on it. Weights are forgiven 2^-32
BELOW = 2.0**-47  # of a height's terms: a point that is less far below the plane is on it. The checker allows 2^-44
_LEAST_PIVOT = 1e-10  # of the greatest: a smaller one may be rounding in place of 0
_TIE = 2.0**-46  # a weight may go below 0 by this much, and is then set to 0, so that rounding does not decide a tie
_SOUND_PIVOT = 1e-4  # of the greatest in a tie: a smaller one would leave a corral that is nearly flat
_STEPS_PER_POINT = 16  # of the pool, at most, since rounding can make the method cycle


class Pools(NamedTuple):
    """For each target: its corral, padded with -1, and then the points on offer. `lower` changes the corrals."""

    places: Array  # among the points
    weights: Array  # of the corral's points, then 0
    nudges: Array
    slopes: Array  # of the plane, in the user's units. In directions off the corral's flat, it keeps those given
    moved: Array  # whether any point entered


class LoweringScratch(NamedTuple):
    """The working memory of `lower`, beside the corral's."""

    heights: Array  # of the pool's points, above the given slopes' plane through the origin
    terms: Array  # the size of what each of those is the sum of
    slope: Array  # what is added to the given slopes, in scaled coordinates
    products: Array  # of a vector with the rows of Q
    rates: Array  # at which the corral's weights fall as a point enters
    nudges: Array


def make_scratch(corral: CorralScratch) -> LoweringScratch:
    """Return the scratch that goes with a corral's."""
    return LoweringScratch(
        heights=np.zeros(len(corral.pool)),
        terms=np.zeros(len(corral.pool)),
        slope=np.zeros(corral.pool.shape[1]),
        products=np.zeros(len(corral.steps)),
        rates=np.zeros(len(corral.weights)),
        nudges=np.zeros(len(corral.weights)),
    )


@kernel
def keep_least(scores: Array, bars: Array, numbers: Array, values: Array, ranked: Array) -> None:
    """Merge some points into each query's heap, if their scores are below its bar. `scores` is (queries, points)."""
    for q in range(len(scores)):
        bar = min(bars[q], values[q, 0])
        for i in range(scores.shape[1]):
            if scores[q, i] < bar:
                replace_worst(values, ranked, q, scores[q, i], numbers[i])
                bar = min(bar, values[q, 0])


@inner
def _fit_plane(corral: CorralScratch, scratch: LoweringScratch, size: int) -> None:
    """Find the least slope that takes the plane through all the corral's points."""
    length = corral.Q.shape[1]
    base = scratch.heights[corral.members[0]]
    for j in range(length):
        scratch.slope[j] = 0.0
    for i in range(size):
        rise = scratch.heights[corral.members[i + 1]] - base
        for k in range(i):
            rise -= corral.R[k, i] * scratch.products[k]
        scratch.products[i] = rise / corral.R[i, i]
        add_multiple(address(scratch.slope), scratch.products[i], address(corral.Q) + 8 * length * i, length)


@inner
def _above(corral: CorralScratch, scratch: LoweringScratch, point: int) -> float:
    """Return the height of a point of the pool above the plane of this slope through the pool's first point."""
    length = corral.pool.shape[1]
    return scratch.heights[point] - dot(address(corral.pool) + 8 * length * point, address(scratch.slope), length)


@inner
def _terms(corral: CorralScratch, scratch: LoweringScratch, point: int) -> float:
    """Return the size of what `_above` adds up for this point, in proportion to which it is rounded."""
    length = corral.pool.shape[1]
    coordinates = address(corral.pool) + 8 * length * point
    return scratch.terms[point] + absolute_dot(coordinates, address(scratch.slope), length)


@inner
def _deepest(corral: CorralScratch, scratch: LoweringScratch, n_pool: int, size: int) -> int:
    """Return the point of the pool that is furthest below the corral's plane, by more than rounding; or -1."""
    level = 0.0
    for k in range(size + 1):
        member = corral.members[k]
        level += corral.weights[k] * (_above(corral, scratch, member) - BELOW * _terms(corral, scratch, member))
    least = level
    deepest = -1
    for point in range(n_pool):
        if corral.state[point] == FREE:
            height = _above(corral, scratch, point)
            if height < least and height + BELOW * _terms(corral, scratch, point) < level:
                least = height
                deepest = point
    return deepest


@inner
def _leaving(corral: CorralScratch, scratch: LoweringScratch, size: int) -> int:
    """Return the member whose weight gets to 0 first, by Harris's test in two passes; or -1 if none falls."""
    rates = scratch.rates
    top = 0.0
    for k in range(size + 1):
        top = greater(top, abs(rates[k]))
    longest = np.inf
    for k in range(size + 1):
        if rates[k] > _LEAST_PIVOT * top:
            longest = min(longest, (corral.weights[k] + _TIE) / rates[k])

    best_rate = 0.0
    for k in range(size + 1):
        if rates[k] > _LEAST_PIVOT * top and corral.weights[k] <= longest * rates[k]:
            best_rate = greater(best_rate, rates[k])
    leaving = -1
    least = np.inf
    for k in range(size + 1):
        is_tied = rates[k] > _SOUND_PIVOT * best_rate > 0 and corral.weights[k] <= longest * rates[k]
        if is_tied and scratch.nudges[k] / rates[k] < least:
            least = scratch.nudges[k] / rates[k]
            leaving = k
    return leaving


@inner
def _fresh_nudge(seed: int) -> float:
    """Return a number between 1 and 2. Multiples of the golden ratio spread evenly, so these seldom tie."""
    return 1 + (0.6180339887 * seed) % 1


@inner
def _exchange(corral: CorralScratch, scratch: LoweringScratch, size: int, point: int) -> int:
    """Put a point of the corral's flat in place of one of its members. Return the corral's new `size`."""
    for i in range(size):
        scratch.products[i] = corral.steps[i]
    scratch.rates[0] = weights_in_flat(corral, size, scratch.products)
    for i in range(size):
        scratch.rates[i + 1] = corral.steps[i]
    leaving = _leaving(corral, scratch, size)
    if leaving < 0:
        return size

    weight = corral.weights[leaving] / scratch.rates[leaving]
    nudge = scratch.nudges[leaving] / scratch.rates[leaving]
    for k in range(size + 1):
        corral.weights[k] = greater(corral.weights[k] - weight * scratch.rates[k], 0.0)
        scratch.nudges[k] -= nudge * scratch.rates[k]
        if corral.weights[k] > _TIE or not scratch.nudges[k] > 0:  # only a weight of 0 needs its nudge kept
            scratch.nudges[k] = _fresh_nudge(corral.members[k])
    for k in range(leaving, size):
        scratch.nudges[k] = scratch.nudges[k + 1]

    if size == 0:
        corral.state[corral.members[0]] = FREE
        corral.members[0] = point
        corral.state[point] = MEMBER
    else:
        remove_member(corral, size, leaving)
        if not add_point(corral, size - 1, point, 0.0):
            return size - 1  # the weights are now wrong, and the checker will say so
    corral.weights[size] = weight
    scratch.nudges[size] = nudge
    return size


@inner
def _load_heights(scratch: LoweringScratch, points: Array, heights: Array, pools: Pools, q: int, n_pool: int) -> None:
    """Fill in the pool's heights and their terms."""
    for k in range(n_pool):
        i = pools.places[q, k]
        height = heights[i]
        terms = abs(height)
        for j in range(points.shape[1]):
            height -= pools.slopes[q, j] * points[i, j]
            terms += abs(pools.slopes[q, j] * points[i, j])
        scratch.heights[k] = height
        scratch.terms[k] = terms


@inner
def _restore_basis(corral: CorralScratch, scratch: LoweringScratch, pools: Pools, q: int, n_old: int) -> int:
    """Build the corral of target q again, and return its `size`."""
    size = 0
    corral.members[0] = 0
    corral.state[0] = MEMBER
    for k in range(n_old):
        if k and add_point(corral, size, k, 0.0):
            size += 1
        if corral.members[size] == k:
            corral.weights[size] = pools.weights[q, k]
            scratch.nudges[size] = pools.nudges[q, k]
    return size


@kernel
def lower(
    points: Array,
    heights: Array,
    scale: Array,
    pools: Pools,
    corral: CorralScratch,
    scratch: LoweringScratch,
) -> None:
    """Replace each target's mix by the lowest that its pool allows, and add to its slopes to get that one's plane.

    The `points` are offsets from the origin. `scale` makes each column's range 1.
    """
    count, width = pools.weights.shape
    for q in range(count):
        # The slopes stand in for the residuals, which only the search for a nearest point reads.
        n_pool, n_old = fill_pool(corral, points, scale, pools.slopes, pools.places, q, width)
        _load_heights(scratch, points, heights, pools, q, n_pool)
        size = _restore_basis(corral, scratch, pools, q, n_old)

        pools.moved[q] = False
        for _ in range(_STEPS_PER_POINT * n_pool):
            _fit_plane(corral, scratch, size)
            point = _deepest(corral, scratch, n_pool, size)
            if point < 0:
                break
            # A corral that is full spans every point, however far off rounding leaves that.
            if add_point(corral, size, point, OFF_FLAT if size + 1 < width else np.inf):
                size += 1
                scratch.nudges[size] = _fresh_nudge(point)
            else:
                size = _exchange(corral, scratch, size, point)
            pools.moved[q] |= corral.state[point] != USELESS

        _fit_plane(corral, scratch, size)
        for j in range(points.shape[1]):
            pools.slopes[q, j] += scratch.slope[j] * scale[j]
        for k in range(size + 1):
            corral.members[k] = pools.places[q, corral.members[k]]
        for k in range(width):
            pools.places[q, k] = corral.members[k] if k <= size else -1
            pools.weights[q, k] = corral.weights[k] if k <= size else 0.0
            pools.nudges[q, k] = scratch.nudges[k]
