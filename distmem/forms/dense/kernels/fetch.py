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

# A reader is an array of int64 words. These are their places. Arrays and functions are given by their addresses.
DIMS = 0
CHUNK_ROWS = 1
SKIPPED = 2  # the first chunk's rows that come before the shard's
FILES = 3  # (chunks, 2, 3) words, for A and b: a descriptor or -1; the offset of the chunk's row 0; a path
B = 4  # all of b; or 0, if b is read from its files too
CHECKS = 5  # a uint32 checksum for each row
TABLE = 6  # a hash table of `(place + 1) << 32 | slot`, never over half full; or 0, if each row has a slot
MASK = 7  # the length of that table, less 1
SLOTS = 8  # the cache: (capacity, d + 2) floats, for a, b and |a|. The last is 0 until the others are written
CAPACITY = 9
PREAD, OPEN, CLOSE = range(10, 13)  # the C library's functions
FLAGS = 13  # with which files are opened
USED = 24  # the slots that are taken. Threads write it, so it has a cache line to itself
READER_WORDS = 32

_FILE_BYTES = 24  # of the three words that describe a file
_LOW_HALF = 0xFFFFFFFF  # of a word


@inner
def _mixed(word: int, place: int) -> Any:
    """Return a hash of a word and its place, by SplitMix64's output function."""
    z = np.uint64(word) + np.uint64(place + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner
def _checksum(a: int, b: int, d: int) -> Any:
    """Return the checksum of the row whose a and b are at these addresses. Stores hold these, so it never changes."""
    total = _mixed(words(b)[0], d)
    for j in range(d):
        total += _mixed(words(a)[j], j)
    return np.uint32(total >> np.uint64(32))


@kernel
def checksums(A: Array, b: Array, out: Array) -> None:
    """Write each row's checksum to `out`."""
    d = A.shape[1]
    for i in range(len(out)):
        out[i] = _checksum(address(A) + 8 * d * i, address(b) + 8 * i, d)


@inner
def _read(reader: Any, file: Any, row: int, size: int, to: int) -> bool:
    """Read one row of `size` bytes from a file to the address `to`, and say whether all of it came."""
    descriptor = file[0] if file[0] >= 0 else np.int32(call(reader[OPEN], file[2], reader[FLAGS], 0, 0))
    count = call(reader[PREAD], descriptor, to, size, file[1] + size * row)
    if file[0] < 0 <= descriptor:
        call(reader[CLOSE], descriptor, 0, 0, 0)
    return count == size


@inner
def _read_checked(reader: Any, i: int, to: int) -> bool:
    """Read row i's a and b to the address `to`, and say whether they match their checksum."""
    d = reader[DIMS]
    place = reader[SKIPPED] + i
    files = reader[FILES] + 2 * _FILE_BYTES * (place // reader[CHUNK_ROWS])
    row = place % reader[CHUNK_ROWS]
    whole = True
    if reader[B]:
        floats(to)[d] = floats(reader[B])[i]
    for side in range(1 if reader[B] else 2):
        whole &= _read(reader, words(files + _FILE_BYTES * side), row, 8 if side else 8 * d, to + 8 * d * side)
    pair = words(reader[CHECKS] + 8 * (i >> 1))[0]
    expected = (pair >> (32 * (i & 1))) & _LOW_HALF
    return whole and _checksum(to, to + 8 * d, d) == expected


@inner
def _tame(spare: int, d: int, rescale: int) -> None:
    """Give a row of extreme length a finite |a|. With `rescale`, the row is first scaled as `lengths.rescaled` does."""
    row = floats(spare)
    top = 0.0
    for j in range(d):
        top = greater(top, abs(row[j]))
    if rescale:
        for j in range(d + 1):
            row[j] = math.ldexp(row[j], -math.frexp(top)[1])
        row[d + 1] = math.sqrt(dot(spare, spare, d))
    else:
        row[d + 1] = top


@inner
def _keep(reader_address: int, i: int, spare: int, at: int) -> bool:
    """Copy row i to a free slot, and enter it in the hash table from `at` on. Say whether there was room."""
    reader = words(reader_address)
    d = reader[DIMS]
    slot = take_number(reader_address + 8 * USED) if reader[USED] < reader[CAPACITY] else reader[CAPACITY]
    if slot >= reader[CAPACITY]:
        return False
    kept = floats(reader[SLOTS] + 8 * (d + 2) * slot)
    for j in range(d + 2):
        kept[j] = floats(spare)[j]
    while not publish(reader[TABLE] + 8 * at, ((i + 1) << 32) | slot):
        at = (at + 1) & reader[MASK]
    return True


def _fetch(reader_address: int, i: int, spare: int, rescale: int) -> int:
    """Return the address of row i's a, b and |a|. That is in the cache, or is `spare`, an `Answers.fetched`.

    A row that cannot be read comes as one that always holds, and is noted in `spare`. A row of extreme length is
    never kept, since it comes rescaled or not as `rescale` says.
    """
    reader = words(reader_address)
    row = floats(spare)
    d = reader[DIMS]
    at = ((i * 0x9E3779B97F4A7C1) >> 28) & reader[MASK]  # a multiplicative hash
    own_slot = reader[SLOTS] + 8 * (d + 2) * i  # where there is no table

    # Look in the cache.
    if not reader[TABLE] and acquire(own_slot + 8 * (d + 1)):
        return own_slot
    entry = acquire(reader[TABLE] + 8 * at) if reader[TABLE] else 0
    while entry:
        if (entry >> 32) == i + 1:
            return reader[SLOTS] + 8 * (d + 2) * (entry & _LOW_HALF)
        at = (at + 1) & reader[MASK]
        entry = acquire(reader[TABLE] + 8 * at)

    # Read it.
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
        _tame(spare, d, rescale)
        return spare

    # Keep it.
    if not reader[TABLE]:
        for j in range(d + 1):
            floats(own_slot)[j] = row[j]
        publish(own_slot + 8 * (d + 1), words(spare)[d + 1])
    elif not _keep(reader_address, i, spare, at):
        counts[COUNTS + UNKEPT] += 1
    return spare


@cache
def compiled_fetch() -> int:
    """Return the address of `_fetch`. Kernels call it by that, so that it is compiled only where rows are read."""
    return c_function("fetch", _fetch, (types.int64,) * _fetch.__code__.co_argcount)


@kernel
def fetch_all(fetch: int, reader: int, places: Array, spare: Array, A: Array, b: Array) -> None:
    """Write the rows at these places to A and b, as the user gave them."""
    d = A.shape[1]
    for k in range(len(places)):
        row = floats(call(fetch, reader, places[k], address(spare), 0))
        for j in range(d):
            A[k, j] = row[j]
        b[k] = row[d]
