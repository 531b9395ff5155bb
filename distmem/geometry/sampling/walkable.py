"""P in coordinates that make it round, as a walk sees it. Few rows are held; many are left to the oracle."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmem._types import TINY, Array
from distmem.geometry.flat import Flat, log_size
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Boundary, lengths
from distmem.geometry.sampling import billiard
from distmem.geometry.sampling.billiard import FLOWN, REFLECTIONS, REFUSED, WITHIN
from distmem.jit.arrays import aligned
from distmem.jit.llvm.vectors import padded

PARALLEL = 1e-13  # of a direction within a flat: a row with less speed than this does not block it

_COSINE_BYTES = 96 << 20


class Indexed(Boundary, Protocol):
    """The oracles, with what is known of P beforehand."""

    @property
    def outline(self) -> Outline: ...

    def flat(self, location: Location) -> Flat: ...

    def contains(self, points: Array) -> Array:
        """The membership test, at its default tolerances."""


# Runs some tasks side by side, and gives their results in order.
Spread = Callable[[Iterable[Callable[[Indexed], Any]]], Iterator[Any]]


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates z for P's flat: `x = origin + axes z`."""

    location: Location
    origin: Array
    axes: Array
    varying: Array  # a mask of the outline's rows that are not constant on the flat
    free: Array  # the coordinates that fix a point of the flat
    log_tilt: float  # of the flat's volume over a unit of volume in those
    blur: float  # about the share of P's volume that rounding leaves in doubt

    @property
    def log_stretch(self) -> float:
        """Of the volume of a unit cube of the chart."""
        return log_size(self.axes[self.free]) + self.log_tilt

    @property
    def dimension(self) -> int:
        return self.axes.shape[1]

    def points(self, z: Array) -> Array:
        return self.origin + z @ self.axes.T


class Balls(NamedTuple):
    """About the chart's origin."""

    outer: float = np.inf  # a walk stays within it
    inner: float = 0.0  # and measures the share of its way that lies within this one


def _most_reflections(dimension: int) -> int:
    return 1000 + 100 * dimension


class WithSlacks:
    def __init__(self, outline: Outline, chart: Chart) -> None:
        rows = outline.scaled[0]
        units = outline.units
        A = sparse.csr_array(rows.A)[chart.varying] if outline.suits_highs else rows.A[chart.varying]
        G = A @ (chart.axes / units[:, None])
        norms = np.maximum(lengths(G), TINY)
        with np.errstate(over="ignore"):
            self._G = G / norms[:, None]
            self._h = np.minimum((rows.b[chart.varying] - A @ (chart.origin / units)) / norms, 1e100)
        (m, k) = G.shape
        length = padded(len(G), 32)
        wide, columns, vectors = (aligned(shape, np.float64) for shape in ((m, padded(k)), (k, length), (3, length)))
        wide[:] = 0
        columns[:] = 0
        vectors[:] = 1
        wide[:, :k] = self._G
        columns[:, :m] = self._G.T
        vectors[0, :m] = self._h
        lines = max(1, min(m, _COSINE_BYTES // (8 * length)))
        self._table = billiard.Table(
            wide, columns, vectors[0], aligned((lines, length), np.float64), np.full(lines, -1), *vectors[1:]
        )

    def exits(self, z: Array, directions: Array) -> Array:
        """The t at which each ray leaves."""
        with np.errstate(divide="ignore", over="ignore"):
            rates = directions @ self._G.T / np.maximum(self._h - z @ self._G.T, 1e-200)
            return 1 / rates.max(axis=1, initial=0)

    def fly(self, z: Array, directions: Array, distances: Array, balls: Balls, sums: Array) -> Array:
        """Where each flight ends, shaped like `directions`: (steps, chains, k). It adds to `sums`."""
        k = z.shape[1]
        starts, moves = (np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, padded(k) - k)]) for each in (z, directions))
        ends = np.empty(moves.shape)
        radii = (float(balls.outer), float(balls.inner))
        billiard.fly(self._table, starts, moves, distances, radii, _most_reflections(k), ends, sums)
        return ends[..., :k]


class WithRays:
    """Its methods are those of `WithSlacks`. All the chains' rays make one batch."""

    def __init__(self, boundary: Boundary, chart: Chart) -> None:
        self._boundary = boundary
        self._chart = chart
        # Along a flat, an equality's speed is rounding, and must not block.
        self._parallel = PARALLEL * lengths(chart.axes) * (chart.dimension < len(chart.origin))

    def _shoot(self, z: Array, directions: Array) -> tuple[Array, Array]:
        return self._boundary.shoot(self._chart.points(z), directions @ self._chart.axes.T, self._parallel)

    def exits(self, z: Array, directions: Array) -> Array:
        return self._shoot(np.broadcast_to(z, directions.shape), directions)[0]

    def _mirrors(self, numbers: Array) -> Array:
        wanted, which = np.unique(numbers, return_inverse=True)
        A = self._boundary.rows(wanted).A
        normals = A / np.abs(A).max(axis=1, keepdims=True) @ self._chart.axes
        return (normals / np.maximum(np.abs(normals).max(axis=1, keepdims=True), TINY))[which]

    def fly(self, z: Array, directions: Array, distances: Array, balls: Balls, sums: Array) -> Array:
        # Each chain goes on to its next flight as soon as it can, so that the batch stays full.
        ends = np.empty(directions.shape)
        most = _most_reflections(z.shape[1])
        chains = np.arange(len(z))
        steps = np.zeros(len(z), int)
        counts = np.zeros(len(z), int)
        start = z.copy()
        x = z.copy()
        v = directions[0].copy()
        left = distances[0].copy()
        while len(chains):
            t, facets = self._shoot(x, v)
            if balls.inner:
                along = np.einsum("ij,ij->i", x, v)
                squared = np.einsum("ij,ij->i", x, x)
                outer, inner = (np.sqrt(np.maximum(along**2 - squared + radius**2, 0)) for radius in balls)
                facets = np.where(outer - along < t, -1, facets)
                t = np.minimum(t, np.maximum(outer - along, 0))
                inside = np.minimum(inner - along, np.minimum(t, left)) - np.maximum(-inner - along, 0)
                sums[chains, WITHIN] += np.maximum(inside, 0)
            t = np.minimum(t, left)
            x += t[:, None] * v
            left -= t
            sums[chains, FLOWN] += t
            counts += left > 0

            mirrors = x.copy()
            met = np.flatnonzero((facets >= 0) & (left > 0))
            if len(met):
                mirrors[met] = self._mirrors(facets[met])
            sizes = np.maximum(np.einsum("ij,ij->i", mirrors, mirrors), TINY)
            v -= (2 * np.einsum("ij,ij->i", mirrors, v) / sizes)[:, None] * mirrors

            if len(done := np.flatnonzero((left <= 0) | (counts > most))):
                refused = counts[done] > most
                whose = chains[done]
                ends[steps[done], whose] = x[done] = start[done] = np.where(refused[:, None], start[done], x[done])
                sums[whose, REFLECTIONS] += counts[done]
                sums[whose, REFUSED] += refused
                steps[done] += 1
                following = np.minimum(steps[done], len(distances) - 1), whose
                v[done] = directions[following]
                left[done] = distances[following]
                counts[done] = 0
                if not (going := steps < len(distances)).all():
                    chains, steps, counts, start, x, v, left = (
                        each[going] for each in (chains, steps, counts, start, x, v, left)
                    )
        return ends


Walkable = WithSlacks | WithRays


def walkable(polytope: Indexed, chart: Chart) -> Walkable:
    return WithSlacks(polytope.outline, chart) if polytope.outline.complete else WithRays(polytope, chart)
