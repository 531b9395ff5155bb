"""The proof that a point is the nearest of P to a target, by the conditions of Karush, Kuhn and Tucker."""

from typing import Any

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.refusals import loses_a_term
from distmem.geometry.checker.sums import WeightedRows, Weights, dots, sum_rows
from distmem.geometry.checker.tolerances import ACCURACY, HIDDEN, SLACK
from distmem.geometry.matrices import entry_rows, safe_lengths


def _weighted_misses(weighted: WeightedRows, points: Array, complete: bool) -> Array:
    """For each point, the weighted sum of how far it is off its rows, beyond what SLACK forgives."""
    rows, sizes, matrix, _ = weighted
    owners = entry_rows(matrix)
    places = matrix.indices
    if complete:
        products = (rows.A @ points.T)[places, owners]
        terms = (sizes @ np.abs(points).T)[places, owners]
    else:
        products = dots(rows.A[places], points[owners])
        terms = dots(sizes[places], np.abs(points)[owners])
    misses = np.maximum(np.abs(rows.b[places] - products) - SLACK * terms, 0)
    return np.bincount(owners, np.abs(matrix.data) * misses, len(points))


def are_nearest(
    facts: Facts, targets: Array, points: Array, weights: Weights, equalities: Any, wary: bool = True
) -> Array:
    """Whether each point is the nearest of P. `equalities` are the numbers of the rows that are proved to be such.

    `target - point` must be a sum of the rows' normals with these weights, and the point must lie on those rows. Then
    all of P is beyond the plane `w A x = w.b`, which is as far from the target as the point is. What the sum misses is
    measured in the Euclidean norm. `wary` also refuses weights so large that a term is lost where equalities cancel.
    """
    weighted = facts.weigh(weights, equalities=equalities)
    total = sum_rows(targets - points, weighted)
    distances = safe_lengths(targets - points)
    allowed = ACCURACY * distances + SLACK * (safe_lengths(targets) + safe_lengths(points))
    gap = _weighted_misses(weighted, points, facts.complete)
    proved = (total.value < np.inf) & (safe_lengths(total.rest) <= allowed) & (gap <= allowed * distances)

    if wary and len(equalities):
        large = HIDDEN * total.terms > distances[:, None]
        if large.any():
            proved &= ~(large & loses_a_term(weighted, total)).any(axis=1)
    return proved & facts.holds(points)
