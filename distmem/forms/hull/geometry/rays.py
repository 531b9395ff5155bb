"""Where rays leave a hull. Each plane cuts a ray shorter, until weights give its end."""

import numpy as np

from distmem._types import Array
from distmem.forms.hull.geometry.checker import TIGHT, Checker, Planes
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import Open, descend
from distmem.geometry.protocol import safe_lengths

_LEAST_ANGLE = 2.0**-48  # a ray that is closer to a plane than this runs along it, whatever the tolerance


def _box_exits(cloud: Cloud, origins: Array, v: Array, least_speeds: Array) -> Array:
    low, high, _ = cloud.extent
    t = np.maximum((np.where(v > 0, high, low) - origins) / v, 0)
    return np.asarray(t.min(axis=1, where=np.abs(v) > least_speeds, initial=np.inf))


def exits(cloud: Cloud, origins: Array, directions: Array, rtol: float) -> tuple[Array, Array]:
    """The t of each ray, or nan without a proof; and how often it was cut. The origins are points of the hull.

    A plane blocks a ray if their angle exceeds `rtol`, with every range taken as 1. A constant column has no range, so
    it blocks as a row would.
    """
    checker = Checker(cloud.extent, TIGHT)
    ranges = cloud.extent.widths
    scale = cloud.extent.scale
    drifts = max(rtol, _LEAST_ANGLE) * safe_lengths(directions * scale)
    least_speeds = np.where(ranges > 0, drifts[:, None] * ranges, rtol * safe_lengths(directions)[:, None])
    t = _box_exits(cloud, origins, directions, least_speeds)
    v = directions * (ranges > 0)
    proved = (t == 0) | (t == np.inf)
    cuts = np.zeros(len(t), np.int64)
    normals = np.zeros(v.shape)
    levels = np.zeros(len(t))  # of the plane that last cut each ray

    def by_plane(state: Open, _: Array, most: Array) -> Array:
        ids = state.ids
        u = state.normals
        start = origins[state.ids]
        speeds = np.einsum("ij,ij->i", u, v[ids])
        room = np.maximum(np.einsum("ij,ij->i", u, state.mixes - start) + most, 0)
        shorter = (speeds > drifts[ids] * safe_lengths(u * ranges)) & (room < t[ids] * speeds)
        ids = ids[shorter]
        state.idle[shorter & (room < (1 - _LEAST_ANGLE) * t[state.ids] * speeds)] = 0
        normals[ids], levels[ids] = checker.planes(u[shorter], state.mixes[shorter], most[shorter])
        t[ids] = room[shorter] / speeds[shorter]
        cuts[ids] = cuts[ids] + 1
        state.targets[shorter] = origins[ids] + t[ids, None] * v[ids]
        proved[ids] = t[ids] == 0
        return proved[state.ids]

    def by_weights(state: Open) -> Array:
        """Where no plane blocks, the ray may have drifted off the hull by its angle."""
        is_last = state.idle > 0
        drifted = 2 * (drifts[state.ids] * t[state.ids])[:, None] * ranges + checker.forgiven
        proved[state.ids] = checker.inside(state.targets, state.mix, is_last, np.where(is_last[:, None], drifted, 0))
        return proved[state.ids]

    descend(cloud, checker, np.flatnonzero(~proved), origins + t[:, None] * v, scale, by_plane, by_weights)
    proved[cuts > 0] &= ~cloud.refuted(Planes(normals[cuts > 0], levels[cuts > 0]))
    t[(np.abs(t[:, None] * v) <= checker.forgiven / 64).all(axis=1)] = 0  # it leaves from the boundary
    return np.where(proved, t, np.nan), cuts
