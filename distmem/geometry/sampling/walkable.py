"""P in coordinates that make it round, as a walk sees it. Few rows are held; many are left to the oracle."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmem._types import TINY, Array
from distmem.geometry.flat import Flat, log_size
from distmem.geometry.location import Location
from distmem.geometry.matrices import lengths
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Boundary
from distmem.geometry.sampling import billiard
from distmem.geometry.sampling.billiard import FLOWN, LEAST_SLACK, REFLECTIONS, REFUSED, WITHIN
from distmem.jit.arrays import aligned
from distmem.jit.llvm.vectors import padded

FAR_SLACK = 1e100  # a unit row with so much slack is as good as absent, and more could overflow
_PARALLEL = 1e-13  # of a direction within a flat: a row with less speed than this does not block it
_COSINE_BYTES = 96 << 20  # for the table of cosines. Those that it has no room for are worked out again


class Indexed(Boundary, Protocol):
    """The oracles, with what is known of P beforehand."""

    @property
    def outline(self) -> Outline:
        """The rows that are at hand, which may be all."""

    def flat(self, location: Location) -> Flat:
        """Return the flat that P spans."""

    def contains(self, points: Array) -> Array:
        """Return a mask of the points that are in P, at the default tolerances."""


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
    log_tilt: float  # the logarithm of the flat's volume over a unit of volume in those
    blur: float  # about the share of P's volume that rounding leaves in doubt

    @property
    def log_stretch(self) -> float:
        """The logarithm of the volume of a unit cube of the chart."""
        return log_size(self.axes[self.free]) + self.log_tilt

    @property
    def dimension(self) -> int:
        """The number of the chart's coordinates."""
        return self.axes.shape[1]

    def points(self, z: Array) -> Array:
        """Return the user's coordinates of the points z."""
        return self.origin + z @ self.axes.T


class Radii(NamedTuple):
    """The radii of two balls about the chart's origin, which serve to measure volume."""

    outer: float = np.inf  # a walk stays within it
    inner: float = 0.0  # and measures the share of its way that lies within this one


def parallel_speeds(axes: Array, is_flat: bool) -> Array:
    """Return `parallel` for rays along these axes. Along a flat, an equality's speed is rounding and must not block."""
    return _PARALLEL * lengths(axes) if is_flat else np.zeros(len(axes))


def _most_reflections(dimension: int) -> int:
    """Return the limit for one flight, which keeps a chain that is caught in a corner from holding up the rest."""
    return 1000 + 100 * dimension


def _billiard_table(G: Array, h: Array) -> billiard.RowTable:
    """Lay out the unit rows `G z <= h` for the kernel."""
    m, k = G.shape
    length = padded(m, 32)
    rows = aligned((m, padded(k)), np.float64)
    rows[:] = 0
    rows[:, :k] = G
    columns = aligned((k, length), np.float64)
    columns[:] = 0
    columns[:, :m] = G.T

    vectors = aligned((3, length), np.float64)
    vectors[:] = 1
    sides, slack, speed = vectors
    sides[:m] = h
    n_lines = max(1, min(m, _COSINE_BYTES // (8 * length)))
    return billiard.RowTable(
        rows=rows,
        columns=columns,
        sides=sides,
        cosines=aligned((n_lines, length), np.float64),
        owners=np.full(n_lines, -1),
        slack=slack,
        speed=speed,
    )


class WithSlacks:
    """P for a walk that holds all its rows, as `G z <= h`, and keeps their slacks as it goes."""

    def __init__(self, outline: Outline, chart: Chart) -> None:
        rows = outline.scaled[0]
        units = outline.units
        A = sparse.csr_array(rows.A)[chart.varying] if outline.suits_highs else rows.A[chart.varying]
        G = A @ (chart.axes / units[:, None])
        norms = np.maximum(lengths(G), TINY)
        with np.errstate(over="ignore"):
            self._G = G / norms[:, None]
            self._h = np.minimum((rows.b[chart.varying] - A @ (chart.origin / units)) / norms, FAR_SLACK)
        self._table = _billiard_table(self._G, self._h)

    def exits(self, z: Array, directions: Array) -> Array:
        """Return the t at which each ray leaves P."""
        with np.errstate(divide="ignore", over="ignore"):
            rates = directions @ self._G.T / np.maximum(self._h - z @ self._G.T, LEAST_SLACK)
            return 1 / rates.max(axis=1, initial=0)

    def fly(self, z: Array, directions: Array, distances: Array, balls: Radii, sums: Array) -> Array:
        """Return where each flight ends, shaped like `directions`: (steps, chains, k). Add to `sums`."""
        k = z.shape[1]
        padding = (0, padded(k) - k)
        starts = np.pad(z, [(0, 0), padding])
        moves = np.pad(directions, [(0, 0), (0, 0), padding])
        ends = np.empty(moves.shape)
        radii = (float(balls.outer), float(balls.inner))
        billiard.fly(self._table, starts, moves, distances, radii, _most_reflections(k), ends, sums)
        return ends[..., :k]


class _Flights(NamedTuple):
    """The flight that each unfinished chain is on."""

    chains: Array
    steps: Array  # the flights that the chain has finished
    reflections: Array  # in this flight
    start: Array
    x: Array
    v: Array
    left: Array  # the way that is still to be flown


class WithRays:
    """P for a walk that asks the boundary oracle at each reflection. All the chains' rays make one batch."""

    def __init__(self, boundary: Boundary, chart: Chart) -> None:
        self._boundary = boundary
        self._chart = chart
        self._parallel = parallel_speeds(chart.axes, is_flat=chart.dimension < len(chart.origin))

    def _shoot(self, z: Array, directions: Array) -> tuple[Array, Array]:
        return self._boundary.shoot(self._chart.points(z), directions @ self._chart.axes.T, self._parallel)

    def exits(self, z: Array, directions: Array) -> Array:
        """Return the t at which each ray leaves P."""
        return self._shoot(np.broadcast_to(z, directions.shape), directions)[0]

    def _mirrors(self, numbers: Array) -> Array:
        """Return the normals of these rows in the chart, each with a greatest entry of 1."""
        distinct, places = np.unique(numbers, return_inverse=True)
        A = self._boundary.rows(distinct).A
        normals = A / np.abs(A).max(axis=1, keepdims=True) @ self._chart.axes
        return (normals / np.maximum(np.abs(normals).max(axis=1, keepdims=True), TINY))[places]

    def _advance(self, flights: _Flights, balls: Radii, sums: Array) -> None:
        """Move each chain to its next reflection or to the end of its flight, and reflect it."""
        chains, _, reflections, _, x, v, left = flights
        t, rows = self._shoot(x, v)
        if balls.inner:
            along = np.einsum("ij,ij->i", x, v)
            squared = np.einsum("ij,ij->i", x, x)
            # These are half of each line's chord in either ball.
            outer, inner = (np.sqrt(np.maximum(along**2 - squared + radius**2, 0)) for radius in balls)
            rows = np.where(outer - along < t, -1, rows)
            t = np.minimum(t, np.maximum(outer - along, 0))
            inside = np.minimum(inner - along, np.minimum(t, left)) - np.maximum(-inner - along, 0)
            sums[chains, WITHIN] += np.maximum(inside, 0)

        t = np.minimum(t, left)
        x += t[:, None] * v
        left -= t
        sums[chains, FLOWN] += t
        reflections += left > 0

        mirrors = x.copy()  # which is the normal of the ball
        at_row = np.flatnonzero((rows >= 0) & (left > 0))
        if len(at_row):
            mirrors[at_row] = self._mirrors(rows[at_row])
        sizes = np.maximum(np.einsum("ij,ij->i", mirrors, mirrors), TINY)
        v -= (2 * np.einsum("ij,ij->i", mirrors, v) / sizes)[:, None] * mirrors

    def fly(self, z: Array, directions: Array, distances: Array, balls: Radii, sums: Array) -> Array:
        """Return where each flight ends, shaped like `directions`: (steps, chains, k). Add to `sums`.

        Each chain goes on to its next flight as soon as it can, so that the batch stays full.
        """
        ends = np.empty(directions.shape)
        most_reflections = _most_reflections(z.shape[1])
        flights = _Flights(
            chains=np.arange(len(z)),
            steps=np.zeros(len(z), int),
            reflections=np.zeros(len(z), int),
            start=z.copy(),
            x=z.copy(),
            v=directions[0].copy(),
            left=distances[0].copy(),
        )
        while len(flights.chains):
            self._advance(flights, balls, sums)
            done = np.flatnonzero((flights.left <= 0) | (flights.reflections > most_reflections))
            if not len(done):
                continue

            chains = flights.chains[done]
            refused = flights.reflections[done] > most_reflections
            landings = np.where(refused[:, None], flights.start[done], flights.x[done])
            ends[flights.steps[done], chains] = landings
            sums[chains, REFLECTIONS] += flights.reflections[done]
            sums[chains, REFUSED] += refused

            flights.steps[done] += 1
            next_steps = np.minimum(flights.steps[done], len(distances) - 1)
            flights.start[done] = landings
            flights.x[done] = landings
            flights.v[done] = directions[next_steps, chains]
            flights.left[done] = distances[next_steps, chains]
            flights.reflections[done] = 0
            going = flights.steps < len(distances)
            if not going.all():
                flights = _Flights._make(field[going] for field in flights)
        return ends


Walkable = WithSlacks | WithRays


def walkable(polytope: Indexed, chart: Chart) -> Walkable:
    """Return P in this chart: with its rows held if the outline has them all, and else through the oracle."""
    return WithSlacks(polytope.outline, chart) if polytope.outline.complete else WithRays(polytope, chart)
