"""Balls of similar reflections, which let a query skip most rows in any dimension. `bound` gives their test."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import LANES, Answers, Balls, Queries, RecheckRows, Scratch, Tiles
from distmem.forms.dense.kernels.scan import fill_lanes, least_gain_of, scan_tiles
from distmem.forms.dense.llvm.sweep import sweep
from distmem.jit.compiling import kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import address, lesser, lowest_bit


@kernel
def scan_balls(
    rows: RecheckRows,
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
    """For each tile of leaders, list the queries that reach into each of its balls, and scan the ball for them.

    The list of the tile's k-th ball is `visitors[k * len(ids):ends[k]]`.
    """
    lanes = scratch.lanes
    masks = scratch.masks
    count = len(ids)
    for tile in range(len(balls.leaders.codes)):
        for k in range(TILE):
            ends[k] = k * count
        low = np.int64(0)
        while low < count:
            filled, low = fill_lanes(answers.done, scratch, ids, low, count)
            sweep(sweep_leaders, balls.leaders, address(lanes), address(masks), tile, tile + 1, np.float32(0))
            for lane in range(LANES):
                mask = masks[lane] if lane < filled else 0
                masks[lane] = 0
                while mask:
                    k = lowest_bit(mask)
                    mask &= mask - 1
                    visitors[ends[k]] = lanes[LANES + lane]
                    ends[k] += 1

        for k in range(lesser(TILE, len(balls.spans) - tile * TILE)):
            start = np.int64(balls.spans[tile * TILE + k, 0])
            stop = np.int64(balls.spans[tile * TILE + k, 1])
            least_gain = least_gain_of(tiles, start, stop)
            scan_tiles(rows, tiles, start, stop, least_gain, queries, answers, scratch, visitors, k * count, ends[k])
