"""Which worker keeps which parts."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem.cluster import memory
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Worker

_LEAST_LOADS = 4


class Stop(NamedTuple):
    """One place that a block of queries visits."""

    parts: tuple[int, ...]
    held: list[Any]  # runs of their handles; empty when the task must read the parts itself
    worker: str | None


def group_parts(sizes: list[int], workers: list[Worker]) -> list[tuple[int, ...]] | None:
    """The fewest runs of parts that each fit a worker, or None if the workers cannot keep them all."""
    capacity = memory.shard_capacity(workers)
    most = min(len(workers), len(sizes))
    fitting = []
    for count in range(1, most + 1):
        groups = [tuple(part.tolist()) for part in np.array_split(np.arange(len(sizes)), count)]
        if all(sum(sizes[k] for k in group) <= capacity for group in groups):
            # With equally many workers to each group, no group holds up the others.
            if len(workers) % count <= 0.1 * len(workers):
                return groups
            fitting.append(groups)
    return fitting[0] if fitting else None


class Placement:
    """Follows the workers as they come and go. Parts stay loaded for as long as this object lives."""

    def __init__(self, runner: Runner, sizes: list[int], load: Callable[..., list[Any]], is_loaded: bool) -> None:
        """`load` takes the sizes of some parts, by their numbers. `is_loaded` says that all are in memory anyway."""
        self.runner = runner
        self.sizes = sizes
        self._load_parts = load
        self._is_loaded = is_loaded
        self._workers: list[Worker] = []
        self._groups: list[tuple[int, ...]] | None = None
        self._kept: dict[str, Stop] = {}
        self._lock = threading.RLock()  # users may query one index from several threads

    def resize(self, sizes: list[int]) -> None:
        with self._lock:
            if sizes != self.sizes:
                self.sizes = sizes
                self._workers = []

    def groups(self) -> list[tuple[int, ...]] | None:
        with self._lock:
            workers = self.runner.workers()
            if workers != self._workers:
                task = 1.2 * max(self.sizes) + memory.BLOCK_FACTOR * memory.block_bytes(workers)
                groups = [tuple(range(len(self.sizes)))] if self._is_loaded else group_parts(self.sizes, workers)
                if groups is None:
                    memory.require(self.runner, "a query", task, "build the store with more shards (--shards)")
                self._workers = workers
                self._groups = groups
                self._assign()
            return self._groups

    def _assign(self) -> None:
        """Leave each worker its group where that keeps the groups even, and deal out the rest."""
        groups = self._groups or []
        kept = {}
        counts = dict.fromkeys(groups, 0)
        for worker in self._workers if groups else ():
            stop = self._kept.get(worker.address)
            if stop is not None and counts.get(stop.parts, np.inf) < len(self._workers) // len(groups):
                kept[worker.address] = stop
                counts[stop.parts] += 1
        for worker in self._workers if groups else ():
            if worker.address not in kept:
                group = min(groups, key=counts.__getitem__)
                counts[group] += 1
                stop = self._kept.get(worker.address)
                kept[worker.address] = stop if stop and stop.parts == group else Stop(group, [], worker.address)
        self._kept = kept

    def route(self, number: int, rotate: bool) -> list[Stop]:
        """The stops of block `number`. With `rotate`, blocks start at different groups, so that all are busy."""
        with self._lock:
            groups = self.groups()
            if groups is None:
                return [Stop((k,), [], None) for k in range(len(self.sizes))]
            stops = []
            for group in groups:
                slots = [
                    w.address for w in self._workers if self._kept[w.address].parts == group for _ in range(w.threads)
                ]
                # Spread a worker's threads apart, so that a short batch reaches every worker.
                stop = self._kept[slots[(number * self._stride(len(slots))) % len(slots)]]
                # A restart cancels them, and its workers may come back at the same addresses.
                if not stop.held or any(getattr(each, "status", None) == "cancelled" for each in stop.held):
                    stop.held[:] = self._load(group, stop.worker or "")
                stops.append(stop)
        shift = number % len(stops) if rotate else 0
        return stops[shift:] + stops[:shift]

    def whole(self, number: int) -> Stop | None:
        """A stop that keeps every part, for task `number`; None if no worker does."""
        with self._lock:
            groups = self.groups()
            stops = self.route(number, rotate=False) if groups is not None and len(groups) == 1 else []
        return stops[0] if len(stops) == 1 and stops[0].held else None

    def _load(self, group: tuple[int, ...], address: str) -> list[Any]:
        """In few tasks, since every later task depends on them all, and each dependency costs the scheduler."""
        threads = next(worker.threads for worker in self._workers if worker.address == address)
        runs = np.array_split(group, min(len(group), max(_LEAST_LOADS, threads)))
        sizes = ({k: self.sizes[k] for k in run.tolist()} for run in runs)
        return self.runner.hold("load-shard", [partial(self._load_parts, each) for each in sizes], address)

    @staticmethod
    def _stride(count: int) -> int:
        return next(k for k in range(max(1, int(0.618 * count)), 2 * count + 1) if np.gcd(k, count) == 1)

    def forget(self) -> None:
        """Drop the handles, after a failure that may have left some of them broken."""
        with self._lock:
            self._workers = []
            self._kept = {}
