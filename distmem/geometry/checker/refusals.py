"""Signs that a proof may hold only because rounding is forgiven.

Most of these depend on the units. So they may only ever refuse a proof, never grant one.
"""

from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.points import room_at
from distmem.geometry.checker.sums import WeightedRows, WeightedSum
from distmem.geometry.checker.tolerances import ACCURACY, ROUNDING, SLACK
from distmem.geometry.matrices import entry_rows, tops
from distmem.geometry.row_set import RowSet


def noise_in(sizes: Any) -> Any:
    """The entries of `|A|` that look like noise in place of 0, with 0 for the others."""
    if isinstance(sizes, np.ndarray):
        return sizes * (sizes < ROUNDING * tops(sizes)[:, None])  # a mask, here and below
    noise = sizes.copy()
    noise.data *= sizes.data < ROUNDING * tops(sizes)[entry_rows(sizes)]
    return noise


def _reciprocals(matrix: Any) -> Any:
    """A sparse matrix of one over the size of each entry."""
    sizes = abs(sparse.csr_array(matrix))
    sizes.data = 1 / sizes.data
    return sizes


def loses_a_term(weighted: WeightedRows, total: WeightedSum) -> Array:
    """For each column of each sum, whether some term of it is smaller than the rounding that is forgiven."""
    over_terms = _reciprocals(weighted.matrix) @ _reciprocals(weighted.sizes)
    return ROUNDING * total.terms * over_terms.toarray() > 1


def has_huge_weights(total: WeightedSum, C: Array) -> Array:
    """For each sum, whether its weights are so large as to make noise count."""
    return SLACK * total.terms.max(axis=1) > np.abs(C).max(axis=1)


def mixes_noise(weighted: WeightedRows, total: WeightedSum, C: Array) -> Array:
    """For each column of each sum, whether it loses a term among huge weights.

    That term must be no noise itself, unless the large weights are on inequalities through 0, and so add no value.
    """
    huge = has_huge_weights(total, C)
    if not huge.any():
        return np.zeros(C.shape, bool)

    rows = weighted.rows
    sizes = weighted.sizes
    through_0 = ~rows.equal & (rows.b == 0)
    on_rows_through_0 = abs(weighted.matrix) @ (sizes.sum(axis=1) * through_0)  # the mask picks those rows
    on_other_rows = abs(weighted.matrix) @ (sizes.sum(axis=1) * ~through_0)

    lost = loses_a_term(weighted._replace(sizes=sizes - noise_in(sizes)), total)
    lost |= loses_a_term(weighted, total) & (SLACK * on_rows_through_0 > on_other_rows)[:, None]
    loses_objective = (C != 0) & (np.abs(C) < ROUNDING * total.terms)
    return (lost | loses_objective) & huge[:, None]


def farthest_row(rows: RowSet) -> float:
    """Roughly, the greatest distance of a row's plane from 0."""
    sizes = tops(rows.A)
    with np.errstate(over="ignore"):
        return float((np.abs(rows.b[sizes > 0]) / sizes[sizes > 0]).max(initial=0))


def is_too_far(rows: RowSet, point: Array) -> bool:
    """Whether a point may hold the rows only because rounding, so far out, swallows what they disagree by.

    Some row that it lies on must lose a term. And noise must have let it go so far, or it must lie far beyond every
    row's distance from 0.
    """
    sizes = abs(rows.A)
    sides = np.abs(rows.b)
    x = np.abs(point)
    lies_on = room_at(rows, point) == 0
    forgiven = SLACK * (sizes @ x)
    loses_b = (lies_on & (sides > 0) & (sides < forgiven)).any()
    if loses_b and (noise_in(sizes) @ x > ACCURACY * sides)[sides > 0].any():
        return True
    if SLACK * x.max() < farthest_row(rows):
        return False

    terms = sparse.csr_array(sizes) @ sparse.diags_array(x)
    owners = entry_rows(terms)
    columns_that_matter = terms.indices[(sides[owners] > 0) & (terms.data > ACCURACY * sides[owners])]
    lost_columns = terms.indices[lies_on[owners] & (terms.data > 0) & (terms.data < forgiven[owners])]
    return bool(loses_b or np.isin(lost_columns, columns_that_matter).any())
