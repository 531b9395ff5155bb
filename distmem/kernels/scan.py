"""The certified int8 scan: clear rows by their codes, and recheck the few that remain."""

import numpy as np

from distmem._types import Array
from distmem.kernels.jit import inner, kernel
from distmem.kernels.llvm.primitives import address, prefetch
from distmem.kernels.llvm.sweep import sweep_lanes, sweep_one
from distmem.kernels.recheck import follow_up
from distmem.kernels.records import LANES, MARGIN, MIN_LENGTH, TILE, Answers, Queries, Rows, Scratch, Tiles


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
    lanes, masks, quads = scratch.lanes, scratch.masks, tiles.codes.shape[1]
    records, width = address(scratch.codes), scratch.codes.shape[1]
    codes, gains, nearness = address(tiles.codes), address(tiles.gains), address(tiles.nearness)
    with_reach = np.int64(queries.kind == MARGIN)
    least = np.float32(np.inf if high - low > 32 else 0)  # a few queries do not repay the search
    for k in range(start * TILE, stop * TILE if least else 0):
        least = min(least, tiles.gains[k])
    while low < high:
        count = 0
        while low < high and count < LANES:
            q = np.int64(ids[low])
            low += 1
            lanes[count], lanes[LANES + count] = records + width * q, q
            count += not answers.done[q]
        if count == 0:
            return
        for lane in range(count, LANES):
            lanes[lane] = lanes[0]
        for k in range(low, min(low + LANES, high)):
            for offset in range(0, min(width + 63, 192), 64):
                prefetch(records + width * np.int64(ids[k]) + offset)

        tile = start
        while True:
            args = (
                scratch.path,
                with_reach,
                codes,
                quads,
                gains,
                nearness,
                address(lanes),
                address(masks),
                tile,
                stop,
            )
            tile = sweep_lanes(*args, least) if count > 1 else sweep_one(*args, least)
            if tile == stop:
                break
            for lane in range(LANES):
                if masks[lane] and lane < count:
                    follow_up(
                        rows, tile * TILE, masks[lane], tiles.rows, queries, answers, scratch, lanes[LANES + lane]
                    )
                masks[lane] = 0
            tile += 1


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
    longest = max(8, (96 << 10) // (4 * TILE * tiles.codes.shape[1]))
    count = len(ids)
    while start < stop and count:
        kept = 0
        for k in range(count):
            q = ids[kept] = ids[k]
            kept += not answers.done[q] and scratch.terms[q, MIN_LENGTH] <= tops[start]
        count = kept
        # Short runs first: points that are far out settle within a few tiles.
        end = min(stop, start + min(longest, max(8, start)))
        scan_tiles(rows, tiles, start, end, queries, answers, scratch, ids, np.int64(0), count)
        start = end
