"""A batch: every block of some queries, sent along the route and turned into lines of a table."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask

from distmem._errors import InputError
from distmem._types import Columns
from distmem.batch.layout import Layout
from distmem.batch.query_files import QueryFiles
from distmem.batch.summary import Totals
from distmem.batch.tasks import BlockTasks, Read
from distmem.cluster.steps import Chain, Step
from distmem.files.paths import suffix
from distmem.forms.opened import Opened
from distmem.queries.query import Query
from distmem.store.results import Results


@dataclass(frozen=True)
class BatchOptions:
    """What a batch writes, and where."""

    output: str | None = None  # None is standard output
    overwrite: bool = False
    names: bool = False  # add a column that names each row
    audit_size: int = 0
    described: dict[str, Any] = field(default_factory=dict)  # further settings that decide the results


def _block_limit() -> int | None:
    setting = dask.config.get("distmem.block-rows", None)
    if setting is not None and not (isinstance(setting, int) and setting > 0):
        raise InputError(f"DASK_DISTMEM__BLOCK_ROWS is {setting!r}: give a whole number above 0")
    return setting


class Batch:
    """One query on some files of inputs. `summary` is filled in once every block has been answered."""

    def __init__(self, opened: Opened[Any], query: Query, inputs: QueryFiles, options: BatchOptions) -> None:
        self.opened = opened
        self.query = query
        self.inputs = inputs
        self.options = options
        self.layout = Layout(
            query,
            opened.form.header.coordinates,
            id_names=() if inputs.with_ids is None else inputs.with_ids.source.id_names,
            names=options.names,
            as_folders=suffix(options.output or "") == ".zarr",
            keys=None if inputs.routes is None else inputs.routes.keys,
            scenario_type=inputs.scenario_type,
        )
        size = opened.coordinator.block_rows(query, inputs.n_queries, inputs.are_sent)
        self.block_size = inputs.whole_block(min(size, _block_limit() or size))
        self.summary: dict[str, Any] = {}
        keeps_inputs = options.audit_size > 0 or query.summary_needs_inputs
        has_schedules = query.inputs == ("points",) and bool(opened.form.mismatch_words)
        self._tasks = BlockTasks(self.layout, opened.form.address, options.names, keeps_inputs, has_schedules)

    def tables(self) -> Iterator[Columns]:
        """Answer every block, and yield its lines."""
        return map(self.layout.unpadded, self._run(self._tasks, self.block_size, {}))

    def write_blocks(self, results: Results, finished: dict[int, int]) -> None:
        """Have the workers write every block that is not among the `finished`, which come with their sizes."""
        size = results.block_rows // self.layout.lines_per_query  # an earlier run may have chosen it
        for _ in self._run(replace(self._tasks, results=results), size, finished):
            pass

    def _run(self, tasks: BlockTasks, size: int, finished: dict[int, int]) -> Iterator[Columns]:
        coordinator = self.opened.coordinator
        totals = Totals(self.opened, self.query, self.options.audit_size)

        def chain(number: int, read: Read) -> Chain:
            if number in finished:
                recall = partial(tasks.recall, number, totals.audit_wish, read if tasks.keeps_inputs else None)
                return [Step("recall-results", recall)]
            finish = Step("write-results", partial(tasks.write, number, totals.audit_wish))
            return coordinator.chain(self.query, number, partial(tasks.read, number * size, read), finish)

        chains = (chain(number, read) for number, read in enumerate(self.inputs.blocks(size)))
        name = f"{self.query.name} {[*self.inputs.files, *self.inputs.scenario_files][-1].path}"
        with (
            coordinator.job(name, self.inputs.n_queries, self.query.unit) as job,
            self.inputs.explaining(self.opened.form.column_names),
        ):
            job.resumed = sum(finished.values())
            for answered in coordinator.run(chains, job):
                totals.add(answered.extra)
                yield answered.columns
        if not job.done:
            yield self.layout.no_lines()
        facts = {name: job.snapshot()[name] for name in ("counts", "stages", "resumed", "seconds")}
        self.summary = {"queries": job.done, **facts, **totals.finish(), **self.options.described}
