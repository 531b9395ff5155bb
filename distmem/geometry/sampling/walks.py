"""Running many chains of the billiard walk or of hit-and-run. Each leaves the uniform distribution as it is."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.sampling.billiard import N_SUMS
from distmem.geometry.sampling.walkable import Chart, Indexed, Radii, Spread, Walkable, walkable

_MOST_VALUES = 1 << 18  # random numbers that are drawn at a time, between checks for Ctrl-C
_SHORTEST_FLIGHT = 0.3  # of the mean length. Flights vary, so that they do not keep time with P's own width
_LONGEST_FLIGHT = 1.7


class Walked(NamedTuple):
    """The points that some chains drew, and what they summed on the way."""

    draws: Array  # (draws, chains, k)
    sums: Array  # (chains, N_SUMS), in the columns that the module `billiard` names


def unit_directions(rng: np.random.Generator, *shape: int) -> Array:
    """Return an array of this shape whose last axis holds uniform directions of length 1."""
    directions = rng.standard_normal(shape)
    return directions / np.sqrt(np.einsum("...i,...i->...", directions, directions))[..., None]


@dataclass(frozen=True)
class Billiard:
    """A step flies straight for a random distance, about `length`, and reflects in each row that it meets."""

    length: float
    balls: Radii = Radii()  # noqa: RUF009
    name = "billiard"

    def steps(self, body: Walkable, z: Array, count: int, rng: np.random.Generator, sums: Array) -> Array:
        """Return where each of `count` steps from the points z ends, shaped (steps, chains, k). Add to `sums`."""
        distances = self.length * rng.uniform(_SHORTEST_FLIGHT, _LONGEST_FLIGHT, (count, len(z)))
        return body.fly(z, unit_directions(rng, count, *z.shape), distances, self.balls, sums)


@dataclass(frozen=True)
class HitAndRun:
    """The paper's walk. A step goes to a uniform point of the chord in a random direction."""

    name = "hit-and-run"

    def steps(self, body: Walkable, z: Array, count: int, rng: np.random.Generator, sums: Array) -> Array:
        """Return where each of `count` steps from the points z ends, shaped (steps, chains, k). Nothing is summed."""
        path = np.empty((count, *z.shape))
        for step in range(count):
            moves = unit_directions(rng, *z.shape)
            backward, forward = body.exits(np.vstack([z, z]), np.vstack([-moves, moves])).reshape(2, -1)
            z = z + moves * (rng.random(len(z)) * (backward + forward) - backward)[:, None]
            path[step] = z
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
        """The steps up to the last draw."""
        return self.first + self.thin * (self.n_draws - 1)


def walk_group(chart: Chart, leg: Leg, group: int, z: Array, polytope: Indexed) -> Walked:
    """Walk one group of chains from the points z. The group's number goes into its seed."""
    body = walkable(polytope, chart)
    rng = np.random.default_rng([*leg.seed, group])
    draws = np.empty((leg.n_draws, *z.shape))
    sums = np.zeros((len(z), N_SUMS))
    drawn_at = leg.first + leg.thin * np.arange(leg.n_draws)  # in steps
    draws[drawn_at == 0] = z

    most_steps = max(1, _MOST_VALUES // z.size)
    for done in range(0, leg.n_steps, most_steps):
        check_stop()
        path = leg.walk.steps(body, z, min(most_steps, leg.n_steps - done), rng, sums)
        on_path = (done < drawn_at) & (drawn_at <= done + len(path))
        draws[on_path] = path[drawn_at[on_path] - done - 1]
        z = path[-1]
    return Walked(draws, sums)


def walk(spread: Spread, chart: Chart, leg: Leg, z: Array, group_size: int) -> Walked:
    """Walk a chain from each of the points z, in groups that run side by side.

    The groups depend on the sizes alone, so the draws are the same wherever they run.
    """
    starts = range(0, len(z), group_size)
    tasks = (partial(walk_group, chart, leg, k, z[start : start + group_size]) for k, start in enumerate(starts))
    parts = list(spread(tasks))
    return Walked(np.concatenate([part.draws for part in parts], axis=1), np.vstack([part.sums for part in parts]))
