"""Scanning the buckets of the LSH tables. Each is scanned once, for all the queries that probe it."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import LANES, Answers, Queries, RecheckRows, Scratch, Tiles
from distmem.forms.dense.kernels.scan import least_gain_of, scan_tiles
from distmem.forms.dense.kernels.tiles import gather, prefetch_entries
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import greater, lesser


@inner
def _next_bucket(k: int, starts: Array, visitors: Array, done: Array) -> int:
    """Return the first bucket from k on that has an unsettled visitor, or else the number of buckets."""
    place = starts[k]
    while place < len(visitors) and done[visitors[place]]:
        place += 1
    while k < len(starts) - 2 and starts[k + 1] <= place:
        k += 1
    return k


@kernel
def scan_buckets(
    rows: RecheckRows,
    entries: Array,
    members: Array,
    bounds: Array,
    queries: Queries,
    answers: Answers,
    scratch: Scratch,
    starts: Array,
    visitors: Array,
    ids: Array,
    spare: Tiles,
) -> int:
    """Scan bucket k, `members[bounds[k]:bounds[k + 1]]`, for its visitors. Return how many pairs that came to.

    `ids` is room for a bucket's visitors, and `spare` for some of its rows. Rows lie scattered in memory, so the next
    ones are asked for a few at a time, between the groups of lanes.
    """
    n_buckets = len(bounds) - 1
    pairs = 0
    k = _next_bucket(np.int64(0), starts, visitors, answers.done)
    while k < n_buckets:
        following = _next_bucket(k + 1, starts, visitors, answers.done)
        count = np.int64(0)
        for place in range(starts[k], starts[k + 1]):
            q = visitors[np.uint64(place)]
            ids[np.uint64(count)] = q
            count += not answers.done[np.uint64(q)]  # without a branch: a settled query is overwritten
        pairs += count * (bounds[k + 1] - bounds[k])

        for start in range(bounds[k], bounds[k + 1], len(spare.rows)):
            stop = lesser(start + len(spare.rows), bounds[k + 1])
            n_tiles = gather(entries, members, start, stop, spare)
            least_gain = least_gain_of(spare, np.int64(0), n_tiles)

            # The rows `members[ahead:last]` are gathered next.
            upcoming = k if stop < bounds[k + 1] else following
            ahead = greater(stop, bounds[upcoming])
            last = lesser(ahead + len(spare.rows), bounds[lesser(upcoming + 1, n_buckets)])
            share = (last - ahead) * LANES // greater(count, 1) + 1
            for low in range(0, count, LANES):
                prefetch_entries(entries, members, ahead, lesser(ahead + share, last))
                ahead += share
                high = lesser(low + LANES, count)
                scan_tiles(rows, spare, np.int64(0), n_tiles, least_gain, queries, answers, scratch, ids, low, high)
        k = following
    return pairs
