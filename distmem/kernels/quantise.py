"""Int8 codes for rows and queries, with the terms of the certified bound. See `layout` for the notation.

    w.z * gain / sigma = c.q + e.(q + f) + c.f  <=  c.q + |e| |z| / sigma + |c| |f|

Every term is rounded towards a needless recheck, never away from one.
"""

import math

import numpy as np

from distmem._types import Array
from distmem.kernels import isa
from distmem.kernels.jit import inner, kernel, loose_inner, loose_kernel
from distmem.kernels.layout import FLOOR, LEVEL, MARGIN, PULL, RAY, ROOM, SMALL, TERMS, TILE, Queries, Tiles
from distmem.kernels.simd import address, prefetch, transpose

_MARGIN = 2e-6  # many float32 roundings


@loose_kernel
def encode_rows(w: Array, gains: Array, codes: Array) -> tuple[float, float]:
    """Fill `codes` (uint8, plus 128) and return the greatest |e| and |c|."""
    worst, widest = 0.0, 0.0
    for i in range(w.shape[0]):
        gain, error, size = np.float64(gains[i]), 0.0, 0.0
        for j in range(w.shape[1]):
            exact = w[i, j] * gain
            code = min(max(np.rint(exact), -127.0), 127.0)
            codes[i, j] = np.int32(code) + 128
            error += (exact - code) ** 2
            size += code * code
        worst, widest = max(worst, error), max(widest, size)
    return math.sqrt(worst) * (1 + _MARGIN), math.sqrt(widest) * (1 + _MARGIN)


@loose_inner
def encode(queries: Queries, q: int) -> None:
    """Write the record of query q for its best answer so far."""
    z, terms, limits, d = queries.z, queries.terms, queries.limits, queries.x.shape[1]
    level, reach, slop, value = 1.0, 0.0, queries.slop_x[q], queries.value[q]
    if queries.kind != RAY:
        for j in range(d):
            z[j] = queries.zx[q, j]
        if queries.kind == MARGIN:
            reach = value
    elif value == np.inf:
        level, slop = 0.0, queries.slop_v[q]
        for j in range(d):
            z[j] = queries.zv[q, j]
    else:
        slop += value * queries.slop_v[q]
        for j in range(d):
            z[j] = queries.zx[q, j] + value * queries.zv[q, j]

    # Magnitudes order as their bit patterns do, and an integer maximum vectorises.
    pattern = np.int64(0)
    for j in range(d):
        pattern = max(pattern, np.float64(z[j]).view(np.int64) & 0x7FFFFFFFFFFFFFFF)
    top = np.int64(pattern).view(np.float64)
    sigma = max(top / (63.0 if queries.path == isa.AVX2 else 127.0), SMALL * level)
    pull = reach / limits.unit / sigma
    if not (top < 1e300 and sigma > 1e-300 and abs(pull) < 1e18 and slop / sigma < 1e18):
        # Out of float32's range: clear nothing, and let float64 see every row.
        for j in range(terms.shape[1]):
            terms[q, j] = 0.0
        for j in range(d + 1):
            z[j] = 0.0
        terms[q, FLOOR] = -np.inf
        return

    scale, length, error, total = 1.0 / sigma, 0.0, 0.0, 0.0
    for j in range(d):
        exact = z[j] * scale
        code = np.rint(exact)
        z[j] = exact
        length += exact * exact
        error += (exact - code) ** 2
        total += code
    if queries.path == isa.PORTABLE:
        total = 0.0
        for j in range(d):
            terms[q, np.uint64(TERMS + j)] = np.rint(z[j])
    else:
        for j in range(d):
            queries.codes[q, np.uint64(4 * TERMS + j)] = np.int32(np.rint(z[j]))
    length, error = math.sqrt(length), math.sqrt(error)
    slop = z[d] = slop * scale
    error += d * 2.0**-23 * (length + error)  # the portable path sums in float32
    bound = limits.error * length + limits.size * error + (limits.size + limits.error) * slop
    bound += 2.0**-21 * 255 * 127 * d + 2 * SMALL * abs(pull)  # scores as float32; leans raised to SMALL
    terms[q, FLOOR] = 128 * total - bound * (1 + _MARGIN)
    terms[q, LEVEL] = level * scale * (1 - _MARGIN)
    terms[q, PULL] = pull + _MARGIN * abs(pull)
    # By Cauchy-Schwarz, no row with a shorter w than this can matter.
    room = level * (1 - _MARGIN) / ((length + slop) * sigma + max(reach, 0.0) * limits.stretch + 1e-30)
    terms[q, ROOM] = room if room > 1e-30 else 0.0


@kernel
def encode_all(queries: Queries, ids: Array) -> None:
    for k in range(len(ids)):
        encode(queries, np.int64(ids[k]))


@loose_kernel
def centre_and_slop(x: Array, center: Array, scale: Array, drift: Array, grain: Array, y: Array, slop: Array) -> None:
    """`y = (x - center) * scale`, and the bound on rounding that `geometry.frame` explains."""
    for i in range(x.shape[0]):
        total = 0.0
        for j in range(x.shape[1]):
            total += drift[j] * abs(x[i, j] - center[j]) + grain[j] * (abs(x[i, j]) + abs(center[j]))
        slop[i] = total
        _centre(x, center, scale, y, i)


@inner
def _centre(x: Array, center: Array, scale: Array, y: Array, i: int) -> None:
    # Apart from its caller, so that the subtraction is not reordered.
    for j in range(x.shape[1]):
        y[i, j] = (x[i, j] - center[j]) * scale[j]


@kernel
def pack(codes: Array, picks: Array, start: int, stop: int, out: Array, sources: Array) -> None:
    """Interleave the rows `picks[start:stop]` of `codes` (uint32) into tiles, repeating the last to fill."""
    quads, base = codes.shape[1], address(codes)
    for first in range(0, (stop - start + TILE - 1) // TILE * TILE, 8):
        for k in range(8):
            sources[k] = base + 4 * quads * np.int64(picks[min(start + first + k, stop - 1)])
            ahead = base + 4 * quads * np.int64(picks[min(start + first + k + 24, len(picks) - 1)])
            for offset in range(0, min(4 * quads + 63, 256), 64):
                prefetch(ahead + offset)
        tile, line = first // TILE, first % TILE
        if quads < 8:
            for k in range(8):
                for j in range(quads):
                    out[tile, j, line + k] = codes[picks[min(start + first + k, stop - 1)], j]
            continue
        for j in range(0, quads, 8):
            j = min(j, quads - 8)
            transpose(address(sources), 4 * j, address(out) + 4 * ((tile * quads + j) * TILE + line))


@kernel
def gather(codes: Array, every: Tiles, picks: Array, start: int, stop: int, out: Tiles, sources: Array) -> None:
    """Make tiles of some of a shard's rows, without their leans."""
    count = (stop - start + TILE - 1) // TILE * TILE
    for k in range(count):
        pick = picks[min(start + k, stop - 1)]
        out.gains[k], out.rows[k] = every.gains[pick], every.rows[pick]
    pack(codes, picks, start, stop, out.codes, sources)
