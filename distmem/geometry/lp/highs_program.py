"""One LP in HiGHS, with its answer refined on HiGHS's own basis until each sum is right beside its own terms.

HiGHS's tolerances are absolute, so its last basis can be wrong in the small numbers. What is wrong is then magnified,
and HiGHS solves again from that basis (Gleixner, Steffy and Wolter, 2016). Nothing here is checked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.lp.kernels.residuals import subtract_products
from distmem.geometry.lp.mending import mend

PRECISION = 2.0**-41  # of a row's terms: half of what the checker forgives a point
LAST_BITS = 2.0**-48  # a quarter of what it forgives a sum of weights, so that its own rounding fits too
_Status = highspy.HighsModelStatus
_PRIMAL = 4  # HiGHS's number for its primal simplex method
_DUAL = 1  # and for its dual one
_DEVEX = 1  # a rule for the dual steps. The usual one begins with a solve for each row, whenever the basis is set
_COST = 1024.0  # of the greatest coefficient, which makes HiGHS's absolute tolerance finer
_NOISE = 1e-20  # beside a refined vector's greatest entry
_CANCELLED = 1e-6  # of a correction: an entry that it brings down to this was all error
# Of a vector's greatest entry: what rounding leaves where rows depend on each other.
_TRACE = 2.0**-46
_GREATER_TRACE = 2.0**-38
_HUGE = 1e7  # times a magnified error: a greater bound or cost cannot come into its repair
_MAGNIFICATIONS = 6  # at most. Each costs a solve, and more would only delay the next solver
_FULL_REFINEMENT = 3  # turns, where the first was not enough
# A solve's budget of steps, lest HiGHS cycle for ever: some in any case, and more for each row and coordinate.
_LEAST_STEPS = 500
_COLD_STEPS = 10
_WARM_STEPS = 2  # from a feasible basis
_REPAIR_STEPS = 1  # from a basis that is right but for rounding
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "threads": 1,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-7,
}


class Vertex(NamedTuple):
    """The point and the weights of an optimal basis."""

    point: Array
    weights: Array  # on the rows
    excess: float  # the most by which the basis's own point, before it was rounded, misses a row or a bound


class _BasicSolution(NamedTuple):
    """What is read off a basis."""

    point: Array
    rest: Array  # what rounding left of the point
    weights: Array
    binding_sides: Array  # the side at which it holds each row; nan for the others


def _residual(A: Any, x: Array, target: Array) -> Array:
    """The vector `target - A x`, summed in twice the precision."""
    rest = target.copy()
    subtract_products(A.indptr, A.indices, A.data, x, rest)
    return rest


def _corrected(values: Array, step: Array) -> Array:
    """The values after a step of refinement. What cancels in it, or is tiny after it, was noise and becomes 0."""
    values = values + step
    values[np.abs(values) <= np.maximum(_CANCELLED * np.abs(step), _NOISE * np.abs(values).max(initial=0))] = 0
    return values


def _without_traces(values: Array, share: float) -> Array:
    """The values, with 0 for those that are no more than this share of the greatest."""
    return np.where(np.abs(values) <= share * np.abs(values).max(initial=0), 0, values)


class _Inputs(NamedTuple):
    """The numbers of an LP that change from one solve to the next."""

    sides: Array
    bounds: Array
    costs: Array


class _System(NamedTuple):
    """What a point, or its weights, must meet: `sides[0] <= A v <= sides[1]`, and `bounds[0] <= v <= bounds[1]`."""

    A: Any
    sizes: Any  # `|A|`
    sides: Array
    bounds: Array
    share: float  # of a row's terms, by which it may be missed

    def misses(self, values: Array) -> Array:
        """By how much each row is missed, where that is more than its share."""
        products = self.A @ values
        misses = np.abs(products.clip(*self.sides) - products)
        return np.where(misses <= self.share * (self.sizes @ np.abs(values)), 0, misses)

    def error(self, values: Array) -> float:
        """The most by which the values miss a row or a bound."""
        outside = np.abs(values.clip(*self.bounds) - values)
        return float(max(self.misses(values).max(initial=0), outside.max(initial=0)))

    def settled(self, values: Array, traces: tuple[float, ...], mends: bool) -> Array | None:
        """Values that meet it, and differ from these only by rounding. None if there seem to be none.

        `traces` are shares of the greatest value, up to which the others are taken for 0. They are tried in turn.
        """
        clipped = values.clip(*self.bounds)
        candidates = [_without_traces(clipped, share).clip(*self.bounds) for share in traces]
        for candidate in candidates:
            if not self.misses(candidate).any():
                return candidate
        if mends and self.error(values) <= _GREATER_TRACE * np.abs(values).max(initial=0):
            for candidate in candidates:
                mended = mend(self.A, self.sides, candidate, self.share).clip(*self.bounds)
                if not self.misses(mended).any():
                    return np.asarray(mended)
        return None


class Program:
    """The most of `c.x`, where each row of A and each coordinate lies between two limits. Its numbers are near 1.

    Each solve starts from the last basis, and has a budget of steps.
    """

    def __init__(self, A: Any, sides: Array, bounds: Array) -> None:
        highs: Any = highspy.Highs()
        self._highs = highs
        d = A.shape[1]
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        highs.addVars(d, np.zeros(d), np.zeros(d))
        self.A = sparse.csr_array((0, d))
        self.sides = np.empty((2, 0))
        self.bounds = bounds
        self._passed = _Inputs(sides=np.empty((2, 0)), bounds=np.zeros((2, d)), costs=np.zeros(d))  # what HiGHS has
        self.is_warm = False  # HiGHS has a basis to start from
        self.seems_unbounded = False  # by HiGHS's word on the last solve
        self.add_rows(A, sides)

    def add_rows(self, A: Any, sides: Array) -> None:
        """Append sparse rows, with their lower and upper sides."""
        free = np.full(sides.shape, np.inf) * [[-1], [1]]
        self._highs.addRows(A.shape[0], *free, A.nnz, A.indptr[:-1], A.indices, A.data)
        self._passed = self._passed._replace(sides=np.hstack([self._passed.sides, free]))
        self.A = sparse.vstack([self.A, A], format="csr")
        self.sides = np.hstack([self.sides, sides])
        self._transposed = sparse.csr_array(self.A.T)
        self._sizes = abs(self.A)
        self._transposed_sizes = abs(self._transposed)
        self._is_feasible = False

    def left_by(self, weights: Array, objective: Array) -> tuple[Array, Array]:
        """What weights on the rows leave of the objective, and the terms of that."""
        return objective - self._transposed @ weights, np.abs(objective) + self._transposed_sizes @ np.abs(weights)

    def restart(self) -> None:
        """Forget the basis, so that the next solve starts cold."""
        self._highs.clearSolver()
        self.is_warm = False
        self._is_feasible = False

    def expect_bases(self) -> None:
        """Say, before the first solve, that bases will often be set."""
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)

    def basis(self) -> Any:
        """A copy of the last basis, or None if there is none."""
        basis = self._highs.getBasis()
        return basis if basis.valid else None

    def start_from(self, basis: Any) -> None:
        """Prepare for a solve whose sides have changed, from this basis, or with None from the last one."""
        self._is_feasible = False
        if basis is not None:
            self._highs.setBasis(basis)
            self.is_warm = True

    def _run(self, sides: Array, bounds: Array, costs: Array, method: int, steps: int) -> Any:
        """Run HiGHS, and return its status. `steps` is the budget for each row and coordinate.

        Only the numbers that have changed are passed.
        """
        check_stop()
        highs = self._highs
        given = _Inputs(sides, bounds, costs)
        changes = highs.changeRowsBounds, highs.changeColsBounds, highs.changeColsCost
        for change, new, old in zip(changes, given, self._passed, strict=True):
            places = np.flatnonzero(np.atleast_2d(new != old).any(axis=0)).astype(np.int32)
            values = np.take(np.atleast_2d(new), places, axis=1)
            if len(places) and change(len(places), places, *values) == highspy.HighsStatus.kError:
                return _Status.kModelError
            old[:] = new

        highs.setOptionValue("simplex_strategy", method)
        highs.setOptionValue("simplex_iteration_limit", _LEAST_STEPS + steps * sum(self.A.shape))
        highs.run()
        return highs.getModelStatus()

    def _solve_with_basis(self, method: Callable[[Array], Any], vector: Array) -> Array:
        """Apply one of HiGHS's basis solves to a vector. HiGHS drops what is tiny, so it gets one of size 1."""
        size = np.abs(vector).max(initial=0)
        return size * np.asarray(method(vector / size)[1]) if size else vector

    def _read(self, sides: Array, objective: Array, turns: int) -> _BasicSolution:
        """The solution of HiGHS's basis for these sides, after so many turns of refinement."""
        highs = self._highs
        A = self.A
        solution = highs.getSolution()
        x = np.array(solution.col_value)
        weights = np.array(solution.row_dual) / _COST
        if not A.shape[0]:
            return _BasicSolution(point=x, rest=np.zeros(len(x)), weights=weights, binding_sides=weights)

        basic = np.asarray(highs.getBasicVariables()[1])  # a column, or -1 less a row
        columns = basic >= 0
        values = A @ x
        binding_sides = np.where(np.abs(values - sides[0]) < np.abs(values - sides[1]), sides[0], sides[1])
        binding_sides[-1 - basic[~columns]] = np.nan
        binds = np.isfinite(binding_sides)
        weights = np.where(binds, weights, 0)

        for _ in range(turns):
            step = np.zeros(len(x))
            before = x
            rest = np.where(binds, _residual(A, x, np.where(binds, binding_sides, 0)), 0)
            step[basic[columns]] = self._solve_with_basis(highs.getBasisSolve, rest)[columns]
            x = _corrected(x, step)
            rest = np.where(columns, _residual(self._transposed, weights, objective)[np.maximum(basic, 0)], 0)
            weights = _corrected(
                weights, np.where(binds, self._solve_with_basis(highs.getBasisTransposeSolve, rest), 0)
            )
        return _BasicSolution(
            point=x, rest=step - (x - before), weights=weights, binding_sides=np.where(binds, binding_sides, np.nan)
        )

    def _system_for_point(self, binding_sides: Array) -> _System:
        """What the point must meet: every row, and those that bind as equalities."""
        sides = np.where(np.isnan(binding_sides), self.sides, binding_sides)
        return _System(A=self.A, sizes=self._sizes, sides=sides, bounds=self.bounds, share=PRECISION)

    def _system_for_weights(self, objective: Array, x: Array, binding_sides: Array) -> _System:
        """What the weights must meet: they rest on the rows and bounds that x lies on, each with its proper sign."""
        lower, upper = self.sides
        binds = ~np.isnan(binding_sides)
        is_equality = lower == upper
        at_upper = binds & (np.abs(binding_sides - upper) <= np.abs(binding_sides - lower))
        least_weights = np.where(is_equality | (binds & ~at_upper), -np.inf, 0)
        most_weights = np.where(is_equality | at_upper, np.inf, 0)
        # A bound that x lies on takes what the weights leave of the objective, if that has the right sign.
        least_sums = np.where(x >= self.bounds[1], -np.inf, objective)
        most_sums = np.where(x <= self.bounds[0], np.inf, objective)
        return _System(
            A=self._transposed,
            sizes=self._transposed_sizes,
            sides=np.array([least_sums, most_sums]),
            bounds=np.array([least_weights, most_weights]),
            share=LAST_BITS,
        )

    def _sides_about(self, x: Array) -> Array:
        """The sides of the rows, in coordinates whose origin is x."""
        finite = np.isfinite(self.sides)
        return np.where(finite, [_residual(self.A, x, side) for side in np.where(finite, self.sides, 0)], self.sides)

    def _magnified(
        self, objective: Array, solution: _BasicSolution, point_error: float, weight_error: float
    ) -> _BasicSolution | None:
        """Solve again about the point and the weights, in units of their errors."""
        x, _, weights, binding_sides = solution
        primal_unit = 2.0 ** np.frexp(point_error)[1]
        dual_unit = 2.0 ** np.frexp(weight_error if weight_error else 1 / _COST)[1]

        # A row outside the basis may repeat others but for rounding, so it keeps some of its tolerance.
        give = np.where(np.isnan(binding_sides), PRECISION / 4 * (self._sizes @ np.abs(x)), 0) * [[-1], [1]]
        sides = (self._sides_about(x) + give) / primal_unit
        bounds = (self.bounds - x) / primal_unit

        # Rows cannot have costs. So those whose weights are beyond doubt are held, and their weights taken out.
        is_equality = self.sides[0] == self.sides[1]
        firm = ~np.isnan(binding_sides) & ~is_equality & (np.abs(weights) > _HUGE / _COST * dual_unit)
        sides[:, firm] = np.where(weights > 0, sides[1], sides[0])[firm]
        taken = np.where(firm | is_equality, weights, 0)
        costs = _residual(self._transposed, taken, objective)
        costs[np.abs(costs) <= LAST_BITS / 2 * (self._transposed_sizes @ np.abs(taken))] = 0
        costs = np.clip(costs / dual_unit, -_HUGE, _HUGE)

        basis = self._highs.getBasis()
        if self._run(sides, bounds, costs, _DUAL if point_error else _PRIMAL, _REPAIR_STEPS) != _Status.kOptimal:
            self._highs.setBasis(basis)
            return None

        # Go back to the program's own origin and units.
        step, rest, weights, moved = self._read(sides, objective, _FULL_REFINEMENT)
        better = x + step * primal_unit
        rest = (rest + step) * primal_unit - (better - x)
        better[np.abs(better) <= LAST_BITS * np.abs(x)] = 0
        for k in range(2):
            better[step == bounds[k]] = self.bounds[k, step == bounds[k]]
        at_upper = np.where(firm, np.isfinite(self.sides[1]), moved == sides[1])
        binding_sides = np.where(np.isnan(moved), np.nan, np.where(at_upper, self.sides[1], self.sides[0]))
        return _BasicSolution(point=better, rest=rest, weights=weights, binding_sides=binding_sides)

    def _refined(self, objective: Array) -> Vertex:
        """Refine HiGHS's answer until its point and weights are right beside their terms, or no more can be done."""
        solution = self._read(self.sides, objective, 1)
        for turn in range(_MAGNIFICATIONS + 2):
            x, rest, weights, binding_sides = solution
            primal = self._system_for_point(binding_sides)
            dual = self._system_for_weights(objective, x, binding_sides)
            point = primal.settled(x, (0, _TRACE), mends=turn > 0)
            # The checker distrusts weights that are a trace of the others, so those stay only if they are needed.
            proof = dual.settled(weights, (_TRACE, _GREATER_TRACE), mends=turn > 0)
            if proof is None and turn > 0:
                proof = dual.settled(weights, (0,), mends=True)
            if point is not None and proof is not None:
                break

            if turn == 0:
                solution = self._read(self.sides, objective, _FULL_REFINEMENT)
                continue
            if turn > _MAGNIFICATIONS:
                break
            point_error = primal.error(x) if point is None else 0.0
            weight_error = dual.error(weights) if proof is None else 0.0
            better = self._magnified(objective, solution, point_error, weight_error)
            if better is None:
                break
            solution = better

        misses = np.hstack([self._sides_about(x) - self.A @ rest, self.bounds - x - rest]) * [[1], [-1]]
        point = x.clip(*primal.bounds) if point is None else point
        proof = weights.clip(*dual.bounds) if proof is None else proof
        return Vertex(point, proof, float(misses.max(initial=0)))

    def solve(self, objective: Array) -> Vertex | None:
        """The optimum, or None if HiGHS finds none. The objective's greatest entry must be about 1."""
        method = _PRIMAL if self._is_feasible else _DUAL
        steps = _WARM_STEPS if self._is_feasible else _COLD_STEPS
        status = self._run(self.sides, self.bounds, _COST * objective, method, steps)
        self.is_warm = True
        self.seems_unbounded = status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible)
        self._is_feasible = status in (_Status.kOptimal, _Status.kUnbounded)
        # HiGHS says that it does not know where rounding keeps it from its own tolerances. The basis may be right.
        has_basis = status == _Status.kOptimal or (status == _Status.kUnknown and self._highs.getBasis().valid)
        return self._refined(objective) if has_basis else None
