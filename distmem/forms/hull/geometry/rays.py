"""Where rays leave a hull. Each plane cuts a ray shorter, until weights give its end."""

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import TIGHT, HullChecker, PlaneClaims, dots
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import Unsettled, descend
from distmem.geometry.matrices import safe_lengths

_LEAST_ANGLE = 2.0**-48  # a ray that is closer to a plane than this runs along it, whatever the tolerance
_NO_WAY = 1 / 64  # of what the checker forgives: a ray that goes no further leaves from the boundary


def _box_exits(cloud: Cloud, origins: Array, v: Array, least_speeds: Array) -> Array:
    """Return the t at which each ray leaves the hull's box. A column blocks only above its least speed."""
    low, high, _ = cloud.extent
    t = np.maximum((np.where(v > 0, high, low) - origins) / v, 0)
    return np.asarray(t.min(axis=1, where=np.abs(v) > least_speeds, initial=np.inf))


def exits(cloud: Cloud, origins: Array, directions: Array, rtol: float) -> tuple[Array, Array]:
    """Return the t of each ray from a point of the hull, or nan without a proof; and how often it was cut.

    A plane blocks a ray if their angle exceeds `rtol`, with every range taken as 1. A constant column has no range, so
    it blocks as a row would.
    """
    checker = HullChecker(cloud.extent, TIGHT)
    widths = cloud.extent.widths
    scale = cloud.extent.scale
    drifts = max(rtol, _LEAST_ANGLE) * safe_lengths(directions * scale)
    least_speeds = np.where(widths > 0, drifts[:, None] * widths, rtol * safe_lengths(directions)[:, None])

    t = _box_exits(cloud, origins, directions, least_speeds)
    v = directions * (widths > 0)  # a mask, since the box has dealt with the constant columns
    proved = (t == 0) | (t == np.inf)
    cuts = np.zeros(len(t), np.int64)
    last_cuts = PlaneClaims(normals=np.zeros(v.shape), levels=np.zeros(len(t)))

    def by_plane(state: Unsettled, most: Array) -> Array:
        """Cut each ray short where its plane blocks it. One that is cut to nothing is settled."""
        normals = state.normals
        speeds = dots(normals, v[state.ids])
        room = np.maximum(dots(normals, state.mixes - origins[state.ids]) + most, 0)
        shorter = (speeds > drifts[state.ids] * safe_lengths(normals * widths)) & (room < t[state.ids] * speeds)
        state.idle[shorter & (room < (1 - _LEAST_ANGLE) * t[state.ids] * speeds)] = 0

        ids = state.ids[shorter]
        planes = checker.planes(normals[shorter], state.mixes[shorter], most[shorter])
        last_cuts.normals[ids] = planes.normals
        last_cuts.levels[ids] = planes.levels
        t[ids] = room[shorter] / speeds[shorter]
        cuts[ids] += 1
        state.targets[shorter] = origins[ids] + t[ids, None] * v[ids]
        proved[ids] = t[ids] == 0
        return proved[state.ids]

    def by_weights(state: Unsettled) -> Array:
        """Settle each ray whose end a mix gives. Where no plane blocks, it may have drifted off by its angle."""
        is_last = state.idle > 0
        drifted = 2 * (drifts[state.ids] * t[state.ids])[:, None] * widths + checker.forgiven
        proved[state.ids] = checker.inside(state.targets, state.mix, is_last, np.where(is_last[:, None], drifted, 0))
        return proved[state.ids]

    descend(cloud, checker, np.flatnonzero(~proved), origins + t[:, None] * v, scale, by_plane, by_weights)
    was_cut = cuts > 0
    proved[was_cut] &= ~cloud.refuted(PlaneClaims(last_cuts.normals[was_cut], last_cuts.levels[was_cut]))
    t[(np.abs(t[:, None] * v) <= _NO_WAY * checker.forgiven).all(axis=1)] = 0
    return np.where(proved, t, np.nan), cuts
