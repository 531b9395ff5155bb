"""Finding p*, and with it whether P is full-dimensional, flat or empty.

The work is done on a small set of rows. A pass over all the rows then adds those that the point
comes too near, until there are none.
"""

from dataclasses import dataclass, replace

import numpy as np

from distmem._types import Array
from distmem.geometry import barrier
from distmem.geometry.hull import Hull, opposite_pairs
from distmem.geometry.programme import TOLERANCE, SolverError, always_tight, ball_programme, with_radius
from distmem.geometry.protocol import Polytope, RowSet, Search, merge, noise

_LP_SECONDS = 120
_MOST_ROUNDS = 200
_MOST_SUSPECTS = 4000


@dataclass(frozen=True)
class Location:
    """A point of P's relative interior, where `shape` is "full" or "flat". Else "empty" or "unknown"."""

    point: Array
    shape: str
    hull: Hull
    rows: RowSet  # the working set of inequalities
    bounded: bool = False  # proved so


def strictly_inside(rows: RowSet, point: Array) -> bool:
    return bool((rows.b - rows.A @ point > 1e-12 * (np.abs(rows.A) @ np.abs(point))).all())


def well_inside(sample: RowSet, nearest: RowSet, point: Array) -> bool:
    """Whether no facet is much nearer than most, and the reflections lie evenly about the point."""
    if not strictly_inside(nearest, point):
        return False
    if not len(sample.b):
        return True
    slack = sample.b - sample.A @ point
    if (nearest.b - nearest.A @ point).min() < 0.01 * np.median(slack):
        return False
    u = sample.A / slack[:, None]
    # The Newton decrement, squared. Sampling alone makes it about d.
    imbalance = np.sum((u.sum(axis=0) @ barrier.ellipsoid(sample.A, slack, np.ones(len(u)))) ** 2)
    return bool(imbalance <= 0.05 * len(u) + min(2 * len(point), 0.05 * len(u)))


def _centre_in(hull: Hull, rows: RowSet, start: Array) -> tuple[barrier.Centring, float]:
    """The weighted analytic centre in the user's coordinates, and the length scale of the rows."""
    A, b, varying = hull.reduce(rows, start)
    if not len(b):
        return barrier.Centring(start, "inside", hull.dimension == 0), 1.0
    if not strictly_inside(rows.take(varying), start):
        start = hull.project(start + hull.lift(barrier.least_squares(A, b)))
        A, b, _ = hull.reduce(rows, start)
    rounding = 1e-11 * (np.abs(rows.A) @ np.abs(start))[varying]
    # Planes through the start give no scale, nor do bounds such as 1e30, which stand for none.
    apart = b[np.abs(b) > rounding]
    near = apart[np.abs(apart) < 1e15] if (np.abs(apart) < 1e15).any() else apart
    scale = barrier.typical(near, 0.75) if len(near) else max(1.0, 1e-4 * np.abs(start).max())
    weights = np.ones(len(b))
    result = barrier.analytic_centre(A, b, weights, 30 * scale, rounding)
    for _ in range(4 if A.size * A.shape[1] < 3e9 and result.verdict == "inside" else 0):
        slack = b - A @ result.point
        if not (slack > 0).all():
            break
        weights = barrier.reweigh(A, slack, weights)
        better = barrier.analytic_centre(A, slack, weights, 30 * scale, rounding)
        if better.verdict == "inside":
            result = barrier.Centring(result.point + better.point, "inside", result.bounded or better.bounded)
    point = hull.project(start + hull.lift(result.point))
    inside = strictly_inside(rows.take(varying), point)
    if result.verdict == "empty":
        return barrier.Centring(start, "empty"), scale
    return barrier.Centring(point if inside else start, "inside" if inside else "stuck", result.bounded), scale


def _locate_in(rows: RowSet, hull: Hull, point: Array) -> Location:
    """Solve the working set alone, moving its hidden equalities into the hull."""
    if len(rows.b) and (paired := opposite_pairs(rows)).any():
        hull, rows = Hull(merge(hull.equalities, rows.take(paired))), rows.take(~paired)
    point = hull.project(point)
    if hull.misses(point):
        return Location(point, "empty", hull, rows)
    while True:
        constant = rows.take(~hull.reduce(rows, point)[2])
        if (constant.b - constant.A @ point < -noise(constant, point)).any():
            return Location(point, "empty", hull, rows)
        (point, verdict, bounded), scale = _centre_in(hull, rows, point)
        shape = "full" if hull.basis is None else "flat"
        if verdict != "stuck":
            return Location(point, "empty" if verdict == "empty" else shape, hull, rows, bounded)

        A, b, varying = hull.reduce(rows, point)
        unit = max(1e-3 * scale, 1e-4 * np.abs(point).max())
        try:
            ball = ball_programme(hull.dimension, 1e3, _LP_SECONDS).solve(with_radius(A), b / unit)
            point = hull.project(point + unit * hull.lift(ball[:-1]))
            if abs(ball[-1]) > 10 * TOLERANCE:
                return Location(point, shape if ball[-1] > 0 else "empty", hull, rows)
            slack = b / unit - A @ ball[:-1]
            picks = np.sort(np.argsort(slack)[:_MOST_SUSPECTS])
            hidden = np.flatnonzero(varying)[picks[always_tight(A[picks], slack[picks], _LP_SECONDS)]]
        except SolverError:
            hidden = np.empty(0, int)
        if not len(hidden):
            return Location(point, "unknown", hull, rows)
        hull = Hull(merge(hull.equalities, rows.take(hidden)))
        point = hull.project(point)
        if hull.misses(point):  # the rows leave a sliver or a gap, too fine for the solver to tell which
            return Location(point, "unknown", hull, rows)


def batch_size(n_dims: int) -> int:
    """How many rows a pass adds."""
    return max(2 * n_dims, 64)


def locate(rows: RowSet, equalities: RowSet, start: Array, polytope: Polytope) -> Location:
    found = Location(start, "unknown", Hull(equalities), rows)
    for turn in range(_MOST_ROUNDS):
        found = _locate_in(found.rows, found.hull, found.point)
        if found.shape in ("empty", "unknown"):
            return found
        search = Search(found.point[None], batch_size(len(start)), np.empty(0, int), found.hull.basis)
        extra = polytope.worst_rows(replace(search, known=found.rows.numbers))
        near, nearest_known = (search.depths(some).min(initial=np.inf) for some in (extra, found.rows))
        found = replace(found, rows=merge(found.rows, extra))
        # The first rows that are added undo most of the sample's bias, however near they are.
        if not len(extra.b) or (turn > 0 and near >= 0.5 * nearest_known):
            return found
    return replace(found, shape="unknown")


def chebyshev(found: Location, polytope: Polytope) -> Location:
    """The centre of the largest ball in P, within its flat. `found` itself where there is no largest."""
    hull, rows = found.hull, found.rows
    A, b, _ = hull.reduce(rows, found.point)
    if found.shape not in ("full", "flat") or not len(b):
        return found
    unit, most = b.min(), min(1e6 * np.median(b) / b.min(), 1e15)
    programme = ball_programme(hull.dimension, most)
    while True:
        ball = programme.solve(with_radius(A), b / unit)
        point = hull.project(found.point + unit * hull.lift(ball[:-1]))
        below = unit * (ball[-1] - TOLERANCE)
        extra = polytope.worst_rows(
            Search(point[None], 10 * batch_size(len(point)), rows.numbers, hull.basis, below=below)
        )
        if not len(extra.b):
            return found if ball[-1] >= 0.999 * most else replace(found, point=point, rows=rows)
        rows = merge(rows, extra)
        A, b, _ = hull.reduce(rows, found.point)
