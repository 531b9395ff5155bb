"""Weights on rows, and the sums that they make. Most proofs rest on one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.tolerances import ROUNDING
from distmem.geometry.row_set import RowSet

MOST_VALUES = 1 << 17  # in a temporary array. More would take fewer calls, and more memory


class Weights(NamedTuple):
    """For each claim, some rows' numbers and the weights on them. A weight of 0 is padding."""

    rows: Array
    values: Array

    def take(self, picks: Any) -> "Weights":
        """The weights of the claims that `picks` selects."""
        return Weights(self.rows[picks], self.values[picks])


class WeightedRows(NamedTuple):
    """Weights, with the rows that they name looked up."""

    rows: RowSet  # whose A may be sparse
    sizes: Any  # `|A|`
    matrix: Any  # the weights: a sparse row for each claim
    valid: Array  # for each claim, whether all its weights are on rows that it may use, with signs that they allow


class WeightedSum(NamedTuple):
    """What each claim's weights w make of the rows, beside its objective c."""

    value: Array  # `w.b`; inf where an inequality has a negative weight, or there is no such row
    value_terms: Array  # `|w|.|b|`
    rest: Array  # `c - w A`, where that is more than rounding
    terms: Array  # `|c| + |w| |A|`


def dots(left: Array, right: Array) -> Array:
    """The product of each row of `left` with the same row of `right`."""
    return np.einsum("ij,ij->i", left, right)


def chunks(count: int, values_each: int, most_values: int = MOST_VALUES) -> Iterator[slice]:
    """Slices that cover `count` items, so that the items of each need no more than `most_values` values."""
    step = max(1, most_values // max(values_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def sum_rows(C: Array, weighted: WeightedRows, doubt: Array | float = 0) -> WeightedSum:
    """Sum the weighted rows, and compare each sum with its objective. `doubt` is how far each entry of C may be off."""
    rows, sizes, matrix, valid = weighted
    magnitudes = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    rest = C - _dense(matrix @ rows.A)
    terms = np.abs(C) + _dense(magnitudes @ sizes)
    rest[np.abs(rest) <= ROUNDING * terms + doubt] = 0

    value = matrix @ rows.b
    value_terms = magnitudes @ np.abs(rows.b)
    finite = np.isfinite(terms.sum(axis=1) + value_terms)
    return WeightedSum(value=np.where(valid & finite, value, np.inf), value_terms=value_terms, rest=rest, terms=terms)
