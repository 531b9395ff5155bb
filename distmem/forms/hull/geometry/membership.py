"""Whether points are in a hull, and the nearest mix to each."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import USUAL, Checker, Mix, Planes
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import Open, descend, first_normals
from distmem.forms.hull.geometry.extent import LEAST_RANGE, inverse
from distmem.geometry.protocol import safe_lengths

UNPROVED, INSIDE, OUTSIDE = range(3)
_SHORT_OF = 2.0**-10  # of the way to the centre: where the first plane is tried


class Mixes(NamedTuple):
    verdicts: Array
    rows: Array  # then -1
    weights: Array
    points: Array  # or nan
    normals: Array  # of the planes that show a point outside, or its mix nearest
    levels: Array  # that no point may reach beyond, along those normals; nan where no such claim is open

    @classmethod
    def blank(cls, cloud: Cloud, x: Array) -> "Mixes":
        shape = len(x), min(x.shape[1] + 1, cloud.size)
        none = np.full(len(x), UNPROVED, np.int8), np.full(shape, -1), np.zeros(shape)
        return cls(*none, np.full(x.shape, np.nan), np.zeros(x.shape), np.full(len(x), np.nan))

    @property
    def unproved(self) -> Array:
        return np.flatnonzero(self.verdicts == UNPROVED)

    def keep(self, state: Open, picks: Array, verdict: int) -> Array:
        """Gives the picks back."""
        ids = state.ids[picks]
        self.rows[ids] = state.rows[picks]
        self.weights[ids] = state.weights[picks]
        self.points[ids] = state.mixes[picks]
        self.verdicts[ids] = verdict
        return picks

    def claim(self, ids: Array, planes: Planes) -> None:
        """Note planes that answers rest on. They count for nothing until `confirm` has passed them."""
        self.normals[ids], self.levels[ids] = planes

    def claim_outside(self, checker: Checker, ids: Array, x: Array, normals: Array, anchors: Mix, most: Array) -> Array:
        """Settle those of the points x that their planes show to be outside, and give a mask of them."""
        limits = checker.most_for_outside(x, normals, anchors)
        outside = most < limits
        self.verdicts[ids[outside]] = OUTSIDE
        self.claim(ids[outside], checker.planes(normals[outside], anchors.points[outside], limits[outside]))
        return np.asarray(outside)

    def confirm(self, cloud: Cloud, **others: Array) -> None:
        """Withdraw each answer whose plane some point lies beyond. `others` is as for `ArrayCloud.refuted`."""
        ids = np.flatnonzero(~np.isnan(self.levels))
        planes = Planes(self.normals[ids], self.levels[ids])
        wrong = ids[cloud.refuted(planes, **{name: values[ids] for name, values in others.items()})]
        self.verdicts[wrong] = UNPROVED
        self.points[wrong] = np.nan
        self.levels[:] = np.nan


def _euclid(cloud: Cloud) -> Array:
    return np.full(len(ranges := cloud.extent.ranges), 1 / max(ranges.max(), LEAST_RANGE) if ranges.any() else 1.0)


def separate(
    cloud: Cloud, checker: Checker, x: Array, found: Mixes, ids: Array, scale: Array, without: Array | None = None
) -> None:
    """Go on with the points `ids`, up to the first plane or the first weights. The planes are yet to be confirmed."""

    def by_plane(state: Open, _: Array, most: Array) -> Array:
        return found.claim_outside(checker, state.ids, state.targets, state.normals, state.mix, most)

    def by_weights(state: Open) -> Array:
        return found.keep(state, checker.inside(state.targets, state.mix, state.idle > 0), INSIDE)

    descend(cloud, checker, ids, x, scale, by_plane, by_weights, without)


def _settle(cloud: Cloud, checker: Checker, x: Array, found: Mixes) -> None:
    """The work is done with every range as 1. A point at the edge of its tolerance needs the norm of that tolerance."""
    separate(cloud, checker, x, found, found.unproved, cloud.extent.scale)
    left = found.unproved
    scales = inverse(checker.tolerances(x[left]) + checker.forgiven / 4)
    for k in range(len(left)):
        separate(cloud, checker, x, found, left[k : k + 1], scales[k] / max((scales[k] * cloud.extent.ranges).max(), 1))
    found.confirm(cloud)


def decide(cloud: Cloud, x: Array, atol: float, rtol: float) -> Mixes:
    """Whether each point is inside, with its weights if it is."""
    checker = Checker(cloud.extent, USUAL, atol, rtol)
    found = Mixes.blank(cloud, x)
    found.verdicts[checker.beyond_box(x)] = OUTSIDE
    ids = found.unproved
    if len(ids):
        some = x[ids]
        normals = first_normals(cloud, x[ids], cloud.extent.scale)
        anchors = some - _SHORT_OF * (some - cloud.extent.center)
        most = cloud.furthest(normals, anchors, 1, 0.0)[1]
        found.claim_outside(
            checker, ids, some, normals, Mix(anchors, np.tile(cloud.extent.ranges, (len(ids), 1))), most
        )
    _settle(cloud, checker, x, found)
    return found


def nearest(cloud: Cloud, x: Array, atol: float, rtol: float) -> tuple[Array, Mixes]:
    """The distances, which are 0 inside and nan without a proof; and the mixes."""
    checker = Checker(cloud.extent, USUAL, atol, rtol)
    found = Mixes.blank(cloud, x)

    def by_plane(state: Open, _: Array, most: Array) -> Array:
        certificate = state.targets, state.normals, state.mix, most
        best = found.keep(state, checker.nearest(*certificate, state.idle > 0) & (state.rows[:, 0] >= 0), UNPROVED)
        found.claim(state.ids[best], checker.planes(state.normals[best], state.mixes[best], most[best]))
        outside = best & (most < checker.most_for_outside(state.targets, state.normals, state.mix))
        found.verdicts[state.ids[outside]] = OUTSIDE
        return outside

    def by_weights(state: Open) -> Array:
        return found.keep(state, checker.inside(state.targets, state.mix), INSIDE)

    descend(cloud, checker, np.arange(len(x)), x, _euclid(cloud), by_plane, by_weights)
    found.confirm(cloud)
    # In the user's units, a wide column's rounding can hide whether a narrow one is met.
    found.verdicts[checker.beyond_box(x)] = OUTSIDE
    _settle(cloud, checker, x, found)
    return np.where(found.verdicts == INSIDE, 0, safe_lengths(x - found.points)), found
