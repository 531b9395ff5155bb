"""A batch from files to a file. Workers read and write the blocks; a job that is cut short resumes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, StoreError
from distmem.cluster.coordinator import (
    Answered,
    Columns,
    Coordinator,
    Parcel,
    close_parcel,
    count_outcomes,
    open_parcel,
)
from distmem.cluster.feed import Feed, UnevenFilesError
from distmem.cluster.leases import Lease
from distmem.cluster.progress import Job
from distmem.cluster.runner import Chain, Step
from distmem.cluster.summary import Summary, digest
from distmem.formats.files import suffix
from distmem.formats.results import write_table
from distmem.shard.question import RESULT_TYPES, Question
from distmem.store import results as result_store
from distmem.store.folder import Folder, UnseenError
from distmem.store.record import Record
from distmem.store.results import Results

NAMES = "constraint"


@dataclass(frozen=True)
class BatchOptions:
    output: str | None = None  # None is standard output
    overwrite: bool = False
    names: bool = False  # add a column that names each facet
    audit_size: int = 0
    described: dict[str, Any] | None = None  # further settings that decide the results


@dataclass(frozen=True)
class _Work:
    """What the tasks of every block share."""

    question: Question
    record: Record
    id_name: str | None
    names: bool
    keep_queries: bool
    results: Results | None = None

    def read(self, first: int, read: Callable[[], Any]) -> Parcel:
        try:
            x, v, ids = read()
        except InputError as error:
            return Parcel(error)
        return open_parcel(self.question, first, x, v, (x, v, ids) if self.keep_queries else (None, None, ids))

    def write(self, number: int, wanted: tuple[int, float], parcel: Parcel) -> Answered:
        answered = close_parcel(parcel)
        if answered.error is not None:
            return answered
        (x, v, ids), columns = answered.extra, answered.columns
        if self.id_name:
            columns = {self.id_name: ids} | columns
        if self.names:
            columns[NAMES] = Lease(self.record, 0, 0).store.row_names(columns["facet"])
        extra = digest(self.question, number, wanted, columns, x, v)
        if self.results is not None:
            self.results.write_block(number, columns, dict(answered.tally.settled))
        return replace(answered, columns=columns if self.results is None else {}, extra=extra)

    def recall(self, number: int, wanted: tuple[int, float], read: Callable[[], Any] | None) -> Answered:
        """Account for a block that an earlier run finished."""
        assert self.results is not None
        columns, stages = _read_finished(self.results, number)
        x, v, _ = read() if read else (None, None, None)
        answered = Answered(len(columns["facet"]), count_outcomes(columns))
        answered.tally.settled.update(stages)
        return replace(answered, extra=digest(self.question, number, wanted, columns, x, v))


def _read_finished(results: Results, number: int) -> tuple[Columns, dict[str, int]]:
    block = results.read_block(number)
    if block is None:
        raise StoreError(f"{results.folder.url} has lost block {number}: run the same command again")
    return block


def _intact(results: Results, numbers: Sequence[int]) -> dict[int, int]:
    blocks = ((number, results.read_block(number)) for number in numbers)
    return {number: len(block[0]["facet"]) for number, block in blocks if block is not None}


class Batch:
    def __init__(self, coordinator: Coordinator, question: Question, feed: Feed, options: BatchOptions) -> None:
        self.coordinator, self.question, self.feed, self.options = coordinator, question, feed, options
        self.types = RESULT_TYPES[question.kind] | ({NAMES: "str"} if options.names else {})
        name = feed.id_name
        if name:
            # Zarr keeps a column in a folder of its name.
            odd = "/" in name or "\\" in name or name.startswith((".", "__")) or name in ("unfinished", "zarr.json")
            name = "id" if odd or name in self.types else name
            self.types = {name: "str"} | self.types
        self.work = _Work(question, coordinator.store.record, name, options.names, options.audit_size > 0)
        self.block_rows = coordinator.block_rows(question, feed.n_rows, feed.sent)
        self.summary: dict[str, Any] = {}

    def _answers(self, finished: dict[int, int]) -> Iterator[Columns]:
        """Run every block; fill in the summary at the end."""
        coordinator, work, size = self.coordinator, self.work, self.block_rows
        summary = Summary(coordinator, self.question, self.options.audit_size)

        def chain(number: int, read: Callable[[], Any]) -> Chain:
            if number in finished:
                recall = partial(work.recall, number, summary.wanted, read if work.keep_queries else None)
                return [Step("recall-results", recall)]
            finish = Step("write-results", partial(work.write, number, summary.wanted))
            return coordinator.chain(self.question, number, partial(work.read, number * size, read), finish)

        name = f"{self.question.kind} {self.feed.files[-1].path}"
        with Job(name, self.feed.n_rows, "queries", coordinator.runner.client) as job:
            job.resumed = sum(finished.values())
            try:
                for answered in coordinator.run((chain(*each) for each in enumerate(self.feed.blocks(size))), job):
                    summary.add(answered.extra)
                    yield answered.columns
            except UnevenFilesError:
                raise self.feed.mismatch() from None
        if not job.done:
            yield self._no_rows()
        facts = {name: job.snapshot()[name] for name in ("counts", "stages", "resumed", "seconds")}
        self.summary = {"queries": job.done, **facts, **summary.finish(), **(self.options.described or {})}

    def _no_rows(self) -> Columns:
        return {name: [] if kind == "str" else np.empty(0, kind) for name, kind in self.types.items()}

    def _begin(self, folder: Folder) -> tuple[Results, dict[str, Any] | None]:
        store, runner = self.coordinator.store, self.coordinator.runner
        result_store.check_free(folder)
        job = {
            "index": store.record.manifest,
            "queries": [file.fingerprint(store.manifest.n_dims, runner) for file in self.feed.files],
            "options": asdict(self.question) | {"columns": list(self.types)} | (self.options.described or {}),
        }
        return result_store.begin(Results(folder, job, self.block_rows, self.types), self.options.overwrite)

    def _fill(self, results: Results) -> None:
        self.work, self.block_rows = replace(self.work, results=results), results.block_rows
        noted, finished = results.noted_blocks(), {}
        chains = (
            [Step("check-results", partial(_intact, results, noted[k : k + 16]))] for k in range(0, len(noted), 16)
        )
        for part in self.coordinator.runner.run(chains):
            finished |= part
        try:
            for _ in self._answers(finished):
                pass
        except InputError as error:
            # Mended queries could not resume these results anyway.
            if not (noted or isinstance(error, UnseenError)) or not results.noted_blocks():
                results.discard()
            raise

    def run(self) -> dict[str, Any]:
        """Write the results, and return the summary."""
        output = self.options.output
        if output is None:
            write_table(None, self._answers({}))
            return self.summary
        direct = suffix(output) == ".zarr"
        results, summary = self._begin(Folder.at(output if direct else f"{output}.unfinished", "output"))
        if summary is not None:
            return summary | {"resumed": summary["queries"]}
        self._fill(results)
        n_rows = self.summary["queries"]
        if direct:
            results.finish(n_rows, self.summary)
        else:
            blocks = (_read_finished(results, number)[0] for number in range(-(-n_rows // self.block_rows)))
            write_table(output, blocks if n_rows else [self._no_rows()], n_rows, self.summary)
            results.discard()
        return self.summary
