"""Interleaving rows' codes into the tiles that the scan reads."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Tiles
from distmem.jit.compiling import inner
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, prefetch, transpose


@inner
def _pack(codes: Array, picks: Array, start: int, stop: int, out: Array, sources: Array) -> None:
    """Interleave the rows `picks[start:stop]` of `codes` (uint32) into tiles, repeating the last to fill."""
    quads = codes.shape[1]
    base = address(codes)
    for first in range(0, (stop - start + TILE - 1) // TILE * TILE, 8):
        for k in range(8):
            sources[k] = base + 4 * quads * np.int64(picks[lesser(start + first + k, stop - 1)])
            ahead = base + 4 * quads * np.int64(picks[lesser(start + first + k + 24, len(picks) - 1)])
            for offset in range(0, lesser(4 * quads + 63, 256), 64):
                prefetch(ahead + offset)
        tile = first // TILE
        line = first % TILE
        if quads < 8:
            for k in range(8):
                for j in range(quads):
                    out[tile, j, line + k] = codes[picks[lesser(start + first + k, stop - 1)], j]
            continue
        for j in range(0, quads, 8):
            j = lesser(j, quads - 8)
            transpose(address(sources), 4 * j, address(out) + 4 * ((tile * quads + j) * TILE + line))


@inner
def gather(codes: Array, every: Tiles, picks: Array, start: int, stop: int, out: Tiles, sources: Array) -> None:
    """Make tiles of some of a shard's rows, without their nearness."""
    count = (stop - start + TILE - 1) // TILE * TILE
    for k in range(count):
        pick = picks[lesser(start + k, stop - 1)]
        out.gains[k] = every.gains[pick]
        out.rows[k] = every.rows[pick]
    _pack(codes, picks, start, stop, out.codes, sources)
