"""One step of the dual simplex method: which row leaves the basis, and what that does to the weights."""

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.basis import Basis, BasisScratch, exchange
from distmem.geometry.lp.kernels.pricing import Pool
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import dot

_TIE = 1e-12  # ratios that differ by no more than this share are equal but for rounding
_AXIS_RANK = 1e-4  # in a tie the lowest rank leaves, so an axis that only fills a gap goes before a row, of rank 1
_USED_UP = 1e-9  # of a violation: once no more is left, another change of side gains nothing
_CANCELLED = 1e-11  # of a weight: a step that leaves no more of it has made it 0, but for rounding
_GOLDEN_RATIO = 0.618034  # its multiples spread evenly modulo 1, so nudges seldom tie
_LEAST_NUDGE = 1e-6  # a nudge that drifts out of this range no longer breaks ties fairly, and is drawn again
_MOST_NUDGE = 1e6


@inner
def fresh_nudge(seed: int) -> float:
    """A number between 1 and 2 that differs from seed to seed, to stand in for a weight of 0."""
    return 1 + (_GOLDEN_RATIO * seed) % 1


@kernel
def slope(basis: Basis, column: Array, slot: int) -> float:
    """About the cosine between the entering row and an edge. A step on a small one leaves a poor basis."""
    edge = address(basis.edges[slot])
    width = basis.edges.shape[1]
    return abs(column[slot]) / np.sqrt(dot(edge, edge, width))


@inner
def _rank_in_tie(side: float, ratio: float, nudge: float) -> float:
    """Of the slots whose weights reach 0 together, the one whose rank is least, beside its rate, leaves."""
    if side == 0:
        return _AXIS_RANK
    return nudge if ratio == 0 else 1.0


@inner
def _ratio_test(pool: Pool, basis: Basis, scratch: BasisScratch, sign: float, least_slope: float) -> int:
    """The slot whose weight reaches 0 first, of those with a slope above `least_slope`, or -1. Equalities stay."""
    column = scratch.column
    sides = basis.sides
    slot = -1
    best_ratio = np.inf
    best_rank = np.inf
    for i in range(len(basis.rows)):
        rate = sign * sides[i] * column[i] if sides[i] != 0 else abs(column[i])
        if rate > 0 and abs(basis.weights[i]) <= best_ratio * rate * (1 + _TIE):
            row = basis.rows[i]
            ratio = abs(basis.weights[i]) / rate
            rank = _rank_in_tie(sides[i], ratio, scratch.nudges[i]) / rate
            is_better = ratio < best_ratio * (1 - _TIE) or rank < best_rank
            if pool.lower[row] != pool.upper[row] and is_better and slope(basis, column, i) > least_slope:
                slot = i
                best_ratio = ratio
                best_rank = rank
    return slot


@kernel
def leaving_slot(pool: Pool, basis: Basis, scratch: BasisScratch, excess: float, ray: bool, least_slope: float) -> int:
    """The slot that makes room for the row in `scratch.column`, which is violated by `excess`; or -1 if none can.

    A row with two sides changes side instead of leaving, while that pays.
    """
    sign = np.sign(excess)
    violation = abs(excess)
    while True:
        slot = _ratio_test(pool, basis, scratch, sign, least_slope)
        if slot < 0:
            return slot
        span = pool.upper[basis.rows[slot]] - pool.lower[basis.rows[slot]]
        violation -= abs(scratch.column[slot]) * (0.0 if ray and span < np.inf else span)
        if not violation > _USED_UP * abs(excess):
            return slot
        basis.sides[slot] = -basis.sides[slot]


@kernel
def pivot(basis: Basis, scratch: BasisScratch, slot: int, row: int, sign: float, n_steps: int) -> None:
    """Put the row in `scratch.column` into a slot, at its side `sign`, and bring the weights and nudges up to date."""
    column = scratch.column
    weights = basis.weights
    nudges = scratch.nudges
    weight = weights[slot] / column[slot]
    nudge = nudges[slot] / abs(column[slot])

    for i in range(len(basis.rows)):
        old_weight = weights[i]
        weights[i] -= weight * column[i]
        if abs(weights[i]) <= _CANCELLED * abs(old_weight):
            weights[i] = 0.0
        if weight == 0 and basis.sides[slot] != 0:
            nudges[i] -= nudge * sign * basis.sides[i] * column[i]
        if not _LEAST_NUDGE < nudges[i] < _MOST_NUDGE:
            nudges[i] = fresh_nudge(i + 7 * n_steps)  # another seed at each step

    weights[slot] = weight
    basis.sides[slot] = sign
    nudges[slot] = nudge if weight == 0 else 1.0
    exchange(basis, slot, row, column)
