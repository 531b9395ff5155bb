"""The exact volume of a polytope whose vertices are listed."""

import math

import numpy as np

from distmem._types import Array
from distmem.geometry.flat import Flat, log_size
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.vertices.cutting import Budget, TooManyError
from distmem.geometry.vertices.kernels import simplices
from distmem.geometry.vertices.listing import Listing

_AGREEMENT = 1e-10  # the share by which two sums of simplices may differ, besides what the rows' rounding explains
_ROUNDING = 2.0**-50  # of a row's terms: how far a few roundings move it


def _blur(listing: Listing) -> float:
    """Return the greatest share of a facet's distance from the vertices' mean by which rounding has moved it."""
    corners = listing.corners
    points = listing.vertices
    rows = corners.rows.take(np.unique(corners.incidence()[1]))
    room = rows.b - rows.A @ points.mean(axis=0)
    if not (room > 0).all():
        return math.inf
    return float((_ROUNDING * (np.abs(rows.A) @ np.abs(points).mean(axis=0) + np.abs(rows.b)) / room).max())


def _sum_of_simplices(points: Array, masks: Array, order: Array, budget: Budget) -> float:
    """Return k! times the volume. The order of the vertices decides how the polytope is cut into simplices."""
    count, k = points.shape
    faces = simplices.Faces(
        vertices=order[None].repeat(k + 1, axis=0),
        sizes=np.full(k + 1, count),
        common=np.empty((k + 1, masks.shape[1]), np.int64),
        left=np.empty((k + 1, masks.shape[1]), np.int64),
        matrix=np.empty((k, k)),
    )
    total: float = run_kernel(simplices.sum_simplices, points, masks, faces, budget.work)
    if math.isnan(total):
        raise TooManyError
    return total


def log_of_simplices(slacks: Array, masks: Array, error: float, budget: Budget) -> float | None:
    """Return the logarithm of the volume in the coordinates `slacks` of the vertices; None if it is unconfirmed.

    Two ways of cutting P into simplices must agree, which they would not if a vertex were missing. `error` is the share
    by which the rows' rounding may make them differ.
    """
    count, k = slacks.shape
    widths = slacks.max(axis=0)
    if not ((widths > 0).all() and error < 1):
        return None

    points = slacks / widths
    order = np.arange(count)
    first = _sum_of_simplices(points, masks, order, budget)
    second = _sum_of_simplices(points, masks, (count // 2 - 1 - order) % count, budget)
    if not (first > 0 and abs(first - second) <= (_AGREEMENT + error) * first):
        return None
    return math.log(first) - math.lgamma(k + 1) + float(np.log(widths).sum())


def log_volume(listing: Listing, flat: Flat, budget: Budget) -> tuple[float, float] | None:
    """Return the volume's logarithm and the error that the rows' rounding may have caused; None if unconfirmed."""
    corners = listing.corners
    error = corners.slacks.shape[1] * _blur(listing)
    log = log_of_simplices(corners.slacks, corners.masks, error, budget)
    if log is None:
        return None
    widths = corners.slacks.max(axis=0)
    slopes = corners.rows.A[corners.basis] @ listing.axes / widths[:, None]  # of the slacks, along the axes
    return log - float(np.log(widths).sum()) - log_size(slopes) + flat.log_volume(listing.axes), error
