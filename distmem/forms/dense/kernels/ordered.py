"""Every row in float64, with the recheck's own bits: for sparse rows, and where rows tie within the product's rounding.

A row goes to the recheck only where it changes the answer. Dense rows take about twice as long as in the product.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.recheck import recheck, row_number
from distmem.forms.dense.kernels.records import ATOL, Answers, Queries, RecheckRows
from distmem.forms.dense.llvm import products
from distmem.forms.dense.llvm.products import GROUP, LAST_ROW, PANEL, PARALLEL, PARTS, TOL, VALUE
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, lesser, lowest_bit
from distmem.queries.search import MARGIN, RAY

_BLOCK_ENTRIES = 1 << 14  # of rows that are packed at once, so that they stay in cache
_MOST_BLOCK_ROWS = 2048  # bounds the table of where sparse rows' parts begin
_PACKED_COORDINATES = 128  # of a group's queries are interleaved at a time, so that those stay in cache too


class OrderedScratch(NamedTuple):
    """Packed queries, a block of packed rows, and working memory. `llvm.products` explains the packing."""

    order: Array  # of the coordinates, as they are packed
    groups: Array  # (groups, 1 or 2, d, GROUP): points, or origins and directions
    values: Array  # a block of rows: panels, or the entries that are not 0
    places: Array  # of those entries, in `order`. Empty for panels
    bounds: Array  # of each sparse row's parts
    products: Array  # (2, PANEL, GROUP): a.x and a.v, for a panel of rows and a group of queries
    state: Array  # (4, GROUP): `TOL`, `VALUE`, `PARALLEL` and `LAST_ROW` of each query of that group


def make_scratch(d: int, n_queries: int, rays: bool, sparse: bool) -> OrderedScratch:
    """Return working memory for so many queries. With `sparse`, rows will be packed without their zeros."""
    size = max(_BLOCK_ENTRIES, 8 * PANEL * d)
    return OrderedScratch(
        order=products.packing_order(d),
        groups=aligned((math.ceil(n_queries / GROUP), 2 if rays else 1, d, GROUP), np.float64),
        values=aligned((size,), np.float64),
        places=np.empty(size if sparse else 0, np.int32),
        bounds=np.zeros(PARTS * _MOST_BLOCK_ROWS + 1 if sparse else 0, np.int32),
        products=aligned((2, PANEL, GROUP), np.float64),
        state=aligned((4, GROUP), np.float64),
    )


@kernel
def pack_queries(x: Array, ids: Array, order: Array, groups: Array, side: int) -> None:
    """Interleave the vectors `x[ids]` into one side of the groups. The last is repeated to fill its group."""
    d = len(order)
    for group in range((len(ids) + GROUP - 1) // GROUP):
        for low in range(0, d, _PACKED_COORDINATES):
            for lane in range(GROUP):
                q = np.uint64(ids[lesser(group * GROUP + lane, len(ids) - 1)])
                for j in range(low, lesser(low + _PACKED_COORDINATES, d)):
                    groups[group, side, np.uint64(j), lane] = x[q, np.uint64(order[np.uint64(j)])]


@inner
def _pack_panels(A: Array, picks: Array, scratch: OrderedScratch) -> int:
    """Interleave as many of these rows as fit into panels, and return how many."""
    d = A.shape[1]
    order = scratch.order
    values = scratch.values
    count = lesser(len(picks), len(values) // (d * PANEL) * PANEL)
    for k in range((count + PANEL - 1) // PANEL * PANEL):
        i = np.uint64(picks[lesser(k, count - 1)])
        base = k // PANEL * PANEL * d + k % PANEL
        for j in range(d):
            values[np.uint64(base + PANEL * j)] = A[i, np.uint64(order[j])]
    return count


@inner
def _pack_sparse(A: Array, picks: Array, scratch: OrderedScratch) -> int:
    """Pack the entries that are not 0 of as many of these rows as fit, and return how many."""
    d = A.shape[1]
    order = scratch.order
    values = scratch.values
    count = 0
    used = 0
    while count < lesser(len(picks), _MOST_BLOCK_ROWS) and used + d <= len(values):
        for part in range(PARTS):
            for j in range(part * (d // 8), (part + 1) * (d // 8) if part < 8 else d):
                value = A[np.uint64(picks[count]), np.uint64(order[np.uint64(j)])]
                if value != 0:
                    values[used] = value
                    scratch.places[used] = j
                    used += 1
            scratch.bounds[PARTS * count + part + 1] = used
        count += 1
    return count


@kernel
def pack_rows(A: Array, picks: Array, scratch: OrderedScratch) -> int:
    """Pack as many of these rows as the block holds, and return how many."""
    if len(scratch.places):
        return _pack_sparse(A, picks, scratch)
    return _pack_panels(A, picks, scratch)


@inner
def _load_lane(queries: Queries, answers: Answers, q: int, state: Array, lane: int) -> int:
    """Copy what the tests need of a query. Return its lane's bit, unless it is settled."""
    state[VALUE, lane] = answers.value[q]
    if queries.kind == MARGIN:
        state[LAST_ROW, lane] = answers.ranking[q, answers.ranking.shape[1] - 1]
    else:
        state[TOL, lane] = queries.tolerances[ATOL]
        state[PARALLEL, lane] = queries.parallel[q] if queries.kind == RAY and not len(queries.parallel_sizes) else 0.0
    return 0 if answers.done[q] else 1 << lane


@kernel
def scan_block(
    rows: RecheckRows,
    picks: Array,
    equal: bool,
    queries: Queries,
    answers: Answers,
    ids: Array,
    scratch: OrderedScratch,
) -> None:
    """Test the packed rows `picks` for the packed queries `ids`, which are points, rays or margins."""
    d = len(scratch.order)
    state = address(scratch.state)
    out = address(scratch.products)
    sides = scratch.groups.shape[1]
    kind = queries.kind
    for group in range((len(ids) + GROUP - 1) // GROUP):
        live = 0
        packed = address(scratch.groups) + 8 * GROUP * d * sides * group
        for lane in range(lesser(GROUP, len(ids) - group * GROUP)):
            live |= _load_lane(queries, answers, np.int64(ids[group * GROUP + lane]), scratch.state, lane)
        for k in range(len(picks)):
            if not live:
                break
            at = out + 8 * GROUP * (k % PANEL)
            # A sparse row has its own products. Those of a panel are all made at its first row.
            for side in range(sides if len(scratch.places) or not k % PANEL else 0):
                x = packed + 8 * GROUP * d * side
                to = at + 8 * GROUP * PANEL * side
                if len(scratch.places):
                    bounds = address(scratch.bounds) + 4 * PARTS * k
                    products.sparse_products(address(scratch.values), address(scratch.places), bounds, x, to)
                else:
                    products.panel_products(address(scratch.values) + 8 * d * k, x, d, to)

            i = np.uint64(picks[k])
            if kind == MARGIN:
                mask = products.nearer(at, state, rows.b[i], rows.norms[i], equal, row_number(rows, np.int64(i)))
            elif kind == RAY:
                mask = products.sooner(at, state, rows.b[i], rows.norms[i], equal, at + 8 * GROUP * PANEL)
            else:
                mask = products.violated(at, state, rows.b[i], rows.norms[i], equal, 0)
            mask &= live
            while mask:
                lane = lowest_bit(mask)
                mask &= mask - 1
                q = np.int64(ids[group * GROUP + lane])
                recheck(rows, k, 1, picks, equal, queries, answers, q)
                live = (live & ~(1 << lane)) | _load_lane(queries, answers, q, scratch.state, lane)
