"""Work that asks the oracles many questions.

Where a worker holds every part, each task runs whole on one. Otherwise the client runs it, and the workers search.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from distmem.cluster.steps import Chain, Step, Watcher
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.coordinator.parts import Handle, Parts
from distmem.coordinator.route import oracles_on
from distmem.geometry.location import Location


def _within(task: Callable[[Oracles], Any], n_parts: int, location: Location | None, held: Sequence[Handle]) -> Any:
    oracles = oracles_on(Parts(held[0].address, range(n_parts), held))
    oracles.form.findings.location = oracles.form.findings.location or location
    return task(oracles)


def spread(
    coordinator: Coordinator, name: str, tasks: Iterable[Callable[[Oracles], Any]], watch: Watcher | None = None
) -> Iterator[Any]:
    """The tasks' results, in order. Workers may come and go between any two, and so change where the rest run."""
    placement = coordinator.placement
    numbered = enumerate(tasks)
    location = coordinator.form.findings.location
    homeless: list[Callable[[Oracles], Any]] = []

    def chains() -> Iterator[Chain]:
        for number, task in numbered:
            if (stop := placement.whole(number)) is None:
                homeless.append(task)
                return
            yield [Step(name, partial(_within, task, len(placement.sizes), location), stop.held, stop.worker)]

    while True:
        with coordinator.guarded(placement):
            yield from placement.runner.run(chains(), watch)
        if not homeless:
            return
        result = homeless.pop()(coordinator.oracles())
        if watch is not None:
            watch(result)
        yield result
