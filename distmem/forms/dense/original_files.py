"""A shard's float64 rows, left in the store's files and read as they are needed. `kernels.fetch` does the reading."""

import ctypes
import os
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.forms.dense.kernels import fetch
from distmem.forms.dense.kernels.records import COUNTS, FAILED, Rows
from distmem.forms.dense.originals import numbers_at
from distmem.forms.dense.rechecking import make_rows
from distmem.store.chunks import checksum, chunk_name
from distmem.store.contents import Contents

_PATHS = ("rows/A", "rows/b")
_GATHERED_ENTRIES = 1 << 20
# A disk gives this many bytes in sequence in the time of one read elsewhere. Linux may cut a longer hint short.
_AHEAD_BYTES = 1 << 17
_AHEAD_SECONDS = 20  # between hints, which cost something even where the system still has the files in memory


def _close(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def _scratch_file() -> int:
    """It has no name, so that it goes with the process however that ends."""
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class OriginalsInFiles:
    """A `shard.rows.Originals`. A remote store's chunks are copied to a local file."""

    def __init__(
        self,
        contents: Contents,
        span: tuple[int, int],
        numbers: Array,
        checks: Array | None,
        cached_rows: int,
        holds_b: bool,
    ) -> None:
        self._contents = contents
        (self._start, stop) = span
        self.count = span[1] - span[0]
        self._d = contents.arrays["rows/A"]["shape"][1]
        self._step = contents.arrays["rows/A"]["chunk_rows"]
        self._chunks = range(self._start // self._step, -(-stop // self._step))
        self._files = np.zeros((len(self._chunks), 2, 3), np.int64)
        self._descriptors = list[int]()
        self._paths: list[Array] = []
        self._flags = os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK
        weakref.finalize(self, _close, self._descriptors)
        self._open(holds_b) if contents.folder.local else self._copy()

        self._checks = np.zeros(self.count + 1, np.uint32)  # they are loaded in pairs
        if checks is not None:
            self._checks[:-1] = checks
        for k in range(len(self._chunks) if checks is None else 0):
            low, A, b = self._chunk(k)
            fetch.checksums(A, b, self._checks[low : low + len(b)])
        self._b = np.concatenate([self._part(k, 1) for k in range(len(self._chunks))]) if holds_b else None
        self._slots = np.zeros((cached_rows, self._d + 2))
        self.keeps_all = cached_rows >= self.count
        self._expected = 0.0
        self._next_hint = -np.inf
        self._table = None if self.keeps_all else np.zeros(1 << (2 * cached_rows).bit_length(), np.int64)
        self._reader = self._describe()
        none = np.empty(0)
        addresses = (fetch.compiled_fetch(), self._reader.ctypes.data)
        self.rows = Rows(np.empty((0, self._d)), none, none, self._start, numbers, *addresses)

    def _name(self, k: int, side: int) -> str:
        return chunk_name(_PATHS[side], self._chunks[k], 2 - side)

    def _open(self, holds_b: bool) -> None:
        """Files stay open while the process has descriptors to spare. The others are opened for each row."""
        most = os.sysconf("SC_OPEN_MAX") // 4
        for k, side in product(range(len(self._chunks)), range(1 if holds_b else 2)):
            path = os.fsencode(f"{self._contents.folder.url}/{self._name(k, side)}")
            try:
                descriptor = os.open(path, self._flags)
            except (FileNotFoundError, NotADirectoryError):
                raise self._contents.damaged(self._name(k, side)) from None
            whole = os.fstat(descriptor).st_size == self._contents.files[self._name(k, side)][0]
            self._descriptors.append(descriptor) if descriptor < most else os.close(descriptor)
            if not whole:
                raise self._contents.damaged(self._name(k, side))
            self._paths.append(np.frombuffer(path + b"\0", np.uint8))
            self._files[k, side] = descriptor if descriptor < most else -1, 0, self._paths[-1].ctypes.data

    def _copy(self) -> None:
        self._descriptors.append(descriptor := _scratch_file())
        with open(descriptor, "wb", closefd=False) as file:
            for k, side in product(range(len(self._chunks)), range(2)):
                self._files[k, side] = descriptor, file.tell(), 0
                data = self._contents.read_chunk(_PATHS[side], self._chunks[k])
                try:
                    file.write(data.data)
                    file.flush()
                except OSError as error:
                    raise OSError(
                        error.errno,
                        f"{error.strerror} for a worker's copy of the rows of {self._contents.folder.url}: "
                        f"set the workers' TMPDIR, now {tempfile.gettempdir()}, to a disk with room",
                    ) from None

    def _describe(self) -> Array:
        reader = np.zeros(fetch.READER_WORDS, np.int64)
        library = ctypes.CDLL(None)
        reader[[fetch.DIMS, fetch.CHUNK_ROWS, fetch.SKIPPED]] = self._d, self._step, self._start % self._step
        reader[[fetch.CAPACITY, fetch.FLAGS]] = len(self._slots), self._flags
        reader[fetch.MASK] = 0 if self._table is None else len(self._table) - 1
        arrays = self._files, self._b, self._checks, self._table, self._slots
        for place, array in zip((fetch.FILES, fetch.B, fetch.CHECKS, fetch.TABLE, fetch.SLOTS), arrays, strict=True):
            reader[place] = 0 if array is None else array.ctypes.data
        for place, name in ((fetch.PREAD, "pread"), (fetch.OPEN, "open"), (fetch.CLOSE, "close")):
            reader[place] = ctypes.cast(library[name], ctypes.c_void_p).value or 0
        return reader

    def _part(self, k: int, side: int) -> Array:
        """The shard's rows of A or b in its k-th chunk."""
        if self._contents.folder.local:
            chunk = self._contents.read_chunk(_PATHS[side], self._chunks[k])
        else:
            chunk = np.empty(self._step if side else (self._step, self._d))
            os.preadv(self._files[k, side, 0], [chunk.data], self._files[k, side, 1])
            if checksum(chunk.data) != self._contents.files[self._name(k, side)][1]:
                raise self._changed(k)
        low = self._chunks[k] * self._step - self._start
        return chunk[max(-low, 0) : self.count - low]

    def _chunk(self, k: int) -> tuple[int, Array, Array]:
        return max(self._chunks[k] * self._step - self._start, 0), self._part(k, 0), self._part(k, 1)

    def _changed(self, k: int) -> StoreError:
        whose = "" if self._contents.folder.local else "this worker's copy of "
        return StoreError(
            f"{whose}{self._contents.folder.url}/{self._name(k, 0)} was changed while in use, or could not be read: "
            "open the store again"
        )

    def check(self, fetched: Array) -> None:
        if failed := int(fetched[FAILED]):
            fetched[FAILED] = 0
            k = (self._start + failed - 1) // self._step - self._chunks[0]
            self._chunk(k)  # names the damage, if it lasts
            raise self._changed(k)

    def expect(self, reads: float) -> None:
        """Once single rows cost a disk as much as all would, have the system read all, into memory of its own."""
        self._expected += reads
        if self._expected * _AHEAD_BYTES < 8 * self._d * self.count or time.monotonic() < self._next_hint:
            return
        self._expected = 0.0
        self._next_hint = time.monotonic() + _AHEAD_SECONDS
        for descriptor, start, _ in self._files[:, 0].tolist() if hasattr(os, "posix_fadvise") else ():
            with suppress(OSError):  # as for a file that is not kept open
                for offset in range(start, start + 8 * self._d * self._step, _AHEAD_BYTES):
                    os.posix_fadvise(descriptor, offset, _AHEAD_BYTES, os.POSIX_FADV_WILLNEED)

    def given(self, places: Array) -> tuple[Array, Array]:
        A = np.empty((len(places), self._d))
        b = np.empty(len(places))
        fetched = np.zeros(self._d + 2 + COUNTS)
        fetch.fetch_all(self.rows.fetch, self.rows.reader, places.astype(np.int64), fetched, A, b)
        self.check(fetched)
        return A, b

    def in_memory(self, places: Array) -> Iterator[tuple[Rows, Array]]:
        # A row by itself costs as much as 600 entries of a chunk.
        if len(places) <= len(self._slots) or len(places) * (self._d + 600) < self.count * self._d:
            step = max(256, _GATHERED_ENTRIES // self._d)
            for start in range(0, len(places), step):
                some = places[start : start + step]
                yield make_rows(*self.given(some), 0, numbers_at(self.rows, some)), np.arange(len(some), dtype=np.int32)
            return
        ends = np.searchsorted(places, (np.array(self._chunks[1:], np.int64) * self._step - self._start))
        for k, some in enumerate(np.split(places, ends)):
            if len(some):
                low, A, b = self._chunk(k)
                yield make_rows(A, b, self._start + low, self.rows.numbers[low : low + len(b)]), some - low
