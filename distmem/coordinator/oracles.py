"""An index as geometry sees it: its oracles, its rows, and its outline."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.engine.shard_handles import ShardHandle
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.outline import MOST_DIMS_WITHOUT_SAMPLE, Outline
from distmem.geometry.protocol import RowSet, merge
from distmem.geometry.scaling import fit_units
from distmem.shard import query_block
from distmem.shard.cascade import Tally
from distmem.shard.question import Question
from distmem.store.index import Address, Store


def few_rows(n_dims: int) -> int:
    """So many rows are simply all held, by a solver or a walk."""
    return max(2048, 8 * n_dims)


class Oracles:
    """A `geometry.protocol.Polytope` and `Boundary`. Subclasses say how a question reaches the shards."""

    def __init__(self, store: Store) -> None:
        self.store, self.tally = store, Tally()

    def ask(self, question: Question, x: Array, v: Array | None = None) -> dict[str, Array]:
        raise NotImplementedError

    def rows(self, numbers: Array) -> RowSet:
        raise NotImplementedError

    def violated(self, points: Array, spreads: Array, count: int, rays: bool = False, hasty: bool = False) -> Array:
        return self.ask(Question("blocking" if rays else "violated", k=count, hasty=hasty), points, spreads)["facet"]

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        sizes = tuple(parallel.tolist()) if parallel.any() else ()
        columns = self.ask(Question("shoot", 0, 0, assume_inside=True, parallel=sizes), origins, directions)
        return columns["t"], columns["facet"]

    @property
    def outline(self) -> Outline:
        """It depends on the store alone, so each process works it out once."""
        with self.store.derived.setdefault("lock", threading.RLock()):
            if "outline" not in self.store.derived:
                self.store.derived["outline"] = self._find_outline()
        outline: Outline = self.store.derived["outline"]
        return outline

    @cached_property
    def _equalities(self) -> Array:
        return self.store.numbers_at(self.store.contents.read("rows/equalities"))

    def _find_outline(self) -> Outline:
        store, n, d = self.store, self.store.manifest.n_facets, self.store.manifest.n_dims
        frame = store.common.frame
        if n <= few_rows(d):
            return Outline.of_all(self.rows(store.numbers), frame.center)
        rng = np.random.default_rng([store.manifest.seed, 8])
        # Rays from the centre find rows that matter, however few of them there are.
        rays = frame.unwhiten(rng.standard_normal((min(16 * d, 256), d)))
        met = self.violated(rays, np.zeros(rays.shape), 1, rays=True)[:, 0]
        rows = self.rows(np.union1d(met[met >= 0], self._equalities))
        size = max(256, 2 * d, min(n // 32, 32 * d, (1 << 21) // d) * (d > MOST_DIMS_WITHOUT_SAMPLE))
        sample = self.rows(store.numbers_at(np.unique(rng.integers(0, n, size))))
        units = fit_units(sample := merge(rows, sample))
        return Outline(rows, False, frame.center, units, sample)

    def flat(self, location: Location) -> Flat:
        with self.store.derived.setdefault("lock", threading.RLock()):
            if "flat" not in self.store.derived:
                rows = self.rows(np.union1d(self._equalities, location.rows))
                self.store.derived["flat"] = Flat(rows, self.outline.units, location.repeats)
        flat: Flat = self.store.derived["flat"]
        return flat


def rows_of(numbers: Array, handles: Sequence[ShardHandle]) -> RowSet:
    parts = [RowSet(*handle.shard.user_rows(numbers)) for handle in handles]
    return parts[0] if len(parts) == 1 else merge(*parts)


def rows_of_unheld(address: Address, number: int, numbers: Array) -> RowSet:
    return rows_of(numbers, [ShardHandle(address, number, 0)])


def shards_with(store: Store, numbers: Array) -> list[int]:
    places = np.searchsorted(store.numbers, numbers) if store.renumbered else numbers
    stops = [shard.stop for shard in store.manifest.shards]
    return [int(k) for k in np.unique(np.searchsorted(stops, places, side="right")) if k < len(stops)]


class WithinWorker(Oracles):
    """For a task that has every shard at hand. With no `handles`, it reads each anew for every question."""

    def __init__(self, address: Address, handles: Sequence[ShardHandle]) -> None:
        self._anchor, self._handles = ShardHandle(address, 0, 0) if not handles else handles[0], handles
        super().__init__(self._anchor.store)
        if handles and sorted(handle.number for handle in handles) != list(range(len(self.store.manifest.shards))):
            raise RuntimeError("a task that needs the whole polytope was given only some of its shards")

    def ask(self, question: Question, x: Array, v: Array | None = None) -> dict[str, Array]:
        block, store = query_block.start(question, x, v), self.store
        if self._handles:
            block = query_block.advance(block, [handle.shard for handle in self._handles], store.common, True)
        for number in range(0 if self._handles else len(store.manifest.shards)):
            last = number == len(store.manifest.shards) - 1
            block = query_block.advance(block, [store.load_shard(number)], store.common, last)
        self.tally.add(block.tally)
        return query_block.columns(block)

    def rows(self, numbers: Array) -> RowSet:
        if self._handles:
            return rows_of(numbers, self._handles)
        parts = (rows_of_unheld(self.store.address, k, numbers) for k in shards_with(self.store, numbers))
        return merge(RowSet.none(self.store.manifest.n_dims), *parts)
