"""Every search on sparse rows, in float64 on the user's own numbers.

A vector loop flags the rows that may change a query's answer. Each of those is then tried alone, by the exact rules.
Both sum a row's entries in the same order, so they have the same bits. Indices are made unsigned in the hot loops, so
that they need no test for negative places.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.sparse.kernels.loop import BAR, END, FLAGGED, LANES, OPEN, PARALLEL, WEIGHT, next_row
from distmem.jit.compiling import inner, kernel
from distmem.jit.heap import is_worse, replace_worst
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import BLOCKING, DRIFT, MARGIN, RAY

_SHRINK = 2.0**-600  # a product that overflows is done again with x times this. A power of two rounds nothing
_HUGE = 1e200  # a query whose products could overflow tries every row alone
_DIVISION = 2.0**-50  # covers the rounding of a product, against that of the quotient that it stands for
_TIE_AT_ZERO = 1e-150  # lifts a margin's bar where `_DIVISION` cannot, so that a row that ties at 0 is flagged too
_LOWEST_BAR = -1e150  # stands for minus infinity, and stays finite when it is multiplied by a norm
# A violation scores `-excess / slack`, with the centre's slack. Where that slack is next to nothing, it scores beyond
# `-_MOST_RATIO` instead, and so ranks ahead of all the others.
_MOST_RATIO = 1e90
_LEAST_SLACK = 1e-90  # of the excess
_TILE = 64  # coordinates that are copied into the table at a time, so that they stay in cache from lane to lane


class SparseRows(NamedTuple):
    """Rows in the CSR layout. One that says nothing has a b of inf, and one that no point satisfies has -inf."""

    starts: Array
    columns: Array
    values: Array
    b: Array
    norms: Array
    equal: Array
    numbers: Array


class SparseSearch(NamedTuple):
    """A batch of queries, with their answers so far."""

    kind: int  # a `Search`
    x: Array
    owner: Array  # each query's place in x
    v: Array  # directions, or uncertainties
    sizes: Array  # the length of each query's x
    atol: float  # inf lets every origin count as inside
    rtol: float
    parallel: Array  # for each ray, the speed up to which it is parallel to a row of norm 1
    parallel_sizes: Array  # (1, d) where `Shoot.parallel` is given, and otherwise (0, d)
    center: Array  # (1, d), by whose gauge violations rank. With (0, d) they rank by distance
    values: Array  # (queries, k): each query's scores, as a heap with the worst first
    numbers: Array  # (queries, k): the rows with those scores
    steps: Array  # how often each ray has been shortened
    done: Array  # a mask of the queries that no other row can change


class SparseScratch(NamedTuple):
    """The scan's working memory. `loop.py` describes the first three."""

    table: Array  # (d, 1 or 2, LANES or 1)
    state: Array
    mask: Array
    ids: Array  # the query in each lane


@inner
def _product(rows: SparseRows, i: int, x: Array, place: int, factor: float) -> float:
    """Return the product of row i with `factor * x[place]`."""
    total = 0.0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        total += rows.values[np.uint64(k)] * (x[np.uint64(place), np.uint64(rows.columns[np.uint64(k)])] * factor)
    return total


@inner
def _terms(rows: SparseRows, i: int, x: Array, place: int, factor: float) -> float:
    """Return `|factor a|.|x[place]|` for row i. A small factor keeps the sum from overflowing."""
    total = 0.0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        total += abs(rows.values[np.uint64(k)] * factor * x[np.uint64(place), np.uint64(rows.columns[np.uint64(k)])])
    return total


@inner
def _violation_score(rows: SparseRows, i: int, excess: float, search: SparseSearch, query: int) -> float:
    """Return the score of a row that the point misses by `excess`, or inf if that is within the point's uncertainty."""
    allowed = _terms(rows, i, search.v, query, 1.0)
    if excess <= allowed:
        return np.inf
    if excess == np.inf:
        return -np.inf
    slack = rows.b[i] - _product(rows, i, search.center, 0, 1.0) if len(search.center) else rows.norms[i]
    if rows.equal[i] or not slack > _LEAST_SLACK * excess:
        return -_MOST_RATIO * (2 - allowed / excess)
    return -excess / slack


@inner
def _is_violated(rows: SparseRows, i: int, excess: float, search: SparseSearch, query: int) -> bool:
    """Return whether a point that is beyond the row's plane by the distance `excess` is beyond the tolerance too."""
    if not excess > search.atol:
        return False
    return excess > search.atol + _terms(rows, i, search.x, search.owner[query], search.rtol / rows.norms[i])


@inner
def _shorten_ray(rows: SparseRows, i: int, gap: float, search: SparseSearch, query: int) -> None:
    """Make a ray end at row i, if that blocks it sooner than any row so far. `gap` is the origin's slack."""
    speed = _product(rows, i, search.v, query, 1.0)
    if rows.equal[i] and speed < 0:
        speed = -speed
        gap = -gap

    least_speed = search.parallel[query] * rows.norms[i]
    if len(search.parallel_sizes):
        gap = greater(gap, DRIFT * rows.norms[i] if speed <= least_speed else 0.0)
        given = _terms(rows, i, search.parallel_sizes, 0, 1.0)
        least_speed = given + _terms(rows, i, search.v, query, search.parallel[query])

    if speed > least_speed:
        t = greater(gap, 0.0) / speed
        if t < search.values[query, 0]:
            search.values[query, 0] = t
            search.numbers[query, 0] = rows.numbers[i]
            search.steps[query] += 1


@inner
def _try_row(rows: SparseRows, i: int, search: SparseSearch, query: int) -> None:
    """Try one row for one query, and change its answer if the row bears on it."""
    norm = rows.norms[i]
    number = rows.numbers[i]
    b = 0.0 if search.kind == BLOCKING and abs(rows.b[i]) < np.inf else rows.b[i]
    gap = b - _product(rows, i, search.x, search.owner[query], 1.0)
    distance = gap / norm
    if not abs(gap) < np.inf:
        shrunk_gap = b * _SHRINK - _product(rows, i, search.x, search.owner[query], _SHRINK)
        gap = shrunk_gap / _SHRINK
        distance = shrunk_gap / norm / _SHRINK
    if rows.equal[i]:
        distance = -abs(distance)

    if search.kind >= MARGIN:
        score = distance
        if search.kind != MARGIN:
            score = _violation_score(rows, i, abs(gap), search, query) if distance < 0 else np.inf
        if score < np.inf and is_worse(search.values[query, 0], search.numbers[query, 0], score, number):
            replace_worst(search.values, search.numbers, query, score, number)
    elif b == -np.inf or _is_violated(rows, i, -distance, search, query):
        search.values[query, 0] = np.nan
        search.numbers[query, 0] = number
        search.done[query] = True
    elif search.kind == RAY:
        _shorten_ray(rows, i, gap, search, query)


@inner
def _aim(search: SparseSearch, query: int, state: Array, lane: int) -> None:
    """Set a lane's state so that the vector loop flags every row that could change this query's answer."""
    value = search.values[query, 0]
    if search.kind <= RAY:
        bar = -search.atol
    elif search.kind == MARGIN:
        bar = value
    else:
        bar = 0.0
    if bar > -np.inf:
        bar += _DIVISION * abs(bar)
        bar += _TIE_AT_ZERO if search.kind == MARGIN else 0.0
    else:
        bar = _LOWEST_BAR

    state[BAR, lane] = bar if search.sizes[query] < _HUGE else np.nan  # NaN flags every row
    state[WEIGHT, lane] = 0.0 if search.kind == BLOCKING else 1.0
    if search.kind == RAY:
        state[PARALLEL, lane] = 0.0 if len(search.parallel_sizes) else search.parallel[query]
        state[END, lane] = value * (1 + _DIVISION)


@inner
def _fill_table(search: SparseSearch, scratch: SparseScratch, count: int) -> None:
    """Copy the points of the `count` queries in hand into the table's lanes, and for rays their directions too."""
    table = scratch.table
    d, n_sets, _ = table.shape
    for low in range(0, d, _TILE):
        high = lesser(low + _TILE, d)
        for lane in range(count):
            query = np.uint64(scratch.ids[lane])
            point = np.uint64(search.owner[query])
            for j in range(low, high):
                table[np.uint64(j), 0, np.uint64(lane)] = search.x[point, np.uint64(j)]
            if n_sets > 1:
                for j in range(low, high):
                    table[np.uint64(j), 1, np.uint64(lane)] = search.v[query, np.uint64(j)]


@inner
def _scan_lanes(
    rows: SparseRows, search: SparseSearch, scratch: SparseScratch, count: int, first: int, last: int
) -> None:
    """Scan a range of rows for the `count` queries in hand, until all of those are done."""
    _, n_sets, width = scratch.table.shape
    table = address(scratch.table)
    mask = scratch.mask
    for lane in range(count):
        _aim(search, scratch.ids[lane], scratch.state, lane)

    i = first
    mask[OPEN] = (1 << count) - 1
    while mask[OPEN]:
        i = next_row(rows, width == LANES, n_sets > 1, i, last, table, address(scratch.state), address(mask))
        if i == last:
            break
        flagged = mask[FLAGGED]
        while flagged:
            lane = lowest_bit(flagged)
            flagged &= flagged - 1
            query = scratch.ids[lane]
            _try_row(rows, i, search, query)
            _aim(search, query, scratch.state, lane)
            if search.done[query]:
                mask[OPEN] &= ~(1 << lane)
        i += 1


@kernel
def scan(rows: SparseRows, search: SparseSearch, scratch: SparseScratch, first: int, last: int) -> None:
    """Scan the rows from `first` up to `last` for every query that is not done, and put the answers in `search`."""
    width = scratch.table.shape[2]
    query = 0
    while query < len(search.done):
        count = 0
        while query < len(search.done) and count < width:
            scratch.ids[count] = query
            count += not search.done[query]  # with no branch, since no CPU could predict it
            query += 1
        if count:
            _fill_table(search, scratch, count)
            _scan_lanes(rows, search, scratch, count, first, last)
