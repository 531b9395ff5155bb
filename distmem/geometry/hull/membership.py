"""Whether points are in a hull, and the nearest mix to each."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.hull.checker import Checker
from distmem.geometry.hull.cloud import Cloud
from distmem.geometry.hull.descent import Open, descend, first_normals
from distmem.geometry.hull.extent import LEAST_RANGE
from distmem.geometry.protocol import safe_lengths

UNPROVED, INSIDE, OUTSIDE = range(3)
_SHORT_OF = 2.0**-10  # of the way to the centre: where the first plane is tried


class Mixes(NamedTuple):
    verdicts: Array
    rows: Array  # then -1
    weights: Array
    points: Array  # or nan
    normals: Array  # of the planes that show a point outside

    @classmethod
    def blank(cls, cloud: Cloud, x: Array) -> "Mixes":
        shape = len(x), min(x.shape[1] + 1, cloud.size)
        none = np.full(len(x), UNPROVED, np.int8), np.full(shape, -1), np.zeros(shape)
        return cls(*none, np.full(x.shape, np.nan), np.zeros(x.shape))

    @property
    def unproved(self) -> Array:
        return np.flatnonzero(self.verdicts == UNPROVED)

    def keep(self, state: Open, picks: Array, verdict: int) -> Array:
        """Gives the picks back."""
        ids = state.ids[picks]
        self.rows[ids], self.weights[ids], self.points[ids] = (
            state.rows[picks],
            state.weights[picks],
            state.mixes[picks],
        )
        self.verdicts[ids] = verdict
        return picks


def _euclid(cloud: Cloud) -> Array:
    return np.full(len(ranges := cloud.extent.ranges), 1 / max(ranges.max(), LEAST_RANGE) if ranges.any() else 1.0)


def separate(
    cloud: Cloud,
    checker: Checker,
    x: Array,
    tolerances: Array,
    found: Mixes,
    scale: Array,
    without: Array | None = None,
) -> None:
    """Go on with the unproved ones, up to the first plane or the first weights."""

    def by_plane(state: Open, _: Array, most: Array) -> Array:
        outside = checker.outside(state.targets, state.normals, state.mixes, most, tolerances[state.ids])
        found.verdicts[state.ids[outside]], found.normals[state.ids[outside]] = OUTSIDE, state.normals[outside]
        return outside

    def by_weights(state: Open) -> Array:
        return found.keep(state, checker.inside(state.targets, state.mixes, tolerances[state.ids]), INSIDE)

    descend(cloud, checker, found.unproved, x, scale, by_plane, by_weights, without)


def decide(cloud: Cloud, x: Array, tolerances: Array) -> Mixes:
    """The work is done with every range as 1. Only the tolerance needs the user's units, and seldom."""
    checker, found, scale = Checker(cloud.extent), Mixes.blank(cloud, x), cloud.extent.scale
    found.verdicts[checker.beyond_box(x, tolerances)] = OUTSIDE
    if len(ids := found.unproved):
        some, normals = x[ids], first_normals(cloud, x[ids], scale)
        anchors = some - _SHORT_OF * (some - cloud.extent.center)
        most = cloud.furthest(normals, anchors, 1, 0.0)[1]
        found.verdicts[ids[checker.outside(some, normals, anchors, most, tolerances[ids])]] = OUTSIDE
    for each in (scale, _euclid(cloud)):
        separate(cloud, checker, x, tolerances, found, each)
    return found


def nearest(cloud: Cloud, x: Array, tolerances: Array) -> tuple[Array, Mixes]:
    """The distances, which are 0 inside and nan without a proof; and the mixes."""
    checker, found = Checker(cloud.extent), Mixes.blank(cloud, x)

    def by_plane(state: Open, _: Array, most: Array) -> Array:
        certificate = state.targets, state.normals, state.mixes, most
        best = found.keep(state, checker.nearest(*certificate, state.idle > 0) & (state.rows[:, 0] >= 0), UNPROVED)
        outside = best & checker.outside(*certificate, tolerances[state.ids])
        found.verdicts[state.ids[outside]] = OUTSIDE
        return outside

    def by_weights(state: Open) -> Array:
        return found.keep(state, checker.inside(state.targets, state.mixes, tolerances[state.ids]), INSIDE)

    descend(cloud, checker, np.arange(len(x)), x, _euclid(cloud), by_plane, by_weights)
    # In the user's units, a wide column's rounding can hide whether a narrow one is met.
    separate(cloud, checker, x, tolerances, found, cloud.extent.scale)
    return np.where(found.verdicts == INSIDE, 0, safe_lengths(x - found.points)), found
