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
from distmem.geometry.lp.working_set import SolverRows, WorkingSet, waves
from distmem.geometry.matrices import safe_lengths, varies
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import scale_rows

_ROUNDING = 2.0**-44  # of a point's coordinates in the flat, beside their length
_NUDGES = 0, 2.0**-44, 2.0**-38  # shares of the way to an inner point

# The attempts at a proved point, after one for each nudge: mending it; putting it on its face first; and more digits.
_MEND, _ONTO_FACE, _PRECISELY = range(len(_NUDGES), len(_NUDGES) + 3)


class Projector:
    """Finds proved nearest points of one polytope, of which `inner` is a point.

    It works in orthonormal coordinates of P's flat, about the flat's point that is nearest to 0.
    """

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

    def _convert(self, rows: RowSet) -> SolverRows:
        """The rows in the flat's coordinates, with length 1. One that is constant on the flat holds everywhere."""
        rows, factors = scale_rows(rows, np.ones(len(self._origin)))
        A = rows.A if self._basis is None else rows.A @ self._basis
        norms = safe_lengths(A)
        varying = norms > 0 if self._basis is None else varies(rows.A, self._flat.axes, rows.A @ self._flat.axes)
        norms[~varying] = 1
        upper = np.where(varying, (rows.b - rows.A @ self._origin) / norms, np.inf)
        n = len(upper)
        return SolverRows(
            A=A / norms[:, None], lower=np.full(n, -np.inf), upper=upper, priority=np.ones(n), factors=factors / norms
        )

    def _lift(self, offsets: Array, goals: Array) -> tuple[Array, Array]:
        """Points in the user's coordinates, and how far off each coordinate may be beyond its own last bits."""
        if self._basis is None:
            return offsets.clip(*self._box), np.zeros(offsets.shape)
        x = self._origin + offsets @ self._basis.T
        rounding = _ROUNDING * np.outer(safe_lengths(offsets) + safe_lengths(goals), safe_lengths(self._basis))
        return np.where(np.abs(x) <= rounding, 0, x).clip(*self._box), rounding

    def _candidates(self, points: Array, row_numbers: Array, attempt: int) -> Array:
        """Points to put to the checker. Rounding leaves some just outside, and each attempt tries harder."""
        if attempt < _MEND:
            return self._flat.project(points + _NUDGES[attempt] * (self._inner - points)).clip(*self._box)
        if attempt == _ONTO_FACE:
            pairs = zip(points, row_numbers, strict=True)
            points = np.array([self._onto_face(x, numbers[numbers >= 0]) for x, numbers in pairs])
        rows = merge(self._outline.rows, self._checker.rows(np.unique(row_numbers[row_numbers >= 0])))
        A = sparse.csr_array(rows.A)
        sides = np.array([np.where(rows.equal, rows.b, -np.inf), rows.b])
        return np.array([mend(A, sides, x) for x in points])

    def _onto_face(self, x: Array, row_numbers: Array) -> Array:
        """The point moved onto these rows and the flat's.

        A flat's dense basis leaves each coordinate off by the rounding of the greatest. Its sparse rows do not.
        """
        rows = merge(self._flat.equalities, self._checker.rows(np.unique(row_numbers)))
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
        """The point of P that is nearest to each target; nan where there is no proof."""
        nearest = np.full(targets.shape, np.nan)
        with np.errstate(all="ignore"):
            for wave in waves(len(targets), 2 * self._flat.dimension):
                nearest[wave] = self._project_wave(targets[wave])
        return nearest + 0.0

    def _project_wave(self, targets: Array) -> Array:
        """The proved projections of some targets that are solved together; nan for the others."""
        points, weights = self._approach(targets)
        equalities = self._flat.equalities.numbers
        nearest = np.full(targets.shape, np.nan)
        pending = np.arange(len(targets))
        hints = np.where(weights.values > 0, weights.rows, -1)
        for attempt in range(_PRECISELY + 1):
            in_float64 = attempt < _PRECISELY
            if in_float64:
                x = self._candidates(points[pending], hints[pending], attempt)
                proof = self._with_equalities(targets[pending] - x, weights.take(pending))
            else:
                no_rows = hints[pending, :0]
                claims = self._precise.solve(
                    0 * targets[pending], targets[pending], left_out=no_rows, hints=hints[pending]
                )
                x = claims.point
                proof = Weights(claims.rows, claims.weights)

            # Hidden equalities hold only to within rounding, so more digits do not make their weights safe.
            wary = in_float64 or not self._flat.equalities.equal.all()
            proved = self._checker.nearest(targets[pending], x, proof, equalities, wary)
            nearest[pending[proved]] = x[proved]
            pending = pending[~proved]
            if not len(pending):
                break
        return nearest

    def _approach(self, targets: Array) -> tuple[Array, Weights]:
        """The nearest points in float64, unchecked, with their weights on the inequalities."""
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

        active = approach(
            working,
            goals,
            floors,
            without=np.full(count, -1),
            turned=self._basis is not None,
            violated=violated,
            most_rows=k,
        )
        used = np.arange(k) < active.counts[:, None]
        weights = np.where(used, active.weights[:, :k] * working.factors[active.rows], 0)
        proof = Weights(working.numbers[active.rows], weights)
        working.learn(active.rows[used])
        return self._lift(active.points[:, :k], goals)[0], proof

    def _with_equalities(self, ways: Array, weights: Weights) -> Weights:
        """The weights, with more on the flat's own rows, which make up what is left of each way back to the target."""
        if self._basis is None:
            return weights
        used = weights.values != 0
        spanning = self._flat.spanning
        numbers, columns = np.unique(weights.rows[used], return_inverse=True)
        starts = np.append(0, used.sum(axis=1).cumsum())
        matrix = sparse.csr_array((weights.values[used], columns, starts), (len(ways), len(numbers)))
        rest = np.nan_to_num(ways - matrix @ self._checker.rows(numbers).A)
        more = self._flat.weights(rest - rest @ self._basis @ self._basis.T)
        return Weights(np.hstack([weights.rows, np.tile(spanning, (len(ways), 1))]), np.hstack([weights.values, more]))
