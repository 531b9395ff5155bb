"""The query files of a batch, cut into blocks that workers can read."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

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
from distmem.formats.tables.keys import Calendar, Keys
from distmem.store.chunks import checksum, raw

Piece = Callable[[], PointBlock]
Queries = tuple[Array, Array | None, list[str] | None, Array | None]  # x, v, their ids, and their members
_FINGERPRINT_BYTES = 8 << 20
_SINGLE_FILES = (".npy", ".parquet", ".pq", ".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".xlsx")


class BadQueriesError(InputError):
    """The files must be mended, so no results for them can ever be finished."""


@contextmanager
def _blaming_the_queries() -> Iterator[None]:
    """For a read. What fails for want of a disk, a network or a package is no fault of theirs."""
    try:
        yield
    except InputError as error:
        if isinstance(error, UnseenError) or not isinstance(error.__cause__, ValueError | None):
            raise
        raise BadQueriesError(str(error)) from None


def digest_queries(x: Array, v: Array | None, ids: list[str] | None, members: Array | None) -> str:
    return checksum(
        "\0".join([*(checksum(raw(each)) for each in (x, v, members) if each is not None), *(ids or ())]).encode()
    )


def _given(block: PointBlock) -> PointBlock:
    return block


def _fingerprint(piece: Piece) -> tuple[int, str]:
    block = piece()
    return len(block.values), checksum(raw(block.values)) + checksum("\0".join(block.ids or ()).encode())


@dataclass(frozen=True)
class QueryFile:
    path: str
    source: PointSource

    @property
    def streamed(self) -> bool:
        """Text can only be read from its start, so the client reads it, and sends each block with its task."""
        return self.source.read is None or self.source.n_rows is None

    def pieces(self, size: int) -> Iterator[Piece]:
        if self.streamed:
            return (partial(_given, block) for block in self.source.blocks(size) if len(block.values))
        read = VisibleRead(self.source.read, [self.path])
        n = self.source.n_rows or 0
        return (partial(read, start, min(start + size, n)) for start in range(0, n, size))

    def single(self) -> PointBlock | None:
        """The file's point, if it has just one."""
        if self.source.n_rows not in (None, 1):
            return None
        first = next(self.source.blocks(2), None)
        return first if first is not None and len(first.values) == 1 else None

    def stamp(self) -> list[str]:
        """What a write to the file would change. It is cheap, unlike the fingerprint."""
        fs, name = filesystem(self.path)
        fs.invalidate_cache()
        if is_http(self.path) and not suffix(self.path).endswith(_SINGLE_FILES):  # a folder, which cannot be listed
            return []
        found = {name: fs.info(name)} if is_http(self.path) or fs.isfile(name) else fs.find(name, detail=True)
        keys = ("size", "mtime", "ino", "ETag", "etag", "LastModified", "Last-Modified")
        return [str([name, *map(entry.get, keys)]) for name, entry in sorted(found.items())]

    @property
    def is_quick_to_read(self) -> bool:
        """Whether a pass for the fingerprint costs little beside the job."""
        return not is_url(self.path) and not (self.streamed and os.path.isdir(absolute(self.path)))

    def fingerprint(self, n_dims: int, runner: Runner) -> str:
        """Of the contents, so that a copy of the file resumes a job, and an edit does not."""
        total = xxhash.xxh3_128()
        if self.streamed:
            with open_binary(self.path) as file:
                while data := file.read(1 << 22):
                    total.update(data)
            return total.hexdigest()
        pieces = self.pieces(max(1, _FINGERPRINT_BYTES // (8 * n_dims)))
        with Job(f"read {os.path.basename(self.path)}", self.source.n_rows, "queries", None) as job:
            for count, digest in runner.run([Step("check-queries", partial(_fingerprint, p))] for p in pieces):
                total.update(digest.encode())
                job.advance(count)
        return total.hexdigest()


class QueryFiles:
    """One file of points; or origins and directions, where a file with one row serves every ray."""

    def __init__(self, files: list[QueryFile]) -> None:
        self.files = files
        self._repeats = 0
        self.members: Array | None = None
        singles = [file.single() for file in files] if len(files) > 1 else [None]
        self._singles = [None] * len(files) if None not in singles else singles
        self._varying = [file for file, single in zip(files, self._singles, strict=True) if single is None]
        known = {file.source.n_rows for file in self._varying} - {None}
        if len(known) > 1:
            raise self.mismatch()
        self.n_rows = known.pop() if known else None
        self.sent = any(file.streamed for file in self._varying)
        self.id_name = next((file.source.id_name for file in self._varying if file.source.id_name), None)
        if len(self._varying) == 2:
            with Stage("compare the ids of origins and directions"):
                check_paired(*(file.source for file in files))

    def route(self, keys: Keys, calendar: Calendar, mark_invalid: bool) -> None:
        """To a family's members. With no key columns, each query is repeated for every member."""
        marked = None if mark_invalid else ". With --mark-invalid, such queries are marked"
        found = []
        for file, (columns, names) in ((file, file.source.keys) for file in self.files if file.source.keys):
            try:
                found.append(keys.find(columns, names, calendar, marked))
            except InputError as error:
                raise InputError(f"{file.path}: {error}") from None
        if len(found) == 2 and not (len(found[0]) == len(found[1]) or 1 in map(len, found)):
            raise self.mismatch()
        if len(found) == 2 and (found[0] != found[1]).any():
            raise InputError("origins and directions have different keys: give both the same, in the same order")
        self.members = max(found, key=len, default=None)
        self._repeats = 0 if found else len(keys.keys)
        self.n_rows = self.n_rows and self.n_rows * (self._repeats or 1)

    def whole_block(self, size: int) -> int:
        """Near that size, and with all of a query's repeats."""
        return max(1, size // (self._repeats or 1)) * (self._repeats or 1)

    def mismatch(self) -> InputError:
        counts = (
            f"{f.path} has {f.source.n_rows or sum(len(b.values) for b in f.source.blocks(4096))}" for f in self.files
        )
        return BadQueriesError(f"{' rows, but '.join(counts)}: give one origin, one direction, or equally many of both")

    def located(self, error: NotFiniteError) -> InputError:
        """The same error, with its file and line."""
        number = -1 if error.what == "direction" else 0
        locate = self.files[number].source.locate
        assert locate is not None
        row = error.row // (self._repeats or 1) if self._singles[number] is None else 0
        return BadQueriesError(f"{locate(row, error.column)}: {error}")

    def blocks(self, size: int) -> Iterator[Callable[[], Queries]]:
        members = self.members
        size = size // (self._repeats or 1)
        with _blaming_the_queries():
            for number, pieces in enumerate(zip_longest(*(file.pieces(size) for file in self._varying))):
                if None in pieces:
                    raise self.mismatch()
                varying = iter(pieces)
                own = members if members is None or len(members) == 1 else members[number * size : (number + 1) * size]
                parts = [next(varying) if single is None else single for single in self._singles]
                yield partial(_routed, parts, own, self._repeats)


class UnevenFilesError(InputError):
    """A worker found that the last blocks of origins and directions differ in length."""


def _read(parts: list[Piece | PointBlock]) -> tuple[Array, Array | None, list[str] | None]:
    with _blaming_the_queries():
        blocks = [part._replace(ids=None) if isinstance(part, PointBlock) else part() for part in parts]
    ids = next((block.ids for block in blocks if block.ids is not None), None)
    if len(blocks) == 1:
        return blocks[0].values, None, ids
    if len({len(block.values) for block, part in zip(blocks, parts, strict=True) if callable(part)}) > 1:
        raise UnevenFilesError
    shape = np.broadcast_shapes(*(block.values.shape for block in blocks))
    x, v = (np.broadcast_to(block.values, shape) for block in blocks)
    return x, v, ids


def _routed(parts: list[Piece | PointBlock], members: Array | None, repeats: int) -> Queries:
    x, v, ids = _read(parts)
    if not repeats:
        return x, v, ids, None if members is None else np.resize(members, len(x))
    members = np.tile(np.arange(repeats, dtype=np.int32), len(x))
    picks = np.repeat(np.arange(len(x)), repeats)
    return x[picks], None if v is None else v[picks], ids and [ids[k] for k in picks], members
