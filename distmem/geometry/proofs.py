"""The checks that every answer of a linear programme must pass, in float64.

Each compares a sum with its own terms, so none depends on the units of a row or a column. An answer that passes is
exact for rows that differ from the user's in about their twelfth digit. Matrices may be dense or sparse.
"""

from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array

_RESIDUAL = 2.0**-40
_GAP = 1e-10
_CONFLICT = 2.0**-43


class Sides(NamedTuple):
    """Rows `lower <= A x <= upper`."""

    A: Any
    lower: Array
    upper: Array


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def satisfies(rows: Sides, sizes: Any, points: Array, spreads: Array, rays: Array, without: Array) -> Array:
    """Whether each row holds somewhere within `x +- spread`, or lets the direction pass.

    `sizes` is |A|, and `without` a row that each point may violate, or -1.
    """
    good, step = np.empty(len(points), bool), max(1, (1 << 17) // max(len(rows.upper), 1))
    for ray in (False, True):
        lower, upper = (np.where(ray & np.isfinite(side), 0, side)[:, None] for side in (rows.lower, rows.upper))
        ids = np.flatnonzero(rays == ray)
        for some in (ids[start : start + step] for start in range(0, len(ids), step)):
            values, allowed = rows.A @ points[some].T, sizes @ spreads[some].T
            held = (values - allowed <= upper) & (values + allowed >= lower)
            excused = np.flatnonzero(without[some] >= 0)
            held[without[some][excused], excused] = True
            good[some] = held.all(axis=0)
    return good


def improves(objectives: Array, directions: Array) -> Array:
    products = objectives * directions
    return products.sum(axis=1) > _CONFLICT * np.abs(products).sum(axis=1)


class Bound(NamedTuple):
    """What some weights on rows say of each objective."""

    value: Array  # inf where they prove nothing
    terms: Array  # the size of the terms that it is the sum of
    sizes: Array  # of the terms that make up each of the objective's coefficients
    rest: Array  # what the weights leave of those coefficients, beyond the last bits

    def near(self, points: Array, center: Array) -> Array:
        """The value, with what the rest adds to it where P lies far from 0.

        Of a point and the centre, the smaller coordinate counts: one that is merely free to be large adds only noise.
        """
        return self.value + (self.rest * np.clip(0, np.minimum(points, center), np.maximum(points, center))).sum(axis=1)

    def attained(self, objectives: Array, points: Array, floors: Array) -> Array:
        with np.errstate(invalid="ignore"):
            gap = np.abs(self.value - (objectives * points).sum(axis=1))
            return (gap <= self._terms_at(points) * _GAP + 4 * (self.sizes * floors).sum(axis=1)) & (gap < np.inf)

    def contradicts(self, points: Array) -> Array:
        """For objectives of 0: whether `0 <= value` is false by more than rounding at these points explains."""
        return self.value < -_CONFLICT * self._terms_at(points)

    def _terms_at(self, points: Array) -> Array:
        return self.terms + (self.sizes * np.abs(points)).sum(axis=1)


def bound(rows: Sides, sizes: Any, weights: Any, objectives: Array, noise: float) -> Bound:
    """`weights` is a CSR array, with a row for each objective and no zeros stored. `noise` is an outline's."""
    made, terms = _dense(weights @ rows.A), _dense(abs(weights) @ sizes)
    allowed = _RESIDUAL * (terms + np.abs(objectives)) + 1024 * noise * terms.max(axis=1, keepdims=True)
    balanced = (np.abs(objectives - made) <= allowed).all(axis=1)
    products = weights.data * np.where(weights.data > 0, rows.upper[weights.indices], rows.lower[weights.indices])
    owners = np.repeat(np.arange(len(objectives)), np.diff(weights.indptr))
    value, size = (np.bincount(owners, parts, len(objectives)) for parts in (products, np.abs(products)))
    return Bound(
        np.where(balanced, value, np.inf),
        size,
        terms,
        np.where(np.abs(objectives - made) > 2.0**-49 * terms, objectives - made, 0),
    )
