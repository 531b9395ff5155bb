"""LPs by HiGHS, for sparse rows in many dimensions. Its answers are refined on its own basis."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from distmem._stopping import check_stop, on_own_thread
from distmem._types import Array
from distmem.geometry.mending import mend
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.scaling import scale_objectives, scale_rows
from distmem.kernels.solvers.residuals import subtract_products

_Status = highspy.HighsModelStatus
_OPEN = _Status.kUnbounded, _Status.kUnboundedOrInfeasible
_PRIMAL, _DUAL = 4, 1
_COST = 1024.0  # of the greatest coefficient, which makes HiGHS's absolute tolerance as fine as rounding allows
_LOOSENING = 2.0**-44  # rows that miss each other by a rounding error meet, once each b gives way by as little
_NOISE = 1e-20  # beside a refined vector's greatest entry
_PRECISION = 2.0**-41  # of a row's terms
_TRACE = 1e-14  # of a vector's greatest entry: what HiGHS's own solves leave in place of 0
_CANCELLED = 1e-6  # of a correction: an entry that it brings down to this was all error
_LAST_BITS = 2.0**-48  # a quarter of what the checker forgives a sum, so that the checker's own rounding fits too
# The rows come scaled, and the tolerances are the finest that HiGHS takes or can meet.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "threads": 1,
}
_OPTIONS |= {"small_matrix_value": 1e-12, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
_MAGNIFICATIONS = 3
_ROWS_PER_ROUND = 256
RUN = 24  # LPs that are best checked together


def _residual(A: Any, x: Array, target: Array) -> Array:
    rest = target.copy()
    subtract_products(A.indptr, A.indices, A.data, x, rest)
    return rest


def _refined(values: Array, change: Callable[[Array], Array]) -> Array:
    """What cancels in a correction, or is tiny after it, was noise in place of 0."""
    step = change(values)
    values = values + step
    values[np.abs(values) <= np.maximum(_CANCELLED * np.abs(step), _NOISE * np.abs(values).max(initial=0))] = 0
    return values


class SparseSolver:
    """It works in the outline's units. A row with one entry is a bound, and each solve starts from the last basis.

    Inequalities whose b is above `limit` are left out: HiGHS would rest on them without need, and lose the small
    numbers. `removed` lists rows to do without, and may grow. Where the outline is not complete, `polytope` gives the
    rows that a solution violates, and those stay.
    """

    def __init__(self, polytope: Polytope, outline: Outline, limit: float, removed: list[int]) -> None:
        (rows, self._factors), d = outline.scaled, len(outline.units)
        self._outline, self._numbers, A = outline, rows.numbers, outline.scaled_matrix
        self._polytope, self._removed, self._n_removed = polytope, removed, 0
        # HiGHS's tolerances are absolute. This scale makes them as fine as the numbers' own rounding allows.
        sizes = np.abs(rows.b[(rows.b != 0) & (np.abs(rows.b) <= limit)])
        self._scale = float(np.exp2(np.rint(np.log2(1e4 / np.quantile(sizes, 0.9))))) if len(sizes) else 1.0
        upper = np.where((rows.b > limit) & ~rows.equal, np.inf, rows.b)
        self._sides = self._scale * np.array([np.where(rows.equal, rows.b, -np.inf), upper])
        single = np.diff(A.indptr) == 1
        self._general, self._singles = np.flatnonzero(~single), np.flatnonzero(single)
        self._columns, self._entries = A.indices[A.indptr[self._singles]], A.data[A.indptr[self._singles]]
        self._bounds, self._owners = np.empty((2, d)), np.empty((2, d), np.int64)
        self._hold(A)
        self._objective, self._warm, self._loosened = np.zeros(d), False, False
        highs: Any = highspy.Highs()
        self._highs = highs
        options = _OPTIONS | {"simplex_iteration_limit": 1000 + 20 * (d + len(rows.b))}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.addVars(d, np.zeros(d), np.zeros(d))
        self._set_bounds()
        sides, general = self._sides[:, self._general], self._matrix
        highs.addRows(general.shape[0], *sides, general.nnz, general.indptr[:-1], general.indices, general.data)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def _hold(self, A: Any) -> None:
        self._all, self._matrix = A, A[self._general]
        self._transposed, self._sizes = sparse.csr_array(self._matrix.T), abs(self._matrix)
        self._transposed_sizes = abs(self._transposed)
        self._binds = np.zeros(len(self._general), bool)  # the general rows that the last basis holds at a side

    def _ray(self, status: Any) -> Array | None:
        if status not in _OPEN:
            return None
        if not self._highs.getNumRow():  # HiGHS then gives none
            return np.sign(self._objective) * np.isinf(np.where(self._objective > 0, *self._bounds[::-1]))
        _, exists, ray = self._highs.getPrimalRay()
        return ray * (np.abs(ray) > _TRACE * np.abs(ray).max()) if exists else None

    def _add_violated(self, status: Any) -> Any:
        """Hand HiGHS the rows that its point or ray violates, and give them as a matrix; None if there are none."""
        highs, units, is_ray = self._highs, self._outline.units, status != _Status.kOptimal
        if (found := self._ray(status) if is_ray else highs.getSolution().col_value) is None:
            return None
        x = (np.array(found) * units / self._scale)[None]
        worst = self._polytope.violated(x, _PRECISION * np.abs(x), max(_ROWS_PER_ROUND, len(units) // 2), is_ray)[0]
        if not len(new := np.setdiff1d(worst[worst >= 0], self._numbers)) or not len(
            (rows := self._polytope.rows(new)).b
        ):
            return None
        rows, factors = scale_rows(rows, units)
        A, sides = sparse.csr_array(rows.A), self._scale * np.array([np.where(rows.equal, rows.b, -np.inf), rows.b])
        self._highs.addRows(len(rows.b), *sides, A.nnz, A.indptr[:-1], A.indices, A.data)
        self._general = np.append(self._general, len(self._numbers) + np.arange(len(rows.b)))
        self._numbers, self._factors = np.append(self._numbers, rows.numbers), np.append(self._factors, factors)
        self._sides = np.hstack([self._sides, sides])
        return A

    def _set_bounds(self) -> None:
        """Each coordinate's tightest bounds, and the first row that gives each."""
        sides, d = np.sort(self._sides[:, self._singles] / self._entries, axis=0), self._bounds.shape[1]
        for k, sign in enumerate((-1, 1)):
            order = np.lexsort((self._singles, sign * sides[k]))[::-1]
            self._bounds[k], self._owners[k] = sign * np.inf, -1
            self._bounds[k, self._columns[order]], self._owners[k, self._columns[order]] = sides[k, order], order
        self._highs.changeColsBounds(d, np.arange(d, dtype=np.int32), *self._bounds)

    def _loosen(self) -> None:
        self._loosened = True
        self._sides += np.where(np.isfinite(self._sides), _LOOSENING * np.abs(self._sides) * [[-1], [1]], 0)
        self._pass(self._sides[:, self._general], self._bounds)
        self._set_bounds()

    def _set_sides(self, number: int, sides: Any) -> Array:
        """Give the old ones."""
        place = int(np.searchsorted(self._numbers, number))
        old, row = self._sides[:, place].copy(), int(np.searchsorted(self._general, place))
        self._sides[:, place] = sides
        if row < len(self._general) and self._general[row] == place:
            self._highs.changeRowBounds(row, *sides)
        else:
            self._set_bounds()
        return old

    def solve(self, asked: Problems, _: Claims) -> Claims:
        for number in self._removed[self._n_removed :]:
            self._set_sides(number, (-np.inf, np.inf))
        self._n_removed = len(self._removed)
        objectives, shifts = scale_objectives(asked.objectives, self._outline.units)
        found = Claims.blank(*objectives.shape)
        if not len(self._numbers) or self._highs.getNumRow() < len(self._general):  # it refuses a b that is too large
            return found
        if not self._outline.complete and (asked.without >= 0).any():
            return found
        # HiGHS leaves a scheduler in its thread, which would then refuse the user's own number of threads.
        on_own_thread(self._solve_each, objectives, asked.without, found)
        found.status[self._outline.are_lopsided(objectives, found)] = UNPROVED
        shifts *= found.status != EMPTY
        weights = np.ldexp(found.weights, shifts[:, None]) * self._factors[found.facets]
        return Claims(found.status, found.point * self._outline.units, self._numbers[found.facets], weights)

    def _solve_each(self, objectives: Array, without: Array, found: Claims) -> None:
        for k, number in enumerate(without):
            check_stop()
            old = self._set_sides(number, (-np.inf, np.inf)) if number >= 0 else None
            self._solve_one(objectives[k], found.take(np.s_[k : k + 1]))
            if old is not None:
                self._set_sides(number, old)

    def _run(self, objective: Array) -> Any:
        highs, changed = self._highs, np.flatnonzero(objective != self._objective).astype(np.int32)
        highs.changeColsCost(len(changed), changed, _COST * objective[changed])
        highs.setOptionValue("simplex_strategy", _PRIMAL if self._warm else _DUAL)
        highs.run()
        if highs.getModelStatus() not in (_Status.kOptimal, _Status.kUnbounded):
            if not self._loosened:
                self._loosen()
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", _DUAL)
            highs.run()
        self._objective, self._warm = objective.copy(), True
        return highs.getModelStatus()

    def _solve_one(self, objective: Array, out: Claims) -> None:
        highs, status, added = self._highs, self._run(objective), []
        while not self._outline.complete and (rows := self._add_violated(status)) is not None:
            check_stop()
            added.append(rows)
            self._warm = False
            status = self._run(objective)
        if added:
            self._hold(sparse.vstack([self._all, *added], format="csr"))
        if status == _Status.kOptimal:
            out.status[0], (x, duals) = OPTIMAL, self._optimum(objective)
            out.point[0] = x / self._scale
            self._write_weights(objective, duals, out)
        elif status == _Status.kInfeasible and (ray := highs.getDualRay())[1]:
            out.status[0], out.point[0] = EMPTY, np.array(highs.getSolution().col_value or 0.0) / self._scale
            self._write_weights(0 * objective, self._signed(-np.asarray(ray[2])), out)
        elif (way := self._ray(status)) is not None:
            sides = np.where(np.isfinite(self._sides), 0, self._sides)
            out.status[0], out.point[0] = UNBOUNDED, mend(self._all, sides, way)[0]

    def _basis_solve(self, method: Any, vector: Array) -> Array:
        """HiGHS drops what is tiny, so it gets a vector of size 1."""
        size = np.abs(vector).max(initial=0)
        return size * np.asarray(method(vector / size)[1]) if size else vector

    def _vertex(self, objective: Array, sides: Array) -> tuple[Array, Array]:
        """The point of HiGHS's basis, where the general rows have these sides; and the weights on those rows."""
        highs, A, (lower, upper) = self._highs, self._matrix, sides
        solution = highs.getSolution()
        x = np.fromiter(solution.col_value, float, len(objective))
        duals = np.fromiter(solution.row_dual, float, A.shape[0]) / _COST
        if not A.shape[0]:
            return x, duals
        basic, values = np.asarray(highs.getBasicVariables()[1]), A @ x  # a column, or -1 less a row
        nearer = np.where(np.abs(values - lower) < np.abs(values - upper), lower, upper)
        binds = self._binds = np.isfinite(nearer)
        binds[-1 - basic[basic < 0]] = False

        def change(x: Array) -> Array:
            step, rest = np.zeros(len(x)), _residual(A, x, np.where(binds, nearer, 0)) * binds
            step[basic[basic >= 0]] = self._basis_solve(highs.getBasisSolve, rest)[basic >= 0]
            return step

        def dual_change(duals: Array) -> Array:
            rest = _residual(self._transposed, duals, objective)[np.maximum(basic, 0)] * (basic >= 0)
            return self._basis_solve(highs.getBasisTransposeSolve, rest)

        return _refined(x, change), self._signed(_refined(duals * binds, dual_change))

    def _holds(self, x: Array) -> bool:
        values, (lower, upper) = self._matrix @ x, self._sides[:, self._general]
        return bool((np.abs(values.clip(lower, upper) - values) <= _PRECISION * (self._sizes @ np.abs(x))).all())

    def _optimum(self, objective: Array) -> tuple[Array, Array]:
        """Where rounded rows depend on each other, an exact vertex of some leaves traces of rounding in the others.

        Those are mended. But HiGHS's tolerance is absolute, so small numbers can be truly wrong beside large ones.
        """
        x, duals = self._vertex(objective, self._sides[:, self._general])
        for turn in range(_MAGNIFICATIONS + 1):
            if self._holds(held := x.clip(*self._bounds)):
                return held, duals
            # With no huge bounds, any number so far below the greatest is such a trace.
            for some in (np.where(np.abs(held) <= _TRACE * np.abs(held).max(), 0, held), held):
                if (mended := mend(self._all, self._sides, some))[1]:
                    return mended[0], duals
            if turn == _MAGNIFICATIONS or (better := self._magnified(objective, x)) is None:
                break
            x, duals = better
        return held, duals

    def _magnified(self, objective: Array, x: Array) -> tuple[Array, Array] | None:
        """Solve again about x, in units of what it violates (Gleixner, Steffy and Wolter, 2016)."""
        highs, sides, basis = self._highs, self._sides[:, self._general], self._highs.getBasis()
        rests = [_residual(self._matrix, x, np.where(np.isfinite(side), side, 0)) for side in sides]
        # A row outside the basis may repeat others but for rounding, so it keeps some of its tolerance.
        give = np.where(self._binds, 0, _PRECISION / 4 * (self._sizes @ np.abs(x))) * [[-1], [1]]
        moved, bounds = np.where(np.isfinite(sides), rests + give, sides), self._bounds - x
        factor = 2.0 ** -np.frexp((np.hstack([moved, bounds]) * [[1], [-1]]).max())[1]
        self._pass(factor * moved, factor * bounds)
        highs.setOptionValue("simplex_strategy", _DUAL)
        highs.run()
        found = self._vertex(objective, factor * moved) if highs.getModelStatus() == _Status.kOptimal else None
        self._pass(sides, self._bounds)
        if found is None:
            highs.setBasis(basis)
            return None
        better = x + found[0] / factor
        return np.where(np.abs(better) <= _LAST_BITS * np.abs(x), 0, better), found[1]

    def _pass(self, sides: Array, bounds: Array) -> None:
        """Hand HiGHS the general rows' sides, and the bounds."""
        self._highs.changeRowsBounds(sides.shape[1], np.arange(sides.shape[1], dtype=np.int32), *sides)
        self._highs.changeColsBounds(bounds.shape[1], np.arange(bounds.shape[1], dtype=np.int32), *bounds)

    def _signed(self, duals: Array) -> Array:
        """Without those on a side that is missing, or that are rounding."""
        lower, upper = self._sides[:, self._general]
        duals[np.where(duals > 0, np.isinf(upper), np.isinf(lower))] = 0
        duals[np.abs(duals) <= _LAST_BITS / 4 * np.abs(duals).max(initial=0)] = 0
        return duals

    def _write_weights(self, objective: Array, duals: Array, out: Claims) -> None:
        """Complete the weights on the general rows with some on bounds."""
        rest = objective - self._transposed @ duals
        terms = np.abs(objective) + self._transposed_sizes @ np.abs(duals)
        columns = np.flatnonzero(np.abs(rest) > _LAST_BITS * terms)
        columns = columns[np.isfinite(self._bounds[(rest[columns] > 0).astype(int), columns])]
        owners, rows = self._owners[(rest[columns] > 0).astype(int), columns], np.flatnonzero(duals)
        places = np.concatenate([self._singles[owners], self._general[rows]])
        weights = np.concatenate([rest[columns] / self._entries[owners], duals[rows]])
        if np.delete(np.abs(rest) > 2 * _LAST_BITS * terms, columns).any():  # no bound takes it, so it must be rounding
            weights = mend(sparse.csr_array(self._all[places].T), np.array([objective] * 2), weights, _LAST_BITS)[0]
        kept = np.sort(np.argsort(-np.abs(weights), kind="stable")[: len(objective) + (out.status[0] == EMPTY)])
        out.facets[0, : len(kept)], out.weights[0, : len(kept)] = places[kept], weights[kept]
