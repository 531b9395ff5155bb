"""Gathering the codes of scattered rows, such as an LSH bucket's, into the tiles that the scan reads."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Tiles
from distmem.forms.dense.llvm.codes import transpose
from distmem.jit.compiling import inner
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, prefetch

_SQUARE = 8  # `transpose` takes so many quads of so many rows at once
_ROWS_AHEAD = 24  # a row is prefetched this long before it is packed
_PREFETCHED_BYTES = 256  # of the start of that row


@inner
def _pack(codes: Array, picks: Array, start: int, stop: int, out: Array, sources: Array) -> None:
    """Interleave the rows `picks[start:stop]` of `codes` (uint32) into tiles, repeating the last to fill."""
    quads = codes.shape[1]
    base = address(codes)
    for first in range(0, (stop - start + TILE - 1) // TILE * TILE, _SQUARE):
        for k in range(_SQUARE):
            sources[k] = base + 4 * quads * np.int64(picks[lesser(start + first + k, stop - 1)])
            ahead = base + 4 * quads * np.int64(picks[lesser(start + first + k + _ROWS_AHEAD, len(picks) - 1)])
            for offset in range(0, lesser(4 * quads + 63, _PREFETCHED_BYTES), 64):
                prefetch(ahead + offset)
        tile = first // TILE
        line = first % TILE
        if quads < _SQUARE:
            for k in range(_SQUARE):
                for j in range(quads):
                    out[tile, j, line + k] = codes[picks[lesser(start + first + k, stop - 1)], j]
            continue
        for j in range(0, quads, _SQUARE):
            j = lesser(j, quads - _SQUARE)  # the last square overlaps the one before
            transpose(address(sources), 4 * j, address(out) + 4 * ((tile * quads + j) * TILE + line))


@inner
def gather(codes: Array, all_tiles: Tiles, picks: Array, start: int, stop: int, out: Tiles, sources: Array) -> None:
    """Make the tiles `out` of a shard's rows `picks[start:stop]`, without their nearness. `sources` is scratch."""
    count = (stop - start + TILE - 1) // TILE * TILE
    for k in range(count):
        pick = picks[lesser(start + k, stop - 1)]
        out.gains[k] = all_tiles.gains[pick]
        out.rows[k] = all_tiles.rows[pick]
    _pack(codes, picks, start, stop, out.codes, sources)
