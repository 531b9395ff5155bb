"""Reading single float64 rows from files, each against a checksum of its own.

Files are read, not mapped: a mapped file that is cut short kills the process, and its pages count towards a worker's
memory limit. A row that has passed is kept in a cache, while that has room. Threads share it, so nothing leaves it.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from distmem._types import Array
from distmem.forms.dense.kernels.records import COUNTS, FAILED, READS, UNKEPT
from distmem.forms.dense.llvm.memory import acquire, call, floats, publish, take_number, words
from distmem.forms.rows.lengths import LONGEST_ROW, SHORTEST_ROW
from distmem.jit.compiling import c_function, inner, kernel
from distmem.jit.llvm.primitives import address, dot, greater

# A reader is an array of these words.
DIMS, CHUNK_ROWS, SKIPPED = range(3)  # the last: the first chunk's rows that come before the shard's
FILES = 3  # (chunks, 2, 3) words, for A and b: a descriptor or -1; the offset of the chunk's row 0; a path
B = 4
CHECKS = 5  # b, unless it is 0 and b is read too; and a uint32 for each row
TABLE = 6
MASK = 7  # a hash table of `(place + 1) << 32 | slot`, never over half full; or 0, if each row has a slot
SLOTS = 8
CAPACITY = 9  # (capacity, d + 2) floats: a, b and |a|. The last is 0 until the others are written
PREAD, OPEN, CLOSE, FLAGS = range(10, 14)
USED = 24
READER_WORDS = 32  # slots. It is written, so it has a cache line to itself


@inner
def _mixed(word: int, place: int) -> Any:
    """SplitMix64's output function."""
    z = np.uint64(word) + np.uint64(place + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@inner
def _checksum(a: int, b: int, d: int) -> Any:
    """Stores hold these, so this never changes."""
    total = _mixed(words(b)[0], d)
    for j in range(d):
        total += _mixed(words(a)[j], j)
    return np.uint32(total >> np.uint64(32))


@kernel
def checksums(A: Array, b: Array, out: Array) -> None:
    d = A.shape[1]
    for i in range(len(out)):
        out[i] = _checksum(address(A) + 8 * d * i, address(b) + 8 * i, d)


@inner
def _read(reader: Any, file: Any, row: int, size: int, to: int) -> bool:
    descriptor = file[0] if file[0] >= 0 else np.int32(call(reader[OPEN], file[2], reader[FLAGS], 0, 0))
    count = call(reader[PREAD], descriptor, to, size, file[1] + size * row)
    if file[0] < 0 <= descriptor:
        call(reader[CLOSE], descriptor, 0, 0, 0)
    return count == size


@inner
def _read_checked(reader: Any, i: int, to: int) -> bool:
    d = reader[DIMS]
    place = reader[SKIPPED] + i
    files = reader[FILES] + 48 * (place // reader[CHUNK_ROWS])
    row = place % reader[CHUNK_ROWS]
    whole = True
    if reader[B]:
        floats(to)[d] = floats(reader[B])[i]
    for side in range(1 if reader[B] else 2):
        whole &= _read(reader, words(files + 24 * side), row, 8 if side else 8 * d, to + 8 * d * side)
    expected = words(reader[CHECKS] + 8 * (i >> 1))[0] >> 32 * (i & 1) & 0xFFFFFFFF
    return whole and _checksum(to, to + 8 * d, d) == expected


def _fetch(reader_address: int, i: int, spare: int, rescale: int) -> int:
    """The address of row i's a, b and |a|, which is in the cache or is `spare`, that of an `Answers.fetched`.

    A row that cannot be read comes as one that always holds.
    With `rescale`, a row of extreme length is as `reflections.rescaled` makes it.
    """
    reader = words(reader_address)
    row = floats(spare)
    d = reader[DIMS]
    at = i * 0x9E3779B97F4A7C1 >> 28 & reader[MASK]
    own = reader[SLOTS] + 8 * (d + 2) * i
    if not reader[TABLE] and acquire(own + 8 * (d + 1)):
        return own
    entry = acquire(reader[TABLE] + 8 * at) if reader[TABLE] else 0
    while entry:
        if entry >> 32 == i + 1:
            return reader[SLOTS] + 8 * (d + 2) * (entry & 0xFFFFFFFF)
        at = at + 1 & reader[MASK]
        entry = acquire(reader[TABLE] + 8 * at)
    counts = floats(spare + 8 * (d + 2))
    counts[COUNTS + READS] += 1
    if not _read_checked(reader, i, spare):
        for j in range(d):
            row[j] = 0.0
        row[d] = 1.0
        row[d + 1] = 1.0
        counts[COUNTS + FAILED] = i + 1
        return spare
    row[d + 1] = math.sqrt(dot(spare, spare, d))
    if not SHORTEST_ROW < row[d + 1] < LONGEST_ROW:
        top = 0.0
        for j in range(d):
            top = greater(top, abs(row[j]))
        for j in range(d + 1 if rescale else 0):
            row[j] = math.ldexp(row[j], -math.frexp(top)[1])
        row[d + 1] = math.sqrt(dot(spare, spare, d)) if rescale else top
        return spare
    if not reader[TABLE]:
        for j in range(d + 1):
            floats(own)[j] = row[j]
        publish(own + 8 * (d + 1), words(spare)[d + 1])
        return spare
    slot = take_number(reader_address + 8 * USED) if reader[USED] < reader[CAPACITY] else reader[CAPACITY]
    if slot < reader[CAPACITY]:
        kept = floats(reader[SLOTS] + 8 * (d + 2) * slot)
        for j in range(d + 2):
            kept[j] = row[j]
        while not publish(reader[TABLE] + 8 * at, i + 1 << 32 | slot):
            at = at + 1 & reader[MASK]
    else:
        counts[COUNTS + UNKEPT] += 1
    return spare


@cache
def compiled_fetch() -> int:
    """Kernels call it by this address, so that only those who read rows wait for it to compile."""
    return c_function("fetch", _fetch, (types.int64,) * _fetch.__code__.co_argcount)


@kernel
def fetch_all(fetch: int, reader: int, places: Array, spare: Array, A: Array, b: Array) -> None:
    """The rows as the user gave them."""
    d = A.shape[1]
    for k in range(len(places)):
        row = floats(call(fetch, reader, places[k], address(spare), 0))
        for j in range(d):
            A[k, j] = row[j]
        b[k] = row[d]
