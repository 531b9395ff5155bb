"""Moving a mix of a hull's points towards each of many targets, by Wolfe's method.

A round is one scan for all the targets, and then each target's best mix of the points that the scan found. The caller
says when a target is settled, by its plane or by its weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.checker import HullChecker, Mix
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.kernels import corral, wolfe

_MOST_ROUNDS = 1000  # only a guard: a target that makes no progress is dropped long before
_PATIENCE = 2  # rounds without progress
_DEPTH = 0.06  # of the way from a mix to the centre: points that lie less far out seldom come to matter
_POOL_VALUES = 1 << 24  # coordinates that are fetched for one round
# A larger batch of targets shares each scan among more, and takes more memory.
_LEAST_BATCH = 48
_MOST_BATCH = 4096
_STEPS_AT_ONCE = 1 << 28  # roughly, in one call that Ctrl-C cannot reach
_FARTHEST = 1e100  # ranges, beyond which a target is drawn nearer along its line


class Unsettled(NamedTuple):
    """The targets that are not settled, each with its best mix so far."""

    ids: Array  # the targets' places among all that were given
    targets: Array
    corrals: Array  # the numbers of the points in each mix, then -1; none at first
    weights: Array
    mixes: Array  # as the checker has them; the centre at first
    terms: Array  # of those mixes; the ranges at first
    normals: Array  # along which the next scan looks
    idle: Array  # rounds since the last progress

    @property
    def mix(self) -> Mix:
        """The mixes with their terms, as the checker takes them."""
        return Mix(self.mixes, self.terms)

    def take(self, mask: Array) -> "Unsettled":
        """Return the targets that the mask picks."""
        return self if mask.all() else Unsettled._make(field[mask] for field in self)


# Each returns a mask of the targets that are settled. The first is told how far beyond each mix the points reach.
ByPlane = Callable[[Unsettled, Array], Array]
ByWeights = Callable[[Unsettled], Array]


def shortened(vectors: Array) -> Array:
    """Return the vectors divided by powers of two, so that each has a greatest entry near 1."""
    return np.ldexp(vectors, -np.frexp(np.abs(vectors).max(axis=1, keepdims=True))[1])


def relative(scale: Array) -> Array:
    """Return the scale with a greatest entry of 1, unless it is all 0."""
    return scale / (scale.max() or 1)


def first_normals(cloud: Cloud, x: Array, scale: Array) -> Array:
    """Return the normals of planes that face each x from the centre, in the norm that `scale` gives."""
    return shortened(shortened(x - cloud.extent.center) * relative(scale) ** 2)


def _n_offered(cloud: Cloud) -> int:
    """Return how many points a scan offers to each target. More would save scans, but make each mix dearer."""
    d = len(cloud.extent.low)
    return min(cloud.size, 2 * d + 4, d // 2 + 160)


def _drawn_nearer(targets: Array, center: Array, scale: Array) -> Array:
    """Return the targets, with any whose squared distance could overflow moved along its line to the centre."""
    farthest = _FARTHEST / (scale.max() or 1)
    far = np.flatnonzero(np.abs(targets - center).max(axis=1) > farthest)
    if len(far):
        targets = targets.copy()
        targets[far] = center + shortened(targets[far] - center) * farthest
    return targets


def _at_center(cloud: Cloud, ids: Array, targets: Array, scale: Array, width: int) -> Unsettled:
    """Return the state before the first round, with room for `width` points in each corral."""
    count = len(ids)
    return Unsettled(
        ids=ids,
        targets=targets,
        corrals=np.full((count, width), -1),
        weights=np.zeros((count, width)),
        mixes=np.tile(cloud.extent.center, (count, 1)),
        terms=np.tile(cloud.extent.ranges, (count, 1)),
        normals=first_normals(cloud, targets, scale),
        idle=np.zeros(count, int),
    )


def _scan(cloud: Cloud, state: Unsettled, depth: float, without: Array | None) -> tuple[Array, Array]:
    """Return the points that reach furthest along each normal, and how far the first is beyond the mix."""
    passed_over = None if without is None else without[state.ids]
    return cloud.furthest(state.normals, state.mixes, _n_offered(cloud), depth, passed_over)


def _improved(cloud: Cloud, checker: HullChecker, state: Unsettled, offered: Array, scale: Array) -> Unsettled:
    """Return the state with each target's best mix of its corral and the points on offer."""
    count, width = state.corrals.shape
    pools = np.hstack([state.corrals, offered])
    points, places = cloud.fetch(pools)
    numbers = np.full(len(points) + 1, -1)  # of the point at each place. The last is for the place -1
    numbers[places] = pools

    targets = _drawn_nearer(state.targets, cloud.extent.center, scale)
    weights = state.weights.copy()
    normals = np.empty(targets.shape)
    moved = np.empty(count, bool)
    scratch = corral.make_scratch(places.shape[1], width, cloud.extent.ranges * scale)
    step = _STEPS_AT_ONCE // (width**2 * len(scale)) + 1
    for start in range(0, count, step):
        check_stop()
        part = slice(start, start + step)
        wolfe.improve(points, scale, targets[part], places[part], weights[part], normals[part], moved[part], scratch)

    places = places[:, :width]
    mix = checker.mixes(points, places, weights)
    return state._replace(
        corrals=numbers[places],
        weights=weights,
        mixes=mix.points,
        terms=mix.terms,
        normals=np.nan_to_num(shortened(shortened(normals) * relative(scale))),
        idle=np.where(moved, 0, state.idle + 1),
    )


def descend(
    cloud: Cloud,
    checker: HullChecker,
    ids: Array,
    targets: Array,
    scale: Array,
    by_plane: ByPlane,
    by_weights: ByWeights,
    without: Array | None = None,
) -> None:
    """Go on until each of `targets[ids]` is settled or stuck, in the norm that `scale` gives.

    `by_plane` may move a target. `without` is for each target the number of a point that it must do without.
    """
    if not len(ids):
        return
    d = len(scale)
    width = min(d + 1, cloud.size)
    batch_size = int(np.clip(_POOL_VALUES // (d * (_n_offered(cloud) + width)), _LEAST_BATCH, _MOST_BATCH))
    for batch in np.array_split(ids, math.ceil(len(ids) / batch_size)):
        state = _at_center(cloud, batch, targets[batch], scale, width)
        for turn in range(_MOST_ROUNDS):
            offered, most = _scan(cloud, state, _DEPTH if turn else np.inf, without)
            going = ~by_plane(state, most) & (state.idle < _PATIENCE)
            if not going.any():
                break

            state = _improved(cloud, checker, state.take(going), offered[going], scale)
            going = ~by_weights(state) & np.isfinite(state.mixes).all(axis=1)
            if not going.any():
                break
            state = state.take(going)
