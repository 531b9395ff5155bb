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
RUN = 24  # programmes that are checked together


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
        self._objective, self._warm, self._give = np.zeros(d), False, 0.0
        highs: Any = highspy.Highs()
        self._highs = highs
        options = {"output_flag": False, "presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12}
        options |= {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
        options |= {"simplex_scale_strategy": 0, "simplex_iteration_limit": 1000 + 20 * (d + len(rows.b))}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.addVars(d, np.zeros(d), np.zeros(d))
        self._set_bounds()
        general = A[self._general]
        self._matrix, self._matrix_sizes = general, abs(general)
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
        self._highs.changeColsBounds(d, np.arange(d, dtype=np.int32), *self._for_highs(*self._bounds))

    def _for_highs(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        lower, upper = self._x_scale * lower, self._x_scale * upper
        return (
            (lower - self._give * np.abs(lower), upper + self._give * np.abs(upper)) if self._give else (lower, upper)
        )

    def _give_way(self) -> None:
        """Rows that miss each other by a rounding error meet, once each side has moved by as little."""
        self._give, count = 2.0**-43, len(self._general)
        sides = self._for_highs(*(side[self._general] for side in self._rows[1:]))
        self._highs.changeRowsBounds(count, np.arange(count, dtype=np.int32), *sides)
        self._set_bounds()

    def _set_sides(self, place: int, lower: float, upper: float) -> None:
        self._rows.lower[place], self._rows.upper[place] = lower, upper
        row = int(np.searchsorted(self._general, place))
        if row < len(self._general) and self._general[row] == place:
            self._highs.changeRowBounds(row, *self._for_highs(lower, upper))
        else:
            self._set_bounds()

    def remove(self, number: int) -> None:
        self._set_sides(int(np.searchsorted(self._numbers, number)), -np.inf, np.inf)

    def solve(self, asked: Programmes) -> Optima:
        found = Optima.blank(*asked.objectives.shape)
        if not (asked.without >= 0).any():
            for start in range(0, len(found.status), RUN):
                found.put(np.s_[start : start + RUN], self._solve_run(asked.objectives[start : start + RUN]))
            return found
        for k, number in enumerate(asked.without):
            place = int(np.searchsorted(self._numbers, number))
            sides = self._rows.lower[place], self._rows.upper[place]
            self._set_sides(place, *((-np.inf, np.inf) if number >= 0 else sides))
            found.put(np.s_[k : k + 1], self._solve_run(asked.objectives[k : k + 1]))
            self._set_sides(place, *sides)
        return found

    def _solve_run(self, objectives: Array) -> Optima:
        """A check costs about as much as a solve, unless many are checked at once."""
        found = self._attempt(objectives, None)
        for care in ("refactor", "afresh"):
            if len(left := np.flatnonzero(found.status == UNPROVED)):
                found.put(left, self._attempt(objectives[left], care))
        return found

    def _run(self, objective: Array, care: str | None) -> Any:
        highs, changed = self._highs, np.flatnonzero(objective != self._objective).astype(np.int32)
        highs.changeColsCost(len(changed), changed, self._c_scale * objective[changed])
        if care == "afresh":
            highs.clearSolver()
        highs.setOptionValue("simplex_strategy", _PRIMAL if self._warm and care != "afresh" else _DUAL)
        highs.run()
        if highs.getModelStatus() not in (_Status.kOptimal, _Status.kUnbounded) and not self._give:
            self._give_way()
            highs.run()
        if care is not None:
            self._refactor()
        self._objective, self._warm = objective.copy(), True
        return highs.getModelStatus()

    def _refactor(self) -> None:
        """This sheds the rounding of many updates."""
        self._highs.setBasis(self._highs.getBasis())
        self._highs.setOptionValue("simplex_strategy", _DUAL)
        self._highs.run()

    def _solution(self) -> tuple[Array, Array]:
        """Rounding stays from one solve to the next, so it is shed as soon as it shows."""
        d, A = len(self._objective), self._matrix
        for again in (True, False):
            solution = self._highs.getSolution()
            x = (np.fromiter(solution.col_value, float, d) / self._x_scale).clip(*self._bounds)
            values, allowed = A @ x, self._matrix_sizes @ (_PRECISION * np.abs(x) + 2 * self._outline.floors(_FLOOR, x))
            lower, upper = (side[self._general] for side in self._rows[1:])
            if not again or ((values - allowed <= upper) & (values + allowed >= lower)).all():
                break
            self._refactor()
        return x, np.fromiter(solution.row_dual, float, A.shape[0])

    def _attempt(self, objectives: Array, care: str | None) -> Optima:
        highs, found = self._highs, Optima.blank(*objectives.shape)
        claims, duals = np.full(len(objectives), UNPROVED), np.zeros((len(objectives), len(self._general)))
        for k, objective in enumerate(objectives):
            status = self._run(objective, care)
            if status == _Status.kOptimal:
                claims[k], (found.point[k], duals[k]) = OPTIMAL, self._solution()
            elif status == _Status.kInfeasible and (ray := highs.getDualRay())[1]:
                claims[k], duals[k] = EMPTY, -np.asarray(ray[2])
            elif status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible) and (ray := highs.getPrimalRay())[1]:
                claims[k], found.point[k] = UNBOUNDED, ray[2] * (np.abs(ray[2]) > 1e-14 * np.abs(ray[2]).max())

        optimal, rays, x = claims == OPTIMAL, claims == UNBOUNDED, found.point
        floors = self._outline.floors(_FLOOR, x) * ~rays[:, None]
        satisfied = proofs.satisfies(
            self._rows, self._sizes, x, _PRECISION * np.abs(x) + 2 * floors, rays, np.full(len(x), -1)
        )
        bound = self._bound(objectives * optimal[:, None], duals / self._c_scale, found)
        found.status[optimal & satisfied & bound.attained(objectives, x, floors) & (found.facets[:, -1] < 0)] = OPTIMAL
        found.status[rays & satisfied & proofs.improves(objectives, x)] = UNBOUNDED
        found.status[(claims == EMPTY) & bound.contradicts(x)] = EMPTY
        return found

    def _bound(self, objectives: Array, duals: Array, out: Optima) -> proofs.Bound:
        """Complete the weights on the general rows with some on bounds, and write them out."""
        (count, d), general = objectives.shape, self._general
        duals[np.where(duals > 0, np.isinf(self._rows.upper[general]), np.isinf(self._rows.lower[general]))] = 0
        duals[np.abs(duals) <= 2.0**-47 * np.abs(duals).max(axis=1, keepdims=True, initial=0)] = 0
        rest = objectives - duals @ self._matrix
        sizes = np.abs(objectives) + np.abs(duals) @ self._matrix_sizes
        whose, columns = np.nonzero(np.abs(rest) > 2.0**-42 * sizes)
        sides = (rest[whose, columns] > 0).astype(int)
        whose, columns, sides = (each[np.isfinite(self._bounds[sides, columns])] for each in (whose, columns, sides))
        owners, (others, rows) = self._owners[sides, columns], np.nonzero(duals)
        values = np.concatenate([rest[whose, columns] / self._entries[owners], duals[others, rows]])
        places = np.concatenate([whose, others]), np.concatenate([self._singles[owners], general[rows]])
        weights = sparse.csr_array((values, places), (count, len(self._numbers)))
        bound = proofs.bound(self._rows, self._sizes, weights, objectives, self._outline.noise)
        bound.value[np.diff(weights.indptr) > d + 1] = np.inf
        out.value[:], out.terms[:] = bound.near(out.point, self._outline.center / self._outline.units), bound.terms
        for k in np.flatnonzero(np.diff(weights.indptr) <= d + 1):
            part = np.s_[weights.indptr[k] : weights.indptr[k + 1]]
            held = weights.indices[part]
            out.facets[k, : len(held)], out.weights[k, : len(held)] = (
                self._numbers[held],
                weights.data[part] * self._factors[held],
            )
        return bound
