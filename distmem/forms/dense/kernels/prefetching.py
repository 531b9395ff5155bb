"""Asking for memory ahead of its use, since a search mostly waits for it. No answer depends on these."""

import numpy as np

from distmem.forms.dense.kernels.fetch import SLOTS, TABLE
from distmem.forms.dense.kernels.records import RecheckRows, Tiles
from distmem.forms.dense.llvm.memory import words
from distmem.jit.compiling import inner
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, lowest_bit, prefetch

_LINE = 64  # bytes in a cache line
_TILE_START_BYTES = 256  # of a tile's codes that are asked for. The scan reads the rest in sequence


@inner
def prefetch_bytes(start: int, size: int) -> None:
    """Ask for every cache line that holds some of these bytes."""
    for offset in range(0, size + (_LINE - 1), _LINE):
        prefetch(start + offset)


@inner
def prefetch_tile(tiles: Tiles, tile: int, with_nearness: bool) -> None:
    """Ask for the start of a tile's codes, and for its gains and perhaps its nearness."""
    size = 4 * TILE * tiles.codes.shape[1]
    for offset in range(0, lesser(size, _TILE_START_BYTES), _LINE):
        prefetch(address(tiles.codes) + size * tile + offset)
    for offset in range(0, 4 * TILE, _LINE):
        prefetch(address(tiles.gains) + 4 * TILE * tile + offset)
        if with_nearness:
            prefetch(address(tiles.nearness) + 4 * TILE * tile + offset)


@inner
def prefetch_rows(rows: RecheckRows, tiles: Tiles, tile: int, mask: int) -> None:
    """Ask for a tile's float64 rows in the mask, if they are in memory or each has its own slot in the cache."""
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
