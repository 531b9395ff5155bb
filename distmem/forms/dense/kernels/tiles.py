"""Gathering the codes of scattered rows, such as an LSH bucket's, into the tiles that the scan reads.

A row's *entry* has all that the scan needs of it, so that one visit to memory fetches that. It is 32-bit words: the
gain, the place, the quads, and padding to a multiple of `SQUARE`.
"""

import math

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Tiles, empty_tiles
from distmem.forms.dense.llvm.codes import SQUARE, interleave
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, prefetch

_LINE = 64  # bytes in a cache line
_PREFETCHED_LINES = 4  # of the start of an entry. The CPU follows a longer one by itself


def entry_words(quads: int) -> int:
    """Return the length of an entry with so many quads."""
    return SQUARE * math.ceil((2 + quads) / SQUARE)


def make_entries(codes: Array, tiles: Tiles) -> Array:
    """Return the entries of a shard's rows, given their codes row by row, and their tiles."""
    count = len(codes)
    quads = tiles.codes.shape[1]
    entries = aligned((count, entry_words(quads)), np.uint32)
    entries[:, 0] = tiles.gains[:count].view(np.uint32)
    entries[:, 1] = tiles.rows[:count]
    entries[:, 2 : 2 + quads] = codes.view(np.uint32)
    return entries


def room_to_gather(n_tiles: int, quads: int) -> Tiles:
    """Return room for so many tiles. An entry's padding spills into the tiles after its own, so the codes have more."""
    tiles = empty_tiles(n_tiles + math.ceil(SQUARE / quads), quads)
    return tiles._replace(rows=tiles.rows[: n_tiles * TILE])


@inner
def prefetch_entries(entries: Array, picks: Array, start: int, stop: int) -> None:
    """Ask for the entries of the rows `picks[start:stop]`."""
    size = 4 * entries.shape[1]
    for k in range(start, stop):
        entry = address(entries) + size * np.int64(picks[np.uint64(k)])
        for line in range(_PREFETCHED_LINES):
            prefetch(entry + lesser(line * _LINE, size - 1))


@inner
def gather(entries: Array, picks: Array, start: int, stop: int, out: Tiles) -> int:
    """Make the tiles `out` of the rows `picks[start:stop]`, without their nearness, and return how many they are."""
    n_tiles = (stop - start + TILE - 1) // TILE
    for first in range(0, n_tiles * TILE, SQUARE):
        interleave(
            address(entries),
            entries.shape[1],
            address(picks) + 4 * (start + first),
            stop - 1 - (start + first),
            address(out.gains) + 4 * first,
            address(out.rows) + 4 * first,
            address(out.codes) + 4 * (first // TILE * out.codes.shape[1] * TILE + first % TILE),
        )
    return n_tiles
