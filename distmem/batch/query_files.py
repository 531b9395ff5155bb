"""The query files of a batch, cut into blocks that workers can read."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np
import xxhash

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array
from distmem.dashboard.progress import Job
from distmem.engine.runner import Runner
from distmem.engine.steps import Step
from distmem.files.paths import filesystem, is_http, open_binary
from distmem.files.visibility import VisibleRead
from distmem.formats.sources import PointBlock, PointSource
from distmem.store.chunks import checksum, raw

Piece = Callable[[], PointBlock]
_FINGERPRINT_BYTES = 8 << 20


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
        read, n = VisibleRead(self.source.read, [self.path]), self.source.n_rows or 0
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
        if is_http(self.path) and not self.streamed:  # its files cannot be listed
            return []
        found = {name: fs.info(name)} if fs.isfile(name) else fs.find(name, detail=True)
        keys = ("size", "mtime", "ino", "ETag", "etag", "LastModified")
        return [str([name, *map(entry.get, keys)]) for name, entry in sorted(found.items())]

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
        singles = [file.single() for file in files] if len(files) > 1 else [None]
        self._singles = [None] * len(files) if None not in singles else singles
        self._varying = [file for file, single in zip(files, self._singles, strict=True) if single is None]
        known = {file.source.n_rows for file in self._varying} - {None}
        if len(known) > 1:
            raise self.mismatch()
        self.n_rows = known.pop() if known else None
        self.sent = any(file.streamed for file in self._varying)
        self.id_name = next((file.source.id_name for file in self._varying if file.source.id_name), None)

    def mismatch(self) -> InputError:
        counts = (
            f"{f.path} has {f.source.n_rows or sum(len(b.values) for b in f.source.blocks(4096))}" for f in self.files
        )
        return InputError(f"{' rows, but '.join(counts)}: give one origin, one direction, or equally many of both")

    def located(self, error: NotFiniteError) -> InputError:
        """The same error, with its file and line."""
        number = -1 if error.what == "direction" else 0
        locate = self.files[number].source.locate
        assert locate is not None
        return InputError(f"{locate(error.row if self._singles[number] is None else 0, error.column)}: {error}")

    def blocks(self, size: int) -> Iterator[Callable[[], tuple[Array, Array | None, list[str] | None]]]:
        for pieces in zip_longest(*(file.pieces(size) for file in self._varying)):
            if None in pieces:
                raise self.mismatch()
            varying = iter(pieces)
            yield partial(_read, [next(varying) if single is None else single for single in self._singles])


class UnevenFilesError(InputError):
    """A worker found that the last blocks of origins and directions differ in length."""


def _read(parts: list[Piece | PointBlock]) -> tuple[Array, Array | None, list[str] | None]:
    blocks = [part._replace(ids=None) if isinstance(part, PointBlock) else part() for part in parts]
    ids = next((block.ids for block in blocks if block.ids is not None), None)
    if len(blocks) == 1:
        return blocks[0].values, None, ids
    if len({len(block.values) for block, part in zip(blocks, parts, strict=True) if callable(part)}) > 1:
        raise UnevenFilesError
    shape = np.broadcast_shapes(*(block.values.shape for block in blocks))
    x, v = (np.broadcast_to(block.values, shape) for block in blocks)
    return x, v, ids
