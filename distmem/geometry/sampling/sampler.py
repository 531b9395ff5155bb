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
from distmem.geometry.protocol import lengths, safe_lengths
from distmem.geometry.sampling import diagnostics, rounding
from distmem.geometry.sampling.rounding import GROUP, Rounded
from distmem.geometry.sampling.walkable import Chart, Indexed, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, HitAndRun, Leg, walk

_NUDGES = 0, 1e-14, 1e-12, 1e-10  # shares of the way to the centre, far below what any diagnostic could see
_FIXED = 1e-14  # of its value: a coordinate with less range than this shows only rounding
_SEGMENT_VALUES = 1 << 21
_LEAST_POINTS = 1024  # fewer are too few to judge by
_DRAWS = 16  # of a chain in a segment, at least
_GAUGED = 4096  # points of a segment
_LEG_SECONDS = 2.0  # between signs of progress, by the cost model
_MOST_RETRIES = 10
_MOST_R_HAT = 1.1


class Plan(NamedTuple):
    walk: Billiard | HitAndRun
    chart: Chart
    starts: Array
    group_size: int
    burn_in: int
    thin: int
    n_draws: int  # from each chain, in a segment
    rays: float  # in a step
    adapts: bool  # the thinning grows until the standard is met


def billiard_plan(rounded: Rounded, count: int, ray_seconds: float) -> Plan:
    chart = rounded.chart
    size = max(_LEAST_POINTS, min(count, _SEGMENT_VALUES // len(chart.origin)))
    # A call of the oracle has a fixed cost, which cheap rays must share among many. Dear ones leave more groups.
    group_size = min(size // (2 * _DRAWS), 320 if 2e-6 < ray_seconds < 5e-5 else 2 * GROUP)
    n_groups = 2 * min(size // (2 * _DRAWS * group_size), 256)
    starts = np.resize(rounded.starts, (n_groups * group_size, chart.dimension))
    billiard = Billiard(rounding.flight_length(chart.dimension))
    n_draws = -(-size // len(starts))
    return Plan(
        billiard, chart, starts, group_size, 4 + 4 * rounded.thin, rounded.thin, n_draws, 1 + rounded.reflections, True
    )


def hit_and_run_plan(chart: Chart, count: int, burn_in: int | None, thin: int | None, chains: int | None) -> Plan:
    k = chart.dimension
    size = _SEGMENT_VALUES // len(chart.origin)
    n_chains = min(count, chains or max(256, min(count, size) // 64))
    n_draws = min(-(-count // n_chains), max(size // n_chains, diagnostics.LEAST_DRAWS))
    lengths = 100 + 8 * k * k if burn_in is None else burn_in, thin or 10 + 2 * k * k
    return Plan(HitAndRun(), chart, np.zeros((n_chains, k)), 128, *lengths, n_draws, 2, False)


def _finish(chart: Chart, z: Array, n_gauged: int, polytope: Indexed) -> tuple[Array, Array]:
    """The points in the user's coordinates, checked against every row; and the gauges of the first few."""
    points = chart.points(z)
    outside = np.flatnonzero(~polytope.contains(points))
    for share in _NUDGES if len(outside) else ():  # rounding is all that can have put them there
        points[outside] = polytope.flat(chart.location).project(chart.points((1 - share) * z[outside]))
        if not len(outside := outside[~polytope.contains(points[outside])]):
            break
    if len(outside):
        raise InputError(
            "float64 cannot hold points of this polytope within the default tolerances: its equalities nearly "
            "conflict, or it is very thin beside its distance from 0. Name its equalities, or move it nearer to 0"
        )
    sizes = lengths(z[:n_gauged])
    directions = np.where(sizes[:, None] > 0, z[:n_gauged], 1) / np.where(sizes > 0, sizes, 1)[:, None]
    return points, sizes / walkable(polytope, chart).exits(np.zeros(z.shape[1]), directions)


@dataclass
class Report:
    """Of the points that have been handed on."""

    ess: Array
    r_hat: Array
    chains: int
    walk: str
    thin: int = 0
    cut: bool = False  # by the time limit
    doubts: list[str] = field(default_factory=list)


class Sampler:
    """`ray_seconds` is a rough cost of one ray. `advance` hears of points as they are drawn, and of any dropped."""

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
        self.report = Report(np.zeros(d), np.full(d, np.nan), len(plan.starts), plan.walk.name)

    def _walk(self, leg: Leg, worth: int) -> Array:
        """In parts, so that progress shows. `worth` is the number of points that it is for."""
        n_parts = min(max(round(leg.n_steps * self._step_seconds / _LEG_SECONDS), 1), leg.n_draws)
        parts = []
        began = time.monotonic()
        bounds = np.arange(n_parts + 1) * leg.n_draws // n_parts
        for k in range(n_parts):
            part = Leg(leg.walk, leg.thin if k else leg.first, leg.thin, int(bounds[k + 1] - bounds[k]), (*leg.seed, k))
            parts.append(walk(self._spread, self._plan.chart, part, self._z, self._plan.group_size).draws)
            self._z = parts[-1][-1]
            self._advance(worth * (k + 1) // n_parts - worth * k // n_parts)
        self._pace = (time.monotonic() - began) / max(leg.n_steps, 1)
        return np.concatenate(parts)

    def _in_time(self, leg: Leg, share: float) -> Leg:
        """The leg, cut to that share of the time that is left."""
        if self._deadline == np.inf:
            return leg
        if not self._pace:
            self._walk(Leg(leg.walk, 1, 1, 1, (*leg.seed, 1)), 0)
        room = 0.8 * share * max(self._deadline - time.monotonic(), 0) / (self._pace * max(leg.n_steps, 1))
        if room >= 1:
            return leg
        self.report.cut = True
        cut = Leg(leg.walk, max(int(leg.first * room), 1), max(int(leg.thin * room), 1), *leg[3:])
        if isinstance(leg.walk, Billiard):
            shorter = min(max(room * leg.n_steps / cut.n_steps, 0.02), 1)
            cut = cut._replace(walk=replace(leg.walk, length=leg.walk.length * shorter))
        return cut

    def _judge(self, draws: Array) -> tuple[Array, diagnostics.Mixing, list[str]]:
        chart = self._plan.chart
        z = draws.reshape(-1, draws.shape[2])
        step = max(_LEAST_POINTS // 2, -(-len(z) * self._plan.group_size // draws.shape[1]))
        starts = range(0, len(z), step)
        parts = list(self._spread(partial(_finish, chart, z[k : k + step], -(-_GAUGED // len(starts))) for k in starts))
        points, gauges = (np.concatenate(each) for each in zip(*parts, strict=True))
        found = diagnostics.mixing(draws @ chart.axes[self._moving].T)

        doubts = []
        (misfit, chance) = diagnostics.gauge_misfit(gauges, chart.dimension)
        if not found.share.min() >= 0.5 or found.spread_share.min() < 0.35:
            doubts.append("they depend on each other" if found.share.min() >= 0 else "the chain is too short to judge")
        if len(draws) >= diagnostics.LEAST_DRAWS and len(z) >= 256 and found.r_hat.max() > _MOST_R_HAT:
            doubts.append("the chains disagree")
        if misfit > chance:
            doubts.append(
                f"their depths are off by {misfit:.2f} in distribution, where chance gives {chance:.2f} at most"
            )
        # No chord of a convex body is longer than 2 (k + 1) of its standard deviations along it.
        if len(z) >= 32 and (narrow := (z.std(axis=0) / self._widths).min()) < 0.25 / (chart.dimension + 1):
            doubts.append(f"in one direction their spread is {narrow:.1g} of the polytope's width")
        return points, found, doubts

    def segments(self, count: int, seed: int) -> Iterator[Array]:
        """Point i is from chain `i % chains`."""
        plan = self._plan
        report = self.report
        first = plan.burn_in
        thin = plan.thin
        left = count
        turn = 0
        while left:
            least = max(-(-_LEAST_POINTS // report.chains), _DRAWS) if plan.adapts else 1
            n_draws = min(plan.n_draws, max(-(-left // report.chains), least, diagnostics.LEAST_DRAWS * (turn > 0)))
            wanted = min(left, n_draws * report.chains)
            for retry in range(_MOST_RETRIES + 1):
                leg = self._in_time(Leg(plan.walk, first, thin, n_draws, (seed, 6, turn)), wanted / left)
                turn = turn + 1
                points, found, doubts = self._judge(self._walk(leg, wanted))
                first = thin
                if not doubts or not plan.adapts or retry == _MOST_RETRIES or report.cut:
                    break
                longer = math.ceil(
                    thin * min(max(0.7 / max(min(found.share.min(), found.spread_share.min()), 1e-3), 1.4), 4)
                )
                if time.monotonic() + self._pace * longer * n_draws * left / wanted > self._deadline:
                    report.cut = True
                    break
                first = 2 * longer
                thin = longer
                self._advance(-wanted)
            shares = np.ones(len(report.ess))
            r_hat = np.full(len(report.ess), 1.0 if len(points) >= 4 * report.chains else np.nan)
            shares[self._moving] = found.share
            r_hat[self._moving] = found.r_hat
            report.ess = report.ess + wanted * shares
            report.r_hat = np.fmax(report.r_hat, r_hat)
            report.thin = leg.thin
            report.doubts = report.doubts or doubts
            left = left - wanted
            yield points[:wanted]
