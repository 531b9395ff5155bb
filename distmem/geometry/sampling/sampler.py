"""Drawing points a segment at a time. Each segment is judged before it is handed on, and redone if it falls short."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.matrices import lengths, safe_lengths
from distmem.geometry.sampling import diagnostics, rounding
from distmem.geometry.sampling.rounding import GROUP, Rounded
from distmem.geometry.sampling.walkable import Chart, Indexed, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, HitAndRun, Leg, walk

_NUDGES = 0, 1e-14, 1e-12, 1e-10  # shares of the way to the centre, far below what any diagnostic could see
_FIXED = 1e-14  # of its value: a coordinate with less range than this shows only rounding
_STREAM = 6  # keeps the seeds of these walks apart from those of other walks
SEGMENT_VALUES = 1 << 21  # coordinates in a segment, which is held in memory
_LEAST_POINTS = 1024  # fewer are too few to judge by
_DRAWS = 16  # of a chain in a segment, at least
_GAUGED = 4096  # points of a segment whose gauges are tested, at a ray each
_LEG_SECONDS = 2.0  # between signs of progress, by the cost model

# A call of the oracle has a fixed cost, which cheap rays must share among many. Dear ones leave more groups.
_CHEAP_RAY_SECONDS = (2e-6, 5e-5)
_LARGE_GROUP = 320
_HIT_AND_RUN_GROUP = 128

# The standard that a segment must meet. A stricter one would cost more flights for each point.
_LEAST_SHARE = 0.5
_LEAST_SPREAD_SHARE = 0.35
_MOST_R_HAT = 1.1
_LEAST_POINTS_FOR_R_HAT = 256  # with fewer, these two tests would fail by chance
_LEAST_POINTS_FOR_SPREAD = 32

# A segment that falls short is redone with more thinning. Larger growth takes fewer tries, but may overshoot.
MOST_RETRIES = 10
_AIMED_SHARE = 0.7
_LEAST_GROWTH = 1.4
_MOST_GROWTH = 4

_PLANNED_TIME = 0.8  # of the time that is left, since the pace is an estimate and judging takes time too
_LEAST_FLIGHT = 0.02  # of its usual length, however short the time


class Plan(NamedTuple):
    """How a sample is to be drawn."""

    walk: Billiard | HitAndRun
    chart: Chart
    starts: Array  # a point for each chain
    group_size: int  # chains in one task
    burn_in: int  # steps to the first draw
    thin: int  # and to each further one
    n_draws: int  # from each chain, in a segment
    rays: float  # in a step
    adapts: bool  # the thinning grows until the standard is met


def billiard_plan(rounded: Rounded, count: int, ray_seconds: float) -> Plan:
    """Plan a billiard walk for `count` points, from what rounding found. `ray_seconds` is a rough cost of one ray."""
    chart = rounded.chart
    segment_size = max(_LEAST_POINTS, min(count, SEGMENT_VALUES // len(chart.origin)))
    is_cheap = _CHEAP_RAY_SECONDS[0] < ray_seconds < _CHEAP_RAY_SECONDS[1]
    group_size = min(segment_size // (2 * _DRAWS), _LARGE_GROUP if is_cheap else 2 * GROUP)
    n_groups = 2 * min(segment_size // (2 * _DRAWS * group_size), 256)
    n_chains = n_groups * group_size
    return Plan(
        walk=Billiard(rounding.flight_length(chart.dimension)),
        chart=chart,
        starts=np.resize(rounded.starts, (n_chains, chart.dimension)),
        group_size=group_size,
        burn_in=4 + 4 * rounded.thin,  # so that chains which share a start forget it
        thin=rounded.thin,
        n_draws=math.ceil(segment_size / n_chains),
        rays=1 + rounded.reflections,
        adapts=True,
    )


def hit_and_run_plan(chart: Chart, count: int, burn_in: int | None, thin: int | None, chains: int | None) -> Plan:
    """Plan hit-and-run for `count` points. By default its steps grow as k squared, as its time to mix does."""
    k = chart.dimension
    segment_size = SEGMENT_VALUES // len(chart.origin)
    n_chains = min(count, chains or max(256, min(count, segment_size) // 64))
    return Plan(
        walk=HitAndRun(),
        chart=chart,
        starts=np.zeros((n_chains, k)),
        group_size=_HIT_AND_RUN_GROUP,
        burn_in=100 + 8 * k * k if burn_in is None else burn_in,
        thin=thin or 10 + 2 * k * k,
        n_draws=min(math.ceil(count / n_chains), max(segment_size // n_chains, diagnostics.LEAST_DRAWS)),
        rays=2,
        adapts=False,
    )


def _points_inside(chart: Chart, z: Array, polytope: Indexed) -> Array:
    """Return the points in the user's coordinates, checked against every row. Any that rounding put out are nudged."""
    points = chart.points(z)
    outside = np.flatnonzero(~polytope.contains(points))
    for share in _NUDGES:
        if not len(outside):
            break
        points[outside] = polytope.flat(chart.location).project(chart.points((1 - share) * z[outside]))
        outside = outside[~polytope.contains(points[outside])]
    if len(outside):
        raise InputError(
            "float64 cannot hold points of this polytope within the default tolerances: its equalities nearly "
            "conflict, or it is very thin beside its distance from 0. Name its equalities, or move it nearer to 0"
        )
    return points


def _points_and_gauges(chart: Chart, z: Array, n_gauged: int, polytope: Indexed) -> tuple[Array, Array]:
    """Return the checked points, and the gauges of the first few about the chart's origin."""
    points = _points_inside(chart, z, polytope)
    sizes = lengths(z[:n_gauged])
    directions = np.where(sizes[:, None] > 0, z[:n_gauged], 1) / np.where(sizes > 0, sizes, 1)[:, None]
    return points, sizes / walkable(polytope, chart).exits(np.zeros(z.shape[1]), directions)


def _longer_thin(thin: int, mixed: diagnostics.Mixing) -> int:
    """Return the thinning to try next, after draws at this one mixed too poorly."""
    least_share = max(min(mixed.share.min(), mixed.spread_share.min()), 1e-3)  # kept from 0
    return math.ceil(thin * min(max(_AIMED_SHARE / least_share, _LEAST_GROWTH), _MOST_GROWTH))


class _Segment(NamedTuple):
    """Some points, and how they were judged."""

    points: Array
    mixed: diagnostics.Mixing
    doubts: list[str]


@dataclass
class Report:
    """What is known of the quality of the points that have been handed on."""

    ess: Array  # the effective sample size of each coordinate
    r_hat: Array  # of each coordinate, in its worst segment
    chains: int
    walk: str
    thin: int = 0
    cut: bool = False  # by the time limit
    doubts: list[str] = field(default_factory=list)  # the reasons against the first segment that had any


class Sampler:
    """Carries out a plan, and keeps a `report` on the points.

    `ray_seconds` is a rough cost of one ray. `advance` hears of points as they are drawn, and of any that are dropped.
    """

    def __init__(
        self, spread: Spread, plan: Plan, ray_seconds: float, deadline: float, advance: Callable[[int], None]
    ) -> None:
        self._spread = spread
        self._plan = plan
        self._deadline = deadline
        self._advance = advance
        self._step_seconds = ray_seconds * plan.rays * plan.group_size
        self._z = plan.starts
        self._widths = next(spread([partial(rounding.widths, plan.chart)]))
        chart = plan.chart
        self._moving = np.flatnonzero(safe_lengths(chart.axes) > _FIXED * np.abs(chart.origin))
        self._pace = 0.0  # the seconds that a step of all the chains took last
        d = len(chart.origin)
        self.report = Report(ess=np.zeros(d), r_hat=np.full(d, np.nan), chains=len(plan.starts), walk=plan.walk.name)

    def _walk(self, leg: Leg, n_points: int) -> Array:
        """Move the chains on by this leg, and return its draws. It goes in parts, which count towards `n_points`."""
        n_parts = min(max(round(leg.n_steps * self._step_seconds / _LEG_SECONDS), 1), leg.n_draws)
        bounds = np.arange(n_parts + 1) * leg.n_draws // n_parts
        parts = []
        began = time.monotonic()
        for k in range(n_parts):
            first = leg.thin if k else leg.first
            part = leg._replace(first=first, n_draws=int(bounds[k + 1] - bounds[k]), seed=(*leg.seed, k))
            parts.append(walk(self._spread, self._plan.chart, part, self._z, self._plan.group_size).draws)
            self._z = parts[-1][-1]
            self._advance(n_points * (k + 1) // n_parts - n_points * k // n_parts)
        self._pace = (time.monotonic() - began) / max(leg.n_steps, 1)
        return np.concatenate(parts)

    def _in_time(self, leg: Leg, share: float) -> Leg:
        """Return the leg, cut if need be to this share of the time that is left."""
        if self._deadline == np.inf:
            return leg
        if not self._pace:  # one step measures it
            self._walk(leg._replace(first=1, thin=1, n_draws=1, seed=(*leg.seed, 1)), 0)
        seconds_left = max(self._deadline - time.monotonic(), 0)
        room = _PLANNED_TIME * share * seconds_left / (self._pace * max(leg.n_steps, 1))
        if room >= 1:
            return leg

        self.report.cut = True
        cut = leg._replace(first=max(int(leg.first * room), 1), thin=max(int(leg.thin * room), 1))
        if isinstance(leg.walk, Billiard):
            shorter = min(max(room * leg.n_steps / cut.n_steps, _LEAST_FLIGHT), 1)
            cut = cut._replace(walk=replace(leg.walk, length=leg.walk.length * shorter))
        return cut

    def _doubts(self, draws: Array, mixed: diagnostics.Mixing, gauges: Array) -> list[str]:
        """Return the reasons to doubt that the draws are independent and uniform."""
        k = self._plan.chart.dimension
        z = draws.reshape(-1, k)
        doubts = []
        # A share is nan where it cannot be judged, and that fails too.
        if not mixed.share.min() >= _LEAST_SHARE or mixed.spread_share.min() < _LEAST_SPREAD_SHARE:
            doubts.append("they depend on each other" if mixed.share.min() >= 0 else "the chain is too short to judge")

        can_compare = len(draws) >= diagnostics.LEAST_DRAWS and len(z) >= _LEAST_POINTS_FOR_R_HAT
        if can_compare and mixed.r_hat.max() > _MOST_R_HAT:
            doubts.append("the chains disagree")

        misfit, chance = diagnostics.gauge_misfit(gauges, k)
        if misfit > chance:
            doubts.append(
                f"their depths are off by {misfit:.2f} in distribution, where chance gives {chance:.2f} at most"
            )

        if len(z) >= _LEAST_POINTS_FOR_SPREAD:
            # No chord of a convex body is longer than 2 (k + 1) of its standard deviations along it. Twice that fails.
            narrowest = (z.std(axis=0) / self._widths).min()
            if narrowest < 0.25 / (k + 1):
                doubts.append(f"in one direction their spread is {narrowest:.1g} of the polytope's width")
        return doubts

    def _judge(self, draws: Array) -> _Segment:
        """Turn the draws into the user's points, and test them."""
        chart = self._plan.chart
        z = draws.reshape(-1, draws.shape[2])
        step = max(_LEAST_POINTS // 2, len(draws) * self._plan.group_size)
        starts = range(0, len(z), step)
        n_gauged = math.ceil(_GAUGED / len(starts))
        tasks = (partial(_points_and_gauges, chart, z[start : start + step], n_gauged) for start in starts)
        points, gauges = zip(*self._spread(tasks), strict=True)
        mixed = diagnostics.mixing(draws @ chart.axes[self._moving].T)
        doubts = self._doubts(draws, mixed, np.concatenate(gauges))
        return _Segment(points=np.concatenate(points), mixed=mixed, doubts=doubts)

    def _n_draws(self, n_left: int, is_first: bool) -> int:
        """Return how many points each chain draws for the next segment: enough to judge by, if the plan allows."""
        n_chains = self.report.chains
        n_draws = math.ceil(n_left / n_chains)
        if self._plan.adapts:
            n_draws = max(n_draws, math.ceil(_LEAST_POINTS / n_chains), _DRAWS)
        if not is_first:
            n_draws = max(n_draws, diagnostics.LEAST_DRAWS)
        return min(self._plan.n_draws, n_draws)

    def _record(self, segment: _Segment, n_points: int, thin: int) -> None:
        """Add to the report a segment of which so many points are handed on."""
        report = self.report
        has_r_hat = len(segment.points) >= diagnostics.LEAST_DRAWS_FOR_R_HAT * report.chains
        shares = np.ones(len(report.ess))
        r_hat = np.full(len(report.ess), 1.0 if has_r_hat else np.nan)
        shares[self._moving] = segment.mixed.share
        r_hat[self._moving] = segment.mixed.r_hat

        report.ess = report.ess + n_points * shares
        report.r_hat = np.fmax(report.r_hat, r_hat)
        report.thin = thin
        report.doubts = report.doubts or segment.doubts

    def segments(self, count: int, seed: int) -> Iterator[Array]:
        """Yield `count` points in all, a segment at a time. Point i is from chain `i % chains`."""
        plan = self._plan
        first = plan.burn_in
        thin = plan.thin
        n_left = count
        turn = 0
        while n_left:
            n_draws = self._n_draws(n_left, is_first=turn == 0)
            n_points = min(n_left, n_draws * self.report.chains)
            for retry in range(MOST_RETRIES + 1):
                leg = Leg(walk=plan.walk, first=first, thin=thin, n_draws=n_draws, seed=(seed, _STREAM, turn))
                leg = self._in_time(leg, n_points / n_left)
                segment = self._judge(self._walk(leg, n_points))
                turn += 1
                first = thin
                if not segment.doubts or not plan.adapts or retry == MOST_RETRIES or self.report.cut:
                    break

                longer = _longer_thin(thin, segment.mixed)
                if time.monotonic() + self._pace * longer * n_draws * n_left / n_points > self._deadline:
                    self.report.cut = True
                    break
                first = 2 * longer
                thin = longer
                self._advance(-n_points)

            self._record(segment, n_points, leg.thin)
            n_left -= n_points
            yield segment.points[:n_points]
