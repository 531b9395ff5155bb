"""Balls of similar reflections, which let a query skip most rows in any dimension. `bound` gives their test."""

import numpy as np

from distmem._types import Array
from distmem.kernels.jit import kernel
from distmem.kernels.llvm.primitives import address, lesser, lowest_bit
from distmem.kernels.llvm.sweep import sweep
from distmem.kernels.records import LANES, TILE, Answers, Balls, Queries, Rows, Scratch, Tiles
from distmem.kernels.scan import fill_lanes, scan_tiles


@kernel
def scan_balls(
    rows: Rows,
    tiles: Tiles,
    balls: Balls,
    sweep_leaders: int,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    ids: Array,
    visitors: Array,
    ends: Array,
) -> None:
    """For each tile of leaders, list the queries that reach into each of its balls, and scan the ball for them."""
    lanes, masks, count = scratch.lanes, scratch.masks, len(ids)
    for tile in range(len(balls.leaders.codes)):
        for k in range(TILE):
            ends[k] = k * count
        low = np.int64(0)
        while low < count:
            filled, low = fill_lanes(answers.done, scratch, ids, low, count)
            sweep(sweep_leaders, balls.leaders, address(lanes), address(masks), tile, tile + 1, np.float32(0))
            for lane in range(LANES):
                mask, masks[lane] = masks[lane] if lane < filled else 0, 0
                while mask:
                    k = lowest_bit(mask)
                    mask &= mask - 1
                    visitors[ends[k]] = lanes[LANES + lane]
                    ends[k] += 1
        for k in range(lesser(TILE, len(balls.spans) - tile * TILE)):
            start, stop = np.int64(balls.spans[tile * TILE + k, 0]), np.int64(balls.spans[tile * TILE + k, 1])
            scan_tiles(rows, tiles, start, stop, queries, answers, scratch, visitors, k * count, ends[k])
