"""The most of `c.x` over a polytope, with its proof. What one solver cannot prove, the next one tries."""

from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.geometry.dense_lp import Care, DenseSolver
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Optima, Programmes
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.sparse_lp import SparseSolver
from distmem.kernels.solvers.basis import RESOLUTION

_STRICT = Care(2.0**-47, 2.0**-47, True, 3e-12, 1e-11)
_LENIENT = Care(2.0**-42, 2.0**-33, True, 0.0, 1e-13)
_UNCLEARED = _LENIENT._replace(clear=False)
# Each with whether it starts where the one before stopped.
_RETRIES = (_LENIENT, True), (_UNCLEARED, True), (_UNCLEARED._replace(least_pivot=0.0), True), (_UNCLEARED, False)
# Rows with noise in them are best tried again as at first, on another path. Exact weights would chase the noise.
_NOISY_RETRIES = tuple((Care(2.0**-42, 2.0**-33, False, 3e-12, pivot), False) for pivot in (1e-10, 1e-9, 1e-12))
_SHRINK = 4e-11
_LOOSENING = 2.0**-43


class Maximizer:
    """A batch shares its working set, as do later calls. UNBOUNDED stands for a ray: it shows no point of P."""

    def __init__(self, polytope: Polytope, outline: Outline) -> None:
        self.polytope, self.outline, self._removed = polytope, outline, list[int]()

    def _new_dense(self, loosened: Array | None = None) -> DenseSolver:
        solver = DenseSolver(self.polytope, self.outline, loosened)
        for number in self._removed:
            solver.remove(number)
        return solver

    @cached_property
    def _dense(self) -> DenseSolver:
        return self._new_dense()

    @cached_property
    def _sparse(self) -> SparseSolver:
        return SparseSolver(self.outline)

    def remove(self, number: int) -> None:
        """Do without a row from now on. The outline must be complete."""
        if "_dense" in vars(self):
            self._dense.remove(number)
        if self.outline.suits_highs:
            self._sparse.remove(number)
        self._removed.append(number)

    def _solve(self, asked: Programmes) -> Optima:
        noisy = self.outline.noise > RESOLUTION
        first = _STRICT._replace(shrink=_SHRINK * (noisy and self.outline.has_centre))
        found = self._sparse.solve(asked) if self.outline.suits_highs else self._dense.solve(asked, first)
        for care, warm in _NOISY_RETRIES * noisy + _RETRIES:
            if not len(left := np.flatnonzero(found.status == UNPROVED)):
                return found
            earlier = Optima(*(part[left] for part in found))
            earlier.facets[:] = earlier.facets if warm else -1
            care = care._replace(shrink=first.shrink * (care.least_weight > 0))
            found.put(left, self._dense.solve(asked.take(left), care, earlier))
        # Rows that miss each other by a rounding error meet, once each gives way by as little.
        for k in np.flatnonzero(found.status == UNPROVED):
            one = np.s_[k : k + 1]
            earlier = Optima(*(part[one] for part in found))
            found.put(
                one, self._new_dense(_LOOSENING * np.abs(found.point[k])).solve(asked.take(one), _LENIENT, earlier)
            )
        return found

    def solve(self, objectives: Array, enough: Array | None = None, without: Array | None = None) -> Optima:
        """A bound of `enough` or less ends a problem early. `without` names a row for each to leave out."""
        count, units = len(objectives), self.outline.units
        # Two steps, so that neither overflows.
        shifts = np.frexp(np.abs(objectives).max(axis=1))[1]
        scaled = np.ldexp(objectives, -shifts[:, None]) * units
        second = np.frexp(np.abs(scaled).max(axis=1))[1]
        scaled, shifts = np.ldexp(scaled, -second[:, None]), shifts + second
        limits = np.full(count, -np.inf) if enough is None else np.ldexp(enough, -shifts)
        with np.errstate(all="ignore"):
            found = self._solve(Programmes(scaled, limits, np.full(count, -1) if without is None else without))
            products = scaled * found.point
            # The point and the weights give the same value. The smaller terms round less.
            lead = 1.01 if self.outline.noise == RESOLUTION else 0.25  # with noise, the point has been moved inwards
            direct = (found.status == OPTIMAL) & (np.abs(products).sum(axis=1) < lead * found.terms)
            # Rounded rows can tilt a long optimal face. The point may be at its low end, which the weights then show.
            direct &= products.sum(axis=1) >= found.value - 2.0**-44 * found.terms
            value = np.ldexp(np.where(direct, products.sum(axis=1), found.value), shifts) + 0.0
            for status, special in ((UNBOUNDED, np.inf), (EMPTY, -np.inf), (UNPROVED, np.nan)):
                value[found.status == status] = special
            terms, weights = np.ldexp(found.terms, shifts), np.ldexp(found.weights, shifts[:, None])
            return Optima(found.status, value, terms, found.point * units + 0.0, found.facets, weights)
