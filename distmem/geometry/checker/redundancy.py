"""Proofs that a row may go, as weights on the others bound it; or that it is needed, as a point violates it alone."""

from typing import Any

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.points import room_at
from distmem.geometry.checker.refusals import has_huge_weights, mixes_noise
from distmem.geometry.checker.sums import WeightedRows, WeightedSum, Weights, dots, sum_rows
from distmem.geometry.checker.tolerances import ACCURACY, ROUNDING, SLACK
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.row_set import RowSet

_NEGLIGIBLE = 2e-11  # a cut that `reduce` may ignore: far below the contract's 1e-9, since cuts can add up
_THIN = 1e-6  # for `contains`: a slack that is the rounding of its proof counts as none, up to this
_LAST_PLACE = 2.0**-52  # of a float64

# The other rows keep P strictly within a row; keep it within, but for rounding; let it cross; or nothing is proved.
CLEAR, TOUCHES, NEEDED, IN_DOUBT = range(4)


def allowed_cuts(rows: RowSet, inner: Array, terms: Array) -> Array:
    """How far beyond each row a bound with these terms may lie, for the row to go. `inner` is a point of P.

    A cut must be negligible beside P's depth there, which no units change. But a far centre is deep in every row. So
    it must also be negligible for `contains` at the points that it cuts off. The row's terms are at least `|b|` there.
    The bound's own rounding is forgiven too, as far as `contains` would.
    """
    for_contains = safe_lengths(rows.A) + np.abs(rows.b)
    limit = np.minimum(_NEGLIGIBLE * room_at(rows, inner) + SLACK * terms, _NEGLIGIBLE * for_contains)
    rounding = 4 * ROUNDING * terms
    forgiven = np.minimum(rounding, ACCURACY * for_contains) - _LAST_PLACE * terms
    return limit + np.where(rounding <= 100 * _THIN * for_contains, forgiven, -rounding)


def _charge(facts: Facts, rows: RowSet, inner: Array, weighted: WeightedRows, total: WeightedSum) -> Array:
    """What x can make of the rest that the weights leave of each row; inf where the weights prove nothing.

    The bounds on x may rest on the row itself, so they are widened. If the row has room at `inner`, and holds
    within the wider box, then by convexity the other rows keep x within that box.
    """
    charge = facts.charge(total.rest, widened=True)
    if total.rest.any():
        charge[(room_at(rows, inner) == 0) & total.rest.any(axis=1)] = np.inf

    # Weights that make noise count could show anything of rows that conflict by a rounding error.
    huge = has_huge_weights(total, rows.A)
    if huge.any():
        swamps_row = huge & (SLACK * total.value_terms > np.abs(rows.b) + np.abs(rows.A) @ np.abs(inner))
        rests_on_noise = (mixes_noise(weighted, total, rows.A) & facts.open_columns).any(axis=1)
        charge[swamps_row | rests_on_noise] = np.inf
    return charge


def row_verdicts(
    facts: Facts,
    rows: RowSet,
    inner: Array,
    points: Array | None,
    weights: Weights,
    without: Any = -1,
    to_drop: bool = True,
) -> Array:
    """A verdict on each row's `a.x <= b`: by weights that bound it, or by a point that violates it alone.

    `inner` is a point of P. A row that is not `to_drop`, but to show an equality, may also be off by rounding at its
    point. The verdicts are CLEAR, TOUCHES, NEEDED and IN_DOUBT.
    """
    weighted = facts.weigh(weights, without)
    total = sum_rows(rows.A, weighted, SLACK * np.abs(rows.A))
    excess = total.value + _charge(facts, rows, inner, weighted, total) - rows.b
    terms = total.value_terms + np.abs(rows.b)
    if to_drop or points is None:
        allowed = allowed_cuts(rows, inner, terms)
    else:
        rounding = np.minimum(ROUNDING * terms, _THIN * (safe_lengths(rows.A) + np.abs(rows.b)))
        allowed = np.fmax(rounding, ROUNDING * dots(np.abs(rows.A), np.abs(points)))
    verdicts = np.select([excess < -ACCURACY * terms, excess <= allowed], [CLEAR, TOUCHES], IN_DOUBT)
    if points is None:
        return verdicts

    # Two printings of one equality differ by up to SLACK, and neither shows that the other is needed.
    point_rounding = np.where(rows.equal, SLACK, ROUNDING) * dots(np.abs(rows.A), np.abs(points))
    violates = dots(rows.A, points) - rows.b > np.maximum(allowed / 2, point_rounding)
    # Nor does a point count that only the other rows' tolerance lets go further than the weights do.
    may_cross = ~(excess <= ROUNDING * terms)
    beyond = np.flatnonzero((verdicts == IN_DOUBT) & may_cross & violates)
    holds_others = facts.holds(points[beyond], np.broadcast_to(without, len(verdicts))[beyond])
    verdicts[beyond[holds_others]] = NEEDED
    return verdicts
