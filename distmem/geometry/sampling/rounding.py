"""Coordinates in which P is round: first from an inscribed ellipsoid, then from the covariance of a walk in it."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry import checker
from distmem.geometry.box.sides import box_sides
from distmem.geometry.checker import SLACK
from distmem.geometry.flat import Flat
from distmem.geometry.locating import barrier
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.protocol import RowSet, lengths, merge
from distmem.geometry.sampling.billiard import REFLECTIONS, REFUSED
from distmem.geometry.sampling.diagnostics import mixing
from distmem.geometry.sampling.walkable import PARALLEL, Chart, Indexed, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, Leg, unit_directions, walk

_LEAST_VARIANCE = 1e-8  # of the greatest: a short walk cannot measure less, so one round corrects no more
GROUP = 32  # chains that walk in one task
_MOST_ROUNDS = 30
_SHARP = 1e-4
_MOST_BLUR = 0.02  # of a chart: the first is not worth improving, and the second would show in a sample


def _inscribe(A: Array, slack: Array) -> tuple[Array, Array] | None:
    """The centre and axes of nearly the largest ellipsoid within unit rows; None unless they are seen to be bounded."""
    k = A.shape[1]
    center = np.zeros(k)
    axes = np.eye(k)
    weights = np.ones(len(slack))
    bounded = False
    for turn in range(_MOST_ROUNDS):
        found = barrier.analytic_centre(A, slack, weights, np.inf, np.zeros(len(slack)))
        moved = slack - A @ found.point
        if not (moved > 0).all() or not np.isfinite(moved).all():
            break
        center = center + axes @ found.point
        bounded = bounded or found.cancelling is not None
        if turn == 2 and not bounded:
            break
        weights = barrier.reweigh(A, moved, weights) if found.inside else weights
        change = barrier.ellipsoid(A, moved, weights)
        # Each round works in the coordinates of the last, so that no precision is lost on a thin P.
        A = A @ change
        axes = axes @ change
        norms = lengths(A)
        A = A / norms[:, None]
        slack = moved / norms
        if turn >= 2 and np.abs(np.log(np.abs(np.diag(change)))).max() < 0.05:
            break
    return (center, axes * slack.min()) if bounded else None


def _chart_of(rows: RowSet, location: Location, flat: Flat, varying: Array) -> Chart | None:
    rows = rows.take(~np.isin(rows.numbers, flat.equalities.numbers))
    A, slack, moving, _ = flat.reduce(rows, location.point)
    near = slack < 1e100
    k = flat.dimension
    with np.errstate(all="ignore"):
        found = _inscribe(A[near], slack[near]) if near.sum() > k and (slack > 0).all() else None
    if found is None:
        return None
    origin = flat.project(location.point + flat.lift(found[0]))
    reach = k * lengths(found[1])
    reach = reach * flat.units if flat.basis is None else np.abs(flat.axes) @ reach
    blur = k * checker.blur(rows.take(moving), origin, reach)
    return Chart(location, origin, flat.lift(found[1].T).T, varying, flat.free, flat.log_tilt, blur)


def _met(polytope: Indexed, flat: Flat, origin: Array, axes: Array, moves: Array) -> tuple[Array, Array]:
    """Where the rays along `moves`, which are in the coordinates of `axes`, leave; and through which rows."""
    directions = moves @ axes.T
    parallel = PARALLEL * lengths(axes) * (flat.basis is not None)
    return polytope.shoot(np.broadcast_to(origin, directions.shape), directions, parallel)


def _around(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """The rows that rays meet along the axes of these rows' ellipsoid. An open line is such an axis."""
    A, slack, *_ = flat.reduce(rows, point)
    usable = slack > 0
    moves = np.eye(flat.dimension)
    with np.errstate(all="ignore"):
        axes = barrier.ellipsoid(A[usable], slack[usable], np.ones(usable.sum()))
        axes = np.where(np.isfinite(axes := axes / lengths(axes.T)), axes, moves)
    return _met(polytope, flat, point, flat.lift(axes.T).T, np.vstack([moves, -moves]))[1]


def _opposite(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """The rows that bound the sum of these rows' slacks. If these leave no whole line open, those close them."""
    reduced = flat.reduce(rows, point)
    objective = -reduced.factors @ rows.A[reduced.varying]
    return Maximizer(polytope, polytope.outline).solve(objective[None]).rows


def _boxing(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """The rows that bound the box. That is 2d LPs, and takes hours in 1000 dimensions."""
    axes = np.eye(len(point))
    return Maximizer(polytope, polytope.outline).solve(np.vstack([axes, -axes])).rows


def inscribed(location: Location, polytope: Indexed) -> Chart | None:
    """For a bounded P. None where float64 cannot draw it sharply."""
    chart = _inscribed_in(flat := polytope.flat(location), location, polytope)
    if flat.basis is not None and (chart is None or chart.blur > _SHARP):
        # A narrow coordinate that is solved from wide ones is lost in their rounding. So solve for the wide ones.
        sides = box_sides(Maximizer(polytope, polytope.outline), np.arange(2 * len(flat.units)))
        widths = sides.reshape(2, -1).sum(axis=0)
        units = np.where((widths > 0) & (widths < np.inf), np.ldexp(1.0, np.frexp(widths)[1]), flat.units)
        if (other := Flat(flat.equalities, units, flat.repeats)).dimension == flat.dimension:
            chart = _inscribed_in(other, location, polytope) or chart
    return chart if chart is not None and chart.blur <= _MOST_BLUR else None


def _inscribed_in(flat: Flat, location: Location, polytope: Indexed) -> Chart | None:
    """Of many rows, those that cut the ellipsoid or its centre off join the ones that shape it."""
    outline = polytope.outline
    k = flat.dimension
    varying = flat.reduce(outline.rows, location.point).varying & ~np.isin(
        outline.rows.numbers, flat.equalities.numbers
    )
    rows = outline.rows if outline.sample is None else outline.sample
    rng = np.random.default_rng(0)
    if outline.complete:
        return _chart_of(rows, location, flat, varying)

    def refit(numbers: Array) -> Chart | None:
        nonlocal rows
        rows = merge(rows, polytope.rows(np.unique(numbers[numbers >= 0])))
        return _chart_of(rows, location, flat, varying)

    # 2k rows at random are as likely open as closed, and a few more give a centre that is far outside.
    chart = _chart_of(rows, location, flat, varying) if len(rows.b) >= 3 * k else None
    for closing in (_around, _opposite, _boxing):
        chart = chart or refit(closing(polytope, flat, rows, location.point))
    for _ in range(_MOST_ROUNDS):
        if chart is None:
            return None
        # From outside, every ray would name one of the same few rows.
        worst = polytope.violated(chart.origin[None], SLACK * np.abs(chart.origin[None]), k)
        cutting = np.setdiff1d(worst, np.concatenate([rows.numbers, flat.equalities.numbers, [-1]]))
        if not len(cutting):
            moves = np.vstack([np.eye(k), -np.eye(k), unit_directions(rng, 4 * k + 32, k)])
            t, cutting = _met(polytope, flat, chart.origin, chart.axes, moves)
            if t.min() > 0.7:
                return chart
        chart = refit(cutting)
    return chart and replace(chart, origin=location.point)  # its own centre may be outside


def widths(chart: Chart, polytope: Indexed) -> Array:
    """P's chords through the origin, along each of the chart's axes."""
    axes = np.eye(chart.dimension)
    return walkable(polytope, chart).exits(np.zeros(len(axes)), np.vstack([axes, -axes])).reshape(2, -1).sum(axis=0)


def _typical_radius(chart: Chart, polytope: Indexed) -> float:
    directions = unit_directions(np.random.default_rng(0), 64, chart.dimension)
    return float(np.median(walkable(polytope, chart).exits(np.zeros(chart.dimension), directions)))


def flight_length(dimension: int) -> float:
    """About the way across P, where its covariance is the identity."""
    return 2 * dimension**0.5


@dataclass(frozen=True, eq=False)
class Rounded:
    chart: Chart  # about P's mean, with about the identity for its covariance
    starts: Array  # points that are about uniform
    thin: int  # the flights that it takes to forget one
    reflections: float  # in a flight
    settled: bool


def _stretches(z: Array, worth: float) -> tuple[Array, Array, float]:
    """The principal axes of some points, and the logarithms of their variances, less what chance could give.

    Then the logarithm of the typical one. Chance is Marchenko and Pastur's, for `worth` independent points.
    """
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(z.T)))
    logs = np.log(np.maximum(values, _LEAST_VARIANCE * values[-1] + TINY))
    typical = float(np.median(logs))
    ratio = min(np.sqrt((z.shape[1] + 8) / worth), 0.7)
    return vectors, logs - np.clip(logs, typical + 2 * np.log1p(-ratio), typical + 2 * np.log1p(ratio)), typical


def round_off(spread: Spread, chart: Chart, deadline: float) -> Rounded:
    """Stop early, unsettled, where another round would pass the deadline. Only that depends on the clock."""
    k = chart.dimension
    chart = replace(chart, axes=chart.axes * next(spread([partial(_typical_radius, chart)])) / k**0.5)
    z = np.zeros((GROUP * min(max(k // 25, 2), 16), k))
    billiard = Billiard(flight_length(k))
    n_draws = max(16, 12 * k // len(z))
    began = time.monotonic()
    first = walk(spread, chart, Leg(billiard, 1, 1, 1, (9, 0)), z, GROUP)
    pace = time.monotonic() - began
    found = Rounded(chart, first.draws[-1], 8, first.sums[:, REFLECTIONS].mean(), False)
    for turn in range(_MOST_ROUNDS):
        thin = 1 + turn // 6  # longer, where it is slow to settle
        leg = Leg(billiard, 6 * thin, thin, n_draws, (9, turn + 1))
        began = time.monotonic()
        if found.settled or began + pace * leg.n_steps > deadline:
            break
        draws, sums = walk(spread, found.chart, leg, found.starts, GROUP)
        pace = (time.monotonic() - began) / leg.n_steps
        z = draws.reshape(-1, k)
        (share, spread_share, _) = mixing(draws)
        vectors, logs, typical = _stretches(z, len(z) * min(float(np.median(spread_share)), 1))
        scales = np.exp((logs + typical) / 2)
        mean = z.mean(axis=0)
        chart = replace(found.chart, origin=found.chart.points(mean), axes=found.chart.axes @ (vectors * scales))
        # As if the correlation fell by the same factor at each flight, until it is 0.15.
        worst = np.quantile(np.minimum(share, spread_share), 0.1)
        steps = np.log(0.15) / np.log(np.clip((1 - worst) / (1 + worst), 0.01, 0.97))
        settled = np.abs(logs).max() < 0.5 and abs(typical) < 0.8 and not sums[:, REFUSED].any()
        reflections = sums[:, REFLECTIONS].mean() / leg.n_steps
        found = Rounded(
            chart, (draws[-1] - mean) @ vectors / scales, int(np.ceil(thin * steps - 0.2)), reflections, bool(settled)
        )
    return found
