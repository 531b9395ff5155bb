"""Wolfe's method for a batch. A round is one scan for all, and then each target's best mix of what it found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.hull.geometry.checker import Checker, Mix
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.kernels import wolfe

_MOST_ROUNDS = 1000
_PATIENCE = 2  # rounds without progress
_DEPTH = 0.06  # of the way from a mix to the centre: points that lie less far out seldom come to matter
_POOL_VALUES = 1 << 24  # coordinates that are fetched for one round
_LEAST_BATCH = 48
_MOST_BATCH = 4096
_STEPS_AT_ONCE = 1 << 28  # roughly, in one call that Ctrl-C cannot reach
_FARTHEST = 1e100  # ranges, beyond which a target is drawn nearer along its line


class Open(NamedTuple):
    """The targets that are not settled."""

    ids: Array
    targets: Array
    rows: Array  # of the corral; none at first
    weights: Array
    mixes: Array  # as the checker has them; the centre at first
    terms: Array  # of those mixes; the ranges at first
    normals: Array
    idle: Array  # rounds since the last progress

    @property
    def mix(self) -> Mix:
        return Mix(self.mixes, self.terms)

    def take(self, picks: Any) -> "Open":
        return self if picks.all() else Open(*(part[picks] for part in self))


# Each says which targets are settled. The first is told the furthest points, and how far beyond the mix they reach.
ByPlane = Callable[[Open, Array, Array], Array]
ByWeights = Callable[[Open], Array]


def shortened(vectors: Array) -> Array:
    """Divided by powers of two, to a greatest entry near 1."""
    return np.ldexp(vectors, -np.frexp(np.abs(vectors).max(axis=1, keepdims=True))[1])


def first_normals(cloud: Cloud, x: Array, scale: Array) -> Array:
    return shortened(shortened(x - cloud.extent.center) * (scale / (scale.max() or 1)) ** 2)


def _n_offered(cloud: Cloud) -> int:
    d = len(cloud.extent.low)
    return min(cloud.size, 2 * d + 4, d // 2 + 160)


def _improved(cloud: Cloud, checker: Checker, state: Open, offered: Array, scale: Array) -> Open:
    (count, width) = state.rows.shape
    center = cloud.extent.center
    ranges = cloud.extent.ranges * scale
    points, places = cloud.fetch(np.hstack([state.rows, offered]))
    numbers = np.full(len(points) + 1, -1)
    numbers[places] = np.hstack([state.rows, offered])
    targets = state.targets
    if len(far := np.flatnonzero(np.abs(targets - center).max(axis=1) > _FARTHEST / (scale.max() or 1))):
        targets = targets.copy()
        targets[far] = center + shortened(targets[far] - center) * (_FARTHEST / (scale.max() or 1))
    weights = state.weights.copy()
    normals = np.empty(targets.shape)
    moved = np.empty(count, bool)
    space = wolfe.make_scratch(places.shape[1], width, ranges)
    step = _STEPS_AT_ONCE // (width**2 * len(scale)) + 1
    for some in (np.s_[start : start + step] for start in range(0, count, step)):
        check_stop()
        wolfe.improve(points, scale, targets[some], places[some], weights[some], normals[some], moved[some], space)
    places = places[:, :width]
    normals = shortened(shortened(normals) * (scale / (scale.max() or 1)))
    mix = checker.mixes(points, places, weights)
    idle = np.where(moved, 0, state.idle + 1)
    return Open(state.ids, state.targets, numbers[places], weights, *mix, np.nan_to_num(normals), idle)


def descend(
    cloud: Cloud,
    checker: Checker,
    ids: Array,
    targets: Array,
    scale: Array,
    by_plane: ByPlane,
    by_weights: ByWeights,
    without: Array | None = None,
) -> None:
    """Go on until each of `targets[ids]` is settled or stuck, in the norm that `scale` gives.

    `by_plane` may move a target. With an `ArrayCloud`, `without` is for each target a point that it must do without.
    """
    k = _n_offered(cloud)
    d = len(scale)
    width = min(d + 1, cloud.size)
    batch = int(np.clip(_POOL_VALUES // (d * (k + width)), _LEAST_BATCH, _MOST_BATCH))
    for some in np.array_split(ids, -(-len(ids) // batch)) if len(ids) else ():
        x = targets[some]
        shape = (len(some), width)
        first = Mix(np.tile(cloud.extent.center, (len(x), 1)), np.tile(cloud.extent.ranges, (len(x), 1)))
        state = Open(
            some, x, np.full(shape, -1), np.zeros(shape), *first, first_normals(cloud, x, scale), np.zeros(len(x), int)
        )
        for number in range(_MOST_ROUNDS):
            others = {} if without is None else {"without": without[state.ids]}
            offered, most = cloud.furthest(state.normals, state.mixes, k, _DEPTH if number else np.inf, **others)  # type: ignore[arg-type]
            if (going := ~by_plane(state, offered[:, 0], most) & (state.idle < _PATIENCE)).any():
                state = _improved(cloud, checker, state.take(going), offered[going], scale)
                state = state.take(going := ~by_weights(state) & np.isfinite(state.mixes).all(axis=1))
            if not going.any():
                break
