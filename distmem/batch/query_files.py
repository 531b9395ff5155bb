"""The files of a batch's queries, cut into blocks that workers can read."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import xxhash

from distmem._errors import InputError, NotFiniteError
from distmem._progress import Stage
from distmem._types import Array
from distmem.batch.pairing import check_paired
from distmem.cluster.job import Job
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Step
from distmem.files.folder import UnseenError
from distmem.files.paths import absolute, filesystem, is_http, is_url, open_binary, suffix
from distmem.files.visibility import VisibleRead
from distmem.formats.sources import PointBlock, PointSource
from distmem.formats.tables.readers.frames import Frame
from distmem.forms.subject import Routes
from distmem.queries.changes import Changes
from distmem.queries.query import with_coordinate_name
from distmem.store.chunks import checksum, raw

Piece = Callable[[], PointBlock]  # reads a block of one file
_FINGERPRINT_BYTES = 8 << 20  # of points in one task of a fingerprint. Changing it changes every fingerprint
_SINGLE_FILES = (".npy", ".parquet", ".pq", ".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".xlsx")
_STAMP_KEYS = ("size", "mtime", "ino", "ETag", "etag", "LastModified", "Last-Modified")  # as file systems name them


class BadQueriesError(InputError):
    """The files must be mended, so no results for them can ever be finished."""


class UnevenFilesError(InputError):
    """A worker found that the last blocks of origins and directions differ in length."""


class QueryBlock(NamedTuple):
    """A block of queries, as it was read."""

    x: Array
    v: Array | None
    ids: list[Any] | None
    members: Array | None  # of a family
    changes: Changes | None = None
    scenarios: Any = None  # their labels, as results have them
    rows: Array | None = None  # of the user's table, unless each query's is its place in the batch

    def checksum(self) -> str:
        """Give a checksum of all that decides the block's results."""
        arrays = [self.x, self.v, self.members]
        labels = list(self.ids or ())
        if self.changes is not None:
            is_one_query = self.x.strides[0] == 0  # which is not written out for each scenario
            arrays = [self.x[:1] if is_one_query else self.x, *self.changes.arrays]
            labels += list(self.scenarios)
        sums = [checksum(raw(array)) for array in arrays if array is not None]
        return checksum("\0".join([*sums, *map(str, labels)]).encode())


@contextmanager
def blaming_the_queries() -> Iterator[None]:
    """Surround a read. What fails for want of a disk, a network or a package is no fault of the queries."""
    try:
        yield
    except InputError as error:
        if isinstance(error, UnseenError | BadQueriesError) or not isinstance(error.__cause__, ValueError | None):
            raise
        raise BadQueriesError(error.for_command) from None


def _given(block: PointBlock) -> PointBlock:
    return block


def _fingerprint(piece: Piece) -> tuple[int, str]:
    block = piece()
    return len(block.values), checksum(raw(block.values)) + checksum("\0".join(map(str, block.ids or ())).encode())


@dataclass(frozen=True)
class QueryFile:
    """One file of points, origins or directions."""

    path: str
    source: PointSource

    @property
    def is_streamed(self) -> bool:
        """Whether it can only be read from its start, as text can. The client then sends each block with its task."""
        return self.source.read is None or self.source.n_rows is None

    def pieces(self, size: int) -> Iterator[Piece]:
        """Cut it into blocks of this many points."""
        if self.is_streamed:
            return (partial(_given, block) for block in self.source.blocks(size) if len(block.values))
        read = VisibleRead(self.source.read, [self.path])
        count = self.source.n_rows or 0
        return (partial(read, start, min(start + size, count)) for start in range(0, count, size))

    def single(self) -> PointBlock | None:
        """Give the file's point, if it has just one."""
        if self.source.n_rows not in (None, 1):
            return None
        first = next(self.source.blocks(2), None)
        return first if first is not None and len(first.values) == 1 else None

    def chosen_rows(self, start: int, stop: int) -> Array | None:
        """Give the table's own numbers for these of its points. None says that they are the same."""
        return None if self.source.chosen is None else self.source.chosen[start:stop]

    def count(self) -> int:
        """Count its points, by reading them if need be."""
        return self.source.n_rows or sum(len(block.values) for block in self.source.blocks(4096))

    def stamp(self) -> list[str]:
        """List what a write to the file would change. That is cheap, unlike the fingerprint."""
        fs, name = filesystem(self.path)
        fs.invalidate_cache()
        if is_http(self.path) and not suffix(self.path).endswith(_SINGLE_FILES):  # a folder, which cannot be listed
            return []
        entries = {name: fs.info(name)} if is_http(self.path) or fs.isfile(name) else fs.find(name, detail=True)
        return [str([name, *map(entry.get, _STAMP_KEYS)]) for name, entry in sorted(entries.items())]

    @property
    def is_quick_to_read(self) -> bool:
        """Whether a pass for the fingerprint costs little beside the job."""
        return not is_url(self.path) and not (self.is_streamed and os.path.isdir(absolute(self.path)))

    def fingerprint(self, n_dims: int, runner: Runner) -> str:
        """Give a checksum of the contents, so that a copy of the file resumes a job, and an edit does not."""
        total = xxhash.xxh3_128()
        if self.is_streamed:
            with open_binary(self.path) as file:
                for data in iter(partial(file.read, _FINGERPRINT_BYTES), b""):
                    total.update(data)
            return total.hexdigest()
        pieces = self.pieces(max(1, _FINGERPRINT_BYTES // (8 * n_dims)))
        with Job(f"read {os.path.basename(self.path)}", self.source.n_rows, "queries", None) as job:
            for count, digest in runner.run([Step("check-queries", partial(_fingerprint, piece))] for piece in pieces):
                total.update(digest.encode())
                job.advance(count)
        return total.hexdigest()


@dataclass(frozen=True)
class QueryTable(QueryFile):
    """Queries in memory, in place of a file. Its path is only a name for messages."""

    given: Any = None  # as the user passed them
    frame: Frame | None = None  # the same, if they have labels

    @property
    def is_quick_to_read(self) -> bool:
        """It is not: each block's note keeps a checksum of its queries, which spares a pass for the fingerprint."""
        return False

    def stamp(self) -> list[str]:
        return [self.path]  # the call that runs the batch holds them, so they cannot be replaced

    def fingerprint(self, n_dims: int, runner: Runner) -> str:
        """Give the checksum that a binary file of the same points has, so as to resume a job that began with one."""
        total = xxhash.xxh3_128()
        for piece in self.pieces(max(1, _FINGERPRINT_BYTES // (8 * n_dims))):
            _, digest = _fingerprint(piece)
            total.update(digest.encode())
        return total.hexdigest()


def _read_block(
    inputs: list[Piece | PointBlock], start: int, rows: Array | None, members: Array | None, repeats: int | None
) -> QueryBlock:
    """Read the block that begins at the point `start`. An input that is given as a block serves every ray.

    With `repeats`, each query is asked of that many members in turn.
    """
    with blaming_the_queries():
        blocks = [given._replace(ids=None) if isinstance(given, PointBlock) else given() for given in inputs]
    ids = next((block.ids for block in blocks if block.ids is not None), None)
    x = blocks[0].values
    v = None
    if len(blocks) == 2:
        if all(map(callable, inputs)) and len(x) != len(blocks[1].values):
            raise UnevenFilesError
        shape = np.broadcast_shapes(x.shape, blocks[1].values.shape)
        x = np.broadcast_to(x, shape)
        v = np.broadcast_to(blocks[1].values, shape)

    if repeats is None:
        return QueryBlock(x, v, ids, None if members is None else np.resize(members, len(x)), rows=rows)
    picks = np.repeat(np.arange(len(x)), repeats)
    return QueryBlock(
        x=x[picks],
        v=None if v is None else v[picks],
        ids=None if ids is None else [ids[pick] for pick in picks],
        members=np.tile(np.arange(repeats, dtype=np.int32), len(x)),
        rows=start + picks if rows is None else rows[picks],
    )


class QueryFiles:
    """One file of points; or origins and directions, where a file with one point serves every ray."""

    # Where there are scenarios: the type of the column that labels them, their files, and their tables as given.
    scenario_type: str | None = None
    scenario_files: Sequence[QueryFile] = ()
    scenario_tables: Sequence[Any] = ()

    def __init__(self, files: list[QueryFile]) -> None:
        self.files = files
        self.routes: Routes | None = None  # is set where the store has many polytopes
        self._singles = [file.single() for file in files] if len(files) > 1 else [None]
        if None not in self._singles:  # one ray
            self._singles = [None] * len(files)
        self.varying = [file for file, single in zip(files, self._singles, strict=True) if single is None]

        lengths = {file.source.n_rows for file in self.varying} - {None}
        if len(lengths) > 1:
            raise self.mismatch()
        self._length = lengths.pop() if lengths else None
        self.are_sent = any(file.is_streamed for file in self.varying)  # with the tasks
        self.with_ids = next((file for file in self.varying if file.source.id_names), None)
        if len(self.varying) == 2:
            with Stage("compare the ids of origins and directions"):
                check_paired(files[0].source, files[1].source)

    @property
    def members(self) -> Array | None:
        """The member of a family that each query is about, where the files say."""
        return None if self.routes is None else self.routes.members

    @property
    def repeats(self) -> int:
        """The number of polytopes that answer each query."""
        return 1 if self.routes is None else self.routes.repeats

    @property
    def n_queries(self) -> int | None:
        """The number of queries with their repeats, or None if only reading to the end can tell."""
        return None if self._length is None else self._length * self.repeats

    def whole_block(self, size: int) -> int:
        """Give a size near this one at which a block has all of each query's repeats."""
        return max(1, size // self.repeats) * self.repeats

    def mismatch(self) -> InputError:
        """Make the error for files of different lengths."""
        counts = " rows, but ".join(f"{file.path} has {file.count()}" for file in self.files)
        return BadQueriesError(f"{counts}: give one origin, one direction, or equally many of both")

    def located(self, error: NotFiniteError) -> InputError:
        """Make the same error with its file and line, where there are such."""
        number = -1 if error.what == "direction" else 0
        locate = self.files[number].source.locate
        if locate is None:
            return BadQueriesError(error.for_command)
        row = error.row // self.repeats if self._singles[number] is None else 0
        return BadQueriesError(f"{locate(row, error.column)}: {error.for_command}")

    def own_labels(self) -> dict[Any, Any]:
        """Map each scenario's label in the results to the user's own, if that comes from cells that have types."""
        return {}

    @contextmanager
    def explaining(self, names: Sequence[str] | None) -> Iterator[None]:
        """Surround the work on these queries, so that an error says where its cause is. `names` name coordinates."""
        try:
            yield
        except UnevenFilesError:
            raise self.mismatch() from None
        except NotFiniteError as error:
            raise self.located(with_coordinate_name(error, names)) from None

    def blocks(self, size: int) -> Iterator[Callable[[], QueryBlock]]:
        """Yield a function that reads each block of this many queries, repeats included."""
        size //= self.repeats
        repeats = self.repeats if self.routes is not None and self.members is None else None
        with blaming_the_queries():
            for number, pieces in enumerate(zip_longest(*(file.pieces(size) for file in self.varying))):
                if None in pieces:
                    raise self.mismatch()
                start = number * size
                members = self.members
                if members is not None and len(members) > 1:
                    members = members[start : start + size]
                varying = iter(pieces)
                inputs = [next(varying) if single is None else single for single in self._singles]
                rows = self.varying[0].chosen_rows(start, start + size)
                yield partial(_read_block, inputs, start, rows, members, repeats)
