"""Multi-probe lookups in an LSH table. Each bucket is scanned once, for all the queries that probe it."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Answers, Queries, RecheckRows, Scratch, Tiles
from distmem.forms.dense.kernels.scan import scan_tiles
from distmem.forms.dense.kernels.tiles import gather
from distmem.jit.compiling import kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import lesser, lowest_bit


@kernel
def plan_probes(
    projections: Array, flips: Array, ids: Array, probed: Array, starts: Array, visitors: Array, by_rank: Array
) -> None:
    """List the queries that probe bucket k, as `visitors[starts[k]:starts[k + 1]]`.

    Bit j of a flip stands for the query's j-th nearest hyperplane. `starts` begins as zeros. `probed` and `by_rank` are
    scratch: each query's buckets, and the bit of its j-th nearest hyperplane.
    """
    bits = projections.shape[1]
    for i in range(len(ids)):
        home = 0
        for j in range(bits):
            home |= (projections[i, j] > 0) << j  # comparisons are used as numbers, to save branches
            size = abs(projections[i, j])
            rank = 0
            for k in range(bits):
                other = abs(projections[i, k])
                rank += (other < size) | ((other == size) & (k < j))
            by_rank[rank] = 1 << j
        for probe in range(len(flips)):
            bucket = home
            flip = flips[probe]
            while flip:
                bucket ^= by_rank[lowest_bit(flip)]
                flip &= flip - 1
            probed[i, probe] = bucket
            starts[bucket + 2] += 1

    # A counting sort. The counts lie two places on, so that filling the lists leaves each start in its own place.
    for k in range(2, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(ids)):
        for probe in range(len(flips)):
            slot = probed[i, probe] + 1
            visitors[starts[slot]] = ids[i]
            starts[slot] += 1


@kernel
def scan_buckets(
    rows: RecheckRows,
    codes: Array,
    all_tiles: Tiles,
    members: Array,
    bounds: Array,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    starts: Array,
    visitors: Array,
    spare: Tiles,
) -> None:
    """Scan bucket k, `members[bounds[k]:bounds[k + 1]]`, for its visitors, by way of the tiles `spare`."""
    for k in range(len(bounds) - 1):
        low = np.int64(starts[k])
        high = np.int64(starts[k + 1])
        if low == high:
            continue
        for start in range(np.int64(bounds[k]), np.int64(bounds[k + 1]), len(spare.rows)):
            stop = lesser(start + len(spare.rows), int(bounds[k + 1]))
            gather(codes, all_tiles, members, start, stop, spare, scratch.lanes)
            n_tiles = (stop - start + TILE - 1) // TILE
            scan_tiles(rows, spare, np.int64(0), n_tiles, queries, answers, scratch, visitors, low, high)
