"""The box of a model whose rows are all at hand, with as few LPs as its structure allows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.box import coupling
from distmem.geometry.box.sides import box_sides
from distmem.geometry.checker import stated_box
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import EMPTY, OPTIMAL, UNPROVED, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import LEAST_SPARSE_DIMS, RowSet, merge
from distmem.geometry.scaling import is_sparse

_CAP = 2.0**-4  # of the finest length that the rows speak of
_PRICED = 2.0**-43  # of a column's terms: a row with less weight in a proof is there by rounding


def maximizer_of(rows: RowSet) -> Maximizer:
    d = rows.A.shape[1]
    rows = rows if d >= LEAST_SPARSE_DIMS and is_sparse(rows.A) else rows.dense()
    return Maximizer(ArrayPolytope(rows), Outline.of_all(rows, np.zeros(d)))


def near_best(rows: RowSet, objective: Array, constant: float, best: Maxima, fraction: float) -> RowSet:
    """The rows of the points at which the objective falls short of its best by at most `1 - fraction` of that.

    The objective is `c.x + constant`, and `best` is the most of `c.x`.

    The proof says that `best - c.x` is the sum of each row's weight times its slack. So the best points are those on
    every row that has a weight. That is exact, where a row `c.x >= best` would hang on the last bits of `best`.
    """
    if fraction < 1:
        least = best.value - (1 - fraction) * np.abs(best.value + constant)
        return merge(rows, RowSet(rows.numbers[-1:] + 1, -objective[None], -least, np.zeros(1, bool)))
    used = best.weights[0] != 0
    weights = np.zeros(len(rows.b))
    weights[np.searchsorted(rows.numbers, best.rows[0, used])] = np.abs(best.weights[0, used])
    shares = sparse.diags_array(weights) @ abs(sparse.csr_array(rows.A))
    terms = np.abs(objective) + shares.sum(axis=0)
    priced = shares.multiply(1 / np.where(terms > 0, terms, 1)).max(axis=1).toarray().ravel() > _PRICED
    return rows._replace(equal=rows.equal | priced)


class Narrowed(NamedTuple):
    """A model without the coordinates that are proved to be 0. Sides are numbered as for `box_sides`."""

    status: int  # of the search for a point
    rows: RowSet
    zero: Array
    leaders: Array  # of the other coordinates, as `coupling.multiples` gives them
    ratios: Array

    def lead(self, sides: Array) -> tuple[Array, Array]:
        """For sides of the whole model: the side here that each is a multiple of, or -1; and that multiple."""
        upper, columns = np.divmod(sides, len(self.zero))
        at = (np.cumsum(~self.zero) - 1)[columns]
        ratios = np.append(self.ratios, 0)[at]
        leaders = np.append(self.leaders, 0)[at]
        return np.where(self.zero[columns], -1, leaders + len(self.leaders) * (upper ^ (ratios < 0))), np.abs(ratios)


def _blocked(outline: Outline, wanted: Array, point: Array) -> Array:
    """Coordinates that keep to one side of 0 are all 0 if their sum is. Each LP proves that, or clears some.

    Each is capped, so that one LP moves many. The point has room under every cap, so by convexity no cap blocks any.
    """
    (low, high) = stated_box(outline.rows)
    units = outline.units
    rows = outline.rows
    if not len(at := np.flatnonzero(signs := (1.0 * (low == 0) - (high == 0)) * wanted * (point == 0))):
        return signs != 0
    caps = sparse.csr_array((signs[at], at, np.arange(len(at) + 1)), (len(at), len(units)))
    numbers = rows.numbers[-1] + 1 + np.arange(len(at))
    sides = _CAP * outline.least_side * units[at]
    maximizer = maximizer_of(merge(rows, RowSet(numbers, caps, sides, np.zeros(len(at), bool))))
    while signs.any():
        found = maximizer.solve((signs / units)[None])
        moved = signs * found.point[0] != 0
        if found.value[0] == 0 and not moved.any():
            break
        signs *= ~moved & moved.any() & (found.status[0] == OPTIMAL)
    return signs != 0


def narrow(rows: RowSet, wanted: Array) -> Narrowed:
    """`wanted` marks the coordinates whose sides will be asked for."""
    zero = coupling.forced_zeros(rows, np.zeros(len(wanted), bool))
    none = np.empty(0, np.int64)
    if (fewer := coupling.without_columns(rows, zero)) is None or zero.all():
        return Narrowed(EMPTY if fewer is None else OPTIMAL, rows, zero, none, none)
    found = (maximizer := maximizer_of(fewer)).solve(np.zeros((1, fewer.A.shape[1])))
    if found.status[0] == OPTIMAL:
        zero[~zero] = _blocked(maximizer.outline, wanted[~zero], found.point[0])
        zero = coupling.forced_zeros(rows, zero)
        if (fewer := coupling.without_columns(rows, zero)) is None:  # the proofs disagree, within their rounding
            return Narrowed(UNPROVED, rows, zero, none, none)
    return Narrowed(int(found.status[0]), fewer, zero, *coupling.multiples(fewer))


def sides_of(sides: Array, rows: RowSet) -> Array:
    return box_sides(maximizer_of(rows), sides)
