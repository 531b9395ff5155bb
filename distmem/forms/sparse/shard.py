"""A range of sparse rows in memory, and the searches on such ranges."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.rows.lengths import LONGEST_ROW, SHORTEST_ROW, scaled_norms, sort_out
from distmem.forms.sparse.kernels.loop import LANES
from distmem.forms.sparse.kernels.scan import SparseRows, SparseScratch, SparseSearch, scan
from distmem.geometry.matrices import safe_lengths, tops
from distmem.geometry.row_set import RowSet
from distmem.jit.arrays import aligned
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

_MOST_TABLE_BYTES = 64 << 20  # for a thread's queries in lanes. Beyond that it saves memory, and takes one at a time
_LEAST_FOR_LANES = 3  # queries. With fewer, nearly all of a vector's work would be wasted
_LEAST_RUN = 16  # entries for each coordinate, which repay arranging the queries for a run of rows
_MOST_AT_ONCE = 1 << 31  # products, in one call that Ctrl-C cannot reach


class StoredShard(NamedTuple):
    """A shard's rows as they are stored: A in the CSR layout, and b. The fields' names are those of stored arrays."""

    starts: Array
    columns: Array
    values: Array
    b: Array


class SparseShard:
    """A range of sparse rows in memory, both as the user gave them and, in `rows`, as the scan needs them."""

    def __init__(self, number: int, stored: StoredShard, numbers: Array, equal: Array, n_dims: int) -> None:
        self.number = number
        starts, columns, values, b = stored
        A = sparse.csr_array((values, columns, starts.astype(np.int32)), (len(b), n_dims))
        self.stated = RowSet(numbers, A, b, equal)

        norms = safe_lengths(A)
        is_extreme = ~((norms > SHORTEST_ROW) & (norms < LONGEST_ROW)) & (norms != 0)
        if is_extreme.any():  # those are brought near a length of 1, by powers of two, which round nothing
            exponents = np.where(is_extreme, -np.frexp(tops(A))[1], 0)
            with np.errstate(over="ignore"):
                values = np.ldexp(values, np.repeat(exponents, np.diff(starts)))
                b = np.ldexp(b, exponents)
            norms = safe_lengths(sparse.csr_array((values, columns, A.indptr), A.shape))

        ignored, self._impossible = sort_out(b, norms, equal)
        self._telling = ~(ignored | self._impossible)
        self.rows = SparseRows(
            starts=starts,
            columns=columns,
            values=values,
            b=np.select([self._telling, ignored], [b, np.inf], default=-np.inf),
            norms=np.where(self._telling, norms, 1),
            equal=equal & self._telling,
            numbers=numbers,
        )

    def given(self, places: Array) -> RowSet:
        """Return the user's rows at these places, less any that say nothing or that no point satisfies."""
        return self.stated.take(places[self._telling[places]])

    def impossible(self) -> RowSet:
        """Return the first row that no point satisfies, or no rows."""
        return self.stated.take(np.flatnonzero(self._impossible)[:1])


def _as_heaps(ranking: Array, count: int) -> Array:
    """Return a copy of each query's ascending answers in reverse, which is a heap with the worst first."""
    return ranking.reshape(count, -1)[:, ::-1].copy()


def _for_kernel(query: Query, inputs: Inputs, so_far: Found, center: Array | None) -> SparseSearch:
    """Return the queries and their answers so far, as the scan takes them."""
    kind = Search(query.search or 0)
    owner = inputs.owner if len(inputs.owner) else np.arange(inputs.size)
    sizes = scaled_norms(inputs.x, 1.0)[owner]
    atol, rtol = query.tolerances
    parallel_sizes = getattr(query, "parallel", ())
    no_points = np.empty((0, inputs.x.shape[1]))
    values = _as_heaps(so_far.value, inputs.size)
    return SparseSearch(
        kind=int(kind),
        x=inputs.x,
        owner=owner,
        v=inputs.v,
        sizes=sizes,
        atol=atol,
        rtol=rtol,
        parallel=scaled_norms(inputs.v, query.rtol) if kind == Search.RAY else sizes,  # only rays read it
        parallel_sizes=np.array([parallel_sizes], float) if parallel_sizes else no_points,
        center=no_points if center is None else np.array([center]),
        values=values,
        numbers=_as_heaps(so_far.row, inputs.size),
        steps=so_far.steps,
        done=np.isnan(values[:, 0]),
    )


def _make_scratch(query: Query, inputs: Inputs) -> SparseScratch:
    d = inputs.x.shape[1]
    n_sets = 2 if query.search == Search.RAY else 1
    is_wide = inputs.size >= _LEAST_FOR_LANES and 8 * LANES * n_sets * d <= _MOST_TABLE_BYTES
    table = aligned((d, n_sets, LANES if is_wide else 1), np.float64)
    table[:] = 0
    return SparseScratch(
        table=table, state=np.zeros((4, LANES)), mask=np.zeros(2, np.int64), ids=np.zeros(LANES + 1, np.int64)
    )


def _scan_in_runs(rows: SparseRows, batch: SparseSearch, scratch: SparseScratch) -> None:
    """Scan a shard's rows in runs, until they end or all queries are done. The job can be stopped between runs."""
    d = batch.x.shape[1]
    first = 0
    while first < len(rows.b):
        n_open = np.count_nonzero(~batch.done)
        if not n_open:
            break
        check_stop()

        n_entries = _MOST_AT_ONCE // n_open
        if batch.kind == Search.POINT:  # settled points leave their lanes between runs, so runs begin short and double
            n_entries = min(n_entries, rows.starts[first])
        n_entries = max(n_entries, _LEAST_RUN * d)
        last = int(np.searchsorted(rows.starts, rows.starts[first] + n_entries))
        last = min(max(last, first + 1), len(rows.b))
        scan(rows, batch, scratch, first, last)
        first = last


def search(
    query: Query, inputs: Inputs, found: Found, shards: Sequence[SparseShard], center: Array | None, tally: Tally
) -> Found:
    """Carry a search on through these shards, from the answers `found`, and return the new answers.

    Violations are ranked by the gauge of `center`, or by distance if there is none.
    """
    batch = _for_kernel(query, inputs, found, center)
    scratch = _make_scratch(query, inputs)
    for shard in shards:
        start = time.perf_counter()
        _scan_in_runs(shard.rows, batch, scratch)
        tally.spend(shard.number, time.perf_counter() - start)

    if found.value.ndim == 1:
        return Found(batch.values[:, 0], batch.numbers[:, 0], found.steps)
    order = np.lexsort((batch.numbers, batch.values))
    return Found(np.take_along_axis(batch.values, order, 1), np.take_along_axis(batch.numbers, order, 1), found.steps)
