"""A batch that writes to a file, and resumes where it was cut short.

Workers write each block into a Zarr group, with a note that it is finished. That group is the output, or lies beside
it until the output is written from it. A later run takes it over only if it has the same index, queries and options.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Columns
from distmem.batch.query_files import BadQueriesError
from distmem.batch.run import Batch
from distmem.batch.tasks import BY_BLOCK, has_same_queries, intact_blocks, lost_error, read_finished
from distmem.cluster.steps import Chain, Step
from distmem.files.folder import Folder, UnseenError
from distmem.files.paths import suffix
from distmem.formats.tables.writer import write_table
from distmem.store import results as result_store
from distmem.store.chunks import checksum, raw
from distmem.store.results import Note, Results

_CHECKED_AT_ONCE = 16  # blocks, in one task


class ResumableBatch:
    """Runs a batch into `output`."""

    def __init__(self, batch: Batch, output: str) -> None:
        self._batch = batch
        self._inputs = batch.inputs
        self._layout = batch.layout
        self._runner = batch.opened.coordinator.runner
        self._output = output
        self._files = [*batch.inputs.files, *batch.inputs.scenario_files]
        self._is_zarr = suffix(output) == ".zarr"

    def run(self) -> dict[str, Any]:
        """Write the results, and return the summary."""
        stamps = [file.stamp() for file in self._files]
        results, earlier_summary = self._begin()
        is_whole = False
        if self._is_zarr and earlier_summary is not None:
            n_lines = earlier_summary["queries"] * self._layout.lines_per_query
            is_whole = results.is_whole(n_lines, self._intact(results, results.ledger()))
        if results.job["queries"] == BY_BLOCK and not self._answer_these_queries(results, are_all=is_whole):
            others = "other queries or scenarios" if self._batch.query.scenarios else "other queries"
            raise result_store.cannot_resume(results.folder, others)
        if is_whole and earlier_summary is not None:
            results.tidy()
            return earlier_summary | {"resumed": earlier_summary["queries"]}

        try:
            self._fill(results)
        except UnseenError:
            self._check_unchanged(results, stamps)
            raise
        self._check_unchanged(results, stamps)
        self._finish(results)
        return self._batch.summary

    def _fingerprints(self) -> list[str]:
        n_dims = self._batch.opened.form.n_dims
        fingerprints = [file.fingerprint(n_dims, self._runner) for file in self._inputs.files]
        if self._inputs.members is not None:
            fingerprints.append(checksum(raw(self._inputs.members)))
        return fingerprints

    def _numbering(self) -> dict[str, Any]:
        """Describe the column `point`, if the results have it and it is not just each query's place in the batch."""
        chosen = [file.source.chosen for file in self._inputs.varying if file.source.chosen is not None]
        if not self._layout.has_lists or (not chosen and self._inputs.repeats == 1):
            return {}
        return {"points": [self._inputs.repeats, *(checksum(raw(rows)) for rows in chosen)]}

    def _begin(self) -> tuple[Results, dict[str, Any] | None]:
        """Take over the group of the same job, or begin a new one. A job that was finished comes with its summary."""
        batch = self._batch
        folder = Folder.at(self._output if self._is_zarr else f"{self._output}.unfinished", "output")
        result_store.check_free(folder)
        earlier_queries = None if batch.options.overwrite else result_store.earlier_job(folder).get("queries")
        if earlier_queries:
            is_by_block = earlier_queries == BY_BLOCK
        else:
            is_by_block = batch.query.scenarios is not None or not all(
                file.is_quick_to_read for file in self._inputs.files
            )
        job = {
            "index": batch.opened.form.store.fingerprint,
            "queries": BY_BLOCK if is_by_block else self._fingerprints(),
            "options": batch.query.settings() | {"columns": list(self._layout.types)} | batch.options.described,
            **self._numbering(),
        }
        results = Results(folder, job, batch.block_size * self._layout.lines_per_query, self._layout.types)
        return result_store.begin(results, batch.options.overwrite)

    def _intact(self, results: Results, notes: Mapping[int, Note | None], restore: bool = False) -> dict[int, Note]:
        """Give the notes of those of these blocks that are whole. A block whose note is None has it in its own file."""
        pairs = list(notes.items())
        groups = (pairs[start : start + _CHECKED_AT_ONCE] for start in range(0, len(pairs), _CHECKED_AT_ONCE))
        chains = ([Step("check-results", partial(intact_blocks, results, group, restore))] for group in groups)
        with Stage("check the finished blocks"):
            return {number: note for intact in self._runner.run(chains) for number, note in intact.items()}

    def _finished(self, results: Results, restore: bool = False) -> dict[int, Note]:
        return self._intact(results, results.ledger() | dict.fromkeys(results.noted_blocks()), restore)

    def _answer_these_queries(self, results: Results, are_all: bool) -> bool:
        """Say whether the finished blocks answer the files' queries. With `are_all`, the files must have no more."""
        notes = self._finished(results)
        n_expected = max(notes, default=-1) + 1
        blocks = self._inputs.blocks(results.block_rows // self._layout.lines_per_query)
        n_read = 0

        def chains() -> Iterator[Chain]:
            nonlocal n_read
            for number, read in enumerate(islice(blocks, n_expected + 1 if are_all else n_expected)):
                n_read += 1
                if number in notes:
                    yield [Step("check-queries", partial(has_same_queries, read, notes[number]))]

        with Stage("compare the queries with the finished blocks'"):
            verdicts = list(self._runner.run(chains()))
        return all(verdicts) and n_read == n_expected

    def _fill(self, results: Results) -> None:
        results.reopen()
        notes = self._finished(results, restore=True)
        sizes = {number: note["rows"] // self._layout.lines_per_query for number, note in notes.items()}
        try:
            self._batch.write_blocks(results, sizes)
        except InputError as error:
            # Mended queries could not resume these results. Any other fault must not cost the work done.
            if isinstance(error, BadQueriesError) or not results.noted_blocks():
                results.discard()
            raise

    def _check_unchanged(self, results: Results, stamps: list[list[str]]) -> None:
        """Drop the results if the files of queries have changed since they had these stamps."""
        if all(stamps) and stamps == [file.stamp() for file in self._files]:
            return
        if results.job["queries"] == BY_BLOCK:
            are_same = self._answer_these_queries(results, are_all=bool(self._batch.summary))
        else:
            are_same = self._fingerprints() == results.job["queries"]
        if not are_same:
            results.discard()
            paths = " or ".join(file.path for file in self._files)
            raise InputError(f"{paths} changed while the job ran, so its results were dropped: run it again")

    def _finish(self, results: Results) -> None:
        """Seal the Zarr group, or write the output from it."""
        summary = self._batch.summary
        n_lines = summary["queries"] * self._layout.lines_per_query
        numbers = range(math.ceil(n_lines / results.block_rows))
        if self._is_zarr:
            notes = self._intact(results, dict.fromkeys(numbers))
            lost = set(numbers) - set(notes)
            if lost:
                results.check_still_ours()
                raise lost_error(results, min(lost))
            results.finish(notes, summary)
            return

        def tables() -> Iterator[Columns]:
            for number in numbers:
                table, _ = read_finished(results, number)
                yield self._layout.unpadded(table)

        with Stage(f"write {self._output}"):
            if suffix(self._output) == ".npy" and self._batch.query.is_padded:  # its header has the number of lines
                n_lines = sum(len(table["point"]) for table in tables())
            write_table(self._output, tables() if n_lines else [self._layout.no_lines()], n_lines, summary)
        results.discard()
