"""A simplex basis: d rows that hold with equality, and the explicit inverse of their matrix."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.pricing import Pool
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import absolute_dot, add_multiple, combine, dot, subtract_exactly

_REFINEMENTS = 10
_TINY = 50  # times the rows' rounding, beside a vector's greatest entry
RESOLUTION = 1e-26  # twice the precision tells nothing of an entry below this share of a vector's greatest


class Basis(NamedTuple):
    """Vectors are padded like the pool's rows. Pool rows 0 to d - 1 are the axes, which fill any gap."""

    rows: Array  # places in the pool
    edges: Array  # (d, width): along edge i, row i grows by 1 and the others stay
    sides: Array  # 1 where a row is at its upper side, -1 at its lower
    weights: Array  # that make up the objective from the rows; each has its side's sign
    point: Array


class BasisScratch(NamedTuple):
    """Scratch space."""

    transposed: Array  # of the basis's rows
    high: Array
    low: Array
    change: Array
    column: Array  # a row, in terms of the basis's rows
    values: Array  # what the basis's rows equal
    spread: Array
    nudges: Array  # stand in for weights that are 0, so that degenerate steps do not cycle
    wanted: Array  # rows, while a basis is inverted


def make_scratch(n_dims: int, width: int) -> BasisScratch:
    high, low, change, column, values, spread, nudges = np.zeros((7, width))
    rows = np.zeros(n_dims, np.int64)
    return BasisScratch(np.zeros((n_dims, width)), high, low, change, column, values, spread, nudges, rows)


@kernel
def express(edges: Array, vector: int, out: Array) -> None:
    """The weights on the basis's rows that make up the vector at this address."""
    width = edges.shape[1]
    for i in range(len(edges)):
        out[i] = dot(address(edges) + 8 * width * i, vector, width)


@kernel
def exchange(basis: Basis, slot: int, row: int, column: Array) -> None:
    """Put a row in a slot. `column` expresses it."""
    edges = basis.edges
    width = basis.edges.shape[1]
    scale = 1 / column[slot]
    for j in range(width):
        edges[slot, j] *= scale
    for i in range(len(edges)):
        if i != slot and column[i] != 0:
            add_multiple(address(edges) + 8 * width * i, -column[i], address(edges) + 8 * width * slot, width)
    basis.rows[slot] = row


@kernel
def invert(pool: Pool, basis: Basis, space: BasisScratch, least_pivot: float) -> None:
    """Work out the edges afresh. Rows change slots, and an axis replaces a row that depends on the others."""
    d, width = basis.edges.shape
    wanted = space.wanted
    sides = space.values
    column = space.column
    for i in range(d):
        wanted[i] = basis.rows[i]
        sides[i] = basis.sides[i]
        basis.rows[i] = i
        for j in range(width):
            basis.edges[i, j] = i == j
        space.low[i] = 0.0
    for i in range(d):
        if wanted[i] < d:
            space.low[wanted[i]] = 1.0
            basis.sides[wanted[i]] = sides[i]
    for k in range(d):
        if wanted[k] < d:
            continue
        row = address(pool.A) + 8 * width * wanted[k]
        slot = -1
        best = 0.0
        top = 0.0
        express(basis.edges, row, column)
        for i in range(d):
            top = max(top, abs(column[i]))
            if space.low[i] == 0 and abs(column[i]) > best:
                slot = i
                best = abs(column[i])
        if best > least_pivot * top and best > 1e-15 * absolute_dot(
            address(basis.edges) + 8 * width * slot, row, width
        ):
            exchange(basis, slot, wanted[k], column)
            space.low[slot] = 1.0
            basis.sides[slot] = sides[k]


@kernel
def _apply_inverse(edges: Array, vector: Array, as_weights: bool, out: Array) -> None:
    if as_weights:
        express(edges, address(vector), out)
    else:
        combine(address(out), address(vector), len(edges), address(edges), edges.shape[1])


@kernel
def _clear_noise(
    pool: Pool, basis: Basis, space: BasisScratch, as_weights: bool, out: Array, top: float, share: float
) -> None:
    """Make 0 of each tiny entry that this share of the rows' own numbers could account for (Skeel's bound).

    Not if an equation would miss it, unless that is made of such entries alone.
    """
    d, width = basis.edges.shape
    for j in range(d):
        space.high[j] = 0.0
        if as_weights:
            for i in range(d):
                space.high[j] += abs(out[i] * pool.A[basis.rows[i], j])
        else:
            space.high[j] = absolute_dot(address(pool.A) + 8 * width * basis.rows[j], address(out), width)
    for j in range(d):
        if abs(out[j]) <= _TINY * share * top:
            doubt = 0.0
            missed = False
            for i in range(d):
                doubt += abs(basis.edges[j, i] if as_weights else basis.edges[i, j]) * space.high[i]
                term = abs(out[j] * (pool.A[basis.rows[j], i] if as_weights else pool.A[basis.rows[i], j]))
                missed |= term > share / 2 * space.high[i] and space.high[i] > _TINY * share * top
            if abs(out[j]) <= share * doubt and not missed:
                out[j] = 0.0


@kernel
def solve_closely(
    pool: Pool, basis: Basis, space: BasisScratch, target: Array, as_weights: bool, clear: float, out: Array
) -> bool:
    """The point where the rows equal `target`, or the weights that make it up, right to the last bit or two.

    Say whether the inverse was good enough for that. `clear` is the `share` of `_clear_noise`.
    """
    d, width = basis.edges.shape
    high = space.high
    low = space.low
    change = space.change
    for i in range(0 if as_weights else d):
        for j in range(d):
            space.transposed[j, i] = pool.A[basis.rows[i], j]
    _apply_inverse(basis.edges, target, as_weights, out)
    top = 0.0
    moved = 0.0
    for _ in range(_REFINEMENTS):
        for j in range(width):
            high[j] = target[j]
            low[j] = 0.0
        for i in range(d):
            if out[i] != 0:
                line = address(pool.A) + 8 * width * basis.rows[i]
                line = line if as_weights else address(space.transposed) + 8 * width * i
                subtract_exactly(address(high), address(low), out[i], line, width)
        add_multiple(address(high), 1.0, address(low), width)
        _apply_inverse(basis.edges, high, as_weights, change)
        top = 0.0
        moved = 0.0
        unsettled = 0.0
        for i in range(d):
            out[i] += change[i]
            top = max(top, abs(out[i]))
            moved = max(moved, abs(change[i]))
            if not abs(change[i]) <= 1e-12 * abs(out[i]):
                unsettled = max(unsettled, abs(change[i]))
        if unsettled <= 1e-30 * top:
            break
    tiny = False
    for i in range(d):
        if not abs(out[i]) < np.inf:
            return False
        if abs(out[i]) <= RESOLUTION / 100 * top:
            out[i] = 0.0
        tiny |= 0 < abs(out[i]) <= _TINY * clear * top
    if tiny:
        _clear_noise(pool, basis, space, as_weights, out, top, clear)
    return moved <= 1e-12 * top
