"""Questions about P as a whole: its bounding box, and points drawn from it."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.row_scans import RowScans
from distmem.coordinator.tasks import begin, collect, visit
from distmem.dashboard.progress import Job
from distmem.engine.shard_handles import ShardHandle
from distmem.engine.steps import Step
from distmem.engine.threads import Threads, local_memory
from distmem.geometry.centre import Location
from distmem.geometry.extent import Extent
from distmem.geometry.walk import Walk
from distmem.shard.question import Question

_CHORD = Question("chord", assume_inside=True)
_CHAINS_PER_TASK = 128
_BUDGET = 120.0  # seconds of one thread, by the cost model, that the default walk may take


def _finite(t: Array) -> Array:
    if not np.isfinite(t).all():
        raise InputError("the polytope is unbounded, so it has no uniform distribution: add bounds to it")
    return t


def _check_fits(count: int, n_dims: int) -> None:
    """A sample is held whole, and copied once when its chains are joined."""
    most = local_memory() // (24 * n_dims)
    if count > most:
        raise InputError(
            f"{count:,} points are asked for, but this machine's memory holds a sample of at most {most:,} points: "
            "draw several smaller ones, each with its own seed (--seed)"
        )


def _walk_here(walk: Walk, handles: Sequence[ShardHandle]) -> Array:
    def chords(x: Array, v: Array) -> Array:
        return _finite(collect(visit(True, begin(_CHORD, 0, x, v), handles)).columns["t"])

    return walk.run(RowScans(handles[0].store.contents, Threads(), 0, chords))


class WholePolytope:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator, self._manifest = coordinator, coordinator.store.manifest

    def _chords(self, x: Array, v: Array) -> Array:
        return _finite(self._coordinator.quietly(_CHORD, x, v)[0]["t"])

    def _scans(self) -> RowScans:
        return RowScans(self._coordinator.store.contents, self._coordinator.runner, self._manifest.seed, self._chords)

    @cached_property
    def location(self) -> Location:
        scans, center = self._scans(), self._coordinator.store.common.frame.center
        found = scans.locate(scans.overview(center), center)
        if found.shape == "unknown":
            raise InputError(
                "the polytope is too nearly empty for float64 to find a point in it: name its equalities, "
                "or loosen the rows that pinch it"
            )
        return found

    @property
    def _empty(self) -> bool:
        return self._manifest.shape == "empty" or self.location.shape == "empty"

    @cached_property
    def box(self) -> tuple[Array, Array]:
        if self._empty:
            return np.full(self._manifest.n_dims, np.inf), np.full(self._manifest.n_dims, -np.inf)
        with Job("bounding box", None, "", self._coordinator.runner.client):
            return Extent(self.location, self._scans()).box()

    @cached_property
    def _axes(self) -> Array:
        if self._empty:
            raise InputError("the polytope is empty, so there is nothing to sample: see `distmem info`")
        found = self.location
        extent = Extent(found, self._scans())
        if not found.bounded and (sides := extent.open_sides()).any():
            raise InputError(
                f"the polytope is unbounded along coordinate {sides.argmax() % self._manifest.n_dims}, "
                "so it has no uniform distribution: add bounds to it"
            )
        return extent.axes

    def _lengths(self, n_chains: int, n_draws: int, burn_in: int | None, thin: int | None) -> tuple[int, int]:
        """Fill in the defaults, which `docs/sampling.md` measures."""
        k = self._axes.shape[1]
        wanted = 100 + 8 * k * k, 10 + 2 * k * k
        steps = (burn_in is None) * wanted[0] + (thin is None) * wanted[1] * (n_draws - 1)
        share = min(1.0, _BUDGET / max(steps * n_chains * self._coordinator.seconds_each(_CHORD), 1e-9))
        burn_in = max(int(share * wanted[0]), 20) if burn_in is None else burn_in
        thin = max(int(share * wanted[1]), 1) if thin is None else thin
        if share < 1:
            warnings.warn(
                f"the walk is cut to burn_in={burn_in} and thin={thin} to save time, so the points may not be "
                f"uniform; mixing in {k} dimensions takes about burn_in={wanted[0]} and thin={wanted[1]}",
                stacklevel=4,
            )
        return burn_in, thin

    def sample(self, count: int, seed: int, burn_in: int | None, thin: int | None, chains: int | None) -> Array:
        _check_fits(count, self._manifest.n_dims)
        axes, origin, coordinator = self._axes, self.location.point, self._coordinator
        if not count or not axes.shape[1]:
            return self._checked(np.tile(origin, (count, 1)))
        n_chains = min(count, chains or max(2 * _CHAINS_PER_TASK, count // 64))
        n_draws = -(-count // n_chains)
        lengths = self._lengths(n_chains, n_draws, burn_in, thin)
        sizes = [min(_CHAINS_PER_TASK, n_chains - start) for start in range(0, n_chains, _CHAINS_PER_TASK)]
        walks = [Walk(origin, axes, size, n_draws, *lengths, (seed, 6, k)) for k, size in enumerate(sizes)]

        with Job("hit-and-run", n_chains, "chains", coordinator.runner.client) as job:
            if len(coordinator.placement.groups() or ()) == 1:  # a worker has every shard, and can walk alone
                stops = (coordinator.placement.route(k, rotate=False)[0] for k in range(len(walks)))
                tasks = (
                    [Step("hit-and-run", partial(_walk_here, walk), stop.held, stop.worker)]
                    for walk, stop in zip(walks, stops, strict=True)
                )
                parts = list(coordinator.runner.run(tasks, lambda draws: job.advance(draws.shape[1])))
            else:
                parts = []
                for walk in walks:
                    parts.append(walk.run(self._scans()))
                    job.advance(walk.n_chains)
        return self._checked(np.concatenate(parts, axis=1).reshape(-1, len(origin))[:count])

    def _checked(self, points: Array) -> Array:
        """On a flat P, rounding is all that keeps a point inside."""
        if self.location.shape == "flat":
            violated = self._coordinator.quietly(Question("contains", 1e-10, 1e-10), points)[0]["facet"]
            if (violated >= 0).any():
                raise InputError(f"row {violated.max()} conflicts with the polytope's equalities: correct or remove it")
        return points
