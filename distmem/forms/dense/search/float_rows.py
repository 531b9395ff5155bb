"""Testing rows in float64 without their codes: those that have none, and all where the codes do not help.

In each function, `picks` are the places of the rows, `equal` says that they are equalities, and `ids` are the places of
the queries.
"""

from collections.abc import Callable

import numpy as np

from distmem._types import Array
from distmem.forms.dense.costs import dense_cycles, recheck_cycles, sample_places, sparse_cycles
from distmem.forms.dense.kernels import float64_product, ordered, recheck
from distmem.forms.dense.kernels.records import Answers, Queries, RecheckRows
from distmem.forms.rows.lengths import write_norms
from distmem.queries.search import MARGIN, RAY

_LEAST_QUERIES = 3  # fewer do not repay packing the rows
# Leaving out zeros takes a slower packing, which only long rows and many queries repay.
_MOST_DIMS_ALWAYS_DENSE = 40
_LEAST_QUERIES_FOR_SPARSE = 32
# Queries are packed in groups of about this many entries, to stay in cache, but enough to repay packing the rows.
_GROUP_ENTRIES = 1 << 15
_LEAST_GROUP = 1024
# Settled queries are dropped after this many rows, and then at four times as many, if that makes the group smaller.
_FIRST_ROWS = 256
_MOST_LEFT_TO_REPACK = 0.95
# In the product, a query may make this many rechecks that change nothing, and earns a share of each row's cost.
_IDLE_RECHECKS = 24.0
_IDLE_RECHECKS_PER_RANK = 2
_EARNED_SHARE = 0.5


def in_order(
    rows: RecheckRows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array, sparse: bool
) -> None:
    """Test the rows in the recheck's own order of summation, so that ties cost nothing. `sparse` leaves out zeros."""
    d = rows.A.shape[1]
    rays = queries.kind == RAY
    sides = (queries.x, queries.v) if rays else (queries.x,)
    group_size = max(_LEAST_GROUP, _GROUP_ENTRIES // d)
    scratch = ordered.make_scratch(d, min(group_size, len(ids)), rays, sparse)

    for first in range(0, len(ids), group_size):
        group = ids[first : first + group_size]
        start = 0
        next_repack = 0
        while start < len(picks):
            if start >= next_repack:
                unsettled = group.compress(~answers.done.take(group))
                next_repack = max(4 * start, _FIRST_ROWS)
                if not len(unsettled):
                    break
                if start == 0 or len(unsettled) < _MOST_LEFT_TO_REPACK * len(group):
                    group = unsettled
                    for side, vectors in enumerate(sides):
                        ordered.pack_queries(vectors, group, scratch.order, scratch.groups, side)
            stop = start + ordered.pack_rows(rows.A, picks[start:], scratch)
            ordered.scan_block(rows, picks[start:stop], equal, queries, answers, group, scratch)
            start = stop


def by_product(rows: RecheckRows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array) -> Array:
    """Test the rows by a matrix product. Return the queries that it leaves unfinished, because too many rows tie."""
    d = rows.A.shape[1]
    sizes = np.empty((2, len(queries.x)))
    write_norms(queries.x, 1.0, sizes[0])
    write_norms(queries.v, 1.0, sizes[1])
    budget = np.full(len(queries.x), _IDLE_RECHECKS + _IDLE_RECHECKS_PER_RANK * answers.ranking.shape[1])
    earned = _EARNED_SHARE * dense_cycles(d) / recheck_cycles(d)

    scratch = float64_product.make_scratch(len(picks), d, sizes, budget)
    float64_product.scan_rows(rows, picks, equal, queries, answers, ids.copy(), scratch, earned)
    return np.flatnonzero(budget < 0).astype(np.int32)


def _sparse_pays(rows: RecheckRows, picks: Array, n_queries: int) -> bool:
    """Say whether it is quicker to leave out the zeros of these rows."""
    d = rows.A.shape[1]
    if d <= _MOST_DIMS_ALWAYS_DENSE or n_queries < _LEAST_QUERIES_FOR_SPARSE:
        return False
    packing_cycles = 2 * d / len(picks)
    return sparse_cycles(rows.A[sample_places(picks)]) + packing_cycles < dense_cycles(d)


def scan_rows(
    rows: RecheckRows,
    picks: Array,
    equal: bool,
    queries: Queries,
    answers: Answers,
    ids: Array,
    verify: Callable[[str], None],
) -> None:
    """Test the rows by the quickest kernel for them. The queries must be encoded again afterwards.

    `picks` is best ascending. `verify` is called with each kernel's name before that kernel runs.
    """
    if queries.kind <= MARGIN and len(ids) >= _LEAST_QUERIES:
        sparse = _sparse_pays(rows, picks, len(ids))
        all_tie = equal and queries.kind == MARGIN  # as equalities do at a point on their flat
        if not sparse and not all_tie:
            verify("product")
            ids = by_product(rows, picks, equal, queries, answers, ids)
        if len(ids) >= _LEAST_QUERIES:
            verify("ordered")
            in_order(rows, picks, equal, queries, answers, ids, sparse)
            return
    if len(ids):
        recheck.scan_plain(rows, picks, equal, queries, answers, ids)
