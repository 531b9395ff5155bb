"""The coordinator: it cuts a batch into blocks, and sends each through the parts until it is settled.

The parts' candidates are merged into the block as it goes. A point leaves the block once some
reflection is nearer to it than p*; a ray carries its least t on to the next parts as their start.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError, StoreError
from distmem._types import Array, Columns
from distmem.cluster.job import Job
from distmem.cluster.on_threads import Inline
from distmem.cluster.placement import Placement, Stop
from distmem.cluster.runner import HERE, Runner, find_host, runner_for
from distmem.cluster.steps import Chain, Step
from distmem.coordinator import planning, route
from distmem.coordinator.parts import Handle, Parts, load
from distmem.coordinator.planning import Cost
from distmem.coordinator.route import Answered, Pending
from distmem.forms.form import Address, Form
from distmem.queries.block import Tally
from distmem.queries.query import Query

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles
    from distmem.geometry.protocol import RowSet

_SMALL_BYTES = 64 << 20  # an index that any process can hold, a cluster's client too
_MOST_INLINE_FOR_CLUSTER = 100  # queries


def _given(block: Pending) -> Pending:
    return block


def _fetch(address: Address, numbers: Sequence[int], rows: Array, held: Sequence[Handle] = ()) -> "RowSet":
    return route.rows_in(Parts(address, numbers, held), rows)


class Coordinator:
    def __init__(self, form: Form, client: Any) -> None:
        self.form = form
        self.client = client
        self._host = HERE if form.store.in_memory else client
        self._placements: dict[Any, Placement] = {}  # by host: threads that share an index may each have their own
        self._costs: dict[Any, Cost] = {}
        handles = [Handle(form.address, *each) for each in enumerate(form.part_bytes())]
        self._inline = Parts(form.address, range(len(handles)), handles)  # they are read when first used
        self._is_small = form.store.in_memory or sum(form.part_bytes()) <= _SMALL_BYTES

    @property
    def placement(self) -> Placement:
        host = find_host(self._host)
        form = self.form
        if (placement := self._placements.get(host)) is None:
            new = Placement(
                runner_for(self._host), form.part_bytes(), partial(load, form.address), form.store.in_memory
            )
            placement = self._placements.setdefault(host, new)
            for old in list(self._placements):
                if getattr(old, "status", None) == "closed" and old is not host:
                    self._placements.pop(old, None)
        return placement

    @property
    def runner(self) -> Runner:
        return self.placement.runner

    @property
    def fits_one_worker(self) -> bool:
        return len(self.placement.groups() or ()) == 1

    def cost(self, query: Query) -> Cost:
        if (cost := self._costs.get(key := (type(query), query.k, query.probes))) is None:
            cost = self._costs[key] = Cost.of(self.form, query)
        return cost

    def _placement_for(self, query: Query) -> Placement:
        if query.probes:
            self.placement.resize(self.form.part_bytes(tables=True))
        return self.placement

    def block_rows(self, query: Query, n_queries: int | None, sent: bool) -> int:
        return planning.block_rows(self._placement_for(query), self.cost(query), query.probes > 0, n_queries, sent)

    def chain(self, query: Query, number: int, read: Callable[[], Pending], finish: Step) -> Chain:
        """The tasks of block `number`."""
        placement = self._placement_for(query)
        name = f"{'lsh' if query.probes else 'exact'}-{query.task or query.name}"
        stops: list[Stop]
        if (solver := self.form.solver(query)) is None:
            stops = placement.route(number, rotate=not query.probes)
        elif (whole := placement.whole(number)) is not None:
            stops = [whole]
            name = query.name
        else:  # no worker holds every part, so this process solves, and the workers search
            block = read()
            block = block if isinstance(block, InputError) else route.solve(block, solver, self.oracles())
            return [Step(query.name, partial(_given, block)), finish]
        visits = (
            Step(name, partial(route.visit, self.form.address, stop.parts, stop is stops[-1]), stop.held, stop.worker)
            for stop in stops
        )
        return [Step("read-queries", read, worker=stops[0].worker), *visits, finish._replace(worker=stops[-1].worker)]

    def run(self, chains: Iterable[Chain], job: Job) -> Iterator[Answered]:
        def watch(answered: Answered) -> None:
            job.add(answered.size, answered.counts, answered.tally.settled, answered.tally.seconds)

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
                self.form.store.check_current()  # the likelier cause of a missing file
            raise

    def _runs_inline(self, query: Query, count: int) -> bool:
        """A cluster's client loads only a small index, and for a few queries."""
        if not self.cost(query).is_slight(count):
            return False
        if hasattr(find_host(self._host), "submit"):
            return self._is_small and count <= _MOST_INLINE_FOR_CLUSTER
        return self._is_small or (not query.probes and self.fits_one_worker)

    def answer(
        self, query: Query, x: Array, v: Array | None = None, quiet: bool = True, members: Array | None = None
    ) -> tuple[Columns, Tally]:
        """Answer queries that are in memory, shaped (count, d). `quiet` is for a small part of some other job."""
        if not len(x):
            return query.blank(0, x.shape[1]), Tally()
        if self._runs_inline(query, len(x)):
            try:
                return route.answer(self._inline, query, x, v, 0, members)
            except StoreError:
                self.form.store.check_current()
                raise
        step = self.block_rows(query, len(x), sent=True)
        finish = Step("collect-results", route.collect)
        tally = Tally()

        def chain(number: int, some: slice) -> Chain:
            own = None if members is None else members[some]
            read = partial(route.begin, query, some.start, x[some], None if v is None else v[some], own)
            return self.chain(query, number, read, finish)

        chains = (chain(k, slice(start, start + step)) for k, start in enumerate(range(0, len(x), step)))
        with Job(f"{query.name} on {self.form.store.name}", len(x), "queries", self.runner.client, quiet) as job:
            blocks = list(self.run(chains, job))
        for block in blocks:
            tally.add(block.tally)
        return {name: np.concatenate([block.columns[name] for block in blocks]) for name in blocks[0].columns}, tally

    def rows(self, numbers: Array) -> "RowSet":
        return self.held_rows(numbers).dense()

    def held_rows(self, numbers: Array) -> "RowSet":
        """Sparse, if the form is."""
        from distmem.geometry.protocol import RowSet, merge

        wanted = set(self.form.parts_with(numbers))
        placement = self.placement
        chains = (
            [Step("fetch-rows", partial(_fetch, self.form.address, stop.parts, numbers), stop.held, stop.worker)]
            for stop in placement.route(0, rotate=False)
            if wanted & set(stop.parts)
        )
        return merge(RowSet.none(self.form.header.n_dims), *placement.runner.run(chains))

    @property
    def has_uneven_units(self) -> bool:
        if (form := self.form).findings.uneven is None:
            form.findings.uneven = form.knows_uneven_units()
        if form.findings.uneven is None:
            from distmem.geometry.evenness import has_uneven_units, telling_places

            numbers = form.numbers_at(telling_places(form.header.n_rows, form.header.n_dims))
            with self.guarded(self.placement):
                rows = route.rows_in(self._inline, numbers) if self._is_small else self.held_rows(numbers)
            form.findings.uneven = has_uneven_units(rows)
        return form.findings.uneven

    def oracles(self) -> "Oracles":
        """For this process, with the searches done by the workers."""
        from distmem.coordinator.oracles import Oracles

        return Oracles(self.form, self.answer, self.held_rows)


class Alone(Coordinator):
    """For a polytope in memory that is a small piece of a task's work. This thread does it all, with no scheduler."""

    def __init__(self, form: Form, runner: Inline) -> None:
        super().__init__(form, None)
        self._placement = Placement(runner, form.part_bytes(), partial(load, form), True)

    @property
    def placement(self) -> Placement:
        return self._placement

    def _runs_inline(self, query: Query, count: int) -> bool:
        return True
