"""Multi-probe LSH: which buckets each query looks into. Buckets are numbered through one table after another.

A bucket's *axis* is the sum of its table's normals, each turned to the bucket's side of the plane. Its rows lie about
that axis. So a query probes the buckets whose axes have the greatest product with it, whichever tables they are in.
That product is the bucket's *score*: the sum of the query's distances to the planes, less twice those that lie between.
"""

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import greater, lowest_bit

# A key is a query's distance to a plane as a float32, whose last bits give way to two more fields.
_DISTANCE = 0x7FFFFFE0
_PLANE = 0xF  # the plane's number, which is below `MAX_BITS`
_SIDE_SHIFT = 4  # of the bit that says on which side the query is

_HALVINGS = 16  # of the range in which the last probe's score lies. Scores that are closer than that count as equal


def plane_keys(projections: Array) -> Array:
    """Return the keys of projections that are shaped (queries, tables, bits), with each table's nearest plane first."""
    keys: Array = projections.view(np.int32) & _DISTANCE
    keys |= np.arange(projections.shape[-1], dtype=np.int32)
    keys |= (projections > 0).view(np.int8) * np.int8(1 << _SIDE_SHIFT)
    keys.sort()
    return keys


@inner
def _list_candidates(keys: Array, i: int, flips: Array, buckets: Array, scores: Array) -> np.float32:
    """Write query i's buckets for each flip and table, and their scores. Return the greatest score."""
    _, n_tables, bits = keys.shape
    best = np.float32(0)
    for table in range(n_tables):
        home = table << bits
        home_score = np.float32(0)
        for rank in range(bits):
            key = keys[i, table, rank]
            home |= ((key >> _SIDE_SHIFT) & 1) << (key & _PLANE)
            home_score += np.int32(key).view(np.float32)
        best = greater(best, home_score)

        for k in range(len(flips)):
            bucket = home
            score = home_score
            flip = flips[k]
            while flip:
                key = keys[i, table, np.uint64(lowest_bit(flip))]
                flip &= flip - 1
                bucket ^= 1 << (key & _PLANE)
                score -= np.float32(2) * np.int32(key).view(np.float32)
            buckets[np.uint64(k * n_tables + table)] = bucket
            scores[np.uint64(k * n_tables + table)] = score
    return best


@inner
def _bar_for(scores: Array, wanted: int, best: np.float32) -> np.float32:
    """Return about the highest bar that `wanted` of the scores are not below. A score of nan is below none."""
    bar = np.float32(-np.inf)
    middle = np.float32(0)  # no score is below `-best`
    step = best
    for _ in range(_HALVINGS if wanted < len(scores) else 0):
        below = np.int32(0)
        for k in range(len(scores)):
            below = np.int32(below + (scores[k] < middle))
        enough = len(scores) - below >= wanted
        bar = middle if enough else bar
        step *= np.float32(0.5)
        middle += step if enough else -step
    return bar


@kernel
def plan_probes(
    keys: Array, flips: Array, ids: Array, buckets: Array, scores: Array, probed: Array, starts: Array, visitors: Array
) -> None:
    """List the queries that probe bucket k, as `visitors[starts[k]:starts[k + 1]]`. `starts` begins as zeros.

    A query chooses among the `flips` of its own bucket in each table. Bit j of a flip stands for its j-th nearest
    plane. `buckets` and `scores` are room for those candidates, and `probed` for every query's choices.
    """
    n_probes = probed.shape[1]
    for i in range(len(ids)):
        best = _list_candidates(keys, i, flips, buckets, scores)
        bar = _bar_for(scores, n_probes, best)
        count = np.uint64(0)
        for k in range(len(buckets)):
            probed[i, count] = buckets[k]
            count += np.uint64(not scores[k] < bar)  # without a branch: a bucket below the bar is overwritten
            if count == np.uint64(n_probes):
                break
        for probe in range(n_probes):
            starts[np.uint64(probed[i, probe] + 2)] += 1

    # A counting sort. The counts lie two places on, so that filling the lists leaves each start in its own place.
    for k in range(2, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(ids)):
        for probe in range(n_probes):
            slot = np.uint64(probed[i, probe] + 1)
            visitors[np.uint64(starts[slot])] = ids[i]
            starts[slot] += 1
