"""A batch from files to a file. Workers read and write the blocks; a job that is cut short resumes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import dask

from distmem._errors import InputError, NotFiniteError, StoreError
from distmem._progress import Stage
from distmem._types import Columns
from distmem.batch.columns import Layout
from distmem.batch.query_files import BadQueriesError, QueryFiles, UnevenFilesError, digest_queries
from distmem.batch.summary import Totals, digest
from distmem.cluster.job import Job
from distmem.cluster.steps import Chain, Step
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.parts import Handle
from distmem.coordinator.route import Answered, Pending, begin, collect
from distmem.files.folder import Folder, UnseenError, unseen
from distmem.files.paths import suffix
from distmem.formats.tables.writer import write_table
from distmem.forms.form import Address, Members
from distmem.queries.query import Query
from distmem.store import results as result_store
from distmem.store.chunks import checksum, raw
from distmem.store.results import Note, Results

_CHECKED_AT_ONCE = 16  # blocks
_BY_BLOCK = ["by block"]  # in place of the files' fingerprints: each block's note has that of its queries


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

    layout: Layout
    address: Address
    names: bool
    keep_queries: bool
    results: Results | None = None

    def read(self, first: int, read: Callable[[], Any]) -> Pending:
        try:
            x, v, ids, members = read()
        except InputError as error:
            if isinstance(error.__cause__, OSError):  # a cause may not survive the way back from a worker
                raise OSError(str(error)) from None
            return error
        by_block = self.results is not None and self.results.job["queries"] == _BY_BLOCK
        facts = {"queries": digest_queries(x, v, ids, members)} if by_block else {}
        return begin(
            self.layout.query,
            first,
            x,
            v,
            members,
            (*((x, v) if self.keep_queries else (None, None)), ids, members, facts),
        )

    def write(self, number: int, wanted: tuple[int, float], block: Pending) -> Answered:
        answered = collect(block)
        if isinstance(block, InputError):
            return answered
        x, v, ids, members, facts = answered.extra
        table = self.layout.table(answered.columns, block.first, ids, members)
        if self.names:
            table[self.layout.query.names_column] = Handle(self.address).form.describe_rows(table)
        extra = digest(self.layout.query, number, wanted, self.layout.answers(table), x, v)
        if self.results is not None:
            facts = facts | {"stages": dict(answered.tally.settled), "invalid": answered.counts["invalid"]}
            self.results.write_block(number, table, facts)
        return replace(answered, columns=table if self.results is None else {}, extra=extra)

    def recall(self, number: int, wanted: tuple[int, float], read: Callable[[], Any] | None) -> Answered:
        """Account for a block that an earlier run finished."""
        assert self.results is not None
        (table, note) = _read_finished(self.results, number)
        query = self.layout.query
        (x, v, *_) = read() if read else (None, None)
        answers = self.layout.answers(table)
        counts = query.count(answers, note.get("invalid", 0))
        answered = Answered(note["rows"] // self.layout.rows_per_query, counts)
        answered.tally.settled.update(note["stages"])
        return replace(answered, extra=digest(query, number, wanted, answers, x, v))


def _lost(results: Results, number: int) -> StoreError:
    return StoreError(f"{results.folder.url} has lost block {number}: run the same command again")


def _read_finished(results: Results, number: int) -> tuple[Columns, Note]:
    block = results.read_block(number)
    if block is None:
        raise _lost(results, number)
    return block


def _intact(results: Results, notes: list[tuple[int, Note | None]], restore: bool) -> dict[int, Note]:
    if not results.folder.exists():
        raise UnseenError(unseen(results.folder.url))
    intact = {}
    for number, note in notes:
        if block := results.read_block(number, note):
            intact[number] = block[1]
            if restore and note:
                results.write_note(number, note)
    return intact


def _is_same(read: Callable[[], Any], note: Note) -> bool:
    try:
        return bool(digest_queries(*read()) == note.get("queries"))
    except (BadQueriesError, UnevenFilesError):
        return False


def _block_limit() -> int | None:
    setting = dask.config.get("distmem.block-rows", None)
    if setting is not None and not (isinstance(setting, int) and setting > 0):
        raise InputError(f"DASK_DISTMEM__BLOCK_ROWS is {setting!r}: give a whole number above 0")
    return setting


class Batch:
    def __init__(self, coordinator: Coordinator, query: Query, inputs: QueryFiles, options: BatchOptions) -> None:
        self.coordinator = coordinator
        self.query = query
        self.inputs = inputs
        self.options = options
        form = coordinator.form
        as_keys = suffix(options.output or "") == ".zarr"
        self.layout = Layout(
            query,
            form.header.coordinates,
            inputs.id_name,
            options.names,
            as_keys,
            form.keys.written if isinstance(form, Members) else None,
        )
        keep_queries = options.audit_size > 0 or query.rereads
        self.work = _Work(self.layout, form.address, options.names, keep_queries)
        self.block_rows = coordinator.block_rows(query, inputs.n_rows, inputs.sent)
        self.block_rows = inputs.whole_block(min(self.block_rows, _block_limit() or self.block_rows))
        self.summary: dict[str, Any] = {}

    def _answers(self, finished: dict[int, int]) -> Iterator[Columns]:
        """Run every block; fill in the summary at the end."""
        coordinator = self.coordinator
        work = self.work
        size = self.block_rows
        summary = Totals(coordinator, self.query, self.options.audit_size)

        def chain(number: int, read: Callable[[], Any]) -> Chain:
            if number in finished:
                recall = partial(work.recall, number, summary.wanted, read if work.keep_queries else None)
                return [Step("recall-results", recall)]
            finish = Step("write-results", partial(work.write, number, summary.wanted))
            return coordinator.chain(self.query, number, partial(work.read, number * size, read), finish)

        name = f"{self.query.name} {self.inputs.files[-1].path}"
        with Job(name, self.inputs.n_rows, "queries", coordinator.runner.client) as job:
            job.resumed = sum(finished.values())
            try:
                for answered in coordinator.run((chain(*each) for each in enumerate(self.inputs.blocks(size))), job):
                    summary.add(answered.extra)
                    yield answered.columns
            except UnevenFilesError:
                raise self.inputs.mismatch() from None
            except NotFiniteError as error:
                raise self.inputs.located(error) from None
        if not job.done:
            yield self.layout.no_rows()
        facts = {name: job.snapshot()[name] for name in ("counts", "stages", "resumed", "seconds")}
        self.summary = {"queries": job.done, **facts, **summary.finish(), **(self.options.described or {})}

    def _fingerprints(self) -> list[str]:
        n_dims = self.coordinator.form.header.n_dims
        members = [] if self.inputs.members is None else [checksum(raw(self.inputs.members))]
        return [file.fingerprint(n_dims, self.coordinator.runner) for file in self.inputs.files] + members

    def _begin(self, folder: Folder) -> tuple[Results, dict[str, Any] | None]:
        result_store.check_free(folder)
        earlier = None if self.options.overwrite else result_store.earlier_job(folder).get("queries")
        by_block = earlier == _BY_BLOCK if earlier else not all(file.is_quick_to_read for file in self.inputs.files)
        job = {
            "index": self.coordinator.form.store.fingerprint,
            "queries": _BY_BLOCK if by_block else self._fingerprints(),
            "options": self.query.settings() | {"columns": list(self.layout.types)} | (self.options.described or {}),
        }
        return result_store.begin(
            Results(folder, job, self.block_rows * self.layout.rows_per_query, self.layout.types),
            self.options.overwrite,
        )

    def _check(self, results: Results, notes: Mapping[int, Note | None], restore: bool = False) -> dict[int, Note]:
        """The blocks that are intact, of those given. A block without a note here has its own file."""
        pairs = list(notes.items())
        step = _CHECKED_AT_ONCE
        parts = (partial(_intact, results, pairs[k : k + step], restore) for k in range(0, len(pairs), step))
        with Stage("check the finished blocks"):
            checked = self.coordinator.runner.run([Step("check-results", part)] for part in parts)
            return {number: note for part in checked for number, note in part.items()}

    def _answer_these_queries(self, results: Results, notes: Mapping[int, Note], are_all: bool) -> bool:
        """Whether the blocks with these notes do. `are_all` says that there must be no more queries."""
        size = results.block_rows // self.layout.rows_per_query
        count = 0

        def chains() -> Iterator[Chain]:
            nonlocal count
            for count, read in enumerate(islice(self.inputs.blocks(size), max(notes, default=-1) + 1 + are_all), 1):
                if count - 1 in notes:
                    yield [Step("check-queries", partial(_is_same, read, notes[count - 1]))]

        with Stage("compare the queries with the finished blocks'"):
            return all(list(self.coordinator.runner.run(chains()))) and count == max(notes, default=-1) + 1

    def _finished(self, results: Results, restore: bool = False) -> dict[int, Note]:
        return self._check(results, results.ledger() | dict.fromkeys(results.noted_blocks()), restore)

    def _fill(self, results: Results) -> None:
        self.work, self.block_rows = (
            replace(self.work, results=results),
            results.block_rows // self.layout.rows_per_query,
        )
        results.reopen()
        finished = self._finished(results, restore=True)
        try:
            for _ in self._answers(
                {number: note["rows"] // self.layout.rows_per_query for number, note in finished.items()}
            ):
                pass
        except InputError as error:
            # Mended queries could not resume these results. Any other fault must not cost the work done.
            if isinstance(error, BadQueriesError) or not results.noted_blocks():
                results.discard()
            raise

    def _finish(self, results: Results, output: str, direct: bool) -> None:
        n_rows = self.summary["queries"] * self.layout.rows_per_query
        numbers = range(-(-n_rows // results.block_rows))
        if direct:
            notes = self._check(results, dict.fromkeys(numbers))
            if lost := set(numbers) - set(notes):
                results.check_held()
                raise _lost(results, min(lost))
            results.finish(notes, self.summary)
        else:

            def blocks() -> Iterator[Columns]:
                return (self.layout.unpadded(_read_finished(results, number)[0]) for number in numbers)

            with Stage(f"write {output}"):
                if suffix(output) == ".npy" and self.query.is_padding(self.layout.no_rows()) is not None:
                    n_rows = sum(len(block["point"]) for block in blocks())
                write_table(output, blocks() if n_rows else [self.layout.no_rows()], n_rows, self.summary)
            results.discard()

    def _check_unchanged(self, results: Results, stamps: list[list[str]]) -> None:
        if all(stamps) and stamps == [file.stamp() for file in self.inputs.files]:
            return
        if results.job["queries"] == _BY_BLOCK:
            same = self._answer_these_queries(results, self._finished(results), bool(self.summary))
        else:
            same = self._fingerprints() == results.job["queries"]
        if not same:
            results.discard()
            paths = " or ".join(file.path for file in self.inputs.files)
            raise InputError(f"{paths} changed while the job ran, so its results were dropped: run it again")

    def run(self) -> dict[str, Any]:
        """Write the results, and return the summary."""
        output = self.options.output
        if output is None:
            write_table(None, map(self.layout.unpadded, self._answers({})))
            return self.summary
        direct = suffix(output) == ".zarr"
        stamps = [file.stamp() for file in self.inputs.files]
        results, summary = self._begin(Folder.at(output if direct else f"{output}.unfinished", "output"))
        n_rows = summary["queries"] * self.layout.rows_per_query if summary else 0
        whole = direct and summary is not None and results.is_whole(n_rows, self._check(results, results.ledger()))
        by_block = results.job["queries"] == _BY_BLOCK
        if by_block and not self._answer_these_queries(results, self._finished(results), whole):
            raise result_store.cannot_resume(results.folder, "other queries")
        if whole and summary:
            results.tidy()
            return summary | {"resumed": summary["queries"]}
        try:
            self._fill(results)
        except UnseenError:
            self._check_unchanged(results, stamps)
            raise
        self._check_unchanged(results, stamps)
        self._finish(results, output, direct)
        return self.summary
