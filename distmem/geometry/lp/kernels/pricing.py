"""Finding the row that a solver's point violates most.

A problem prices its own short list at every step. When that holds, it prices the core, which the whole batch
shares, and lists the worst rows of that. When the core holds too, its caller asks the separation oracle.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.arrays import aligned
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import address, lowest_bit
from distmem.jit.llvm.vectors import absolute_dot, bits_beyond, combine_wide

TILE = 32
# A tile has a line for each coordinate, then these. The second pair is for directions: 0 where a side is finite.
LOWER, UPPER, RAY_LOWER, RAY_UPPER, PRIORITY = range(-5, 0)
EXTRA_LINES = 5
_SMALL_CORE = 384


class Pool(NamedTuple):
    """Rows `lower <= a.x <= upper`."""

    A: Array  # padded with columns of zeros
    lower: Array
    upper: Array
    priority: Array  # what a unit of violation counts for


class Listed(NamedTuple):
    """Some of a pool's rows, in tiles."""

    tiles: Array  # (tiles, d + EXTRA_LINES, TILE)
    rows: Array  # places in the pool
    counts: Array  # the rows in use, those at the start that stay, and the next place to fill
    values: Array  # (TILE,): scratch space


def listing(pool: Pool, rows: Array, n_dims: int, room: int) -> Listed:
    tiles = aligned((-(-(len(rows) + room) // TILE), n_dims + EXTRA_LINES, TILE), np.float64)
    tiles[:] = 0
    listed = Listed(tiles, np.zeros(len(rows) + room, np.int64), np.zeros(3, np.int64), np.zeros(TILE))
    restart(pool, listed, rows, len(rows))
    listed.counts[1] = len(rows)
    return listed


def make_lists(pool: Pool, core: Array, n_dims: int, room: int) -> tuple[Listed, Listed]:
    """A short list with room for so many rows, and the core. A small core is priced at every step, in the former."""
    staying, core = (core, core[:0]) if len(core) <= _SMALL_CORE else (core[:0], core)
    return listing(pool, staying, n_dims, room), listing(pool, core, n_dims, 0)


@kernel
def enlist(pool: Pool, listed: Listed, row: int) -> None:
    """Add a row. In a full list it replaces the oldest, which can be found again."""
    counts = listed.counts
    tiles = listed.tiles
    place = counts[2] if counts[2] < len(listed.rows) else counts[1]
    counts[0] = max(counts[0], place + 1)
    counts[2] = place + 1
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


@kernel
def restart(pool: Pool, listed: Listed, rows: Array, count: int) -> None:
    """Replace all but the rows that stay."""
    listed.counts[0] = listed.counts[2] = listed.counts[1]
    for k in range(count):
        enlist(pool, listed, rows[k])


@kernel
def save(listed: Listed, rows: Array) -> int:
    """Write what `restart` takes, oldest first, and return the count."""
    used = listed.counts[0]
    staying = listed.counts[1]
    following = listed.counts[2]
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
        for i in range(n_listed[q] if dropped else 0):
            listed[q, i] = listed[q, i + dropped]
        for i in range(count):
            listed[q, n_listed[q] + i] = rows[k, count - 1 - i]
        n_listed[q] += count


@kernel
def _worst(
    pool: Pool, listed: Listed, first: int, last: int, x: Array, spread: Array, ray: bool, without: int, bar: float
) -> tuple[int, float]:
    """The worst row in a range of tiles, or -1, and by how much it exceeds its upper side, or falls short."""
    lines = listed.tiles.shape[1]
    width = pool.A.shape[1]
    values = listed.values
    found = -1
    excess = 0.0
    best = bar
    low, high = (RAY_LOWER, RAY_UPPER) if ray else (LOWER, UPPER)
    for tile in range(first, last):
        start = address(listed.tiles) + 8 * TILE * lines * tile
        combine_wide(address(values), address(x), lines - EXTRA_LINES, start, TILE)
        end = start + 8 * TILE * lines
        mask = bits_beyond(
            address(values), end + 8 * TILE * low, end + 8 * TILE * high, end + 8 * TILE * PRIORITY, best
        )
        mask &= (1 << min(TILE, listed.counts[0] - tile * TILE)) - 1
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1
            beyond = values[lane] - listed.tiles[tile, lines + high, lane]
            if not beyond > 0:
                beyond = values[lane] - listed.tiles[tile, lines + low, lane]
            score = abs(beyond) * listed.tiles[tile, lines + PRIORITY, lane]
            row = listed.rows[tile * TILE + lane]
            if score <= best or row == without:
                continue
            if abs(beyond) > absolute_dot(address(pool.A) + 8 * width * row, address(spread), width):
                found = row
                excess = beyond
                best = score
    return found, excess


@kernel
def price(
    pool: Pool, short: Listed, core: Listed, x: Array, spread: Array, ray: bool, without: int, bar: float
) -> tuple[int, float]:
    """As `_worst`, of the rows that no point within `x +- spread` satisfies. With `ray`, x is a direction.

    A violation must count for more than `bar`.
    """
    n_tiles = (core.counts[0] + TILE - 1) // TILE
    step = max(1, 8 * TILE * n_tiles // (len(short.rows) - short.counts[1]))
    found, excess = _worst(pool, short, np.int64(0), (short.counts[0] + TILE - 1) // TILE, x, spread, ray, without, bar)
    if found < 0:
        for first in range(0, n_tiles, step):
            row, beyond = _worst(pool, core, first, min(first + step, n_tiles), x, spread, ray, without, bar)
            if row >= 0:
                enlist(pool, short, row)
                if found < 0 or abs(beyond) * pool.priority[row] > abs(excess) * pool.priority[found]:
                    found = row
                    excess = beyond
    return found, excess
