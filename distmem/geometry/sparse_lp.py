"""Linear programmes by HiGHS, for few and sparse rows in many dimensions. Its word is never taken for an answer."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry import proofs
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Optima, Programmes
from distmem.geometry.outline import Outline

_PRECISION, _FLOOR = 2.0**-41, 2.0**-33
_Status = highspy.HighsModelStatus
_PRIMAL, _DUAL = 4, 1


class SparseSolver:
    """It works in the outline's units. A row with one entry is a bound, and each solve starts from the last basis."""

    def __init__(self, outline: Outline) -> None:
        (rows, self._factors), d = outline.scaled, len(outline.units)
        self._outline, self._numbers, A = outline, rows.numbers, sparse.csr_array(rows.A)
        self._rows, self._sizes = proofs.Sides(A, np.where(rows.equal, rows.b, -np.inf), rows.b.copy()), abs(A)
        single = np.diff(A.indptr) == 1
        self._general, self._singles = np.flatnonzero(~single), np.flatnonzero(single)
        self._columns, self._entries = A.indices[A.indptr[self._singles]], A.data[A.indptr[self._singles]]
        self._bounds, self._owners = np.empty((2, d)), np.empty((2, d), np.int64)

        # HiGHS's tolerances are absolute. These scales make them as fine as the numbers' own rounding allows.
        sizes = np.abs(rows.b[rows.b != 0])
        self._x_scale = float(np.exp2(np.rint(np.log2(1e4 / np.quantile(sizes, 0.9))))) if len(sizes) else 1.0
        self._c_scale = 1024.0
        self._highs: Any = highspy.Highs()
        highs = self._highs
        options = {"output_flag": False, "presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12}
        options |= {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
        options |= {"simplex_scale_strategy": 0, "simplex_iteration_limit": 1000 + 20 * (d + len(rows.b))}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.addVars(d, np.zeros(d), np.zeros(d))
        self._set_bounds()
        general = A[self._general]
        sides = (self._x_scale * side[self._general] for side in self._rows[1:])
        highs.addRows(general.shape[0], *sides, general.nnz, general.indptr[:-1], general.indices, general.data)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def _set_bounds(self) -> None:
        """Each coordinate's tightest bounds, and the first row that gives each."""
        sides = np.sort([side[self._singles] / self._entries for side in self._rows[1:]], axis=0)
        d = self._bounds.shape[1]
        for k, sign in enumerate((-1, 1)):
            order = np.lexsort((self._singles, sign * sides[k]))[::-1]
            self._bounds[k], self._owners[k] = sign * np.inf, -1
            self._bounds[k, self._columns[order]], self._owners[k, self._columns[order]] = sides[k, order], order
        self._highs.changeColsBounds(d, np.arange(d, dtype=np.int32), *(self._x_scale * self._bounds))

    def _set_sides(self, place: int, lower: float, upper: float) -> None:
        self._rows.lower[place], self._rows.upper[place] = lower, upper
        row = int(np.searchsorted(self._general, place))
        if row < len(self._general) and self._general[row] == place:
            self._highs.changeRowBounds(row, self._x_scale * lower, self._x_scale * upper)
        else:
            self._set_bounds()

    def remove(self, number: int) -> None:
        self._set_sides(int(np.searchsorted(self._numbers, number)), -np.inf, np.inf)

    def solve(self, asked: Programmes) -> Optima:
        found = Optima.blank(*asked.objectives.shape)
        for k, (objective, number) in enumerate(zip(asked.objectives, asked.without, strict=True)):
            one = Optima(*(part[k : k + 1] for part in found))
            if number < 0:
                self._solve_one(objective, one)
            else:
                place = int(np.searchsorted(self._numbers, number))
                sides = self._rows.lower[place], self._rows.upper[place]
                self._set_sides(place, -np.inf, np.inf)
                self._solve_one(objective, one)
                self._set_sides(place, *sides)
        return found

    def _solve_one(self, objective: Array, out: Optima) -> None:
        highs, d = self._highs, len(objective)
        highs.changeColsCost(d, np.arange(d, dtype=np.int32), self._c_scale * objective)
        for strategy in (_PRIMAL if highs.getBasis().valid else _DUAL, _DUAL, None):
            if strategy is None:
                highs.clearSolver()
            elif out.facets[0, 0] >= 0:
                highs.setBasis(highs.getBasis())  # factorises afresh, which sheds the rounding of many updates
            highs.setOptionValue("simplex_strategy", strategy or _DUAL)
            highs.run()
            status = highs.getModelStatus()
            if status == _Status.kOptimal:
                self._prove_optimum(objective, out)
            elif status == _Status.kInfeasible:
                self._prove_conflict(out)
            elif status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
                self._prove_ray(objective, out)
            if out.status[0] != UNPROVED:
                return

    def _satisfied(self, x: Array, ray: bool) -> bool:
        spread = _PRECISION * np.abs(x) + (0 if ray else 2 * self._outline.floors(_FLOOR, x))
        return bool(
            proofs.satisfies(self._rows, self._sizes, x[None], spread[None], np.array([ray]), np.array([-1]))[0]
        )

    def _bound(self, objective: Array, duals: Array, out: Optima, at_most: int) -> proofs.Bound:
        """Complete the weights on the general rows with some on bounds, and write them out."""
        weights = np.zeros(len(self._numbers))
        weights[self._general] = duals
        weights[np.isinf(np.where(weights > 0, self._rows.upper, self._rows.lower))] = 0
        rest, sizes = objective - weights @ self._rows.A, np.abs(objective) + np.abs(weights) @ self._sizes
        side, columns = (rest > 0).astype(int), np.arange(len(rest))
        columns = columns[(np.abs(rest) > 2.0**-42 * sizes) & np.isfinite(self._bounds[side, columns])]
        owners = self._owners[side[columns], columns]
        weights[self._singles[owners]] = rest[columns] / self._entries[owners]
        held = np.flatnonzero(weights)
        matrix = sparse.csr_array((weights[held], held, [0, len(held)]), (1, len(weights)))
        bound = proofs.bound(self._rows, self._sizes, matrix, objective[None], self._outline.noise)
        if len(held) > at_most:
            held, bound = held[:0], bound._replace(value=np.array([np.inf]))
        out.value[:], out.terms[:], out.facets[:], out.weights[:] = bound.value, bound.terms, -1, 0
        out.facets[0, : len(held)], out.weights[0, : len(held)] = self._numbers[held], (weights * self._factors)[held]
        return bound

    def _prove_optimum(self, objective: Array, out: Optima) -> None:
        solution = self._highs.getSolution()
        x = out.point[0] = np.clip(np.array(solution.col_value) / self._x_scale, *self._bounds)
        bound = self._bound(objective, np.array(solution.row_dual) / self._c_scale, out, len(x))
        floors = self._outline.floors(_FLOOR, x[None])
        if bound.attained(objective[None], x[None], floors)[0] and self._satisfied(x, False):
            out.status[0] = OPTIMAL

    def _prove_ray(self, objective: Array, out: Optima) -> None:
        _, has_ray, ray = self._highs.getPrimalRay()
        if has_ray:
            ray = np.where(np.abs(ray) > 1e-14 * np.abs(ray).max(), ray, 0)
            if proofs.improves(objective[None], ray[None])[0] and self._satisfied(ray, True):
                out.status[0], out.point[0] = UNBOUNDED, ray

    def _prove_conflict(self, out: Optima) -> None:
        _, has_ray, ray = self._highs.getDualRay()
        d = out.point.shape[1]
        if has_ray and self._bound(np.zeros(d), -np.asarray(ray), out, d + 1).contradicts(out.point)[0]:
            out.status[0] = EMPTY
