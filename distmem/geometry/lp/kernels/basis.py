"""A simplex basis: d rows that hold with equality, and the explicit inverse of their matrix."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.addresses import row_address
from distmem.geometry.lp.kernels.pricing import Pool
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import absolute_dot, add_multiple, combine, dot, subtract_exactly

_REFINEMENTS = 10  # at most. An inverse that needs more is better worked out afresh
_TINY = 50  # times the rows' rounding, beside a vector's greatest entry: an entry that may be noise
_PIVOT_ROUNDING = 1e-15  # of a pivot's terms: a smaller pivot is only their rounding
_SETTLED = 1e-12  # of a value: a correction this small shows that refinement has converged
_NO_CHANGE = 1e-30  # of a vector's greatest entry: about the rounding of twice the precision
_RESOLUTION = 1e-26  # twice the precision tells nothing of an entry below this share of a vector's greatest


class Basis(NamedTuple):
    """The d rows that define a vertex, with their inverse, their weights and the vertex itself.

    Vectors are padded like the pool's rows. Pool rows 0 to d - 1 are the axes, which fill any gap.
    """

    rows: Array  # places in the pool
    edges: Array  # (d, width): along edge i, row i grows by 1 and the others stay
    sides: Array  # 1 where a row is at its upper side, -1 at its lower
    weights: Array  # that make up the objective from the rows; each has its side's sign
    point: Array


class BasisScratch(NamedTuple):
    """The working memory of the kernels that use a basis."""

    transposed: Array  # of the basis's rows
    high: Array  # a residual in twice the precision is `high + low`. Other steps borrow both
    low: Array
    change: Array  # the correction of one turn of refinement
    column: Array  # a row, in terms of the basis's rows
    values: Array  # what the basis's rows equal
    spread: Array  # how far off each coordinate of the point may be
    nudges: Array  # stand in for weights that are 0, so that degenerate steps do not cycle
    wanted: Array  # rows, while a basis is inverted


def make_scratch(n_dims: int, width: int) -> BasisScratch:
    """Allocate the working memory for a basis of `n_dims` rows, whose vectors are padded to `width`."""
    high, low, change, column, values, spread, nudges = np.zeros((7, width))
    return BasisScratch(
        transposed=np.zeros((n_dims, width)),
        high=high,
        low=low,
        change=change,
        column=column,
        values=values,
        spread=spread,
        nudges=nudges,
        wanted=np.zeros(n_dims, np.int64),
    )


@kernel
def express(edges: Array, vector: int, out: Array) -> None:
    """Write into `out` the weights on the basis's rows that make up the vector at this address."""
    width = edges.shape[1]
    for i in range(len(edges)):
        out[i] = dot(row_address(edges, i), vector, width)


@kernel
def exchange(basis: Basis, slot: int, row: int, column: Array) -> None:
    """Put a row in a slot, and update the edges. `column` is that row in terms of the basis's rows."""
    edges = basis.edges
    width = basis.edges.shape[1]
    scale = 1 / column[slot]
    for j in range(width):
        edges[slot, j] *= scale
    for i in range(len(edges)):
        if i != slot and column[i] != 0:
            add_multiple(row_address(edges, i), -column[i], row_address(edges, slot), width)
    basis.rows[slot] = row


@kernel
def invert(pool: Pool, basis: Basis, scratch: BasisScratch, least_pivot: float) -> None:
    """Work out the edges afresh. Rows change slots, and an axis replaces a row that depends on the others."""
    d, width = basis.edges.shape
    wanted = scratch.wanted
    sides = scratch.values
    column = scratch.column
    taken = scratch.low  # 1 for each slot that has its final row

    # Start from the axes. Those that are wanted are in place already.
    for i in range(d):
        wanted[i] = basis.rows[i]
        sides[i] = basis.sides[i]
        basis.rows[i] = i
        for j in range(width):
            basis.edges[i, j] = 1.0 if i == j else 0.0
        taken[i] = 0.0
    for i in range(d):
        if wanted[i] < d:
            taken[wanted[i]] = 1.0
            basis.sides[wanted[i]] = sides[i]

    # Each other row takes the free slot that gives the greatest pivot.
    for k in range(d):
        if wanted[k] < d:
            continue
        row = row_address(pool.A, wanted[k])
        slot = -1
        pivot = 0.0
        top = 0.0
        express(basis.edges, row, column)
        for i in range(d):
            top = max(top, abs(column[i]))
            if taken[i] == 0 and abs(column[i]) > pivot:
                slot = i
                pivot = abs(column[i])
        is_large = pivot > least_pivot * top
        if is_large and pivot > _PIVOT_ROUNDING * absolute_dot(row_address(basis.edges, slot), row, width):
            exchange(basis, slot, wanted[k], column)
            taken[slot] = 1.0
            basis.sides[slot] = sides[k]


@kernel
def _apply_inverse(edges: Array, vector: Array, as_weights: bool, out: Array) -> None:
    """Write the weights that make up a vector; or, if not `as_weights`, the point where the rows equal it."""
    if as_weights:
        express(edges, address(vector), out)
    else:
        combine(address(out), address(vector), len(edges), address(edges), edges.shape[1])


@kernel
def _clear_noise(
    pool: Pool, basis: Basis, scratch: BasisScratch, as_weights: bool, out: Array, top: float, share: float
) -> None:
    """Make 0 of each tiny entry that this share of the rows' own numbers could account for (Skeel's bound).

    Not if an equation would miss it, unless that is made of such entries alone.
    """
    d, width = basis.edges.shape
    terms = scratch.high  # of each equation
    for j in range(d):
        terms[j] = 0.0
        if as_weights:
            for i in range(d):
                terms[j] += abs(out[i] * pool.A[basis.rows[i], j])
        else:
            terms[j] = absolute_dot(row_address(pool.A, basis.rows[j]), address(out), width)

    for j in range(d):
        if abs(out[j]) <= _TINY * share * top:
            doubt = 0.0
            missed = False
            for i in range(d):
                doubt += abs(basis.edges[j, i] if as_weights else basis.edges[i, j]) * terms[i]
                term = abs(out[j] * (pool.A[basis.rows[j], i] if as_weights else pool.A[basis.rows[i], j]))
                missed |= term > share / 2 * terms[i] and terms[i] > _TINY * share * top
            if abs(out[j]) <= share * doubt and not missed:
                out[j] = 0.0


@inner
def _write_residual(
    pool: Pool, basis: Basis, scratch: BasisScratch, target: Array, as_weights: bool, solution: Array
) -> None:
    """Write into `scratch.high` what a solution leaves of its target, summed in twice the precision."""
    d, width = basis.edges.shape
    high = scratch.high
    low = scratch.low
    for j in range(width):
        high[j] = target[j]
        low[j] = 0.0
    for i in range(d):
        if solution[i] != 0:
            line = row_address(pool.A, basis.rows[i]) if as_weights else row_address(scratch.transposed, i)
            subtract_exactly(address(high), address(low), solution[i], line, width)
    add_multiple(address(high), 1.0, address(low), width)


@inner
def _refine(
    pool: Pool, basis: Basis, scratch: BasisScratch, target: Array, as_weights: bool, solution: Array
) -> tuple[float, float]:
    """Correct a solution until it settles. Return its greatest entry, and the greatest of the last correction."""
    change = scratch.change
    top = 0.0
    last_change = 0.0
    for _ in range(_REFINEMENTS):
        _write_residual(pool, basis, scratch, target, as_weights, solution)
        _apply_inverse(basis.edges, scratch.high, as_weights, change)
        top = 0.0
        last_change = 0.0
        unsettled = 0.0
        for i in range(len(basis.edges)):
            solution[i] += change[i]
            top = max(top, abs(solution[i]))
            last_change = max(last_change, abs(change[i]))
            if not abs(change[i]) <= _SETTLED * abs(solution[i]):
                unsettled = max(unsettled, abs(change[i]))
        if unsettled <= _NO_CHANGE * top:
            break
    return top, last_change


@kernel
def solve_closely(
    pool: Pool, basis: Basis, scratch: BasisScratch, target: Array, as_weights: bool, clear: float, out: Array
) -> bool:
    """Write the point where the rows equal `target`, or the weights that make it up, right to the last bit or two.

    Say whether the inverse was good enough for that. Entries are made 0 if the share `clear` of the rows' own numbers
    could account for them.
    """
    d = len(basis.edges)
    if not as_weights:
        for i in range(d):
            for j in range(d):
                scratch.transposed[j, i] = pool.A[basis.rows[i], j]
    _apply_inverse(basis.edges, target, as_weights, out)
    top, last_change = _refine(pool, basis, scratch, target, as_weights, out)

    has_tiny_entry = False
    for i in range(d):
        if not abs(out[i]) < np.inf:
            return False
        if abs(out[i]) <= _RESOLUTION / 100 * top:
            out[i] = 0.0
        has_tiny_entry |= 0 < abs(out[i]) <= _TINY * clear * top
    if has_tiny_entry:
        _clear_noise(pool, basis, scratch, as_weights, out, top, clear)
    return last_change <= _SETTLED * top
