"""The certified int8 scan: clear rows by their codes, and recheck the few that remain."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.recheck import follow_up
from distmem.forms.dense.kernels.records import LANES, MIN_LENGTH, Answers, Queries, RecheckRows, Scratch, Tiles
from distmem.forms.dense.llvm.sweep import sweep
from distmem.jit.compiling import inner, kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, count_bits, greater, lesser, lowest_bit, prefetch
from distmem.queries.search import MARGIN, RAY

# A ray or margin with no good answer yet flags many rows of a tile. Once a few are rechecked, a new sweep clears most.
_MANY_FLAGGED = 10
_FIRST_ROWS = 0b111111  # the bits of those few
_LINE = 64  # bytes in a cache line
_PREFETCHED_BYTES = 192  # of the start of each query's record
_RUN_BYTES = 96 << 10  # of tiles, which stay in cache while every query is scanned against them
_SHORTEST_RUN = 8  # tiles


@inner
def fill_lanes(done: Array, scratch: Scratch, ids: Array, low: int, high: int) -> tuple[int, int]:
    """Put the next unsettled queries of `ids[low:high]` in the lanes. Return their number, and where the rest begin.

    The records of the queries that follow in `ids` are prefetched, even beyond `high`.
    """
    lanes = scratch.lanes
    records = address(scratch.codes)
    width = scratch.codes.shape[1]
    count = 0
    while low < high and count < LANES:
        q = np.int64(ids[low])
        low += 1
        lanes[count] = records + width * q
        lanes[LANES + count] = q
        count += not done[q]  # without a branch, which could not be predicted: a settled query is overwritten
    for lane in range(count, LANES):
        lanes[lane] = lanes[0]
    for k in range(low, lesser(low + LANES, len(ids))):
        for offset in range(0, lesser(width + (_LINE - 1), _PREFETCHED_BYTES), _LINE):
            prefetch(records + width * np.int64(ids[k]) + offset)
    return count, low


@inner
def least_gain_of(tiles: Tiles, start: int, stop: int) -> np.float32:
    """Return the least gain in these tiles, which lets a sweep clear most of them by one quick test."""
    # Positive floats order as their bit patterns do, and an integer minimum vectorises.
    least = np.float32(np.inf).view(np.int32)
    for k in range(start * TILE, stop * TILE):
        least = lesser(least, np.float32(tiles.gains[np.uint64(k)]).view(np.int32))
    return np.int32(least).view(np.float32)


@inner
def scan_tiles(
    rows: RecheckRows,
    tiles: Tiles,
    start: int,
    stop: int,
    least_gain: np.float32,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    ids: Array,
    low: int,
    high: int,
) -> None:
    """Scan a run of tiles, small enough to stay in cache, for the queries `ids[low:high]`.

    `least_gain` is that of `least_gain_of`.
    """
    lanes = scratch.lanes
    masks = scratch.masks
    while low < high:
        count, low = fill_lanes(answers.done, scratch, ids, low, high)
        function = scratch.sweep_lanes if count > 1 else scratch.sweep_one
        tile = start
        split = -1  # the last tile whose first rows were rechecked before the others
        while count:
            tile = sweep(function, tiles, address(lanes), address(masks), tile, stop, least_gain)
            if tile == stop:
                break

            tried = ~_FIRST_ROWS if tile == split else -1  # the bits of the tile's rows to recheck now
            if tile != split and RAY <= queries.kind <= MARGIN and count_bits(masks[0]) > _MANY_FLAGGED:
                tried = _FIRST_ROWS
                split = tile
            flagged = 0  # as bits, since a branch for each lane cannot be predicted
            for lane in range(LANES):
                flagged |= ((masks[lane] & tried) != 0) << lane
            flagged &= (1 << count) - 1
            while flagged:
                lane = lowest_bit(flagged)
                flagged &= flagged - 1
                follow_up(rows, tiles, tile, masks[lane] & tried, queries, answers, scratch, lanes[LANES + lane])
            for lane in range(LANES):
                masks[lane] = 0
            tile += tried != _FIRST_ROWS  # without a branch: a split tile is swept again


@kernel
def scan(
    rows: RecheckRows,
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
    longest = greater(_SHORTEST_RUN, _RUN_BYTES // (4 * TILE * tiles.codes.shape[1]))
    count = np.int64(len(ids))
    first = start
    while start < stop and count:
        # Short runs first: points that are far out settle within a few tiles.
        kept = np.int64(0)
        end = lesser(stop, start + lesser(longest, greater(_SHORTEST_RUN, start - first)))
        for k in range(count):
            q = ids[k]
            ids[kept] = q
            # It stays if it is unsettled, and a row long enough to matter is still to come. The sum saves a branch.
            kept += not answers.done[q] and scratch.terms[q, MIN_LENGTH] <= tops[start]
            scratch.budget[q] += 0.0 if answers.done[q] else scratch.budget_per_tile * (end - start)
        count = kept
        least_gain = least_gain_of(tiles, start, end)
        scan_tiles(rows, tiles, start, end, least_gain, queries, answers, scratch, ids, 0, count)
        start = end
