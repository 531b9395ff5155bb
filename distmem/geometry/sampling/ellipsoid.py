"""Fitting nearly the largest ellipsoid into a bounded P, as a first chart in which P is about round."""

from dataclasses import replace

import numpy as np

from distmem._types import Array
from distmem.geometry import checker
from distmem.geometry.checker import SLACK
from distmem.geometry.flat import Flat
from distmem.geometry.locating import barrier
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.matrices import lengths
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.sampling.walkable import FAR_SLACK, Chart, Indexed, parallel_speeds
from distmem.geometry.sampling.walks import unit_directions

# The ellipsoid need only be rough, since a walk refines it. Stricter values would cost rounds here and save them there.
_MOST_ROUNDS = 30
_LEAST_ROUNDS = 3  # by which the rows must have been seen to be bounded
_STEADY = 0.05  # in the logarithm of each axis: a round that changes less is the last
_LEAST_EXIT = 0.7  # of the ellipsoid's radius: a row that a ray meets sooner cuts off too much of it


def _inscribe(A: Array, slack: Array) -> tuple[Array, Array] | None:
    """Return the centre and axes of nearly the largest ellipsoid within unit rows; None unless they are bounded."""
    k = A.shape[1]
    center = np.zeros(k)
    axes = np.eye(k)
    weights = np.ones(len(slack))
    is_bounded = False
    for n_rounds in range(1, _MOST_ROUNDS + 1):
        analytic = barrier.analytic_centre(A, slack, weights, np.inf, np.zeros(len(slack)))
        new_slack = slack - A @ analytic.point
        if not (new_slack > 0).all() or not np.isfinite(new_slack).all():
            break
        center = center + axes @ analytic.point
        is_bounded = is_bounded or analytic.cancelling is not None
        if n_rounds == _LEAST_ROUNDS and not is_bounded:
            break

        if analytic.inside:
            weights = barrier.reweigh(A, new_slack, weights)
        change = barrier.ellipsoid(A, new_slack, weights)

        # Each round works in the coordinates of the last, so that no precision is lost on a thin P.
        A = A @ change
        axes = axes @ change
        norms = lengths(A)
        A = A / norms[:, None]
        slack = new_slack / norms
        if n_rounds >= _LEAST_ROUNDS and np.abs(np.log(np.abs(np.diag(change)))).max() < _STEADY:
            break
    return (center, axes * slack.min()) if is_bounded else None


def chart_within(rows: RowSet, location: Location, flat: Flat, varying: Array) -> Chart | None:
    """Return the chart of an ellipsoid within these rows alone, or None if they leave a way out."""
    rows = rows.take(~np.isin(rows.numbers, flat.equalities.numbers))
    reduced = flat.reduce(rows, location.point)
    near = reduced.slack < FAR_SLACK
    k = flat.dimension
    if near.sum() <= k or not (reduced.slack > 0).all():
        return None
    with np.errstate(all="ignore"):
        ellipsoid = _inscribe(reduced.A[near], reduced.slack[near])
    if ellipsoid is None:
        return None

    center, axes = ellipsoid
    origin = flat.project(location.point + flat.lift(center))
    reach = k * lengths(axes)
    reach = reach * flat.units if flat.basis is None else np.abs(flat.axes) @ reach
    return Chart(
        location=location,
        origin=origin,
        axes=flat.lift(axes.T).T,
        varying=varying,
        free=flat.free,
        log_tilt=flat.log_tilt,
        blur=k * checker.blur(rows.take(reduced.varying), origin, reach),
    )


def _shoot(polytope: Indexed, flat: Flat, origin: Array, axes: Array, moves: Array) -> tuple[Array, Array]:
    """Return where the rays along `moves`, which are in the coordinates of `axes`, leave P; and through which rows."""
    directions = moves @ axes.T
    parallel = parallel_speeds(axes, is_flat=flat.basis is not None)
    return polytope.shoot(np.broadcast_to(origin, directions.shape), directions, parallel)


def rows_along_axes(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """Return the rows that rays meet along the axes of these rows' ellipsoid. An open line is such an axis."""
    reduced = flat.reduce(rows, point)
    usable = reduced.slack > 0
    moves = np.eye(flat.dimension)
    with np.errstate(all="ignore"):
        axes = barrier.ellipsoid(reduced.A[usable], reduced.slack[usable], np.ones(usable.sum()))
        axes = axes / lengths(axes.T)
    axes = np.where(np.isfinite(axes), axes, moves)
    return _shoot(polytope, flat, point, flat.lift(axes.T).T, np.vstack([moves, -moves]))[1]


def rows_opposite(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """Return the rows that bound the sum of these rows' slacks. If these leave no whole line open, those close them."""
    reduced = flat.reduce(rows, point)
    objective = -reduced.factors @ rows.A[reduced.varying]
    return Maximizer(polytope, polytope.outline).solve(objective[None]).rows


def rows_of_box(polytope: Indexed, flat: Flat, rows: RowSet, point: Array) -> Array:
    """Return the rows that bound P's box. That is 2d LPs, and takes hours in 1000 dimensions."""
    axes = np.eye(len(point))
    return Maximizer(polytope, polytope.outline).solve(np.vstack([axes, -axes])).rows


def fit_chart(flat: Flat, location: Location, polytope: Indexed) -> Chart | None:
    """Return the chart of an ellipsoid in P, or None if none is found.

    Of many rows, only a few shape it at first. Those that cut the ellipsoid or its centre off then join them.
    """
    outline = polytope.outline
    k = flat.dimension
    is_equality = np.isin(outline.rows.numbers, flat.equalities.numbers)
    varying = flat.reduce(outline.rows, location.point).varying & ~is_equality
    rows = outline.rows if outline.sample is None else outline.sample
    if outline.complete:
        return chart_within(rows, location, flat, varying)

    def refit(numbers: Array) -> Chart | None:
        nonlocal rows
        rows = merge(rows, polytope.rows(np.unique(numbers[numbers >= 0])))
        return chart_within(rows, location, flat, varying)

    # 2k rows at random are as likely open as closed, and a few more give a centre that is far outside.
    chart = chart_within(rows, location, flat, varying) if len(rows.b) >= 3 * k else None
    for closing_rows in (rows_along_axes, rows_opposite, rows_of_box):  # the cheapest first
        if chart is None:
            chart = refit(closing_rows(polytope, flat, rows, location.point))

    rng = np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        if chart is None:
            return None
        # From outside, every ray would name one of the same few rows.
        worst = polytope.violated(chart.origin[None], SLACK * np.abs(chart.origin[None]), k)
        cutting = np.setdiff1d(worst, np.concatenate([rows.numbers, flat.equalities.numbers, [-1]]))
        if not len(cutting):
            moves = np.vstack([np.eye(k), -np.eye(k), unit_directions(rng, 4 * k + 32, k)])
            t, cutting = _shoot(polytope, flat, chart.origin, chart.axes, moves)
            if t.min() > _LEAST_EXIT:
                return chart
        chart = refit(cutting)
    return None if chart is None else replace(chart, origin=location.point)  # its own centre may be outside
