"""Asking for memory ahead of its use, since a search mostly waits for it. No answer depends on these."""

import numpy as np

from distmem.forms.dense.kernels.fetch import SLOTS, TABLE
from distmem.forms.dense.kernels.records import Rows, Tiles
from distmem.forms.dense.llvm.memory import words
from distmem.jit.compiling import inner
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, lowest_bit, prefetch


@inner
def prefetch_bytes(start: int, size: int) -> None:
    for offset in range(0, size + 63, 64):
        prefetch(start + offset)


@inner
def prefetch_tile(tiles: Tiles, tile: int, with_nearness: bool) -> None:
    size = 4 * TILE * tiles.codes.shape[1]
    for offset in range(0, lesser(size, 256), 64):
        prefetch(address(tiles.codes) + size * tile + offset)
    for offset in range(0, 4 * TILE, 64):
        prefetch(address(tiles.gains) + 4 * TILE * tile + offset)
        if with_nearness:
            prefetch(address(tiles.nearness) + 4 * TILE * tile + offset)


@inner
def prefetch_rows(rows: Rows, tiles: Tiles, tile: int, mask: int) -> None:
    """Some of a tile's float64 rows, if they are in memory or each has a slot of its own in the reader's cache."""
    size = 8 * rows.A.shape[1]
    reader = words(rows.reader)
    while mask:
        i = np.int64(tiles.rows[np.uint64(tile * TILE + lowest_bit(mask))])
        mask &= mask - 1
        if not rows.fetch:
            prefetch(address(rows.b) + 8 * i)
            prefetch(address(rows.norms) + 8 * i)
            prefetch_bytes(address(rows.A) + size * i, size)
        elif not reader[TABLE]:
            prefetch_bytes(reader[SLOTS] + (size + 16) * i, size + 16)
