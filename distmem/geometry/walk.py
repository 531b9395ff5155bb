"""Hit-and-run, with many chains in step."""

from dataclasses import dataclass

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import Polytope


@dataclass(frozen=True)
class Walk:
    """Some chains, all from `origin`. Directions are drawn from the ellipsoid with these `axes`."""

    origin: Array
    axes: Array
    n_chains: int
    n_draws: int  # from each chain
    burn_in: int
    thin: int
    seed: tuple[int, ...]

    def run(self, polytope: Polytope) -> Array:
        """The draws, shaped (n_draws, n_chains, d)."""
        rng = np.random.default_rng(self.seed)
        # Positions are kept in the axes' coordinates, so that rounding cannot drift off a flat P.
        offsets = np.zeros((self.n_chains, self.axes.shape[1]))
        draws = np.empty((self.n_draws, self.n_chains, len(self.origin)))
        points = np.tile(self.origin, (self.n_chains, 1))
        for draw in range(self.n_draws):
            for _ in range(self.thin if draw else self.burn_in):
                moves = rng.standard_normal(offsets.shape)
                backward, forward = polytope.chords(points, moves @ self.axes.T).T
                offsets += moves * (rng.random(self.n_chains) * (backward + forward) - backward)[:, None]
                points = self.origin + offsets @ self.axes.T
            draws[draw] = points
        return draws
