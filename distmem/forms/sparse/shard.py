"""Some sparse rows in memory, and the searches on them."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.rows.lengths import LONGEST_ROW, SHORTEST_ROW, scaled_norms, sort_out
from distmem.forms.sparse.kernels import scan
from distmem.forms.sparse.kernels.loop import LANES
from distmem.geometry.protocol import RowSet, safe_lengths, tops
from distmem.jit.arrays import aligned
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

_MOST_TABLE_BYTES = 64 << 20
_LEAST_RUN = 16  # entries for each coordinate, which repay arranging the queries for a run of rows
_MOST_AT_ONCE = 1 << 31  # products, in one call that Ctrl-C cannot reach


class Stored(NamedTuple):
    """As in the CSR layout."""

    starts: Array
    columns: Array
    values: Array
    b: Array


class Shard:
    def __init__(self, number: int, stored: Stored, numbers: Array, equal: Array, n_dims: int) -> None:
        starts, columns, values, b = stored
        self.number = number
        A = sparse.csr_array((values, columns, starts.astype(np.int32)), (len(b), n_dims))
        self._given = RowSet(numbers, A, b, equal)
        norms = safe_lengths(A)
        if (odd := ~((norms > SHORTEST_ROW) & (norms < LONGEST_ROW)) & (norms != 0)).any():
            exponents = -np.frexp(tops(A))[1] * odd  # powers of two round nothing
            with np.errstate(over="ignore"):
                values = np.ldexp(values, np.repeat(exponents, np.diff(starts)))
                b = np.ldexp(b, exponents)
            norms = safe_lengths(sparse.csr_array((values, columns, A.indptr), A.shape))
        ignored, self._impossible = sort_out(b, norms, equal)
        self._telling = telling = ~(ignored | self._impossible)
        b = np.where(telling, b, np.where(ignored, np.inf, -np.inf))
        self.rows = scan.SparseRows(starts, columns, values, b, np.where(telling, norms, 1), equal & telling, numbers)

    def given(self, places: Array) -> RowSet:
        """Less any that say nothing, or that no point satisfies."""
        return self._given.take(places[self._telling[places]])

    def impossible(self) -> RowSet:
        return self._given.take(np.flatnonzero(self._impossible)[:1])


def _asked(query: Any, inputs: Inputs, found: Found, center: Array | None) -> scan.Asked:
    (x, v, owner, _) = inputs
    kind = Search(query.search)
    count = inputs.size
    owner = owner if len(owner) else np.arange(count)
    none = np.empty((0, x.shape[1]))
    sizes = scaled_norms(x, 1.0)[owner]
    atol, rtol = query.tolerances
    parallel = scaled_norms(v, query.rtol) if kind == Search.RAY else sizes
    parallel_sizes = np.array([query.parallel], float) if getattr(query, "parallel", ()) else none
    values, numbers = (each.reshape(count, -1)[:, ::-1].copy() for each in found[:2])  # descending, so a heap
    centers = none if center is None else np.array([center])
    done = np.isnan(values[:, 0])
    return scan.Asked(
        int(kind), x, owner, v, sizes, atol, rtol, parallel, parallel_sizes, centers, values, numbers, found.steps, done
    )


def search(
    query: Query, inputs: Inputs, found: Found, shards: Sequence[Shard], center: Array | None, tally: Tally
) -> Found:
    asked = _asked(query, inputs, found, center)
    d = inputs.x.shape[1]
    sets = 1 + (query.search == Search.RAY)
    width = LANES if inputs.size > 2 and 8 * LANES * sets * d <= _MOST_TABLE_BYTES else 1
    table = aligned((d, sets, width), np.float64)
    state = np.zeros((4, LANES))
    table[:] = 0
    space = scan.SparseScratch(table, state, np.zeros(2, np.int64), np.zeros(LANES + 1, np.int64))
    for shard in shards:
        start = time.perf_counter()
        rows = shard.rows
        first = 0
        while first < len(rows.b) and (n_open := np.count_nonzero(~asked.done)):
            check_stop()
            # Points that are settled leave their lanes between runs, so the runs begin short.
            size = max(
                _LEAST_RUN * d,
                min(rows.starts[first] if query.search == Search.POINT else np.inf, _MOST_AT_ONCE // n_open),
            )
            last = min(max(int(np.searchsorted(rows.starts, rows.starts[first] + size)), first + 1), len(rows.b))
            scan.scan(rows, asked, space, first, first := last)
        tally.spend(shard.number, time.perf_counter() - start)
    if found.value.ndim == 1:
        return Found(asked.values[:, 0], asked.numbers[:, 0], found.steps)
    order = np.lexsort((asked.numbers, asked.values))
    return Found(np.take_along_axis(asked.values, order, 1), np.take_along_axis(asked.numbers, order, 1), found.steps)
