"""The proof of a maximum: weights bound the objective from above, and a point of P comes up to that bound."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.refusals import has_huge_weights, loses_a_term, mixes_noise
from distmem.geometry.checker.sums import WeightedRows, WeightedSum, Weights, dots, sum_rows
from distmem.geometry.checker.tolerances import ACCURACY, HIDDEN, ROUNDING, SLACK
from distmem.geometry.matrices import safe_lengths

_SWALLOWED = 1e-3  # of what is to be proved: a forgiveness as large as this is no rounding


def _height_above(inner: Array, C: Array, points: Array, reached: Array, total: WeightedSum) -> Array:
    """How much each point gains over an inner one, where its maximum has no terms to speak of. Elsewhere it is 0."""
    height = np.minimum(np.abs(reached - C @ inner), safe_lengths(C) * (1 + safe_lengths(points)))
    height *= total.value_terms <= SLACK * height  # a mask
    return height


def _charge(facts: Facts, C: Array, weighted: WeightedRows, total: WeightedSum, wary: bool) -> Array:
    """What x can make of the rest that the weights leave, and of what the forgiven rounding could hide."""
    hidden = C * (wary & (np.abs(C) < HIDDEN * total.terms))  # a mask, here and below
    open_columns = facts.open_columns
    if open_columns.any():
        may_cancel = wary and facts.known_rows.equal.any()
        lost = loses_a_term(weighted, total) if may_cancel else mixes_noise(weighted, total, C)
        hidden += total.terms * (open_columns & lost)
    return facts.charge(total.rest) + np.maximum(facts.charge(hidden), facts.charge(-hidden))


def _is_swallowed(facts: Facts, C: Array, points: Array, reached: Array, total: WeightedSum, wary: bool) -> Array:
    """Whether what is forgiven swallows the rows' b, as at a far point; or the value, as under huge weights."""
    # The centre may be far itself, so the wary let it excuse no more than a length of 1.
    at_centre = total.terms @ np.abs(facts.center)
    near = total.value_terms + (np.minimum(at_centre, np.abs(C).max(axis=1)) if wary else at_centre)
    swallows_b = (near > 0) & (SLACK * dots(total.terms, np.abs(points)) > _SWALLOWED * near)

    is_blurred = ROUNDING * total.value_terms > _SWALLOWED * dots(np.abs(C), np.abs(points))
    swallows_value = has_huge_weights(total, C) & is_blurred & (total.value != reached)
    return swallows_b | swallows_value


def proved_maxima(
    facts: Facts, C: Array, points: Array, weights: Weights, inner: Array | None = None, wary: bool = True
) -> Array:
    """The most of each `c.x`, or nan. The point must be in P, and come within ACCURACY of the weights' bound.

    Noise can leave a maximum of 0 with no terms to speak of. Then ACCURACY applies to the height above a point
    `inner` of P. To be `wary` is to charge what the forgiven rounding could hide: an entry of c; or, where there
    are equalities that may cancel, an entry of a row in a column that has no bounds. The latter is always charged
    if the weights are so large that they rest on noise: a proof may use noise or forgive it, not both.
    """
    weighted = facts.weigh(weights)
    total = sum_rows(C, weighted)
    reached = dots(C, points)
    reached_terms = dots(np.abs(C), np.abs(points))

    # A point may be off by SLACK on each row, and large weights make much of that. They earn no more.
    allowed = ACCURACY * reached_terms + 2 * SLACK * dots(total.terms, np.abs(points))
    below = np.zeros(len(C))  # how much further the point may fall short
    if inner is not None and facts.is_inside(inner):
        height = _height_above(inner, C, points, reached, total)
        allowed = allowed + 8 * SLACK * height
        below = ACCURACY * height

    charge = _charge(facts, C, weighted, total, wary)
    shortfall = np.maximum(total.value - reached - below, 0) + np.maximum(charge, 0)
    gap = np.maximum(shortfall, reached - total.value)
    swallowed = _is_swallowed(facts, C, points, reached, total, wary)
    proved = (gap <= allowed) & (gap < np.inf) & ~swallowed & facts.are_witnesses(points)

    # The point gives the value where the weights' sum, with its larger terms, differs only by its own rounding.
    has_larger_terms = 4 * reached_terms < total.value_terms
    is_rounded = has_larger_terms & (np.abs(total.value - reached) <= ROUNDING * total.value_terms)
    value = np.where(is_rounded, reached, total.value)
    return np.where(proved, value + 0.0, np.nan)  # adding 0 turns -0 into 0
