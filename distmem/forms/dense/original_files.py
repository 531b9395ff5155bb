"""A shard's float64 rows, left in the store's files and read as they are needed. `kernels.fetch` does the reading."""

import ctypes
import math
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
from distmem.forms.dense.kernels.records import COUNTS, FAILED, RecheckRows
from distmem.forms.dense.originals import numbers_at
from distmem.forms.dense.rechecking import make_rows
from distmem.store.chunks import checksum, chunk_name
from distmem.store.contents import Contents

_PATHS = ("rows/A", "rows/b")  # the two sides of the rows
_SIDE_A, _SIDE_B = range(2)
_LONE_ROW_ENTRIES = 600  # reading a row by itself costs as much as reading so many more entries of a whole chunk
# Rows that are read one by one are handed on in batches of this many entries, which bounds their memory.
_GATHERED_ENTRIES = 1 << 20
_LEAST_GATHERED_ROWS = 256
# A disk gives this many bytes in sequence in the time of one read elsewhere. Linux may cut a longer hint short.
_AHEAD_BYTES = 1 << 17
_AHEAD_SECONDS = 20  # between hints, which cost something even where the system still has the files in memory


def _close(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def _nameless_file() -> int:
    """Return the descriptor of a new file without a name, which goes with the process however that ends."""
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class OriginalsInFiles:
    """The `Originals` of a shard whose rows stay in their files. A remote store's chunks are copied to a local file.

    Throughout, k counts the chunks that the shard touches, from 0.

    Args:
        contents: The store.
        span: The places in the store at which the shard's rows start and stop.
        numbers: The user's number for each row; empty where that is its place.
        checks: A checksum of each row. If the store has none, they are made from the chunks.
        cached_rows: How many of the rows that have been read are kept in memory.
        holds_b: Whether all of b is kept in memory, which saves a read for each row.
    """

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
        self._start, stop = span
        self.count = stop - self._start
        self._d = contents.arrays["rows/A"]["shape"][1]
        self._chunk_rows = contents.arrays["rows/A"]["chunk_rows"]
        self._chunks = range(self._start // self._chunk_rows, math.ceil(stop / self._chunk_rows))
        self._expected_reads = 0.0
        self._next_hint = -np.inf

        # The reader has only the addresses of these arrays, so they must live as long as this object.
        self._files = np.zeros((len(self._chunks), 2, 3), np.int64)  # as `fetch.FILES` describes
        self._paths: list[Array] = []
        self._descriptors: list[int] = []
        weakref.finalize(self, _close, self._descriptors)
        self._flags = os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK
        if contents.folder.local:
            self._open(holds_b)
        else:
            self._copy()
        self._checks = self._checksums(checks)
        self._b = np.concatenate([self._read_side(k, _SIDE_B) for k in range(len(self._chunks))]) if holds_b else None

        self.keeps_all = cached_rows >= self.count
        self._slots = np.zeros((cached_rows, self._d + 2))
        self._table = None if self.keeps_all else np.zeros(1 << (2 * cached_rows).bit_length(), np.int64)
        self._reader = self._make_reader()
        self.rows = RecheckRows(
            A=np.empty((0, self._d)),
            b=np.empty(0),
            norms=np.empty(0),
            first=self._start,
            numbers=numbers,
            fetch=fetch.compiled_fetch(),
            reader=self._reader.ctypes.data,
        )

    def _checksums(self, stored: Array | None) -> Array:
        """Return a checksum of each row, and one spare, since the reader loads them in pairs."""
        checks = np.zeros(self.count + 1, np.uint32)
        if stored is not None:
            checks[:-1] = stored
            return checks
        for k in range(len(self._chunks)):
            low, A, b = self._read_chunk(k)
            fetch.checksums(A, b, checks[low : low + len(b)])
        return checks

    def _file_name(self, k: int, side: int) -> str:
        return chunk_name(_PATHS[side], self._chunks[k], 2 if side == _SIDE_A else 1)

    def _open(self, holds_b: bool) -> None:
        """Check the local files. They stay open while descriptors are to spare; the others are opened for each row."""
        descriptor_limit = os.sysconf("SC_OPEN_MAX") // 4  # the rest are left to the process
        sides = [_SIDE_A] if holds_b else [_SIDE_A, _SIDE_B]
        for k, side in product(range(len(self._chunks)), sides):
            name = self._file_name(k, side)
            path = os.fsencode(f"{self._contents.folder.url}/{name}")
            try:
                descriptor = os.open(path, self._flags)
            except (FileNotFoundError, NotADirectoryError):
                raise self._contents.damaged(name) from None

            is_whole = os.fstat(descriptor).st_size == self._contents.files[name][0]
            if descriptor < descriptor_limit:
                self._descriptors.append(descriptor)
            else:
                os.close(descriptor)
                descriptor = -1
            if not is_whole:
                raise self._contents.damaged(name)

            c_path = np.frombuffer(path + b"\0", np.uint8)
            self._paths.append(c_path)
            self._files[k, side] = (descriptor, 0, c_path.ctypes.data)

    def _copy(self) -> None:
        """Copy a remote store's chunks, one after another, into one local file."""
        descriptor = _nameless_file()
        self._descriptors.append(descriptor)
        with open(descriptor, "wb", closefd=False) as file:
            for k, side in product(range(len(self._chunks)), (_SIDE_A, _SIDE_B)):
                self._files[k, side] = (descriptor, file.tell(), 0)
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

    def _make_reader(self) -> Array:
        """Return the array of words that tells `kernels.fetch` where the rows and the cache are."""
        library = ctypes.CDLL(None)

        def address(array: Array | None) -> int:
            return 0 if array is None else array.ctypes.data

        def function(name: str) -> int:
            return ctypes.cast(library[name], ctypes.c_void_p).value or 0

        reader = np.zeros(fetch.READER_WORDS, np.int64)
        reader[fetch.DIMS] = self._d
        reader[fetch.CHUNK_ROWS] = self._chunk_rows
        reader[fetch.SKIPPED] = self._start % self._chunk_rows
        reader[fetch.FILES] = address(self._files)
        reader[fetch.B] = address(self._b)
        reader[fetch.CHECKS] = address(self._checks)
        reader[fetch.TABLE] = address(self._table)
        reader[fetch.MASK] = 0 if self._table is None else len(self._table) - 1
        reader[fetch.SLOTS] = address(self._slots)
        reader[fetch.CAPACITY] = len(self._slots)
        reader[fetch.PREAD] = function("pread")
        reader[fetch.OPEN] = function("open")
        reader[fetch.CLOSE] = function("close")
        reader[fetch.FLAGS] = self._flags
        return reader

    def _read_side(self, k: int, side: int) -> Array:
        """Return the shard's rows of A or of b in its k-th chunk, checked against the chunk's checksum."""
        if self._contents.folder.local:
            chunk = self._contents.read_chunk(_PATHS[side], self._chunks[k])
        else:
            chunk = np.empty((self._chunk_rows, self._d) if side == _SIDE_A else self._chunk_rows)
            descriptor, offset, _ = self._files[k, side]
            os.preadv(descriptor, [chunk.data], offset)
            if checksum(chunk.data) != self._contents.files[self._file_name(k, side)][1]:
                raise self._changed(k)
        low = self._chunks[k] * self._chunk_rows - self._start
        return chunk[max(-low, 0) : self.count - low]

    def _read_chunk(self, k: int) -> tuple[int, Array, Array]:
        """Return the place at which the shard's rows in its k-th chunk begin, and their A and b."""
        low = max(self._chunks[k] * self._chunk_rows - self._start, 0)
        return low, self._read_side(k, _SIDE_A), self._read_side(k, _SIDE_B)

    def _changed(self, k: int) -> StoreError:
        """Return the error for a chunk that no longer holds what it did."""
        whose = "" if self._contents.folder.local else "this worker's copy of "
        return StoreError(
            f"{whose}{self._contents.folder.url}/{self._file_name(k, _SIDE_A)} was changed while in use, "
            "or could not be read: open the store again"
        )

    def check(self, fetched: Array) -> None:
        """Raise if a kernel has noted in `Answers.fetched` that a row could not be read."""
        failed = int(fetched[FAILED])
        if failed:
            fetched[FAILED] = 0
            k = (self._start + failed - 1) // self._chunk_rows - self._chunks[0]
            self._read_chunk(k)  # names the damage, if it lasts
            raise self._changed(k)

    def expect(self, reads: float) -> None:
        """Take a hint that so many more single rows will be read.

        Once those would cost a disk as much as all the rows, the system is asked to read all, into memory of its own.
        """
        self._expected_reads += reads
        if self._expected_reads * _AHEAD_BYTES < 8 * self._d * self.count or time.monotonic() < self._next_hint:
            return
        self._expected_reads = 0.0
        self._next_hint = time.monotonic() + _AHEAD_SECONDS
        if not hasattr(os, "posix_fadvise"):
            return
        for descriptor, start, _ in self._files[:, _SIDE_A].tolist():
            with suppress(OSError):  # as for a file that is not kept open
                for offset in range(start, start + 8 * self._d * self._chunk_rows, _AHEAD_BYTES):
                    os.posix_fadvise(descriptor, offset, _AHEAD_BYTES, os.POSIX_FADV_WILLNEED)

    def given(self, places: Array) -> tuple[Array, Array]:
        """Read the rows at these places one by one, and return A and b as the user gave them."""
        A = np.empty((len(places), self._d))
        b = np.empty(len(places))
        fetched = np.zeros(self._d + 2 + COUNTS)
        fetch.fetch_all(self.rows.fetch, self.rows.reader, places.astype(np.int64), fetched, A, b)
        self.check(fetched)
        return A, b

    def in_memory(self, places: Array) -> Iterator[tuple[RecheckRows, Array]]:
        """Yield the rows at these ascending places, some at a time: `RecheckRows`, and their places in it."""
        fit_in_cache = len(places) <= len(self._slots)
        if fit_in_cache or len(places) * (self._d + _LONE_ROW_ENTRIES) < self.count * self._d:
            return self._row_by_row(places)
        return self._chunk_by_chunk(places)

    def _row_by_row(self, places: Array) -> Iterator[tuple[RecheckRows, Array]]:
        step = max(_LEAST_GATHERED_ROWS, _GATHERED_ENTRIES // self._d)
        for start in range(0, len(places), step):
            batch = places[start : start + step]
            A, b = self.given(batch)
            yield make_rows(A, b, 0, numbers_at(self.rows, batch)), np.arange(len(batch), dtype=np.int32)

    def _chunk_by_chunk(self, places: Array) -> Iterator[tuple[RecheckRows, Array]]:
        chunk_starts = np.array(self._chunks[1:], np.int64) * self._chunk_rows - self._start
        for k, in_chunk in enumerate(np.split(places, np.searchsorted(places, chunk_starts))):
            if len(in_chunk):
                low, A, b = self._read_chunk(k)
                yield make_rows(A, b, self._start + low, self.rows.numbers[low : low + len(b)]), in_chunk - low
