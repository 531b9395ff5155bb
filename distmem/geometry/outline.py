"""What a solver knows of a polytope before it asks anything."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker import ROUNDING, stated_box
from distmem.geometry.flat import REPEATED, Flat
from distmem.geometry.matrices import LEAST_SPARSE_DIMS
from distmem.geometry.optima import OPTIMAL, UNBOUNDED, Claims
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import fit_units, is_sparse, real_sides, scale_rows

MOST_DIMS_WITHOUT_SAMPLE = 24  # beginning with a sample saves rounds, and makes each step dearer
_FAR = 1e6  # a point that is so many times longer than what it gains could hide that gain in its rounding
_HEAVY = 1e9  # and so could a weight so great, beside an objective of size 1
_TIER_GAP = 2.0**16  # HiGHS's absolute tolerance cannot serve two sizes of b that lie further apart
_NOISE = 1e-13  # of a scaled row's greatest entry: what computing a row leaves in place of 0
_PRECISION = 2.0**-47  # of a row's terms: a few roundings, and far within what the checker forgives a point


@dataclass(frozen=True)
class Outline:
    """Some of a polytope's rows, a centre and units; and what follows from those for the choice of a solver."""

    rows: RowSet  # every equality, and some inequalities that are likely to matter
    complete: bool  # these are all the rows
    center: Array  # best a point well inside
    units: Array  # the size of each coordinate's unit, for the solvers
    sample: RowSet | None = None  # `rows`, and others at random

    @classmethod
    def of_all(cls, rows: RowSet, center: Array) -> "Outline":
        """The outline of the polytope that has just these rows."""
        return cls(rows=rows, complete=True, center=center, units=fit_units(rows))

    @property
    def first_rows(self) -> RowSet:
        """The rows that a working set begins with.

        Where rows come in clusters, as a grid's do, the worst at a point are all alike. In many dimensions it would
        then take a round to learn of each cluster, so a sample stands in for them.
        """
        return self.sample if self.sample is not None and len(self.units) > MOST_DIMS_WITHOUT_SAMPLE else self.rows

    @cached_property
    def scaled(self) -> tuple[RowSet, Array]:
        """The rows in the outline's units, with greatest entries near 1; and what each was multiplied by."""
        return scale_rows(self.rows, self.units)

    @cached_property
    def scaled_matrix(self) -> Any:
        """The A of the scaled rows, as a CSR array."""
        return sparse.csr_array(self.scaled[0].A)

    @cached_property
    def suits_highs(self) -> bool:
        """Whether the rows are stored sparse, or are all at hand and sparse in many dimensions."""
        is_large = len(self.units) >= LEAST_SPARSE_DIMS
        return sparse.issparse(self.rows.A) or (self.complete and is_large and is_sparse(self.rows.A))

    @cached_property
    def begins_with_highs(self) -> bool:
        """Whether HiGHS is the first solver to try.

        It is where the rows suit it. So it is where these rows are sparse and give every coordinate a bound, since any
        others then need only be added.
        """
        if self.complete or self.suits_highs or len(self.units) < LEAST_SPARSE_DIMS:
            return self.suits_highs
        return is_sparse(self.rows.A) and bool(np.isfinite(stated_box(self.rows)).any(axis=0).all())

    @cached_property
    def spanning(self) -> Array:
        """The numbers of the stated equalities, less those that repeat others or are faint."""
        if not self.rows.equal.any():
            return self.rows.numbers[:0]
        return Flat(self.rows.take(self.rows.equal), self.units, extends=lambda direction: True).spanning

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the rows have entries like 1e-17 where 0 is meant, in any units, as a grid's computed rows do."""
        rows, _ = self.scaled if self.sample is None else scale_rows(self.sample, self.units)
        sizes = np.abs(rows.A.data if sparse.issparse(rows.A) else rows.A)
        return bool(((sizes > 0) & (sizes < _NOISE)).any())

    @cached_property
    def _centre_slacks(self) -> tuple[Array, Array]:
        """Each row's slack at the centre, and the terms of that."""
        rows = self.scaled[0]
        x = self.center / self.units
        slack = rows.b - rows.A @ x
        return np.where(rows.equal, -np.abs(slack), slack), abs(rows.A) @ np.abs(x)

    @cached_property
    def has_interior(self) -> bool:
        """Whether the centre is clearly inside all of these rows."""
        slacks, terms = self._centre_slacks
        return bool((slacks > 2 * ROUNDING * terms).all())

    @property
    def holds_centre(self) -> bool:
        """Whether the centre satisfies all of these rows, within what repeated equalities differ by."""
        slacks, terms = self._centre_slacks
        return bool((slacks >= -2 * REPEATED * terms).all())

    @property
    def precision(self) -> float:
        """The share of its terms by which a solver lets a row be violated.

        Where P may be flat, that covers what a repeated equality differs by, so that no solver sees two planes.
        """
        return _PRECISION if self.has_interior else 2 * REPEATED

    @cached_property
    def _sides(self) -> Array:
        """The distinct sizes of the scaled b that are neither 0 nor noise, ascending; or just 1."""
        sizes = np.abs(self.scaled[0].b) * (real_sides(self.rows) != 0)  # a mask
        return np.unique(sizes[sizes > 0]) if sizes.any() else np.ones(1)

    @property
    def least_side(self) -> float:
        """The least b that is not 0, in the scaled rows: the finest length that the rows speak of."""
        return float(self._sides[0])

    @property
    def usual_sizes(self) -> Array:
        """The usual size of each coordinate: the centre's.

        Sparse rows are solved without a centre, so their least bounds stand in.
        """
        if not sparse.issparse(self.rows.A):
            return self.center
        sizes = np.abs(stated_box(self.rows)).max(axis=0)
        return np.where(sizes <= self.tiers[0] * self.units, sizes, 0)

    def are_far(self, objectives: Array, points: Array, rays: Array, blur: float = np.inf) -> Array:
        """Whether scaled points or rays are far longer than what their objectives, of size 1, gain by them."""
        needed = np.einsum("ij,ij->i", np.abs(objectives), np.abs(points)) + self._near * ~rays  # a mask
        return (np.abs(points).max(axis=1) > _FAR * needed) & (blur > needed) & objectives.any(axis=1)

    def dwarfed(self, points: Array) -> Array:
        """For each coordinate of each point, whether the point is far for the objective along that axis."""
        sizes = np.abs(points / self.units)
        return sizes.max(axis=1, keepdims=True) > _FAR * (sizes + self._near)

    @cached_property
    def _near(self) -> float:
        """A scaled length within which a point is never far."""
        return max(np.abs(self.center / self.units).max(), self.tiers[0] / 16)

    def are_lopsided(self, objectives: Array, claims: Claims, blur: float = np.inf) -> Array:
        """Whether scaled claims have numbers so large that their rounding could hide what the objective asks.

        The checker forgives rounding, so it might pass them, as exact for rows a few bits away. More digits do better.
        A solver that has worked its point out in more digits gives the `blur` that is left, beside which to judge it.
        """
        heavy = (np.abs(claims.weights).max(axis=1) > _HEAVY) & (claims.status == OPTIMAL)
        return heavy | self.are_far(objectives, claims.point, claims.status == UNBOUNDED, blur)

    @cached_property
    def tiers(self) -> list[float]:
        """The scaled b fall into groups of very different sizes. This is the greatest of each group, ascending."""
        return self._sides[np.append(self._sides[1:], np.inf) > _TIER_GAP * self._sides].tolist()
