"""NumPy's .npz archives, read a block at a time. Nothing is ever unpickled."""

import math
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import DEFLATE_RATIO, absolute, open_binary
from distmem.formats.polytopes.arrays import check_dtype, check_members, check_shapes, equality_rows, to_float
from distmem.formats.polytopes.polyround import with_stored_equalities
from distmem.formats.sources import PolytopeSource, SourceBlock


@dataclass(frozen=True)
class _Member:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool
    header_size: int
    offset: int | None  # of the values within the archive; None when compressed

    def rows(self, file: Any, offset: int, start: int, stop: int) -> Array:
        """Rows [start, stop), from a file in which the values begin at `offset`."""
        width, item = math.prod(self.shape[1:]), self.dtype.itemsize
        if not self.by_column:
            file.seek(offset + start * width * item)
            return _fill(file, np.empty((stop - start, *self.shape[1:]), self.dtype))
        columns = np.empty((width, stop - start), self.dtype)
        for number, column in enumerate(columns):
            file.seek(offset + (number * self.shape[0] + start) * item)
            _fill(file, column)
        return columns.T


@dataclass(frozen=True)
class _Archive:
    path: str
    label: str
    A: _Member
    b: _Member

    def read(self, start: int, stop: int) -> SourceBlock:
        assert self.A.offset is not None and self.b.offset is not None
        stop = min(stop, self.A.shape[0])
        start = min(start, stop)
        with open_binary(self.path, ranged=True) as file, _damage(self.label):
            A = self.A.rows(file, self.A.offset, start, stop)
            return self._block(A, self.b.rows(file, self.b.offset, start, stop))

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        with ExitStack() as stack, _damage(self.label):
            read_A, read_b = self._stream(self.A, stack), self._stream(self.b, stack)
            for start in range(0, self.A.shape[0], size):
                stop = min(start + size, self.A.shape[0])
                yield self._block(read_A(start, stop), read_b(start, stop))

    def _block(self, A: Array, b: Array) -> SourceBlock:
        return SourceBlock(to_float(A, self.label, copy=False), to_float(b, self.label, copy=False).reshape(-1))

    def _stream(self, member: _Member, stack: ExitStack) -> Callable[[int, int], Array]:
        file = stack.enter_context(open_binary(self.path, ranged=member.offset is not None))
        if member.by_column and member.offset is not None:
            return partial(member.rows, file, member.offset)
        # Through zipfile, which compares the checksum at the end.
        file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(member.name))
        if member.by_column:
            # One row is spread over the whole stream, and a compressed stream cannot seek.
            unpacked = stack.enter_context(tempfile.TemporaryFile(prefix="distmem-"))  # noqa: SIM115
            shutil.copyfileobj(file, unpacked)
            return partial(member.rows, unpacked, member.header_size)
        file.read(member.header_size)
        return lambda start, stop: _fill(file, np.empty((stop - start, *member.shape[1:]), member.dtype))


def read_npz(path: str, ignored: Collection[str] = ()) -> PolytopeSource:
    """An archive of A, b and, optionally, equalities."""
    with open_binary(path, ranged=True) as file, _damage(path), zipfile.ZipFile(file) as archive:
        names = set(archive.namelist()) - {f"{name}.npy" for name in ignored}
        check_members(lambda name: f"{name}.npy" in names, path)
        A, b = (_describe(archive, file, name, path) for name in ("A", "b"))
        check_shapes(A.shape, b.shape, path)
        equalities = []
        if "equalities.npy" in names:
            listed = _describe(archive, file, "equalities", path)
            with archive.open(listed.name) as stream:
                load = partial(np.lib.format.read_array, stream, allow_pickle=False)
                equalities = equality_rows(listed.shape, load, A.shape[0], path)
    reader = _Archive(absolute(path), path, A, b)
    shared = A.offset is not None and b.offset is not None and "memory://" not in path
    read = reader.read if shared else None
    source = PolytopeSource(path, A.shape[1], A.shape[0], reader.blocks, read, equalities.copy)
    return with_stored_equalities(source, [name.removesuffix(".npy") for name in names], partial(_load_whole, path))


def _load_whole(path: str, name: str) -> Array:
    with open_binary(path) as file, _damage(path), zipfile.ZipFile(file) as archive:
        member = _describe(archive, file, name, path)
        with archive.open(member.name) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _describe(archive: zipfile.ZipFile, file: Any, name: str, path: str) -> _Member:
    info = archive.getinfo(f"{name}.npy")
    if info.header_offset < 0:
        raise EOFError("bytes are missing")
    if info.flag_bits & 1:
        raise InputError(f"{path}: the archive is encrypted. Save it again with numpy.savez")
    with archive.open(info) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        try:
            shape, fortran_order, dtype = header(stream)
        except (ValueError, SyntaxError, TokenError) as error:
            raise ValueError(f"the header of {name} cannot be read") from error
        header_size = stream.tell()
    check_dtype(dtype, f"{path}: {name}")
    stored = info.compress_type == zipfile.ZIP_STORED
    most_bytes = info.file_size
    if stored or info.compress_type == zipfile.ZIP_DEFLATED:
        file.seek(0, 2)
        most_bytes = min(most_bytes, file.tell() * (1 if stored else DEFLATE_RATIO))
    if min(shape, default=0) < 0 or header_size + math.prod(shape) * dtype.itemsize != most_bytes:
        raise InputError(
            f"{path}: {name} declares shape {shape}, but holds {most_bytes - header_size:,} bytes. "
            "The file is damaged: save it again"
        )
    member = _Member(info.filename, shape, dtype, fortran_order and len(shape) == 2, header_size, None)
    if not stored:
        return member
    # The local header's extra field need not be as long as the directory's.
    file.seek(info.header_offset + 26)
    name_size, extra_size = struct.unpack("<HH", file.read(4))
    return replace(member, offset=info.header_offset + 30 + name_size + extra_size + header_size)


def _fill(file: Any, values: Array) -> Array:
    raw = values.reshape(-1).view(np.uint8)
    step = 1 << 24  # zipfile and fsspec copy what they read
    for start in range(0, len(raw), step):
        part = raw[start : start + step]
        if file.readinto(part.data) != len(part):
            raise EOFError("it ends early")
    return values


@contextmanager
def _damage(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path}: not a whole .npz archive ({error}). Save or copy it again") from error
