"""Read A and b from NumPy's .npz archives, a block at a time."""

import os
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, absolute, open_binary
from distmem.formats.polytopes.archives.other_fields import check_members, with_other_members
from distmem.formats.polytopes.arrays import blocks_of, check_dtype, check_shapes, to_float
from distmem.formats.sources import PolytopeSource, SourceBlock, parsing
from distmem.formats.tables.readers.npy import NpyLayout

# A zip member's own header has a fixed part, which ends with the lengths of the name and the extra field that follow.
_FIXED_HEADER_BYTES = 30
_NAME_AND_EXTRA_LENGTHS = struct.Struct("<HH")
_MAX_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: DEFLATE_RATIO}  # by the method of compression


def read_npz(path: str, ignored: Collection[str]) -> PolytopeSource:
    """Make a source of an archive of A and b, with any equalities. `ignored` are arrays to pass over."""
    with open_binary(path, ranged=True) as file, _refusing_damage(path), zipfile.ZipFile(file) as archive:
        entries = {
            entry.filename.removesuffix(".npy"): entry
            for entry in archive.infolist()
            if entry.filename.endswith(".npy")
        }
        layouts = {name: _read_layout(archive, entry, path) for name, entry in entries.items() if name not in ignored}
        check_members(layouts, path)
        archive_bytes = file.seek(0, os.SEEK_END)

        def check(name: str) -> None:
            _check_member(entries[name], layouts[name], archive_bytes, f"{path}: {name}")

        def load(name: str) -> Array:
            check(name)
            with archive.open(entries[name]) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        check("A")
        check("b")
        check_shapes(layouts["A"].shape, layouts["b"].shape, path)

        read = None
        is_uncompressed = all(entries[name].compress_type == zipfile.ZIP_STORED for name in ("A", "b"))
        if is_uncompressed:
            a_layout = _within_archive(file, entries["A"], layouts["A"])
            b_layout = _within_archive(file, entries["b"], layouts["b"])
            if "memory://" not in path:  # workers cannot see this process's memory
                read = _UncompressedArchive(path=absolute(path), label=path, a_layout=a_layout, b_layout=b_layout).read

        n_rows, n_dims = layouts["A"].shape
        blocks = partial(_streamed_blocks, absolute(path), path)
        source = PolytopeSource(label=path, n_dims=n_dims, n_rows=n_rows, blocks=blocks, read=read)
        return with_other_members(source, layouts, load)


def _refusing_damage(label: str) -> AbstractContextManager[None]:
    """Make a context in which the errors that a damaged archive causes become an `InputError`."""
    errors = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, ValueError, RuntimeError)
    return parsing(f"{label}: not a whole .npz archive", "Save or copy it again", *errors)


def _read_layout(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, path: str) -> NpyLayout:
    """Read the shape and type of one of the archive's arrays."""
    if entry.header_offset < 0:
        raise EOFError("bytes are missing")
    with archive.open(entry) as stream:
        return NpyLayout.read(stream, f"{path}, {entry.filename}")


def _check_member(entry: zipfile.ZipInfo, layout: NpyLayout, archive_bytes: int, where: str) -> None:
    """Require an array of real numbers, and of no more than its member can hold."""
    check_dtype(layout.dtype, where)
    max_bytes = entry.file_size
    if entry.compress_type in _MAX_EXPANSION:
        max_bytes = min(max_bytes, archive_bytes * _MAX_EXPANSION[entry.compress_type])
    layout.require_size(max_bytes, where)


def _within_archive(file: Any, entry: zipfile.ZipInfo, layout: NpyLayout) -> NpyLayout:
    """The layout of an uncompressed array, with its offset counted from the start of the archive."""
    # A member's own header need not be as long as the directory's copy of it.
    fixed_header_end = entry.header_offset + _FIXED_HEADER_BYTES
    file.seek(fixed_header_end - _NAME_AND_EXTRA_LENGTHS.size)
    name_bytes, extra_bytes = _NAME_AND_EXTRA_LENGTHS.unpack(file.read(_NAME_AND_EXTRA_LENGTHS.size))
    return layout._replace(offset=fixed_header_end + name_bytes + extra_bytes + layout.offset)


class _OpenArray(NamedTuple):
    """An array in an open file."""

    layout: NpyLayout
    file: Any

    def rows(self, start: int, stop: int) -> Array:
        return to_float(self.layout.rows(self.file, start, stop), copy=False)


def _read_block(A: _OpenArray, b: _OpenArray, start: int, stop: int) -> SourceBlock:
    return SourceBlock(A.rows(start, stop), b.rows(start, stop).reshape(-1))


@dataclass(frozen=True)
class _UncompressedArchive:
    """An archive from which any process can read a range of rows, straight from their place in the file."""

    path: str
    label: str  # the path as the user gave it
    a_layout: NpyLayout
    b_layout: NpyLayout

    def read(self, start: int, stop: int) -> SourceBlock:
        with open_binary(self.path, ranged=True) as file, _refusing_damage(self.label):
            return _read_block(_OpenArray(self.a_layout, file), _OpenArray(self.b_layout, file), start, stop)


def _streamed_blocks(path: str, label: str, size: int) -> Iterator[SourceBlock]:
    """Yield all the rows, `size` at a time. They go through zipfile, which compares the checksums at the end."""
    with ExitStack() as stack, _refusing_damage(label):
        A = _open_member(path, label, "A", stack)
        b = _open_member(path, label, "b", stack)
        yield from blocks_of(partial(_read_block, A, b), A.layout.shape[0], size)


def _open_member(path: str, label: str, name: str, stack: ExitStack) -> _OpenArray:
    """Open one of an archive's arrays, for its rows to be read in order. The stack closes it."""
    file = stack.enter_context(open_binary(path))
    archive = stack.enter_context(zipfile.ZipFile(file))
    member = stack.enter_context(archive.open(f"{name}.npy"))
    layout = NpyLayout.read(member, f"{label}, {name}")
    if not layout.by_column:
        return _OpenArray(layout, member)

    # One row is spread over the whole stream, which cannot go back.
    unpacked = stack.enter_context(tempfile.TemporaryFile(prefix="distmem-"))  # noqa: SIM115
    shutil.copyfileobj(member, unpacked)
    return _OpenArray(layout._replace(offset=0), unpacked)
