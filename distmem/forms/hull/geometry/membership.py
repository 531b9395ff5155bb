"""Whether points are in a hull, and the nearest mix to each."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import USUAL, HullChecker, Mix, PlaneClaims
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import Unsettled, descend, first_normals
from distmem.forms.hull.geometry.extent import LEAST_RANGE, inverse
from distmem.geometry.matrices import safe_lengths

UNPROVED, INSIDE, OUTSIDE = range(3)
_SHORT_OF = 2.0**-10  # of the way to the centre: where the first plane is tried


class Mixes(NamedTuple):
    """The answers so far for some points: a verdict on each, and the mix or the plane that it rests on."""

    verdicts: Array
    rows: Array  # the numbers of the hull's points in each mix, then -1
    weights: Array
    points: Array  # that the weights give, or nan
    normals: Array  # of the planes that show a point outside, or its mix nearest
    levels: Array  # that no point may reach beyond, along those normals; nan where no such claim is open

    @classmethod
    def blank(cls, cloud: Cloud, x: Array) -> "Mixes":
        """Return answers for the points x that are all unproved."""
        shape = (len(x), min(x.shape[1] + 1, cloud.size))
        return cls(
            verdicts=np.full(len(x), UNPROVED, np.int8),
            rows=np.full(shape, -1),
            weights=np.zeros(shape),
            points=np.full(x.shape, np.nan),
            normals=np.zeros(x.shape),
            levels=np.full(len(x), np.nan),
        )

    @property
    def unproved(self) -> Array:
        """The places of the points that have no verdict yet."""
        return np.flatnonzero(self.verdicts == UNPROVED)

    def keep(self, state: Unsettled, mask: Array, verdict: int) -> None:
        """Record the mixes of the targets that the mask picks, with this verdict."""
        ids = state.ids[mask]
        self.rows[ids] = state.corrals[mask]
        self.weights[ids] = state.weights[mask]
        self.points[ids] = state.mixes[mask]
        self.verdicts[ids] = verdict

    def claim(self, ids: Array, planes: PlaneClaims) -> None:
        """Note planes that answers rest on. They count for nothing until `confirm` has passed them."""
        self.normals[ids] = planes.normals
        self.levels[ids] = planes.levels

    def claim_outside(
        self, checker: HullChecker, ids: Array, x: Array, normals: Array, anchors: Mix, most: Array
    ) -> Array:
        """Settle those of the points x that their planes show to be outside, and return a mask of them."""
        limits = checker.most_for_outside(x, normals, anchors)
        outside = most < limits
        self.verdicts[ids[outside]] = OUTSIDE
        self.claim(ids[outside], checker.planes(normals[outside], anchors.points[outside], limits[outside]))
        return np.asarray(outside)

    def confirm(self, cloud: Cloud, without: Array | None = None) -> None:
        """Withdraw each answer whose plane some point lies beyond. `without` is for each a point to pass over."""
        ids = np.flatnonzero(~np.isnan(self.levels))
        planes = PlaneClaims(self.normals[ids], self.levels[ids])
        wrong = ids[cloud.refuted(planes, None if without is None else without[ids])]
        self.verdicts[wrong] = UNPROVED
        self.points[wrong] = np.nan
        self.levels[:] = np.nan


def _euclidean_scale(cloud: Cloud) -> Array:
    """Return the scale that is the same for all columns, and makes the greatest range 1."""
    ranges = cloud.extent.ranges
    return np.full(len(ranges), 1 / max(ranges.max(), LEAST_RANGE) if ranges.any() else 1.0)


def separate(
    cloud: Cloud, checker: HullChecker, x: Array, answers: Mixes, ids: Array, scale: Array, without: Array | None = None
) -> None:
    """Work on each of the points `x[ids]` until a plane shows it outside, or weights show it inside.

    The verdicts go into `answers`, whose planes are yet to be confirmed.
    """

    def by_plane(state: Unsettled, most: Array) -> Array:
        return answers.claim_outside(checker, state.ids, state.targets, state.normals, state.mix, most)

    def by_weights(state: Unsettled) -> Array:
        inside = checker.inside(state.targets, state.mix, is_last=state.idle > 0)
        answers.keep(state, inside, INSIDE)
        return inside

    descend(cloud, checker, ids, x, scale, by_plane, by_weights, without)


def _settle(cloud: Cloud, checker: HullChecker, x: Array, answers: Mixes, without: Array | None = None) -> None:
    """Seek a verdict for each point that has none, and confirm the planes.

    The work is done with every range as 1. A point at the edge of its tolerance then needs the norm of that tolerance.
    """
    separate(cloud, checker, x, answers, answers.unproved, cloud.extent.scale, without)
    left = answers.unproved
    for k, scale in enumerate(inverse(checker.tolerances(x[left]) + checker.forgiven / 4)):
        shrunk = scale / max((scale * cloud.extent.ranges).max(), 1)
        separate(cloud, checker, x, answers, left[k : k + 1], shrunk, without)
    answers.confirm(cloud, without)


def _try_first_planes(cloud: Cloud, checker: HullChecker, x: Array, answers: Mixes) -> None:
    """Settle the points that a plane just short of them, facing the centre, shows to be outside. It takes one scan."""
    ids = answers.unproved
    if not len(ids):
        return
    targets = x[ids]
    normals = first_normals(cloud, targets, cloud.extent.scale)
    anchors = targets - _SHORT_OF * (targets - cloud.extent.center)
    most = cloud.furthest(normals, anchors, 1, 0.0)[1]
    terms = np.tile(cloud.extent.ranges, (len(ids), 1))
    answers.claim_outside(checker, ids, targets, normals, Mix(anchors, terms), most)


def decide(cloud: Cloud, x: Array, atol: float, rtol: float) -> Mixes:
    """Return whether each point is inside, with its weights if it is."""
    checker = HullChecker(cloud.extent, USUAL, atol, rtol)
    answers = Mixes.blank(cloud, x)
    answers.verdicts[checker.beyond_box(x)] = OUTSIDE
    _try_first_planes(cloud, checker, x, answers)
    _settle(cloud, checker, x, answers)
    return answers


def nearest(cloud: Cloud, x: Array, atol: float, rtol: float, without: Array | None = None) -> tuple[Array, Mixes]:
    """Return each point's distance from the hull, which is 0 inside and nan without a proof; and the nearest mixes.

    `without` is for each the number of a point that its hull must do without.
    """
    checker = HullChecker(cloud.extent, USUAL, atol, rtol)
    answers = Mixes.blank(cloud, x)

    def by_plane(state: Unsettled, most: Array) -> Array:
        has_mix = state.corrals[:, 0] >= 0
        best = checker.nearest(state.targets, state.normals, state.mix, most, is_last=state.idle > 0) & has_mix
        answers.keep(state, best, UNPROVED)
        answers.claim(state.ids[best], checker.planes(state.normals[best], state.mixes[best], most[best]))
        outside = best & (most < checker.most_for_outside(state.targets, state.normals, state.mix))
        answers.verdicts[state.ids[outside]] = OUTSIDE
        return outside

    def by_weights(state: Unsettled) -> Array:
        inside = checker.inside(state.targets, state.mix)
        answers.keep(state, inside, INSIDE)
        return inside

    descend(cloud, checker, np.arange(len(x)), x, _euclidean_scale(cloud), by_plane, by_weights, without)
    answers.confirm(cloud, without)

    # In the user's units, a wide column's rounding can hide whether a narrow one is met.
    answers.verdicts[checker.beyond_box(x)] = OUTSIDE
    _settle(cloud, checker, x, answers, without)
    return np.where(answers.verdicts == INSIDE, 0, safe_lengths(x - answers.points)), answers
