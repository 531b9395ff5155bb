"""Work that asks the oracles many questions.

Where a worker holds every shard, each task runs whole on one. Otherwise the client runs it, and the workers scan.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from distmem._types import Array
from distmem.coordinator.oracles import Oracles, WithinWorker, rows_of, rows_of_unheld, shards_with
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.solving import solve
from distmem.coordinator.tasks import Columns, Pending
from distmem.engine.shard_handles import ShardHandle
from distmem.engine.steps import Chain, Step, Watcher
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet, merge
from distmem.shard.question import Question


class AcrossWorkers(Oracles):
    """For the client, which sends each question through the workers."""

    def __init__(self, coordinator: Coordinator) -> None:
        super().__init__(coordinator.store)
        self._coordinator = coordinator

    def ask(self, question: Question, x: Array, v: Array | None = None) -> Columns:
        columns, tally = self._coordinator.quietly(question, x, v)
        self.tally.add(tally)
        return columns

    def rows(self, numbers: Array) -> RowSet:
        wanted, placement = set(shards_with(self.store, numbers)), self._coordinator.placement
        steps = (
            Step("fetch-rows", partial(rows_of, numbers), stop.held, stop.worker)
            if stop.held
            else Step("fetch-rows", partial(rows_of_unheld, self.store.address, stop.shards[0], numbers))
            for stop in placement.route(0, rotate=False)
            if wanted & set(stop.shards)
        )
        return merge(RowSet.none(self.store.manifest.n_dims), *placement.runner.run([step] for step in steps))


def _within(task: Callable[[Oracles], Any], handles: Sequence[ShardHandle]) -> Any:
    return task(WithinWorker(handles[0].address, handles))


def spread(
    coordinator: Coordinator, name: str, tasks: Iterable[Callable[[Oracles], Any]], watch: Watcher | None = None
) -> Iterator[Any]:
    """The tasks' results, in order. Workers may come and go between any two, and so change where the rest run."""
    placement, numbered = coordinator.placement, enumerate(tasks)
    homeless: list[Callable[[Oracles], Any]] = []

    def chains() -> Iterator[Chain]:
        for number, task in numbered:
            if (stop := placement.whole(number)) is None:
                homeless.append(task)
                return
            yield [Step(name, partial(_within, task), stop.held, stop.worker)]

    while True:
        with coordinator.guarded(placement):
            yield from placement.runner.run(chains(), watch)
        if not homeless:
            return
        result = homeless.pop()(AcrossWorkers(coordinator))
        if watch is not None:
            watch(result)
        yield result


def _solve_here(location: Location, block: Pending, handles: Sequence[ShardHandle]) -> Pending:
    return _within(partial(solve, location, block), handles)


def _given(block: Pending) -> Pending:
    return block


def solving_chain(coordinator: Coordinator, name: str, number: int, read: Callable[[], Pending], finish: Step) -> Chain:
    if (stop := coordinator.placement.whole(number)) is None:
        return [Step(name, partial(_given, solve(coordinator.location, read(), AcrossWorkers(coordinator)))), finish]
    work = Step(name, partial(_solve_here, coordinator.location), stop.held, stop.worker)
    return [Step("read-queries", read, worker=stop.worker), work, finish._replace(worker=stop.worker)]
