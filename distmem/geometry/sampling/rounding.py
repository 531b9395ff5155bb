"""Coordinates in which P is round: first from an inscribed ellipsoid, then from the covariance of a walk in it."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.box.sides import box_sides
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.sampling.billiard import REFLECTIONS, REFUSED
from distmem.geometry.sampling.diagnostics import Mixing, mixing
from distmem.geometry.sampling.ellipsoid import fit_chart
from distmem.geometry.sampling.walkable import Chart, Indexed, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, Leg, Walked, unit_directions, walk

GROUP = 32  # chains that walk in one task
_STREAM = 9  # keeps the seeds of these walks apart from those of other walks
_SHARP = 1e-4  # a chart with no more blur is not worth improving
_MOST_BLUR = 0.02  # more would show in a sample
_LEAST_VARIANCE = 1e-8  # of the greatest: a short walk cannot measure less, so one round corrects no more
_N_RADII = 64  # rays whose median length sets the first scale

# These trade the time spent on rounding against the flights that each later point takes.
_MOST_ROUNDS = 30
_ROUNDS_PER_THIN = 6  # after each so many, the walk takes one more flight for each draw
_MOST_STRETCH = 0.5  # of a settled chart: the logarithm of any variance over the typical one, beyond chance
_MOST_SCALE = 0.8  # and the logarithm of the typical variance
_FIRST_THIN = 8  # assumed until a round has measured it
_FORGOTTEN = 0.15  # the correlation at which a point counts as forgotten


def inscribed(location: Location, polytope: Indexed) -> Chart | None:
    """Return the chart of an ellipsoid within a bounded P, or None where float64 cannot draw it sharply."""
    flat = polytope.flat(location)
    chart = fit_chart(flat, location, polytope)
    if flat.basis is not None and (chart is None or chart.blur > _SHARP):
        # A narrow coordinate that is solved from wide ones is lost in their rounding. So solve for the wide ones.
        sides = box_sides(Maximizer(polytope, polytope.outline), np.arange(2 * len(flat.units)))
        widths = sides.reshape(2, -1).sum(axis=0)
        units = np.where((widths > 0) & (widths < np.inf), np.ldexp(1.0, np.frexp(widths)[1]), flat.units)
        rescaled = Flat(flat.equalities, units, flat.repeats)
        if rescaled.dimension == flat.dimension:
            chart = fit_chart(rescaled, location, polytope) or chart
    return chart if chart is not None and chart.blur <= _MOST_BLUR else None


def widths(chart: Chart, polytope: Indexed) -> Array:
    """Return the lengths of P's chords through the origin, along each of the chart's axes."""
    axes = np.eye(chart.dimension)
    exits = walkable(polytope, chart).exits(np.zeros(len(axes)), np.vstack([axes, -axes]))
    return exits.reshape(2, -1).sum(axis=0)


def _typical_radius(chart: Chart, polytope: Indexed) -> float:
    directions = unit_directions(np.random.default_rng(0), _N_RADII, chart.dimension)
    return float(np.median(walkable(polytope, chart).exits(np.zeros(chart.dimension), directions)))


def flight_length(dimension: int) -> float:
    """Return about the way across P, where its covariance is the identity."""
    return 2 * dimension**0.5


@dataclass(frozen=True, eq=False)
class Rounded:
    """A chart in which P is round, and what was learnt about walking in it."""

    chart: Chart  # about P's mean, with about the identity for its covariance
    starts: Array  # points that are about uniform
    thin: int  # the flights that it takes to forget a point
    reflections: float  # in a flight
    settled: bool  # the last round changed the chart little


def _stretches(z: Array, worth: float) -> tuple[Array, Array, float]:
    """Return the principal axes of some points, how far each is stretched, and the logarithm of the typical variance.

    A stretch is the logarithm of a variance, less what chance could give. Chance is Marchenko and Pastur's, for `worth`
    independent points.
    """
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z.T)))
    logs = np.log(np.maximum(variances, _LEAST_VARIANCE * variances[-1] + TINY))
    typical = float(np.median(logs))
    ratio = min(np.sqrt((z.shape[1] + 8) / worth), 0.7)  # kept below 1, where chance could explain any small variance
    by_chance = np.clip(logs, typical + 2 * np.log1p(-ratio), typical + 2 * np.log1p(ratio))
    return axes, logs - by_chance, typical


def _flights_to_forget(mixed: Mixing, thin: int) -> int:
    """Estimate them from draws that were `thin` flights apart, as if the correlation fell alike at each flight."""
    poor_share = np.quantile(np.minimum(mixed.share, mixed.spread_share), 0.1)
    correlation = np.clip((1 - poor_share) / (1 + poor_share), 0.01, 0.97)  # so that the estimate is finite
    n_draws = np.log(_FORGOTTEN) / np.log(correlation)
    return int(np.ceil(thin * n_draws - 0.2))  # a slight excess is not worth another flight


def _recentred(chart: Chart, leg: Leg, walked: Walked) -> Rounded:
    """Move and stretch the chart to the mean and covariance of a walk in it."""
    z = walked.draws.reshape(-1, chart.dimension)
    mixed = mixing(walked.draws)
    axes, stretches, typical = _stretches(z, len(z) * min(float(np.median(mixed.spread_share)), 1))
    scales = np.exp((stretches + typical) / 2)
    mean = z.mean(axis=0)
    is_round = np.abs(stretches).max() < _MOST_STRETCH and abs(typical) < _MOST_SCALE
    return Rounded(
        chart=replace(chart, origin=chart.points(mean), axes=chart.axes @ (axes * scales)),
        starts=(walked.draws[-1] - mean) @ axes / scales,
        thin=_flights_to_forget(mixed, leg.thin),
        reflections=walked.sums[:, REFLECTIONS].mean() / leg.n_steps,
        settled=bool(is_round and not walked.sums[:, REFUSED].any()),
    )


def round_off(spread: Spread, chart: Chart, deadline: float) -> Rounded:
    """Improve the chart by rounds of walking, until P's covariance in it is about the identity.

    It stops early, unsettled, where another round would pass the deadline. Only that depends on the clock.
    """
    k = chart.dimension
    radius = next(spread([partial(_typical_radius, chart)]))
    chart = replace(chart, axes=chart.axes * radius / k**0.5)
    # A covariance takes more points in more dimensions: a round has at least about 12 for each.
    n_chains = GROUP * min(max(k // 25, 2), 16)
    n_draws = max(16, 12 * k // n_chains)
    billiard = Billiard(flight_length(k))

    began = time.monotonic()
    one_step = Leg(walk=billiard, first=1, thin=1, n_draws=1, seed=(_STREAM, 0))
    walked = walk(spread, chart, one_step, np.zeros((n_chains, k)), GROUP)
    step_seconds = time.monotonic() - began
    rounded = Rounded(
        chart=chart,
        starts=walked.draws[-1],
        thin=_FIRST_THIN,
        reflections=walked.sums[:, REFLECTIONS].mean(),
        settled=False,
    )

    for turn in range(_MOST_ROUNDS):
        thin = 1 + turn // _ROUNDS_PER_THIN
        leg = Leg(walk=billiard, first=6 * thin, thin=thin, n_draws=n_draws, seed=(_STREAM, turn + 1))
        began = time.monotonic()
        if rounded.settled or began + step_seconds * leg.n_steps > deadline:
            break
        walked = walk(spread, rounded.chart, leg, rounded.starts, GROUP)
        step_seconds = (time.monotonic() - began) / leg.n_steps
        rounded = _recentred(rounded.chart, leg, walked)
    return rounded
