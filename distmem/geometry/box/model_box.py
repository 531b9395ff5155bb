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
from distmem.geometry.matrices import LEAST_SPARSE_DIMS
from distmem.geometry.optima import EMPTY, OPTIMAL, UNPROVED, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import is_sparse

_CAP = 2.0**-4  # of the finest length that the rows speak of
_PRICED = 2.0**-43  # of a column's terms: a row with less weight in a proof is there by rounding


def maximizer_of(rows: RowSet) -> Maximizer:
    """A maximizer over just these rows. They stay sparse only where that suits HiGHS."""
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
        return merge(rows, RowSet(numbers=rows.numbers[-1:] + 1, A=-objective[None], b=-least, equal=np.zeros(1, bool)))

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
    zero: Array  # a mask of the whole model's coordinates
    leaders: Array  # of the other coordinates, as `coupling.multiples` gives them
    ratios: Array

    def lead(self, sides: Array) -> tuple[Array, Array]:
        """For sides of the whole model: the side here that each is a multiple of, or -1; and that multiple."""
        is_upper, columns = np.divmod(sides, len(self.zero))
        places = (np.cumsum(~self.zero) - 1)[columns]
        ratios = np.append(self.ratios, 0)[places]  # the 0 serves where no coordinate is left
        leaders = np.append(self.leaders, 0)[places]
        leading_sides = leaders + len(self.leaders) * (is_upper ^ (ratios < 0))  # a negative ratio swaps the sides
        return np.where(self.zero[columns], -1, leading_sides), np.abs(ratios)


def _blocked(outline: Outline, wanted: Array, point: Array) -> Array:
    """A mask of the `wanted` coordinates that are 0 at this point of P, and that LPs prove to be 0 throughout.

    Coordinates that keep to one side of 0 are all 0 if their sum is. Each LP proves that, or clears some. Each
    coordinate is capped, so that one LP moves many. The point has room under every cap, so by convexity no cap blocks
    any.
    """
    rows = outline.rows
    units = outline.units
    low, high = stated_box(rows)
    sides_of_0 = (low == 0).astype(float) - (high == 0)
    signs = sides_of_0 * (wanted & (point == 0))  # a mask, which leaves the suspects
    suspects = np.flatnonzero(signs)
    n = len(suspects)
    if not n:
        return signs != 0

    caps = RowSet(
        numbers=rows.numbers[-1] + 1 + np.arange(n),
        A=sparse.csr_array((signs[suspects], suspects, np.arange(n + 1)), (n, len(units))),
        b=_CAP * outline.least_side * units[suspects],
        equal=np.zeros(n, bool),
    )
    maximizer = maximizer_of(merge(rows, caps))
    while signs.any():
        best = maximizer.solve((signs / units)[None])
        moved = signs * best.point[0] != 0
        if best.value[0] == 0 and not moved.any():
            break
        if best.status[0] != OPTIMAL or not moved.any():  # nothing is proved
            return np.zeros(len(signs), bool)
        signs *= ~moved  # a mask, which clears those
    return signs != 0


def _not_narrowed(status: int, rows: RowSet, zero: Array) -> Narrowed:
    """The outcome for a model that leaves no side to solve for."""
    no_columns = np.empty(0, np.int64)
    return Narrowed(status=status, rows=rows, zero=zero, leaders=no_columns, ratios=no_columns)


def narrow(rows: RowSet, wanted: Array) -> Narrowed:
    """Take out the coordinates that must be 0, and find those that are multiples of others.

    `wanted` marks the coordinates whose sides will be asked for.
    """
    zero = coupling.forced_zeros(rows, np.zeros(len(wanted), bool))
    narrowed = coupling.without_columns(rows, zero)
    if narrowed is None:
        return _not_narrowed(EMPTY, rows, zero)
    if zero.all():
        return _not_narrowed(OPTIMAL, rows, zero)

    maximizer = maximizer_of(narrowed)
    first = maximizer.solve(np.zeros((1, narrowed.A.shape[1])))
    if first.status[0] == OPTIMAL:
        zero[~zero] = _blocked(maximizer.outline, wanted[~zero], first.point[0])
        zero = coupling.forced_zeros(rows, zero)
        narrowed = coupling.without_columns(rows, zero)
        if narrowed is None:  # the proofs disagree, within their rounding
            return _not_narrowed(UNPROVED, rows, zero)

    leaders, ratios = coupling.multiples(narrowed)
    return Narrowed(status=int(first.status[0]), rows=narrowed, zero=zero, leaders=leaders, ratios=ratios)


def sides_of(sides: Array, rows: RowSet) -> Array:
    """The most of each of these sides, over just these rows. Side j is `-x_j`, and side d + j is `x_j`."""
    return box_sides(maximizer_of(rows), sides)
