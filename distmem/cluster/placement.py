"""Deciding which worker keeps which parts of an index, such as its shards, and where each block of queries goes."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem.cluster import memory
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Worker

_LEAST_LOADS = 4  # tasks that load a group: more can share the work, but each later task depends on them all
_MOST_LEFT_OVER = 0.1  # the share of the workers that may be left over when they are dealt out evenly to the groups
_PART_FACTOR = 1.2  # the memory that a task allows for a part that it reads itself, against the part's size
_GOLDEN_SECTION = 0.618  # steps of this share of a circle stay far apart, however many are taken


class Stop(NamedTuple):
    """One place that a block of queries visits."""

    parts: tuple[int, ...]  # the numbers of the parts that are searched there
    held: list[Any]  # handles of runs of those parts; empty when the task must read the parts itself
    worker: str | None  # the address of the worker that keeps them


def group_parts(sizes: list[int], workers: list[Worker]) -> list[tuple[int, ...]] | None:
    """Return the fewest runs of parts that each fit a worker, or None if the workers cannot keep them all."""
    capacity = memory.shard_capacity(workers)
    most = min(len(workers), len(sizes))
    fitting = []
    for count in range(1, most + 1):
        groups = [tuple(run.tolist()) for run in np.array_split(np.arange(len(sizes)), count)]
        if all(sum(sizes[k] for k in group) <= capacity for group in groups):
            # With equally many workers to each group, no group holds up the others.
            if len(workers) % count <= _MOST_LEFT_OVER * len(workers):
                return groups
            fitting.append(groups)
    return fitting[0] if fitting else None


def _stride(count: int) -> int:
    """Return a step that visits each of `count` slots once, with successive visits far apart."""
    stride = max(1, int(_GOLDEN_SECTION * count))
    while math.gcd(stride, count) != 1:
        stride += 1
    return stride


class Placement:
    """Deals an index's parts out to the workers as those come and go. Parts stay loaded while this object lives."""

    def __init__(self, runner: Runner, sizes: list[int], load: Callable[..., list[Any]], is_loaded: bool) -> None:
        """`sizes` holds each part's bytes, and `is_loaded` says that all are in memory anyway.

        `load` takes the sizes of some parts, by their numbers, and returns those parts.
        """
        self.runner = runner
        self.sizes = sizes
        self._load_parts = load
        self._is_loaded = is_loaded
        self._workers: list[Worker] = []
        self._groups: list[tuple[int, ...]] | None = None
        self._kept: dict[str, Stop] = {}  # by the worker's address
        self._lock = threading.RLock()  # users may query one index from several threads

    def resize(self, sizes: list[int]) -> None:
        """Take new sizes for the parts, which are then grouped afresh."""
        with self._lock:
            if sizes != self.sizes:
                self.sizes = sizes
                self._workers = []

    def groups(self) -> list[tuple[int, ...]] | None:
        """Return the runs of parts that the present workers keep, or None if each task must read its own part."""
        with self._lock:
            workers = self.runner.workers()
            if workers != self._workers:
                task_bytes = _PART_FACTOR * max(self.sizes) + memory.BLOCK_FACTOR * memory.block_bytes(workers)
                groups = [tuple(range(len(self.sizes)))] if self._is_loaded else group_parts(self.sizes, workers)
                if groups is None:
                    memory.require(self.runner, "a query", task_bytes, "build the store with more shards (--shards)")
                self._workers = workers
                self._groups = groups
                self._assign()
            return self._groups

    def _assign(self) -> None:
        """Leave each worker its group where that keeps the groups even, and deal out the rest."""
        if not self._groups:
            self._kept = {}
            return

        even_share = len(self._workers) // len(self._groups)
        n_keepers = dict.fromkeys(self._groups, 0)
        kept = {}
        for worker in self._workers:
            stop = self._kept.get(worker.address)
            if stop is not None and stop.parts in n_keepers and n_keepers[stop.parts] < even_share:
                kept[worker.address] = stop
                n_keepers[stop.parts] += 1

        for worker in self._workers:
            if worker.address not in kept:
                group = min(self._groups, key=n_keepers.__getitem__)
                n_keepers[group] += 1
                stop = self._kept.get(worker.address)
                if stop is None or stop.parts != group:
                    stop = Stop(parts=group, held=[], worker=worker.address)
                kept[worker.address] = stop
        self._kept = kept

    def route(self, number: int, rotate: bool) -> list[Stop]:
        """Return block `number`'s stops. With `rotate`, blocks start at different groups, so that all are busy."""
        with self._lock:
            groups = self.groups()
            if groups is None:
                return [Stop(parts=(k,), held=[], worker=None) for k in range(len(self.sizes))]
            stops = [self._stop_for(group, number) for group in groups]
        shift = number % len(stops) if rotate else 0
        return stops[shift:] + stops[:shift]

    def _stop_for(self, group: tuple[int, ...], number: int) -> Stop:
        """Choose the worker at which block `number` visits a group, and have it load the group if it has not yet."""
        keepers = [worker for worker in self._workers if self._kept[worker.address].parts == group]
        slots = [worker for worker in keepers for _ in range(worker.threads)]
        # Spread a worker's threads apart, so that a short batch reaches every worker.
        worker = slots[number * _stride(len(slots)) % len(slots)]
        stop = self._kept[worker.address]
        # A restart cancels the handles, and its workers may come back at the same addresses.
        if not stop.held or any(getattr(handle, "status", None) == "cancelled" for handle in stop.held):
            stop.held[:] = self._load(group, worker)
        return stop

    def whole(self, number: int) -> Stop | None:
        """Return a stop that keeps every part, for task `number`, or None if no worker does."""
        with self._lock:
            groups = self.groups()
            if groups is None or len(groups) != 1:
                return None
            stops = self.route(number, rotate=False)
        # The workers may have changed between the two calls.
        return stops[0] if len(stops) == 1 and stops[0].held else None

    def _load(self, group: tuple[int, ...], worker: Worker) -> list[Any]:
        """Load a group on a worker, and return the handles. They are few, since each dependency costs the scheduler."""
        n_tasks = min(len(group), max(_LEAST_LOADS, worker.threads))
        loads = []
        for run in np.array_split(group, n_tasks):
            sizes = {k: self.sizes[k] for k in run.tolist()}
            loads.append(partial(self._load_parts, sizes))
        return self.runner.hold("load-shard", loads, worker.address)

    def forget(self) -> None:
        """Drop the handles, after a failure that may have left some of them broken."""
        with self._lock:
            self._workers = []
            self._kept = {}
