"""The lower envelope: of the mixes that give a point back, the one whose points' heights have the least mean.

It starts from any mix that gives the point. A round is one scan for the points that lie furthest below each target's
plane, and then the lowest mix of those and the target's own. A target is done when its scan finds none.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.checker import USUAL, HullChecker
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.envelope_checker import ClaimedMixes, claimed_levels
from distmem.forms.hull.geometry.heights import Lifted
from distmem.forms.hull.geometry.membership import Mixes
from distmem.forms.hull.kernels import corral, lowest

MOST_ROUNDS = 1000  # only a guard: a target that makes no progress is dropped at once
_POOL_VALUES = 1 << 23  # coordinates that are fetched for one round
_MOST_BATCH = 512  # targets that share a scan. With more, the scores of enough points would not fit the cache
_STEPS_AT_ONCE = 1 << 28  # roughly, in one call that Ctrl-C cannot reach
_STORED_BITS = 2.0**-50  # of a value: how far the points of a flat hull may be off their flat


class LiftedCloud(Cloud, Protocol):
    """A cloud whose points have heights. A plane is a line of its slopes, and then its level."""

    origin: Array  # of the planes
    height_span: float  # a usual difference between heights

    def given_heights(self, numbers: Array) -> Array | None:
        """Return the user's heights for these points, or None if the default heights hold."""

    def below(self, planes: Array, k: int) -> Array:
        """Return the numbers of up to k points that lie furthest below each plane, with -1 for the rest."""

    def undercut(self, planes: Array) -> Array:
        """Say whether some point lies below each plane, by the checker's own look at all the points."""


class Lowest(NamedTuple):
    """For each target, the lowest mix so far, and its plane."""

    numbers: Array  # of the points in the mix, then -1. Some may have no weight
    weights: Array
    nudges: Array
    slopes: Array
    levels: Array  # a point that lies below the plane at this level would lower the mix

    def take(self, picks: Array) -> "Lowest":
        """Copy the targets that are picked."""
        return Lowest._make(field[picks] for field in self)

    def put(self, picks: Array, other: "Lowest") -> None:
        """Overwrite the targets that are picked."""
        for mine, theirs in zip(self, other, strict=True):
            mine[picks] = theirs


def _n_offered(cloud: Cloud) -> int:
    """Return how many points a scan offers to each target. More would save scans, but make each step dearer."""
    d = len(cloud.extent.low)
    return min(cloud.size, 8 * d + 16, d + 512)


def _fetch(cloud: LiftedCloud, numbers: Array) -> tuple[Array, Array, Array | None, Array]:
    """Return these points, the number of each, any given heights, and the place of each asked number among them."""
    points, places = cloud.fetch(numbers)
    held = np.full(len(points) + 1, -1)  # the last is for the place -1
    held[places] = numbers
    return points, held, cloud.given_heights(held[:-1]), places


def _lowered(cloud: LiftedCloud, state: Lowest, offered: Array, first_slopes: Array) -> tuple[Lowest, Array]:
    """Return each target's lowest mix of its own points and those on offer, and whether any of those entered."""
    extent = cloud.extent
    count, width = state.weights.shape
    points, held, given, places = _fetch(cloud, np.hstack([state.numbers, offered]))
    lifted = Lifted.of(points, cloud.origin, given)
    pools = lowest.Pools(places, state.weights, state.nudges, first_slopes.copy(), np.empty(count, bool))

    # Far from 0, the rounding of the stored values takes a flat hull's points off their flat.
    blurred = np.where(extent.ranges > 0, extent.ranges + _STORED_BITS / lowest.OFF_FLAT * extent.sizes, 0)
    memory = corral.make_scratch(places.shape[1], width, blurred * extent.scale)
    scratch = lowest.make_scratch(memory)
    step = _STEPS_AT_ONCE // (width**2 * places.shape[1]) + 1
    for start in range(0, count, step):
        check_stop()
        some = lowest.Pools._make(field[start : start + step] for field in pools)
        lowest.lower(lifted.offsets, lifted.heights, extent.scale, some, memory, scratch)

    members = places[:, :width]
    heights = lifted.heights[members]
    offsets = lifted.offsets[members]
    above_slopes = heights - np.einsum("ijk,ik->ij", offsets, pools.slopes)
    terms = np.abs(heights) + np.einsum("ijk,ik->ij", np.abs(offsets), np.abs(pools.slopes))
    levels = np.einsum("ij,ij->i", pools.weights, above_slopes - 2 * lowest.BELOW * terms)
    return Lowest(held[members], pools.weights, pools.nudges, pools.slopes, levels), pools.moved


def _descend(cloud: LiftedCloud, x: Array, numbers: Array, weights: Array) -> Lowest:
    """Lower each of these mixes as far as it goes."""
    # The default heights' own slope at x makes the first scan one for the nearest points.
    has_default_heights = cloud.given_heights(numbers[:0, 0]) is None
    first_slopes = 2 * (x - cloud.origin) if has_default_heights else np.zeros(x.shape)
    state = Lowest(numbers, weights, np.ones(weights.shape), first_slopes.copy(), np.full(len(x), np.inf))

    going = np.arange(len(x))
    for turn in range(MOST_ROUNDS):
        offered = cloud.below(np.column_stack([state.slopes[going], state.levels[going]]), _n_offered(cloud))
        has_offer = (offered >= 0).any(axis=1)
        going = going[has_offer]
        if not len(going):
            break
        lowered, moved = _lowered(cloud, state.take(going), offered[has_offer], first_slopes[going])
        state.put(going, lowered)
        going = going[moved | (turn == 0)]
        if not len(going):
            break
    return state


def _checked_values(cloud: LiftedCloud, checker: HullChecker, x: Array, mixes: Lowest) -> Array:
    """Return each mix's height, or nan unless it gives its x back, and its plane has no point below."""
    points, _, given, places = _fetch(cloud, mixes.numbers)
    gives_back = checker.inside(x, checker.mixes(points, places, mixes.weights), is_last=True)

    claims = ClaimedMixes(points[places], None if given is None else given[places], mixes.weights, mixes.slopes)
    levels = claimed_levels(claims, cloud.origin, cloud.height_span)
    is_lowest = ~cloud.undercut(np.column_stack([mixes.slopes, levels]))

    users_heights = np.einsum("ij,ij->i", points, points) if given is None else given
    values = np.einsum("ij,ij->i", mixes.weights, users_heights[places]) + 0.0
    return np.where(gives_back & is_lowest, values, np.nan)


def lowest_mixes(cloud: LiftedCloud, x: Array, start: Mixes, atol: float, rtol: float) -> tuple[Array, Array, Array]:
    """Return the envelope's value at points that are inside, and the numbers and weights of the lowest mixes.

    `start` has a mix that gives each point. A value that is not proved is nan.
    """
    checker = HullChecker(cloud.extent, USUAL, atol, rtol)
    values = np.empty(len(x))
    numbers = np.empty_like(start.rows)
    weights = np.empty_like(start.weights)
    pool_values = x.shape[1] * (_n_offered(cloud) + numbers.shape[1])
    batch_size = int(np.clip(_POOL_VALUES // pool_values, 1, _MOST_BATCH))
    for batch in np.array_split(np.arange(len(x)), math.ceil(len(x) / batch_size)):
        mixes = _descend(cloud, x[batch], start.rows[batch], start.weights[batch])
        mixes = mixes._replace(weights=mixes.weights / mixes.weights.sum(axis=1, keepdims=True))
        values[batch] = _checked_values(cloud, checker, x[batch], mixes)
        weights[batch] = np.where(np.isnan(values[batch, None]), 0, mixes.weights)
        numbers[batch] = np.where(weights[batch] > 0, mixes.numbers, -1)
    return values, numbers, weights
