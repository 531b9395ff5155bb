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
from distmem.geometry.protocol import lengths
from distmem.geometry.sampling.billiard import FLOWN, REFLECTIONS, REFUSED, WITHIN
from distmem.geometry.sampling.rounding import GROUP, Rounded, flight_length
from distmem.geometry.sampling.walkable import Balls, Chart, Indexed, Spread, walkable
from distmem.geometry.sampling.walks import Billiard, Leg, unit_directions, walk, walk_group

_ROUNDING = 1e-13  # of the logarithm, for each dimension: the error of an estimate that has no variance
_RATIO = 0.25  # of one body to the next
_LEAST_SHARE = 0.15  # of the first ball, that is in P
_CHAINS = 2 * GROUP
_RAYS_PER_TASK = 1024
_TASK_SECONDS = 3.0  # at most, by the cost model


def _exits(chart: Chart, seed: tuple[int, ...], polytope: Indexed) -> Array:
    """Of random lines through the origin, both ways: (2, count)."""
    directions = unit_directions(np.random.default_rng(seed), _RAYS_PER_TASK // 2, chart.dimension)
    return (
        walkable(polytope, chart).exits(np.zeros(chart.dimension), np.vstack([directions, -directions])).reshape(2, -1)
    )


def _shares(exits: Array, radius: float, dimension: int) -> Array:
    """Of the ball along each line, that is in P."""
    return (np.minimum(exits / radius, 1) ** dimension).mean(axis=0)


def _first_radius(exits: Array, dimension: int) -> float:
    low = float(exits.min())
    high = float(exits.max()) / _LEAST_SHARE
    for _ in range(40):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _shares(exits, middle, dimension).mean() >= _LEAST_SHARE else (low, middle)
    return low


@dataclass
class _Phase:
    billiard: Billiard
    z: Array
    rays: float  # in a step
    steps: int = 0
    sums: Array = field(default_factory=lambda: np.zeros((_CHAINS, 4)))

    @property
    def ratio(self) -> float:
        return float(self.sums[:, WITHIN].sum() / self.sums[:, FLOWN].sum())

    @property
    def variance(self) -> float:
        """Of the ratio's logarithm."""
        within = self.sums[:, WITHIN]
        flown = self.sums[:, FLOWN]
        return (
            float(np.var(within - self.ratio * flown, ddof=1) / (_CHAINS * within.mean() ** 2)) if within.any() else 1.0
        )


class Cooling:
    """`ray_seconds` is a rough cost of one ray. `advance` hears what share of the work is done."""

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
        return self._seed, 10, self._turn

    def _lines(self, n_tasks: int) -> Array:
        return np.hstack(list(self._spread(partial(_exits, self._chart, self._next_seed()) for _ in range(n_tasks))))

    def _schedule(self) -> list[_Phase]:
        """From P inwards. The draws that lie in a body are uniform in it, and start its chains."""
        phases = list[_Phase]()
        k = self._chart.dimension
        thin = self._rounded.thin
        z = np.resize(self._rounded.starts, (_CHAINS, k))
        outer = math.inf
        while outer > self._radius:
            length = min(flight_length(k), 2 * outer)
            leg = Leg(Billiard(length, Balls(outer, self._radius)), 4 + 3 * thin, 1, 8 + 2 * thin, self._next_seed())
            draws, sums = walk(self._spread, self._chart, leg, z, GROUP)
            points = draws.reshape(-1, k)
            inner = max(float(np.quantile(lengths(points), _RATIO)), self._radius)
            phases.append(
                _Phase(Billiard(length, Balls(outer, inner)), draws[-1], 1 + sums[:, REFLECTIONS].mean() / leg.n_steps)
            )
            points = points[lengths(points) <= inner]
            z = points[np.linspace(0, len(points) - 1, _CHAINS).astype(int)]
            outer = inner
        return phases

    def _measure(self, n_ray_tasks: int, steps: list[int]) -> None:
        if n_ray_tasks:
            shares = _shares(self._lines(n_ray_tasks), self._radius, self._chart.dimension)
            self._moments += np.array([len(shares), shares.sum(), shares @ shares])
        work = [
            (phase, Leg(phase.billiard, count, 1, 1, self._next_seed()), slice(start, start + GROUP))
            for phase, count in zip(self._phases, steps, strict=True)
            for start in range(0, _CHAINS * (count > 0), GROUP)
        ]
        tasks = (partial(walk_group, self._chart, leg, 0, phase.z[part]) for phase, leg, part in work)
        for (phase, leg, part), (draws, sums) in zip(work, list(self._spread(tasks)), strict=True):
            phase.z[part] = draws[-1]
            phase.sums[part] += sums
            phase.steps += leg.first * (part.start == 0)

    def _variances(self) -> Array:
        count, total, squares = self._moments
        return np.array([max(squares / total**2 - 1 / count, 0), *(phase.variance for phase in self._phases)])

    @property
    def refused(self) -> float:
        """The greatest share of flights that had too many reflections to be followed."""
        return max(float(phase.sums[:, REFUSED].mean()) / phase.steps for phase in self._phases)

    def run(self, error: float) -> tuple[float, float]:
        """The logarithm of the volume, and its standard error. The work goes where it lowers that most."""
        self._measure(2, [8 + 4 * self._rounded.thin] * len(self._phases))
        costs = np.array([_RAYS_PER_TASK, *(_CHAINS * phase.rays for phase in self._phases)])
        most = np.maximum(2 * _TASK_SECONDS / (costs * self._ray_seconds), 1).astype(int)
        while (variances := self._variances()).sum() > error**2:
            done = np.array([self._moments[0] * 2 / _RAYS_PER_TASK, *(phase.steps for phase in self._phases)])
            spreads = np.sqrt(variances * done)
            wanted = np.maximum(spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / (0.95 * error) ** 2, done)
            self._advance(float(done @ costs / (wanted @ costs)))
            more = np.minimum(np.ceil(np.minimum(wanted - done, 3 * done)), most).astype(int)
            self._measure(min(int(more[0]), 256), more[1:].tolist())
        k = self._chart.dimension
        ball = k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1) + k * math.log(self._radius)
        ratios = math.log(self._moments[1] / self._moments[0]) - sum(math.log(phase.ratio) for phase in self._phases)
        # Where every line or chain agrees, what is left is rounding.
        return self._chart.log_stretch + ball + ratios, math.sqrt(variances.sum()) + min(_ROUNDING * k, error / 2)
