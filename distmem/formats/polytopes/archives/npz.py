"""NumPy's .npz archives, read a block at a time."""

import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, absolute, open_binary
from distmem.formats.polytopes.archives.other_fields import check_members, with_other_members
from distmem.formats.polytopes.arrays import blocks_of, check_dtype, check_shapes, to_float
from distmem.formats.sources import PolytopeSource, SourceBlock, parsing
from distmem.formats.tables.readers.npy import NpyLayout


@dataclass(frozen=True)
class _Archive:
    path: str
    label: str
    layouts: tuple[NpyLayout, ...]  # of A and b, within the archive. None are given if it is compressed

    def read(self, start: int, stop: int) -> SourceBlock:
        with open_binary(self.path, ranged=True) as file, _damage(self.label):
            return _block([(layout, file) for layout in self.layouts], start, stop)

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        with ExitStack() as stack, _damage(self.label):
            streams = [self._stream(name, stack) for name in "Ab"]
            yield from blocks_of(partial(_block, streams), streams[0][0].shape[0], size)

    def _stream(self, name: str, stack: ExitStack) -> tuple[NpyLayout, Any]:
        """Through zipfile, which compares the checksum at the end."""
        archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(open_binary(self.path))))
        file = stack.enter_context(archive.open(f"{name}.npy"))
        layout = NpyLayout.read(file, f"{self.label}, {name}")
        if not layout.by_column:
            return layout, file
        # One row is spread over the whole stream, which cannot go back.
        unpacked = stack.enter_context(tempfile.TemporaryFile(prefix="distmem-"))  # noqa: SIM115
        shutil.copyfileobj(file, unpacked)
        return layout._replace(offset=0), unpacked


def _block(streams: list[tuple[NpyLayout, Any]], start: int, stop: int) -> SourceBlock:
    A, b = (to_float(layout.rows(file, start, stop), copy=False) for layout, file in streams)
    return SourceBlock(A, b.reshape(-1))


def read_npz(path: str, ignored: Collection[str] = ()) -> PolytopeSource:
    """An archive of A and b, with any equalities."""
    with open_binary(path, ranged=True) as file, _damage(path), zipfile.ZipFile(file) as archive:
        entries = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        members = {name: _describe(archive, info, path) for name, info in entries.items() if name not in ignored}
        check_members(members, path)
        n_bytes = file.seek(0, 2)

        def check(name: str) -> None:
            """Require real numbers, and as many as the member can hold."""
            info = entries[name]
            check_dtype(members[name].dtype, f"{path}: {name}")
            ratio = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: DEFLATE_RATIO}.get(info.compress_type, info.file_size)
            members[name].require_size(min(info.file_size, n_bytes * ratio), f"{path}: {name}")

        check("A")
        check("b")
        check_shapes(members["A"].shape, members["b"].shape, path)
        is_stored = all(entries[name].compress_type == zipfile.ZIP_STORED for name in "Ab")
        layouts = tuple(_in_archive(file, entries[name], members[name]) for name in "Ab" if is_stored)
        reader = _Archive(absolute(path), path, layouts)
        read = reader.read if is_stored and "memory://" not in path else None
        n_rows, n_dims = members["A"].shape

        def load(name: str) -> Array:
            check(name)
            with archive.open(entries[name]) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        return with_other_members(PolytopeSource(path, n_dims, n_rows, reader.blocks, read), members, load)


def _describe(archive: zipfile.ZipFile, info: zipfile.ZipInfo, path: str) -> NpyLayout:
    if info.header_offset < 0:
        raise EOFError("bytes are missing")
    with archive.open(info) as stream:
        return NpyLayout.read(stream, f"{path}, {info.filename}")


def _in_archive(file: Any, info: zipfile.ZipInfo, layout: NpyLayout) -> NpyLayout:
    """With its offset from the archive's start. A member's own header need not be as long as the directory's."""
    file.seek(info.header_offset + 26)
    name_size, extra_size = struct.unpack("<HH", file.read(4))
    return layout._replace(offset=info.header_offset + 30 + name_size + extra_size + layout.offset)


def _damage(path: str) -> Any:
    errors = zipfile.BadZipFile, zlib.error, struct.error, EOFError, ValueError, RuntimeError
    return parsing(f"{path}: not a whole .npz archive", "Save or copy it again", *errors)
