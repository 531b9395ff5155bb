"""Volume, by cooling through balls about P's mean.

With `K(r)` the part of P within radius r, the volume is that of a small ball, times the share of it that is in P, times
each ratio `K(outer) / K(inner)` up to P itself. Rays give the first share. A billiard in `K(outer)` gives a ratio, as
the share of its way within the inner ball. Every figure is a mean of numbers from 0 to 1, so no heavy tail can hide,
and its error comes from the spread of independent chains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from distmem._types import Array
from distmem.geometry.matrices import lengths
from distmem.geometry.sampling.billiard import FLOWN, N_SUMS, REFLECTIONS, REFUSED, WITHIN
from distmem.geometry.sampling.rounding import GROUP, Rounded, flight_length
from distmem.geometry.sampling.walkable import Chart, Indexed, Radii, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, Leg, unit_directions, walk, walk_group

_ROUNDING = 1e-13  # of the logarithm, for each dimension: the error of an estimate that has no variance
_STREAM = 10  # keeps the seeds of these walks apart from those of other walks
# Smaller shares would mean fewer bodies, but each would be harder to measure.
_RATIO = 0.25  # of one body to the next
_LEAST_SHARE = 0.15  # of the first ball, that is in P
_BISECTIONS = 40  # for the first ball's radius
_CHAINS = 2 * GROUP  # in each body. Their spread gives its error
_RAYS_PER_TASK = 1024
_MOST_RAY_TASKS = 256  # in one round
_TASK_SECONDS = 3.0  # at most, by the cost model
_AIM = 0.95  # of the error that is asked for, so that the last round does not just fall short
_MOST_GROWTH = 3  # times the work so far, in one round, since early variances are rough


def _exits(chart: Chart, seed: tuple[int, ...], polytope: Indexed) -> Array:
    """Return where random lines through the origin leave P, both ways, shaped (2, lines)."""
    directions = unit_directions(np.random.default_rng(seed), _RAYS_PER_TASK // 2, chart.dimension)
    exits = walkable(polytope, chart).exits(np.zeros(chart.dimension), np.vstack([directions, -directions]))
    return exits.reshape(2, -1)


def _shares(exits: Array, radius: float, dimension: int) -> Array:
    """Return the share of the ball that is in P, as each line sees it."""
    return (np.minimum(exits / radius, 1) ** dimension).mean(axis=0)


def _first_radius(exits: Array, dimension: int) -> float:
    """Return the radius of the largest ball that has `_LEAST_SHARE` of its volume in P."""
    low = float(exits.min())
    high = float(exits.max()) / _LEAST_SHARE
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if _shares(exits, middle, dimension).mean() >= _LEAST_SHARE:
            low = middle
        else:
            high = middle
    return low


@dataclass
class _Phase:
    """The chains that measure one body against the next smaller one."""

    billiard: Billiard
    z: Array  # where each chain is
    rays: float  # in a step
    steps: int = 0  # so far
    sums: Array = field(default_factory=lambda: np.zeros((_CHAINS, N_SUMS)))

    @property
    def ratio(self) -> float:
        """The inner body's share of the outer one's volume."""
        return float(self.sums[:, WITHIN].sum() / self.sums[:, FLOWN].sum())

    @property
    def variance(self) -> float:
        """The variance of the ratio's logarithm. It is taken as 1 until some chain has met the inner body."""
        within = self.sums[:, WITHIN]
        flown = self.sums[:, FLOWN]
        if not within.any():
            return 1.0
        return float(np.var(within - self.ratio * flown, ddof=1) / (_CHAINS * within.mean() ** 2))


class Cooling:
    """An estimate of a rounded P's volume, which `run` refines.

    `ray_seconds` is a rough cost of one ray. `advance` hears what share of the work is done.
    """

    def __init__(
        self, spread: Spread, rounded: Rounded, seed: int, ray_seconds: float, advance: Callable[[float], None]
    ) -> None:
        self._spread = spread
        self._rounded = rounded
        self._chart = rounded.chart
        self._seed = seed
        self._ray_seconds = ray_seconds
        self._advance = advance
        self._turn = 0
        self._radius = _first_radius(self._lines(2), self._chart.dimension)
        self._phases = self._schedule()
        self._moments = np.zeros(3)  # of the first ball's shares: their count, sum and sum of squares

    def _next_seed(self) -> tuple[int, ...]:
        self._turn += 1
        return self._seed, _STREAM, self._turn

    def _lines(self, n_tasks: int) -> Array:
        """Return the `_exits` of so many tasks' worth of new lines."""
        tasks = (partial(_exits, self._chart, self._next_seed()) for _ in range(n_tasks))
        return np.hstack(list(self._spread(tasks)))

    def _schedule(self) -> list[_Phase]:
        """Choose the bodies, from P inwards. The draws that lie in a body are uniform in it, and start its chains."""
        phases = []
        k = self._chart.dimension
        thin = self._rounded.thin
        z = np.resize(self._rounded.starts, (_CHAINS, k))
        outer = math.inf
        while outer > self._radius:
            length = min(flight_length(k), 2 * outer)
            billiard = Billiard(length, Radii(outer, self._radius))
            leg = Leg(walk=billiard, first=4 + 3 * thin, thin=1, n_draws=8 + 2 * thin, seed=self._next_seed())
            draws, sums = walk(self._spread, self._chart, leg, z, GROUP)

            points = draws.reshape(-1, k)
            inner = max(float(np.quantile(lengths(points), _RATIO)), self._radius)
            rays = 1 + sums[:, REFLECTIONS].mean() / leg.n_steps
            phases.append(_Phase(billiard=Billiard(length, Radii(outer, inner)), z=draws[-1], rays=rays))

            points = points[lengths(points) <= inner]
            z = points[np.linspace(0, len(points) - 1, _CHAINS).astype(int)]
            outer = inner
        return phases

    def _measure(self, n_ray_tasks: int, steps: list[int]) -> None:
        """Shoot more rays in the first ball, and walk each phase on by its number of steps."""
        if n_ray_tasks:
            shares = _shares(self._lines(n_ray_tasks), self._radius, self._chart.dimension)
            self._moments += np.array([len(shares), shares.sum(), shares @ shares])

        groups = []
        tasks = []
        for phase, n_steps in zip(self._phases, steps, strict=True):
            if n_steps <= 0:
                continue
            phase.steps += n_steps
            for start in range(0, _CHAINS, GROUP):
                chains = slice(start, start + GROUP)
                leg = Leg(walk=phase.billiard, first=n_steps, thin=1, n_draws=1, seed=self._next_seed())
                groups.append((phase, chains))
                tasks.append(partial(walk_group, self._chart, leg, 0, phase.z[chains]))

        for (phase, chains), walked in zip(groups, list(self._spread(tasks)), strict=True):
            phase.z[chains] = walked.draws[-1]
            phase.sums[chains] += walked.sums

    def _variances(self) -> Array:
        """Return the variance of the logarithm of the first ball's share, and then of each phase's ratio."""
        count, total, squares = self._moments
        return np.array([max(squares / total**2 - 1 / count, 0), *(phase.variance for phase in self._phases)])

    @property
    def refused(self) -> float:
        """The greatest share of flights that had too many reflections to be followed."""
        return max(float(phase.sums[:, REFUSED].mean()) / phase.steps for phase in self._phases)

    def _log_volume(self) -> float:
        k = self._chart.dimension
        count, total, _ = self._moments
        ball = k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1) + k * math.log(self._radius)
        ratios = math.log(total / count) - sum(math.log(phase.ratio) for phase in self._phases)
        return self._chart.log_stretch + ball + ratios

    def run(self, error: float) -> tuple[float, float]:
        """Return the logarithm of the volume, and its standard error, once that is down to `error`.

        The work goes where it lowers the error most. It is counted in tasks for the first ball, and else in steps.
        """
        self._measure(2, [8 + 4 * self._rounded.thin] * len(self._phases))
        costs = np.array([_RAYS_PER_TASK, *(_CHAINS * phase.rays for phase in self._phases)])  # in rays
        most_work = np.maximum(2 * _TASK_SECONDS / (costs * self._ray_seconds), 1).astype(int)

        variances = self._variances()
        while variances.sum() > error**2:
            done = np.array([self._moments[0] * 2 / _RAYS_PER_TASK, *(phase.steps for phase in self._phases)])
            spreads = np.sqrt(variances * done)
            wanted = np.maximum(spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / (_AIM * error) ** 2, done)
            self._advance(float(done @ costs / (wanted @ costs)))
            more = np.minimum(np.ceil(np.minimum(wanted - done, _MOST_GROWTH * done)), most_work).astype(int)
            self._measure(min(int(more[0]), _MOST_RAY_TASKS), more[1:].tolist())
            variances = self._variances()

        # Where every line or chain agrees, what is left is rounding.
        return self._log_volume(), math.sqrt(variances.sum()) + min(_ROUNDING * self._chart.dimension, error / 2)
