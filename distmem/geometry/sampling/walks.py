"""The two walks. Each leaves the uniform distribution as it is."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.sampling.walkable import Balls, Chart, Indexed, Spread, Walkable, walkable

_MOST_VALUES = 1 << 18  # random numbers that are drawn at a time


class Walked(NamedTuple):
    draws: Array  # (draws, chains, k)
    sums: Array  # (chains, 4): see `kernels.walks.billiard`


def unit_directions(rng: np.random.Generator, *shape: int) -> Array:
    directions = rng.standard_normal(shape)
    return directions / np.sqrt(np.einsum("...i,...i->...", directions, directions))[..., None]


@dataclass(frozen=True)
class Billiard:
    """A step flies straight for a random distance, about `length`, and reflects in each facet that it meets."""

    length: float
    balls: Balls = Balls()  # noqa: RUF009
    name = "billiard"

    def steps(self, rounded: Walkable, z: Array, count: int, rng: np.random.Generator, sums: Array) -> Array:
        distances = self.length * rng.uniform(0.3, 1.7, (count, len(z)))
        return rounded.fly(z, unit_directions(rng, count, *z.shape), distances, self.balls, sums)


@dataclass(frozen=True)
class HitAndRun:
    """The paper's walk. A step goes to a uniform point of the chord in a random direction."""

    name = "hit-and-run"

    def steps(self, rounded: Walkable, z: Array, count: int, rng: np.random.Generator, sums: Array) -> Array:
        path = np.empty((count, *z.shape))
        for step in range(count):
            moves = unit_directions(rng, *z.shape)
            backward, forward = rounded.exits(np.vstack([z, z]), np.vstack([-moves, moves])).reshape(2, -1)
            z = path[step] = z + moves * (rng.random(len(z)) * (backward + forward) - backward)[:, None]
        return path


class Leg(NamedTuple):
    """A stretch of every chain's walk."""

    walk: Billiard | HitAndRun
    first: int  # steps to the first draw
    thin: int  # and to each further one
    n_draws: int
    seed: tuple[int, ...]

    @property
    def n_steps(self) -> int:
        return self.first + self.thin * (self.n_draws - 1)


def walk_group(chart: Chart, leg: Leg, group: int, z: Array, polytope: Indexed) -> Walked:
    rounded = walkable(polytope, chart)
    rng = np.random.default_rng([*leg.seed, group])
    draws = np.empty((leg.n_draws, *z.shape))
    sums = np.zeros((len(z), 4))
    wanted = leg.first + leg.thin * np.arange(leg.n_draws)
    most = max(1, _MOST_VALUES // z.size)
    draws[wanted == 0] = z
    for done in range(0, leg.n_steps, most):
        check_stop()
        path = leg.walk.steps(rounded, z, min(most, leg.n_steps - done), rng, sums)
        here = (done < wanted) & (wanted <= done + len(path))
        draws[here] = path[wanted[here] - done - 1]
        z = path[-1]
    return Walked(draws, sums)


def walk(spread: Spread, chart: Chart, leg: Leg, z: Array, group_size: int) -> Walked:
    """The groups depend on the sizes alone, so the draws are the same wherever they run."""
    starts = enumerate(range(0, len(z), group_size))
    parts = list(spread(partial(walk_group, chart, leg, k, z[start : start + group_size]) for k, start in starts))
    return Walked(np.concatenate([part.draws for part in parts], axis=1), np.vstack([part.sums for part in parts]))
