"""The certified int8 scan: clear rows by their codes, and recheck the few that remain."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.recheck import follow_up
from distmem.forms.dense.kernels.records import LANES, MIN_LENGTH, Answers, Queries, Rows, Scratch, Tiles
from distmem.forms.dense.llvm.sweep import sweep
from distmem.jit.compiling import inner, kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, count_bits, greater, lesser, lowest_bit, prefetch
from distmem.queries.search import MARGIN, RAY

# A ray or margin with no good answer yet flags many rows of a tile. Once a few are rechecked, a new sweep clears most.
_MANY = 10
_FIRST_ROWS = 0b111111


@inner
def fill_lanes(done: Array, scratch: Scratch, ids: Array, low: int, high: int) -> tuple[int, int]:
    """Put the next unsettled queries of `ids[low:high]` in the lanes. Return their number, and where the rest begin."""
    lanes = scratch.lanes
    records = address(scratch.codes)
    width = scratch.codes.shape[1]
    count = 0
    while low < high and count < LANES:
        q = np.int64(ids[low])
        low += 1
        lanes[count] = records + width * q
        lanes[LANES + count] = q
        count += not done[q]
    for lane in range(count, LANES):
        lanes[lane] = lanes[0]
    for k in range(low, lesser(low + LANES, high)):
        for offset in range(0, lesser(width + 63, 192), 64):
            prefetch(records + width * np.int64(ids[k]) + offset)
    return count, low


@inner
def scan_tiles(
    rows: Rows,
    tiles: Tiles,
    start: int,
    stop: int,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    ids: Array,
    low: int,
    high: int,
) -> None:
    """Scan a run of tiles, small enough to stay in cache, for the queries `ids[low:high]`."""
    lanes = scratch.lanes
    masks = scratch.masks
    least = np.float32(np.inf if high - low > 32 else 0)  # a few queries do not repay the search
    for k in range(start * TILE, stop * TILE if least else 0):
        least = lesser(least, tiles.gains[k])
    while low < high:
        count, low = fill_lanes(answers.done, scratch, ids, low, high)
        function = scratch.sweep_lanes if count > 1 else scratch.sweep_one
        tile = start
        split = -1  # the last tile whose first rows were tried before the others
        while count:
            tile = sweep(function, tiles, address(lanes), address(masks), tile, stop, least)
            if tile == stop:
                break
            some = ~_FIRST_ROWS if tile == split else -1
            if tile != split and RAY <= queries.kind <= MARGIN and count_bits(masks[0]) > _MANY:
                some = _FIRST_ROWS
                split = tile
            flagged = 0  # as bits, since a branch for each lane cannot be predicted
            for lane in range(LANES):
                flagged |= (masks[lane] & some != 0) << lane
            flagged &= (1 << count) - 1
            while flagged:
                lane = lowest_bit(flagged)
                flagged &= flagged - 1
                follow_up(rows, tiles, tile, masks[lane] & some, queries, answers, scratch, lanes[LANES + lane])
            for lane in range(LANES):
                masks[lane] = 0
            tile += some != _FIRST_ROWS


@kernel
def scan(
    rows: Rows,
    tiles: Tiles,
    tops: Array,
    start: int,
    stop: int,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    ids: Array,
) -> None:
    """Scan tiles [start, stop), dropping queries as they settle. `ids` is used up.

    `tops[k]` is at least |w| for every row from tile k on.
    """
    longest = greater(8, (96 << 10) // (4 * TILE * tiles.codes.shape[1]))
    count = np.int64(len(ids))
    first = start
    while start < stop and count:
        # Short runs first: points that are far out settle within a few tiles.
        kept = np.int64(0)
        end = lesser(stop, start + lesser(longest, greater(8, start - first)))
        for k in range(count):
            q = ids[kept] = ids[k]
            kept += not answers.done[q] and scratch.terms[q, MIN_LENGTH] <= tops[start]
            scratch.budget[q] += 0.0 if answers.done[q] else scratch.budget_per_tile * (end - start)
        count = kept
        scan_tiles(rows, tiles, start, end, queries, answers, scratch, ids, 0, count)
        start = end
