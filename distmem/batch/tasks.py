"""What the workers do for a batch: read a block, write its results, and check the blocks of an earlier run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distmem._errors import InputError, StoreError
from distmem._types import Columns
from distmem.batch.layout import Layout
from distmem.batch.query_files import BadQueriesError, QueryBlock, UnevenFilesError
from distmem.batch.summary import AuditWish, digest
from distmem.coordinator.parts import Handle
from distmem.coordinator.route import Answered, Pending, begin, collect
from distmem.coordinator.searchable import Address
from distmem.files.folder import UnseenError, unseen
from distmem.store.results import Note, Results

BY_BLOCK = ["by block"]  # in place of the files' fingerprints: each block's note has a checksum of its queries
Read = Callable[[], QueryBlock]


class _Carried(NamedTuple):
    """What travels with a block, from its reading to its writing."""

    queries: Any  # a `QueryBlock`, without its points unless the summary needs them
    note: dict[str, Any]


@dataclass(frozen=True)
class BlockTasks:
    """The first and the last task of each block, with what they all share."""

    layout: Layout
    address: Address
    names: bool  # whether the rows' names are written
    keeps_inputs: bool  # for the summary
    has_schedules: bool  # whether the points can have a mismatch, and come with any columns of slacks
    results: Results | None = None  # or else the lines go back to the client

    def read(self, first: int, read: Read) -> Pending:
        """Read and check the block that begins at this place in the batch."""
        try:
            queries = read()
        except InputError as error:
            if isinstance(error.__cause__, OSError):  # a cause may not survive the way back from a worker
                raise OSError(str(error)) from None
            return error
        is_by_block = self.results is not None and self.results.job["queries"] == BY_BLOCK
        note: dict[str, Any] = {"queries": queries.checksum()} if is_by_block else {}
        if self.has_schedules:
            form = Handle(self.address).form()
            note["mismatch"] = form.greatest_mismatch(queries.x, queries.changes)
            queries = queries._replace(x=form.header.coordinates.settled(queries.x))
        carried = queries if self.keeps_inputs else queries._replace(x=None, v=None, changes=None)  # type: ignore[arg-type]
        return begin(
            self.layout.query, first, queries.x, queries.v, queries.members, queries.changes, _Carried(carried, note)
        )

    def write(self, number: int, wish: AuditWish, block: Pending) -> Answered:
        """Make block `number`'s lines and its digest, and write the lines."""
        answered = collect(block)
        if isinstance(block, InputError):
            return answered
        query = self.layout.query
        queries, note = answered.extra
        table = self.layout.table(answered.columns, block.first, queries)
        if self.names:
            table |= Handle(self.address).form().name_results(query, table)
        summed = digest(query, number, wish, self.layout.answers(table), queries.x, queries.v)
        summed = summed._replace(mismatch=note.get("mismatch"))
        if self.results is None:
            return replace(answered, columns=table, extra=summed)
        note = note | {"stages": dict(answered.tally.settled), "invalid": answered.counts["invalid"]}
        self.results.write_block(number, table, note)
        return replace(answered, columns={}, extra=summed)

    def recall(self, number: int, wish: AuditWish, read: Read | None) -> Answered:
        """Account for a block that an earlier run finished. `read` is given if the summary needs its inputs."""
        assert self.results is not None
        query = self.layout.query
        table, note = read_finished(self.results, number)
        answers = self.layout.answers(table)
        x = v = None
        if read is not None:
            x, v, *_ = read()
            if self.has_schedules:
                x = Handle(self.address).form().header.coordinates.settled(x)
        answered = Answered(
            size=note["rows"] // self.layout.lines_per_query,
            counts=query.count(answers, note.get("invalid", 0)),
            extra=digest(query, number, wish, answers, x, v)._replace(mismatch=note.get("mismatch")),
        )
        answered.tally.settled.update(note["stages"])
        return answered


def lost_error(results: Results, number: int) -> StoreError:
    """Make the error for a block that was finished, and is no longer whole."""
    return StoreError(f"{results.folder.url} has lost block {number}: run the same command again")


def read_finished(results: Results, number: int) -> tuple[Columns, Note]:
    """Read the lines and the note of a block that must be there."""
    block = results.read_block(number)
    if block is None:
        raise lost_error(results, number)
    return block


def intact_blocks(results: Results, notes: list[tuple[int, Note | None]], restore: bool) -> dict[int, Note]:
    """Give the notes of those of these blocks that are whole. With `restore`, a note that is given is written again."""
    if not results.folder.exists():
        raise UnseenError(unseen(results.folder.url))
    intact = {}
    for number, note in notes:
        block = results.read_block(number, note)
        if block is None:
            continue
        _, intact[number] = block
        if restore and note:
            results.write_note(number, note)
    return intact


def has_same_queries(read: Read, note: Note) -> bool:
    """Say whether a finished block answered the queries that `read` gives now."""
    try:
        return bool(read().checksum() == note.get("queries"))
    except (BadQueriesError, UnevenFilesError):
        return False
