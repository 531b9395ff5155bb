"""Every search on sparse rows, in float64 on the user's own numbers.

A vector loop flags the rows that may change a query's answer. Each of those is then tried alone, by the contract's
rules. Both sum a row's entries in the same order, so they have the same bits.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.sparse.kernels.loop import BAR, END, LANES, PARALLEL, WEIGHT, next_row
from distmem.jit.compiling import inner, kernel
from distmem.jit.heap import is_worse, replace_worst
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import BLOCKING, DRIFT, MARGIN, RAY

_SHRINK = 2.0**-600
_HUGE = 1e200  # a query whose products could overflow tries every row alone
_DIVISION = 2.0**-50  # covers the rounding of a product, against that of the quotient that it stands for


class SparseRows(NamedTuple):
    """A row that says nothing has a b of inf, and one that no point satisfies -inf."""

    starts: Array
    columns: Array
    values: Array
    b: Array
    norms: Array
    equal: Array
    numbers: Array


class Asked(NamedTuple):
    kind: int
    x: Array
    owner: Array  # each query's row of x
    v: Array  # directions, or uncertainties
    sizes: Array  # of x, by query
    atol: float  # inf lets every origin count as inside
    rtol: float
    parallel: Array
    parallel_sizes: Array  # as `Shoot.parallel`
    center: Array  # by whose gauge violations rank. Without one, they rank by distance
    values: Array  # (queries, k): heaps
    numbers: Array
    steps: Array
    done: Array


class SparseScratch(NamedTuple):
    table: Array  # (d, 1 or 2, LANES or 1)
    state: Array
    mask: Array
    ids: Array


@inner
def _product(rows: SparseRows, i: int, x: Array, q: int, factor: float) -> float:
    total = 0.0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        total += rows.values[np.uint64(k)] * (x[np.uint64(q), np.uint64(rows.columns[np.uint64(k)])] * factor)
    return total


@inner
def _terms(rows: SparseRows, i: int, x: Array, q: int, factor: float) -> float:
    """`|factor a|.|x|`. A small factor keeps the sum from overflowing."""
    total = 0.0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        total += abs(rows.values[np.uint64(k)] * factor * x[np.uint64(q), np.uint64(rows.columns[np.uint64(k)])])
    return total


@inner
def _violation(rows: SparseRows, i: int, b: float, excess: float, asked: Asked, q: int) -> float:
    """Its place in the ranking, if the row excludes every point within the query's uncertainty. Else infinity."""
    allowed = _terms(rows, i, asked.v, q, 1.0)
    if excess <= allowed or excess == np.inf:
        return np.inf if excess <= allowed else -np.inf
    slack = b - _product(rows, i, asked.center, 0, 1.0) if len(asked.center) else rows.norms[i]
    return -1e90 * (2 - allowed / excess) if rows.equal[i] or not slack > 1e-90 * excess else -excess / slack


@inner
def _is_violated(rows: SparseRows, i: int, excess: float, asked: Asked, q: int) -> bool:
    """Whether a point that is beyond the row's plane by the distance `excess` is beyond the tolerance too."""
    if not excess > asked.atol:
        return False
    return excess > asked.atol + _terms(rows, i, asked.x, asked.owner[q], asked.rtol / rows.norms[i])


@inner
def _try(rows: SparseRows, i: int, asked: Asked, q: int) -> None:
    norm = rows.norms[i]
    equal = rows.equal[i]
    number = rows.numbers[i]
    values = asked.values
    b = 0.0 if asked.kind == BLOCKING and abs(rows.b[i]) < np.inf else rows.b[i]
    gap = b - _product(rows, i, asked.x, asked.owner[q], 1.0)
    distance = gap / norm
    if not abs(gap) < np.inf:
        gap = b * _SHRINK - _product(rows, i, asked.x, asked.owner[q], _SHRINK)
        gap, distance = gap / _SHRINK, gap / norm / _SHRINK
    distance = -abs(distance) if equal else distance
    if asked.kind >= MARGIN:
        if asked.kind != MARGIN:
            distance = _violation(rows, i, rows.b[i], abs(gap), asked, q) if distance < 0 else np.inf
        if distance < np.inf and is_worse(values[q, 0], asked.numbers[q, 0], distance, number):
            replace_worst(values, asked.numbers, q, distance, number)
    elif b == -np.inf or _is_violated(rows, i, -distance, asked, q):
        values[q, 0] = np.nan
        asked.numbers[q, 0] = number
        asked.done[q] = True
    elif asked.kind == RAY:
        speed = _product(rows, i, asked.v, q, 1.0)
        speed, gap = (-speed, -gap) if equal and speed < 0 else (speed, gap)
        least = asked.parallel[q] * norm
        if len(asked.parallel_sizes):
            gap = greater(gap, DRIFT * norm * (speed <= least))
            least = _terms(rows, i, asked.parallel_sizes, 0, 1.0) + _terms(rows, i, asked.v, q, asked.parallel[q])
        if speed > least and greater(gap, 0.0) / speed < values[q, 0]:
            values[q, 0] = greater(gap, 0.0) / speed
            asked.numbers[q, 0] = number
            asked.steps[q] += 1


@inner
def _aim(asked: Asked, q: int, state: Array, lane: int) -> None:
    value = asked.values[q, 0]
    bar = -asked.atol if asked.kind <= RAY else value if asked.kind == MARGIN else 0.0
    bar = bar + _DIVISION * abs(bar) + 1e-150 * (asked.kind == MARGIN) if bar > -np.inf else -1e150
    state[BAR, lane] = bar if asked.sizes[q] < _HUGE else np.nan
    state[WEIGHT, lane] = 1.0 * (asked.kind != BLOCKING)
    if asked.kind == RAY:
        state[PARALLEL, lane] = 0.0 if len(asked.parallel_sizes) else asked.parallel[q]
        state[END, lane] = value * (1 + _DIVISION)


@kernel
def scan(rows: SparseRows, asked: Asked, space: SparseScratch, first: int, last: int) -> None:
    """Some rows, for the queries that are not done."""
    (d, sets, width) = space.table.shape
    ids = space.ids
    table = space.table
    q = 0
    while q < len(asked.done):
        count = 0
        while q < len(asked.done) and count < width:
            ids[count] = q
            count = count + (not asked.done[q])
            q = q + 1
        for low in range(0, d if count else 0, 64):  # a tile at a time, which stays in cache
            for lane in range(count):
                point = np.uint64(asked.owner[ids[lane]])
                way = np.uint64(ids[lane])
                for j in range(low, lesser(low + 64, d)):
                    table[np.uint64(j), 0, np.uint64(lane)] = asked.x[point, np.uint64(j)]
                for j in range(low, lesser(low + 64, d) if sets > 1 else 0):
                    table[np.uint64(j), 1, np.uint64(lane)] = asked.v[way, np.uint64(j)]
        for lane in range(count):
            _aim(asked, ids[lane], space.state, lane)
        i = first
        space.mask[1] = (1 << count) - 1
        while space.mask[1]:
            i = next_row(
                rows, width == LANES, sets > 1, i, last, address(table), address(space.state), address(space.mask)
            )
            if i == last:
                break
            flagged = space.mask[0]
            while flagged:
                lane = lowest_bit(flagged)
                flagged &= flagged - 1
                _try(rows, i, asked, ids[lane])
                _aim(asked, ids[lane], space.state, lane)
                space.mask[1] &= ~(np.int64(asked.done[ids[lane]]) << lane)
            i += 1
