"""The coordinator: it cuts a batch into blocks, and sends each through the shards until it is settled.

The shards' candidates are merged into the block as it goes. A point leaves the block once some
reflection is nearer to it than p*; a ray carries its least t on to the next shards as their start.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, StoreError
from distmem._types import Array
from distmem.coordinator.direct import Direct
from distmem.coordinator.locating import find_location
from distmem.coordinator.tasks import Answered, Columns, Pending, begin, collect, visit, visit_unheld
from distmem.dashboard.progress import Job
from distmem.engine import memory
from distmem.engine.placement import Placement
from distmem.engine.runner import HERE, Runner, find_host, runner_for
from distmem.engine.steps import Chain, Step
from distmem.geometry.location import Location
from distmem.shard.cascade import Tally
from distmem.shard.float_filter import KINDS, FloatFilter
from distmem.shard.float_rows import dense_cycles
from distmem.shard.question import SOLVED, Question
from distmem.store.index import Store

CYCLES_PER_SECOND = 3e9
_SCANS = {"shoot": 2, "chord": 3, "maximize": 4, "project": 3}  # for each query; the others take one
_TASK_NAMES = {"contains": "membership", "shoot": "rays", "chord": "rays"}
_LONGEST_TASK, _SCHEDULER_LOAD = 4.0, 0.25  # seconds, and a share of its time
_DIRECT_SECONDS, _MOST_DIRECT_FOR_CLUSTER = 0.01, 100
_DIRECT_SECONDS_FOR_ONE = 0.5  # Ctrl-C does not reach a direct call
_LEAST_TO_SHARE = 128  # queries, among threads
_MOST_SENT = 8 << 20  # of arrays that travel with a task


class Coordinator:
    def __init__(self, store: Store, client: Any) -> None:
        self.store, self._client = store, HERE if store.in_memory else client
        self._placements: dict[Any, Placement] = {}  # by host: threads that share an index may each have their own
        self._direct = Direct(store)

    @property
    def placement(self) -> Placement:
        host = find_host(self._client)
        if (placement := self._placements.get(host)) is None:
            placement = self._placements.setdefault(host, Placement(self.store, runner_for(self._client)))
            for old in list(self._placements):
                if getattr(old, "status", None) == "closed" and old is not host:
                    self._placements.pop(old, None)
        return placement

    @property
    def runner(self) -> Runner:
        return self.placement.runner

    @property
    def location(self) -> Location:
        return find_location(self.store, self.runner)

    @property
    def fits_one_worker(self) -> bool:
        return len(self.placement.groups() or ()) == 1

    def seconds_each(self, question: Question) -> float:
        """A rough cost of one query, on one thread."""
        manifest = self.store.manifest
        scan = sum(shard.cycles for shard in manifest.shards)
        if question.probes:
            scan *= min(1.0, 1.5 * question.probes / (1 << manifest.bits))
        d = manifest.n_dims
        pivots = min(40_000 + 30 * d**3, 20_000 * d) if question.kind in SOLVED else 0
        ranking = (200 + 10 * d + 2 * min(question.k, manifest.n_facets)) * question.k
        return (_SCANS.get(question.kind, 1) * (scan + ranking) + pivots) / CYCLES_PER_SECOND

    def _may_be_long(self, question: Question, count: int, seconds: float) -> bool:
        """Whether these queries take longer if most rows tie at them, which is not known beforehand."""
        manifest = self.store.manifest
        cycles = _SCANS.get(question.kind, 1) * manifest.n_facets * dense_cycles(manifest.n_dims)
        return count >= _LEAST_TO_SHARE and count * cycles > seconds * CYCLES_PER_SECOND

    def block_rows(self, question: Question, n_queries: int | None, sent: bool) -> int:
        """How many queries make a block. `sent` says that they travel with the task."""
        if question.probes:
            self.placement.count_tables()
        runner, each = self.runner, self.seconds_each(question)
        n_threads, most_bytes = runner.n_threads, memory.block_bytes(runner.workers())
        if sent and (runner.client is not None or n_queries is None):
            most_bytes = min(most_bytes, _MOST_SENT)
        width = _SCANS.get(question.kind, 1) * (8 * self.store.manifest.n_dims + 24 + 16 * question.k)
        worthwhile = runner.min_task_seconds / each
        # Every block gathers the buckets, or reads the shards, anew: such blocks cannot be too large.
        groups = None if question.probes else self.placement.groups()
        greedy = groups is None
        least: float = 64 if question.kind in SOLVED else 512
        if groups:  # the more threads, the longer a block, so that one scheduler keeps up with them
            least = max(least, n_threads * (2 + len(groups)) * runner.scheduler_seconds / _SCHEDULER_LOAD / each)
        rows = math.inf if greedy else max(min(_LONGEST_TASK / each, 1 << 14), worthwhile, least)
        rows = max(1, min(rows, most_bytes // width))
        if n_queries:
            count = math.ceil(n_queries / rows)
            if n_queries > 2 * worthwhile:
                spread = 1 if greedy else min(4, n_queries // (n_threads * max(worthwhile, 400)))
                count = n_threads * max(math.ceil(count / n_threads), int(spread))
            elif self._may_be_long(question, n_queries, 4 * runner.min_task_seconds):
                count = max(count, min(n_threads, 2 * n_queries // _LEAST_TO_SHARE))
            rows = math.ceil(n_queries / count)
        return int(rows)

    def chain(self, question: Question, number: int, read: Callable[[], Pending], finish: Step) -> Chain:
        if question.kind in SOLVED:
            from distmem.coordinator.spreading import solving_chain  # SciPy and HiGHS are slow to import

            return solving_chain(self, question.kind, number, read, finish)
        if question.probes:
            self.placement.count_tables()
        stops = self.placement.route(number, rotate=not question.probes)
        name = f"{'lsh' if question.probes else 'exact'}-{_TASK_NAMES.get(question.kind, question.kind)}"
        steps = [Step("read-queries", read, worker=stops[0].worker)]
        for stop in stops:
            last = stop is stops[-1]
            if stop.held:
                function = partial(visit, last)
            else:
                function = partial(visit_unheld, self.store.address, stop.shards[0], last)
            steps.append(Step(name, function, stop.held, stop.worker))
        return [*steps, finish._replace(worker=stops[-1].worker)]

    def run(self, chains: Iterable[Chain], job: Job) -> Iterator[Answered]:
        def watch(answered: Answered) -> None:
            job.counts += answered.counts
            job.stages += answered.tally.settled
            for number, seconds in answered.tally.seconds.items():
                job.shard_seconds[number] += seconds
            job.advance(answered.count)

        placement = self.placement
        with self.guarded(placement):
            for answered in placement.runner.run(chains, watch):
                if answered.error is not None:
                    raise answered.error
                yield answered

    @contextmanager
    def guarded(self, placement: Placement) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not isinstance(error, InputError | GeneratorExit):
                placement.forget()
            if isinstance(error, StoreError):
                self.store.check_current()  # the likelier cause of a missing file
            raise

    def _is_small(self, question: Question, count: int) -> bool:
        """Whether a call is to run directly. A cluster's client loads only a small index, and for a few queries."""
        host = find_host(self._client)
        if question.probes and not self._direct.small:
            return False
        if count * self.seconds_each(question) > (_DIRECT_SECONDS if count > 1 else _DIRECT_SECONDS_FOR_ONE):
            return False
        if self._may_be_long(question, count, 2 * _DIRECT_SECONDS):
            return False
        if hasattr(host, "submit"):
            return self._direct.small and count <= _MOST_DIRECT_FOR_CLUSTER and question.kind not in SOLVED
        return (self._direct.small or self.fits_one_worker) and question.kind not in SOLVED

    def filter_for(self, question: Question, count: int) -> FloatFilter | None:
        """See `Direct.filter_for`. A cluster keeps the batches that are its own."""
        if question.probes or (
            count > 1 and hasattr(find_host(self._client), "submit") and not self._is_small(question, count)
        ):
            return None
        return self._direct.filter_for(count, KINDS[question.kind]) if count else None

    def answer_one(self, question: Question, x: Array, v: Array | None) -> Columns | None:
        """For one query, its columns without their first axis. None where it takes `answer`."""
        if not (self._direct.small or self._is_small(question, 1)):
            return None
        return self.directly(self._direct.one, question, x, v)

    def directly(self, function: Callable[..., Any], *args: Any) -> Any:
        """A call that may read the store in this thread. It is quicker than `guarded`."""
        try:
            return function(*args)
        except StoreError:
            self.store.check_current()  # the likelier cause of a missing file
            raise

    def answer(
        self, question: Question, x: Array, v: Array | None = None, quiet: bool = False
    ) -> tuple[Columns, Tally]:
        """Answer queries that are in memory, shaped (count, d). `quiet` is for a small part of some other job."""
        tally = Tally()
        if not len(x):
            types = question.result_types(x.shape[1]).items()
            return {name: np.empty((0, *shape), kind) for name, (kind, shape) in types}, tally
        if self._is_small(question, len(x)):
            return self.directly(self._direct.block, question, x, v)
        step, finish = self.block_rows(question, len(x), sent=True), Step("collect-results", collect)

        def chain(number: int, part: slice) -> Chain:
            read = partial(begin, question, part.start, x[part], None if v is None else v[part])
            return self.chain(question, number, read, finish)

        chains = (chain(k, slice(start, start + step)) for k, start in enumerate(range(0, len(x), step)))
        name = f"{question.kind} on {self.store.name}"
        with Job(name, len(x), "queries", self.runner.client, silent=quiet) as job:
            parts = list(self.run(chains, job))
        for part in parts:
            tally.add(part.tally)
        return {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}, tally

    def quietly(self, question: Question, x: Array, v: Array | None = None) -> tuple[Columns, Tally]:
        return self.answer(question, x, v, quiet=True)
