"""Finding the row that a solver's point violates most.

A problem prices its own short list at every step. When that holds, it prices the core, which the whole batch
shares, and lists the worst rows of that. When the core holds too, its caller asks the separation oracle.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.addresses import FLOAT_BYTES, row_address
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner, kernel, plain_kernel
from distmem.jit.llvm.primitives import address, lowest_bit
from distmem.jit.llvm.vectors import absolute_dot, bits_beyond, combine_wide

TILE = 32  # rows that are priced at once
# A tile has a line for each coordinate, then these. The second pair is for directions: 0 where a side is finite.
LOWER, UPPER, RAY_LOWER, RAY_UPPER, PRIORITY = range(-5, 0)
EXTRA_LINES = 5
_LINE_BYTES = FLOAT_BYTES * TILE
_SMALL_CORE = 384  # rows. Pricing them all at every step makes steps dearer, and fewer
_CORE_STRIDE = 8  # the core is priced in stretches, each of which lists its worst row. Longer ones list fewer
_N_USED, _N_STAYING, _NEXT_PLACE = range(3)  # the entries of `Listed.counts`


class Pool(NamedTuple):
    """The rows `lower <= a.x <= upper` that a solver has been shown."""

    A: Array  # padded with columns of zeros
    lower: Array
    upper: Array
    priority: Array  # what a unit of violation counts for


class Listed(NamedTuple):
    """Some of a pool's rows, in tiles."""

    tiles: Array  # (tiles, d + EXTRA_LINES, TILE)
    rows: Array  # places in the pool
    counts: Array  # the rows in use, those at the start that stay, and the next place to fill
    values: Array  # (TILE,): scratch for the products of one tile


def listing(pool: Pool, rows: Array, n_dims: int, room: int) -> Listed:
    """A list in which these rows of the pool stay, with room for so many more."""
    length = len(rows) + room
    tiles = aligned((math.ceil(length / TILE), n_dims + EXTRA_LINES, TILE), np.float64)
    tiles[:] = 0
    listed = Listed(tiles=tiles, rows=np.zeros(length, np.int64), counts=np.zeros(3, np.int64), values=np.zeros(TILE))
    restart(pool, listed, rows, len(rows))
    listed.counts[_N_STAYING] = len(rows)
    return listed


def make_lists(pool: Pool, core: Array, n_dims: int, room: int) -> tuple[Listed, Listed]:
    """A short list with room for so many rows, and the core. A small core is priced at every step, in the former."""
    no_rows = core[:0]
    if len(core) <= _SMALL_CORE:
        return listing(pool, core, n_dims, room), listing(pool, no_rows, n_dims, 0)
    return listing(pool, no_rows, n_dims, room), listing(pool, core, n_dims, 0)


@kernel
def enlist(pool: Pool, listed: Listed, row: int) -> None:
    """Add a row. In a full list it replaces the oldest, which can be found again."""
    counts = listed.counts
    tiles = listed.tiles
    place = counts[_NEXT_PLACE] if counts[_NEXT_PLACE] < len(listed.rows) else counts[_N_STAYING]
    counts[_N_USED] = max(counts[_N_USED], place + 1)
    counts[_NEXT_PLACE] = place + 1
    listed.rows[place] = row
    tile = place // TILE
    lane = place % TILE
    lines = tiles.shape[1]
    for j in range(lines - EXTRA_LINES):
        tiles[tile, j, lane] = pool.A[row, j]
    lower = pool.lower[row]
    upper = pool.upper[row]
    tiles[tile, lines + LOWER, lane] = lower
    tiles[tile, lines + UPPER, lane] = upper
    tiles[tile, lines + RAY_LOWER, lane] = 0.0 if lower > -np.inf else lower
    tiles[tile, lines + RAY_UPPER, lane] = 0.0 if upper < np.inf else upper
    tiles[tile, lines + PRIORITY, lane] = pool.priority[row]


@plain_kernel
def restart(pool: Pool, listed: Listed, rows: Array, count: int) -> None:
    """Replace the listed rows, other than those that stay, with the first `count` of `rows`."""
    listed.counts[_N_USED] = listed.counts[_N_STAYING]
    listed.counts[_NEXT_PLACE] = listed.counts[_N_STAYING]
    for k in range(count):
        enlist(pool, listed, rows[k])


@kernel
def save(listed: Listed, rows: Array) -> int:
    """Write into `rows` the listed rows that do not stay, oldest first, and return their count."""
    used = listed.counts[_N_USED]
    staying = listed.counts[_N_STAYING]
    following = listed.counts[_NEXT_PLACE]
    for k in range(used - staying):
        rows[k] = listed.rows[staying + (following - staying + k) % (used - staying)]
    return used - staying


@kernel
def extend(listed: Array, n_listed: Array, ids: Array, rows: Array) -> None:
    """Add `rows[k]`, which end in any -1, to the saved list of problem `ids[k]`. The oldest make room."""
    for k in range(len(ids)):
        q = ids[k]
        count = 0
        while count < rows.shape[1] and rows[k, count] >= 0:
            count += 1
        dropped = max(0, n_listed[q] + count - listed.shape[1])
        n_listed[q] -= dropped
        if dropped:
            for i in range(n_listed[q]):
                listed[q, i] = listed[q, i + dropped]
        for i in range(count):
            listed[q, n_listed[q] + i] = rows[k, count - 1 - i]
        n_listed[q] += count


@kernel
def _worst_in_tiles(
    pool: Pool,
    listed: Listed,
    first: int,
    last: int,
    x: Array,
    spread: Array,
    ray: bool,
    without: int,
    least_score: float,
) -> tuple[int, float]:
    """The worst row in a range of tiles, or -1, and by how much it exceeds its upper side, or falls short."""
    lines = listed.tiles.shape[1]
    width = pool.A.shape[1]
    values = listed.values
    worst = -1
    excess = 0.0
    best = least_score
    low = RAY_LOWER if ray else LOWER
    high = RAY_UPPER if ray else UPPER
    for tile in range(first, last):
        start = address(listed.tiles) + _LINE_BYTES * lines * tile
        end = start + _LINE_BYTES * lines
        combine_wide(address(values), address(x), lines - EXTRA_LINES, start, TILE)
        priorities = end + _LINE_BYTES * PRIORITY
        mask = bits_beyond(address(values), end + _LINE_BYTES * low, end + _LINE_BYTES * high, priorities, best)
        mask &= (1 << min(TILE, listed.counts[_N_USED] - tile * TILE)) - 1
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1  # clears that bit
            beyond = values[lane] - listed.tiles[tile, lines + high, lane]
            if not beyond > 0:
                beyond = values[lane] - listed.tiles[tile, lines + low, lane]
            score = abs(beyond) * listed.tiles[tile, lines + PRIORITY, lane]
            row = listed.rows[tile * TILE + lane]
            if score <= best or row == without:
                continue
            if abs(beyond) > absolute_dot(row_address(pool.A, row), address(spread), width):
                worst = row
                excess = beyond
                best = score
    return worst, excess


@inner
def _tiles_in_use(listed: Listed) -> int:
    return (listed.counts[_N_USED] + TILE - 1) // TILE


@kernel
def price(
    pool: Pool, short: Listed, core: Listed, x: Array, spread: Array, ray: bool, without: int, least_score: float
) -> tuple[int, float]:
    """The worst row that no point within `x +- spread` satisfies, or -1; and by how much x is beyond its side.

    That excess is negative below a lower side. With `ray`, x is a direction. The row `without` is left out, and a
    violation times its row's priority must exceed `least_score`.
    """
    n_tiles = _tiles_in_use(core)
    step = max(1, _CORE_STRIDE * TILE * n_tiles // (len(short.rows) - short.counts[_N_STAYING]))
    worst, excess = _worst_in_tiles(
        pool, short, np.int64(0), _tiles_in_use(short), x, spread, ray, without, least_score
    )
    if worst < 0:
        for first in range(0, n_tiles, step):
            row, beyond = _worst_in_tiles(
                pool, core, first, min(first + step, n_tiles), x, spread, ray, without, least_score
            )
            if row >= 0:
                enlist(pool, short, row)
                if worst < 0 or abs(beyond) * pool.priority[row] > abs(excess) * pool.priority[worst]:
                    worst = row
                    excess = beyond
    return worst, excess
