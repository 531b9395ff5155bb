"""Testing rows in float64 without their codes: those that have none, and all where the codes do not help."""

from collections.abc import Callable

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels import float64_product, ordered, recheck
from distmem.forms.dense.kernels.records import Answers, Queries, Rows
from distmem.forms.rows.lengths import write_norms
from distmem.queries.search import MARGIN, RAY

_LEAST_QUERIES = 3  # fewer do not repay packing the rows
_FIRST_ROWS = 256  # after which the settled queries are dropped


def recheck_cycles(n_dims: int) -> float:
    return n_dims / 4 + 25


def read_cost(n_dims: int) -> float:
    """Of reading one row from a file, in rechecks."""
    return (3000 + 6 * n_dims) / recheck_cycles(n_dims)


def dense_cycles(n_dims: int) -> float:
    """What one row costs one query of a batch."""
    return n_dims / 8 + 1


def some_places(places: Array) -> Array:
    return places[:: len(places) // 32 + 1]


def sparse_cycles(sample: Array) -> float:
    """What a row like these costs, where zeros are left out."""
    return np.count_nonzero(sample) / max(len(sample), 1) / 4 + 6


def in_order(
    rows: Rows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array, sparse: bool
) -> None:
    d = rows.A.shape[1]
    rays = queries.kind == RAY
    step = max(1024, (1 << 15) // d)
    space = ordered.make_scratch(d, min(step, len(ids)), rays, sparse)
    for first in range(0, len(ids), step):
        some = ids[first : first + step]
        start = 0
        repack = 0
        while start < len(picks):
            if start >= repack:
                left = some.compress(~answers.done.take(some))
                repack = max(4 * start, _FIRST_ROWS)
                if not len(left):
                    break
                if not start or len(left) < 0.95 * len(some):
                    some = left
                    for side, x in enumerate((queries.x, queries.v)[: 1 + rays]):
                        ordered.pack_queries(x, some, space.order, space.groups, side)
            stop = start + ordered.pack_rows(rows.A, picks[start:], space)
            ordered.scan_block(rows, picks[start:stop], equal, queries, answers, some, space)
            start = stop


def by_product(rows: Rows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array) -> Array:
    """Returns the queries that it leaves unfinished."""
    d = rows.A.shape[1]
    sizes = np.empty((2, len(queries.x)))
    for x, out in zip((queries.x, queries.v), sizes, strict=True):
        write_norms(x, 1.0, out)
    budget = np.full(len(queries.x), 24.0 + 2 * answers.ranking.shape[1])
    space = float64_product.make_scratch(len(picks), d, sizes, budget)
    earned = 0.5 * dense_cycles(d) / recheck_cycles(d)
    float64_product.scan_rows(rows, picks, equal, queries, answers, ids.copy(), space, earned)
    return np.flatnonzero(budget < 0).astype(np.int32)


def scan_rows(
    rows: Rows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array, verify: Callable[[str], None]
) -> None:
    """`picks` is best ascending. The queries must be encoded afterwards. `verify` is told of each kernel first."""
    d = rows.A.shape[1]
    sparse = False
    if len(ids) >= _LEAST_QUERIES and queries.kind <= MARGIN:
        if d > 40 and len(ids) >= 32:
            sparse = sparse_cycles(rows.A[some_places(picks)]) + 2 * d / len(picks) < dense_cycles(d)
        if not sparse and not (equal and queries.kind == MARGIN):  # on the flat, equalities all tie
            verify("product")
            ids = by_product(rows, picks, equal, queries, answers, ids)
    if len(ids) >= _LEAST_QUERIES and queries.kind <= MARGIN:
        verify("ordered")
        in_order(rows, picks, equal, queries, answers, ids, sparse)
    elif len(ids):
        recheck.scan_plain(rows, picks, equal, queries, answers, ids)
