"""The coordinator: it cuts a batch into blocks, and sends each through the parts until it is settled.

The parts' candidates are merged into the block as it goes. A point leaves the block once some
reflection is nearer to it than p*; a ray carries its least t on to the next parts as their start.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from distmem._errors import InputError, StoreError
from distmem._types import Array, Columns
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Inline
from distmem.cluster.placement import Placement
from distmem.cluster.runner import HERE, Runner, find_host, runner_for
from distmem.cluster.steps import Chain, Step, Watcher
from distmem.coordinator import planning, route
from distmem.coordinator.parts import Handle, Parts, load
from distmem.coordinator.planning import Cost
from distmem.coordinator.route import Answered, Pending
from distmem.coordinator.searchable import Address, Look, Searchable, Searches, T
from distmem.queries.block import Tally
from distmem.queries.changes import Changes
from distmem.queries.query import Query

SMALL_BYTES = 64 << 20  # an index that any process can hold, a cluster's client too
_MOST_INLINE_FOR_CLUSTER = 100  # queries that a cluster's client answers itself, to spare them a round trip

S = TypeVar("S", bound=Searchable, covariant=True)


def _given(block: Pending) -> Pending:
    return block


def _read_parts(
    address: Address, numbers: Sequence[int], wanted: Sequence[int], look: Look[T], held: Sequence[Handle] = ()
) -> list[T]:
    return route.read(Parts(address, numbers, held), wanted, look)


def _with_searches(task: Callable[[Searches[Any]], T], held: Sequence[Handle]) -> T:
    return task(route.searches_on(Parts(held[0].address, range(len(held)), held)))


class Coordinator(Generic[S]):
    """Decides where the work on one form runs: in the caller's thread, on Dask's threads, or on a cluster."""

    def __init__(self, form: S, client: Any) -> None:
        self.form = form
        self.client = client
        self._host = HERE if form.store.in_memory else client
        self._placements: dict[Any, Placement] = {}  # by host: threads that share an index may each have their own
        self._costs: dict[Any, Cost] = {}

        sizes = form.part_bytes()
        handles = [Handle(form.address, number, nbytes) for number, nbytes in enumerate(sizes)]
        self._local_parts = Parts(form.address, range(len(sizes)), handles)  # they are read when first used
        self._is_small = form.store.in_memory or sum(sizes) <= SMALL_BYTES

    # Where the parts are

    @property
    def placement(self) -> Placement:
        """Which worker keeps which parts, on the cluster or threads that this thread's work goes to."""
        host = find_host(self._host)
        placement = self._placements.get(host)
        if placement is not None:
            return placement
        for other in list(self._placements):
            if other is not host and getattr(other, "status", None) == "closed":
                self._placements.pop(other, None)
        return self._placements.setdefault(host, self._place_on(runner_for(self._host)))

    def _place_on(self, runner: Runner) -> Placement:
        return Placement(runner, self.form.part_bytes(), partial(load, self.form.address), self.form.store.in_memory)

    def _placement_for(self, query: Query) -> Placement:
        if query.probes:
            self.placement.resize(self.form.part_bytes(tables=True))
        return self.placement

    @property
    def runner(self) -> Runner:
        """What runs the tasks."""
        return self.placement.runner

    @property
    def fits_one_worker(self) -> bool:
        """Whether each worker keeps every part."""
        return len(self.placement.groups() or ()) == 1

    def job(self, name: str, total: int | None = None, unit: str = "") -> Job:
        """Name some long work, for the progress line and the dashboard."""
        return Job(name, total, unit, self.runner.client, store=self.form.store.name)

    @contextmanager
    def guarded(self, placement: Placement) -> Iterator[None]:
        """After a failure within, drop the workers' parts, and look for a store that was replaced."""
        try:
            yield
        except BaseException as error:
            if not isinstance(error, InputError | GeneratorExit):
                placement.forget()
            if isinstance(error, StoreError):
                self.form.store.check_current()  # the likelier cause of a missing file
            raise

    # Blocks of queries

    def cost(self, query: Query) -> Cost:
        """Estimate what one such query costs."""
        if query.scenarios is not None:
            return Cost.of(self.form, query)
        key = (type(query), query.k, query.probes)
        if key not in self._costs:
            self._costs[key] = Cost.of(self.form, query)
        return self._costs[key]

    def block_rows(self, query: Query, n_queries: int | None, sent: bool) -> int:
        """Give the number of queries that make a block. `sent` says that they travel with the task."""
        return planning.block_rows(self._placement_for(query), self.cost(query), query.probes > 0, n_queries, sent)

    def chain(self, query: Query, number: int, read: Callable[[], Pending], finish: Step) -> Chain:
        """Make the tasks of block `number`: `read`, a visit to each group of parts, and `finish`."""
        placement = self._placement_for(query)
        solver = self.form.solver(query)
        if solver is None:
            name = f"{'lsh' if query.probes else 'exact'}-{query.task or query.name}"
            stops = placement.route(number, rotate=not query.probes)
        else:
            name = query.name
            home = placement.whole(number)
            if home is None:  # no worker holds every part, so this process solves, and the workers search
                block = read()
                if not isinstance(block, InputError):
                    block = route.solve(block, solver, self.searches())
                return [Step(name, partial(_given, block)), finish]
            stops = [home]

        steps = [Step("read-queries", read, worker=stops[0].worker)]
        for stop in stops:
            visit = partial(route.visit, self.form.address, stop.parts, stop is stops[-1])
            steps.append(Step(name, visit, stop.held, stop.worker))
        return [*steps, finish._replace(worker=stops[-1].worker)]

    def run(self, chains: Iterable[Chain], job: Job) -> Iterator[Answered]:
        """Run the blocks' chains, and yield their answers in order."""

        def watch(answered: Answered) -> None:
            job.add(answered.size, answered.counts, answered.tally.settled, answered.tally.seconds)

        placement = self.placement
        with self.guarded(placement):
            for answered in placement.runner.run(chains, watch):
                if answered.error is not None:
                    raise answered.error
                yield answered

    def runs_inline(self, query: Query, count: int) -> bool:
        """Say whether the caller's own thread answers. A cluster's client loads only a small index, for few queries."""
        if not self.cost(query).is_slight(count):
            return False
        if hasattr(find_host(self._host), "submit"):
            return self._is_small and count <= _MOST_INLINE_FOR_CLUSTER
        return self._is_small or (not query.probes and self.fits_one_worker)

    def violated_row(self, query: Query, point: Array) -> Any:
        """Do `Searchable.violated_row` in this thread, if the index is small. None says to ask `answer` instead."""
        return self._local_parts.form.violated_row(query, point) if self._is_small else None

    def answer(
        self,
        query: Query,
        x: Array,
        v: Array | None = None,
        quiet: bool = True,
        members: Array | None = None,
        changes: Changes | None = None,
    ) -> tuple[Columns, Tally]:
        """Answer queries that are in memory, shaped (count, d). `quiet` is for a small part of some other job."""
        if not len(x):
            return query.blank(0, x.shape[1]), Tally()
        if not self.runs_inline(query, len(x)):
            return self._answer_in_blocks(query, x, v, quiet, members, changes)
        try:
            return route.answer(self._local_parts, query, x, v, 0, members, changes)
        except StoreError:
            self.form.store.check_current()
            raise

    def _answer_in_blocks(
        self, query: Query, x: Array, v: Array | None, quiet: bool, members: Array | None, changes: Changes | None
    ) -> tuple[Columns, Tally]:
        size = self.block_rows(query, len(x), sent=True)

        def reads() -> Iterator[Callable[[], Pending]]:
            for start in range(0, len(x), size):
                span = slice(start, start + size)
                directions = None if v is None else v[span]
                their_members = None if members is None else members[span]
                their_changes = None if changes is None else changes.take(np.arange(len(x))[span])
                yield partial(route.begin, query, start, x[span], directions, their_members, their_changes)

        return self.answer_blocks(query, reads(), len(x), quiet)

    def answer_blocks(
        self, query: Query, reads: Iterable[Callable[[], Pending]], count: int, quiet: bool
    ) -> tuple[Columns, Tally]:
        """Answer the blocks that these functions begin, which have `count` queries in all, and join their results."""
        collect = Step("collect-results", route.collect)
        chains = (self.chain(query, number, read, collect) for number, read in enumerate(reads))
        with Job(query.name, count, query.unit, self.runner.client, quiet, self.form.store.name) as job:
            blocks = list(self.run(chains, job))
        tally = Tally()
        for block in blocks:
            tally.add(block.tally)
        return {name: np.concatenate([block.columns[name] for block in blocks]) for name in blocks[0].columns}, tally

    # Work that asks many questions

    def searches(self, reads_here_if_small: bool = False) -> Searches[S]:
        """Give a solver in this process the searches of the workers."""
        reads_here = reads_here_if_small and self._is_small
        return Searches(self.form, self.answer, self._read_here if reads_here else self._read_on_workers)

    def _read_here(self, wanted: Sequence[int], look: Look[T]) -> list[T]:
        with self.guarded(self.placement):
            return route.read(self._local_parts, wanted, look)

    def _read_on_workers(self, wanted: Sequence[int], look: Look[T]) -> list[T]:
        placement = self.placement
        chains = (
            [
                Step(
                    "fetch-rows",
                    partial(_read_parts, self.form.address, stop.parts, wanted, look),
                    stop.held,
                    stop.worker,
                )
            ]
            for stop in placement.route(0, rotate=False)
            if not set(wanted).isdisjoint(stop.parts)
        )
        return [seen for of_one_stop in placement.runner.run(chains) for seen in of_one_stop]

    def spread(
        self, name: str, tasks: Iterable[Callable[[Searches[Any]], T]], watch: Watcher | None = None
    ) -> Iterator[T]:
        """Run tasks that each ask for many searches, and yield their results in order.

        Where a worker holds every part, a task runs whole on one. Otherwise this process runs it, and the workers
        search. Workers may come and go between any two tasks, and so change where the rest run.
        """
        placement = self.placement
        numbered = enumerate(tasks)
        homeless: list[Callable[[Searches[Any]], T]] = []

        def chains() -> Iterator[Chain]:
            for number, task in numbered:
                home = placement.whole(number)
                if home is None:
                    homeless.append(task)
                    return
                yield [Step(name, partial(_with_searches, task), home.held, home.worker)]

        while True:
            with self.guarded(placement):
                yield from placement.runner.run(chains(), watch)
            if not homeless:
                return
            result = homeless.pop()(self.searches())
            if watch is not None:
                watch(result)
            yield result


class InThisThread(Coordinator[S]):
    """For a polytope in memory that is a small piece of a task's work. This thread does it all, with no scheduler."""

    def __init__(self, form: S, runner: Inline) -> None:
        super().__init__(form, None)
        self._placement = self._place_on(runner)

    @property
    def placement(self) -> Placement:
        return self._placement

    def runs_inline(self, query: Query, count: int) -> bool:
        return True
