"""The proof that P is empty: weights under which the rows sum to `0 <= -1`."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.boxes import most_over
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.sums import Weights, dots, sum_rows
from distmem.geometry.checker.tolerances import SLACK
from distmem.geometry.matrices import tops


def are_conflicts(facts: Facts, points: Array, weights: Weights, without: Array | int = -1) -> Array:
    """Whether each claim's rows sum to `0 <= -1`, by more than rounding would explain at its point.

    Among complete rows the weights must name the whole conflict. Otherwise stated bounds may take a rest.
    A b that looks like noise in place of 0 shows no conflict: `contains` would find points there.
    """
    weighted = facts.weigh(weights, without)
    total = sum_rows(np.zeros(points.shape), weighted)
    rows = weighted.rows
    faint = np.abs(rows.b) <= SLACK / 8 * min(facts.farthest, 1) * tops(rows.A)
    is_real = weighted.matrix @ np.where(faint, 0, rows.b) < 0

    terms = np.maximum(total.value_terms, dots(total.terms, np.abs(points)))
    charge = most_over(facts.stated, total.rest)
    may_charge = (not facts.complete) & (np.asarray(without) < 0)
    conflicts = total.value + np.maximum(charge, 0) < -SLACK / 2 * terms
    return conflicts & is_real & (may_charge | ~total.rest.any(axis=1))
