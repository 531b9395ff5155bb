"""Every row in float64, at a matrix product's speed: for rows without codes, and for queries at which many rows tie.

A row's score is `(a.y - b) / |a|`, where y is the point, or a ray's current end. It is summed in another order than
the recheck's, so the two differ by at most `(d + 16) 2^-51` times the size of y's terms and of the bar. A row goes to
the recheck unless its score is below the bar by that much.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import ATOL, RTOL, Answers, Queries, RecheckRows
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.float64_product import BAR, QUERIES_AT_ONCE, STRIP, WEIGHT, multiply_strips
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import MARGIN, POINT, RAY, VIOLATION

_BLOCK_ENTRIES = 1 << 15  # of rows that are packed at once, so that they stay in cache
_FIRST_ROWS = 256  # blocks start small and grow, since points that are far outside settle early
_HUGE = 1e250  # the products of a longer point may overflow, so every row goes to the recheck
_TINY = 1e-250  # the bar is lowered by this too, for underflow


class ProductScratch(NamedTuple):
    """Working memory for the product, which takes `QUERIES_AT_ONCE` queries at a time, one to a lane."""

    strips: Array  # (strips, d + 1, STRIP): a block of rows, as `a / |a|` and `-b / |a|`
    sizes: Array  # (2, queries): |x| and |v|
    budget: Array  # each query's, for rechecks that change nothing
    ends: Array  # (QUERIES_AT_ONCE, d): of rays
    lanes: Array  # (2, QUERIES_AT_ONCE): the addresses of the points in hand, and the queries' numbers
    state: Array  # (QUERIES_AT_ONCE, 2): each lane's `WEIGHT` on b, and the `BAR` that a score must reach
    scores: Array  # (QUERIES_AT_ONCE, STRIP): of the strip at which the product stopped
    masks: Array  # for each lane, the bits of that strip's rows which reached the bar


def make_scratch(n_rows: int, d: int, sizes: Array, budget: Array) -> ProductScratch:
    """Return working memory for up to so many rows, and for queries with these sizes and budgets."""
    n_strips = min(math.ceil(n_rows / STRIP), max(2, _BLOCK_ENTRIES // (STRIP * d)))
    return ProductScratch(
        strips=aligned((n_strips, d + 1, STRIP), np.float64),
        sizes=sizes,
        budget=budget,
        ends=np.empty((QUERIES_AT_ONCE, d)),
        lanes=np.zeros((2, QUERIES_AT_ONCE), np.int64),
        state=np.empty((QUERIES_AT_ONCE, 2)),
        scores=np.empty((QUERIES_AT_ONCE, STRIP)),
        masks=np.zeros(QUERIES_AT_ONCE, np.int64),
    )


@inner
def _pack(rows: RecheckRows, picks: Array, first: int, count: int, strips: Array) -> float:
    """Pack `count` rows from `picks[first]` on into strips, and return their least evenness.

    A vector's evenness is the cosine between the sizes of its entries and a vector of ones.
    """
    d = rows.A.shape[1]
    least = np.inf
    for k in range((count + STRIP - 1) // STRIP * STRIP):
        i = np.uint64(picks[first + lesser(k, count - 1)])
        strip = np.uint64(k // STRIP)
        place = np.uint64(k % STRIP)
        scale = 1 / rows.norms[i]
        total = 0.0
        for j in range(d):
            strips[strip, j, place] = rows.A[i, j] * scale
            total += abs(rows.A[i, j])
        least = lesser(least, total * scale)
        strips[strip, d, place] = lesser(greater(-rows.b[i] * scale, -1e308), 1e308)
    return lesser(least / math.sqrt(d), 1.0)


@inner
def _least_terms(queries: Queries, q: int, size: float, evenness: float) -> float:
    """Return a lower bound on `|a|.|x| / |a|`, entry by entry, for rows of at least this evenness.

    The angle between those two vectors is at most the sum of their angles to a vector of ones.
    """
    total = 0.0
    for j in range(queries.x.shape[1]):
        total += abs(queries.x[q, j])
    point_evenness = lesser(total / (size * math.sqrt(queries.x.shape[1])), 1.0)
    return size * greater(
        0.0, evenness * point_evenness - math.sqrt((1 - evenness**2) * (1 - point_evenness**2)) - 1e-6
    )


@inner
def _aim(
    queries: Queries, answers: Answers, q: int, equal: bool, evenness: float, scratch: ProductScratch, lane: int
) -> None:
    """Set a lane's point, weight and bar, for its query's best answer so far."""
    d = queries.x.shape[1]
    value = answers.value[q]
    size = scratch.sizes[0, q]
    point = address(queries.x) + 8 * d * q
    weight = 1.0
    bar = 0.0
    if queries.kind == POINT:
        bar = queries.tolerances[ATOL]
        spare = queries.tolerances[RTOL] - (d + 16) * 2.0**-51
        if spare > 0 and size < _HUGE:  # rtol covers the rounding, which is a share of the row's terms too
            bar += spare * _least_terms(queries, q, size, evenness) if 2.0**-48 * size > bar else 0.0
            size = 0.0
    elif queries.kind == MARGIN:
        bar = -value
    elif queries.kind > MARGIN:  # any violated row may rank
        weight = 1.0 if queries.kind == VIOLATION else 0.0
    elif equal or value == np.inf:  # only the speed counts: the origin has been checked apart
        point = address(queries.v) + 8 * d * q
        weight = 0.0
        size = scratch.sizes[1, q]
        bar = 0.0 if len(queries.parallel_sizes) else queries.parallel[q]
    else:
        point = address(scratch.ends) + 8 * d * lane
        size = size + value * scratch.sizes[1, q]
        for j in range(d):
            scratch.ends[lane, j] = queries.x[q, j] + value * queries.v[q, j]
    bar -= (d + 16) * 2.0**-51 * (size + abs(bar)) + _TINY

    scratch.lanes[0, lane] = point
    scratch.state[lane, WEIGHT] = weight
    if answers.done[q]:
        scratch.state[lane, BAR] = np.inf
    elif size < _HUGE and bar == bar:  # that is, the bar is not nan
        scratch.state[lane, BAR] = bar
    else:
        scratch.state[lane, BAR] = -np.inf


@inner
def _recheck_lane(
    rows: RecheckRows,
    picks: Array,
    first: int,
    mask: int,
    equal: bool,
    queries: Queries,
    answers: Answers,
    evenness: float,
    scratch: ProductScratch,
    lane: int,
) -> None:
    """Recheck the rows `picks[first + bit]` for a lane's query, and keep its bar and its budget up to date."""
    q = scratch.lanes[1, lane]
    state = scratch.state
    scores = scratch.scores
    changed = False
    while mask and state[lane, BAR] < np.inf:
        best = lowest_bit(mask)
        if queries.kind == MARGIN:  # the best first, which mostly rules out the others
            for k in range(best, STRIP):
                best = k if (mask >> k) & 1 and scores[lane, k] > scores[lane, best] else best
        mask ^= 1 << best
        if queries.kind == MARGIN and scores[lane, best] < state[lane, BAR]:
            break
        if recheck(rows, first + best, 1, picks, equal, queries, answers, q):
            changed = True
            if queries.kind != RAY:
                _aim(queries, answers, q, equal, evenness, scratch, lane)
        else:
            scratch.budget[q] -= 1
    if changed and queries.kind == RAY:
        _aim(queries, answers, q, equal, evenness, scratch, lane)
    if scratch.budget[q] < 0:
        state[lane, BAR] = np.inf


@inner
def scan_inline(
    rows: RecheckRows,
    picks: Array,
    equal: bool,
    queries: Queries,
    answers: Answers,
    ids: Array,
    scratch: ProductScratch,
    earned: float,
) -> None:
    """Test the rows `picks` for the queries `ids`, from within another kernel. `ids` is used up.

    Each row adds `earned` to a query's budget. A query that runs out of budget is left unfinished.
    """
    d = queries.x.shape[1]
    lanes = scratch.lanes
    state = scratch.state
    budget = scratch.budget
    left = len(ids)
    first = 0
    scores = scratch.scores
    masks = scratch.masks

    while first < len(picks) and left:
        count = lesser(lesser(len(picks) - first, STRIP * len(scratch.strips)), greater(4 * first, _FIRST_ROWS))
        kept = 0
        evenness = _pack(rows, picks, first, count, scratch.strips)
        n_strips = (count + STRIP - 1) // STRIP
        for low in range(0, left, QUERIES_AT_ONCE):
            for lane in range(QUERIES_AT_ONCE):
                lanes[1, lane] = ids[lesser(low + lane, left - 1)]
                _aim(queries, answers, lanes[1, lane], equal, evenness, scratch, lane)
                state[lane, BAR] = state[lane, BAR] if low + lane < left else np.inf

            strip = 0
            while strip < n_strips:
                strip = multiply_strips(
                    address(scratch.strips),
                    d,
                    strip,
                    n_strips,
                    equal,
                    address(lanes),
                    address(state),
                    address(scores),
                    address(masks),
                )
                for lane in range(QUERIES_AT_ONCE if strip < n_strips else 0):
                    mask = masks[lane] & ((1 << lesser(count - STRIP * strip, STRIP)) - 1)
                    masks[lane] = 0
                    start = first + STRIP * strip
                    _recheck_lane(rows, picks, start, mask, equal, queries, answers, evenness, scratch, lane)
                strip += 1

            for lane in range(lesser(QUERIES_AT_ONCE, left - low)):
                q = lanes[1, lane]
                ids[kept] = q
                kept += state[lane, BAR] < np.inf  # without a branch: a finished query is overwritten
                budget[q] += earned * count if budget[q] >= 0 else 0.0
        first = first + count
        left = kept


@kernel
def scan_rows(
    rows: RecheckRows,
    picks: Array,
    equal: bool,
    queries: Queries,
    answers: Answers,
    ids: Array,
    scratch: ProductScratch,
    earned: float,
) -> None:
    """Test the rows `picks` for the queries `ids`. This is `scan_inline` as a kernel that Python can call."""
    scan_inline(rows, picks, equal, queries, answers, ids, scratch, earned)
