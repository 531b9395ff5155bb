"""The point of P that is nearest to each of some points, by Goldfarb and Idnani's method on a working set."""

from functools import cached_property

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker import SLACK, Checker, Weights, stated_box
from distmem.geometry.flat import Flat
from distmem.geometry.lp.approach import STILL, approach
from distmem.geometry.lp.mending import mend, onto_rows
from distmem.geometry.lp.precise import PreciseSolver
from distmem.geometry.lp.working_set import WorkingSet, waves
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet, merge, safe_lengths, varies
from distmem.geometry.scaling import scale_rows

_ROUNDING = 2.0**-44  # of a point's coordinates in the flat, beside their length
_NUDGES = 0, 2.0**-44, 2.0**-38  # shares of the way to an inner point


class Projector:
    """It works in orthonormal coordinates of P's flat, about the flat's point that is nearest to 0."""

    def __init__(self, polytope: Polytope, outline: Outline, flat: Flat, inner: Array) -> None:
        self._outline = outline
        self._flat = flat
        self._basis = flat.orthonormal
        self._inner = inner
        self._checker = Checker(polytope, outline.rows, outline.complete)
        self._box = stated_box(outline.rows)
        self._origin = flat.project(np.zeros(len(flat.units)))
        if self._basis is not None:
            self._origin = flat.project(self._origin - self._basis @ (self._origin @ self._basis))
        rows = outline.first_rows.take(~np.isin(outline.first_rows.numbers, flat.equalities.numbers))
        self._working = WorkingSet(self._checker, flat.dimension, self._convert, rows, outline.complete)

    def _convert(self, rows: RowSet) -> tuple[Array, Array, Array, Array, Array]:
        (rows, factors), ones = scale_rows(rows, np.ones(len(self._origin))), np.ones(len(rows.b))
        A = rows.A if self._basis is None else rows.A @ self._basis
        norms = safe_lengths(A)
        varying = norms > 0 if self._basis is None else varies(rows.A, self._flat.axes, rows.A @ self._flat.axes)
        norms[~varying] = 1
        upper = np.where(varying, (rows.b - rows.A @ self._origin) / norms, np.inf)
        return A / norms[:, None], -np.inf * ones, upper, ones, factors / norms

    def _lift(self, offsets: Array, goals: Array) -> tuple[Array, Array]:
        """Points in the user's coordinates, and how far off each coordinate may be beyond its own last bits."""
        if self._basis is None:
            return offsets.clip(*self._box), np.zeros(offsets.shape)
        x = self._origin + offsets @ self._basis.T
        rounding = _ROUNDING * np.outer(safe_lengths(offsets) + safe_lengths(goals), safe_lengths(self._basis))
        return np.where(np.abs(x) <= rounding, 0, x).clip(*self._box), rounding

    def _candidates(self, points: Array, facets: Array, turn: int) -> Array:
        """Rounding leaves some points just outside. Each turn tries harder to bring them in."""
        if turn < len(_NUDGES):
            return self._flat.project(points + _NUDGES[turn] * (self._inner - points)).clip(*self._box)
        if turn > len(_NUDGES):
            points = np.array([self._onto_face(x, own[own >= 0]) for x, own in zip(points, facets, strict=True)])
        rows = merge(self._outline.rows, self._checker.rows(np.unique(facets[facets >= 0])))
        A = sparse.csr_array(rows.A)
        sides = np.array([np.where(rows.equal, rows.b, -np.inf), rows.b])
        return np.array([mend(A, sides, x)[0] for x in points])

    def _onto_face(self, x: Array, facets: Array) -> Array:
        """A flat's dense basis leaves each coordinate off by the rounding of the greatest. Its sparse rows do not."""
        rows = merge(self._flat.equalities, self._checker.rows(np.unique(facets)))
        fixed = stated_box(rows._replace(equal=np.ones(len(rows.b), bool)))[0]
        x = np.where(np.isfinite(fixed), fixed, x)
        movable = (x > self._box[0]) & (x < self._box[1]) & (x != 0) & np.isinf(fixed)
        norms = safe_lengths(rows.A)
        x = onto_rows(sparse.csr_array(rows.A / norms[:, None]), rows.b / norms, x, movable)
        return np.where(np.abs(x) <= STILL * np.abs(x).max(), 0, x).clip(*self._box)

    @cached_property
    def _precise(self) -> PreciseSolver:
        return PreciseSolver(self._checker, self._outline, np.ones(len(self._inner)), self._flat.spanning)

    def project(self, targets: Array) -> Array:
        """nan where there is no proof."""
        found = np.full(targets.shape, np.nan)
        with np.errstate(all="ignore"):
            for wave in waves(len(targets), 2 * self._flat.dimension):
                found[wave] = self._proved(targets[wave])
        return found + 0.0

    def _proved(self, targets: Array) -> Array:
        (points, weights) = self._wave(targets)
        equalities = self._flat.equalities.numbers
        found = np.full(targets.shape, np.nan)
        left = np.arange(len(targets))
        hints = np.where(weights.values > 0, weights.rows, -1)
        for turn in range(3 + len(_NUDGES)):
            if in_float64 := turn < 2 + len(_NUDGES):
                x = self._candidates(points[left], hints[left], turn)
                proof = self._with_equalities(targets[left] - x, weights.take(left))
            else:
                _, x, *parts = self._precise.solve(0 * targets[left], targets[left], hints[left, :0], hints[left])
                proof = Weights(*parts)
            # Hidden equalities hold only to within rounding, so more digits do not make their weights safe.
            wary = in_float64 or not self._flat.equalities.equal.all()
            proved = self._checker.nearest(targets[left], x, proof, equalities, wary)
            found[left[proved]] = x[proved]
            left = left[~proved]
            if not len(left):
                break
        return found

    def _wave(self, targets: Array) -> tuple[Array, Weights]:
        working = self._working
        count = len(targets)
        k = self._flat.dimension
        goals = targets if self._basis is None else (targets - self._origin) @ self._basis
        finest = self._outline.units * self._outline.least_side
        floors = STILL / 2 * (finest if self._basis is None else np.abs(goals).max(axis=1, keepdims=True))

        def violated(ids: Array, offsets: Array, any_rows: bool) -> Array:
            x, rounding = self._lift(offsets, goals[ids])
            uncertainty = SLACK / 2 * np.abs(x) + 16 * rounding
            return self._checker.violated(x, uncertainty, working.rows_per_round, any_rows=any_rows)

        active = approach(working, goals, floors, np.full(count, -1), self._basis is not None, violated, k)
        counts, rows, weights = active[:3]
        held = np.arange(k) < counts[:, None]
        proof = Weights(working.numbers[rows], np.where(held, weights[:, :k] * working.factors[rows], 0))
        working.learn(rows[held])
        return self._lift(active.points[:, :k], goals)[0], proof

    def _with_equalities(self, ways: Array, weights: Weights) -> Weights:
        """The flat's own rows make up what the others leave of the way back to the target."""
        if self._basis is None:
            return weights
        held = weights.values != 0
        spanning = self._flat.spanning
        used, columns = np.unique(weights.rows[held], return_inverse=True)
        starts = np.append(0, held.sum(axis=1).cumsum())
        matrix = sparse.csr_array((weights.values[held], columns, starts), (len(ways), len(used)))
        rest = np.nan_to_num(ways - matrix @ self._checker.rows(used).A)
        more = self._flat.weights(rest - rest @ self._basis @ self._basis.T)
        return Weights(np.hstack([weights.rows, np.tile(spanning, (len(ways), 1))]), np.hstack([weights.values, more]))
