"""One problem at a time in hundreds of decimal digits, for what float64 cannot solve. It is slow, and has a budget.

Goldfarb and Idnani's method finds the point of P that is nearest to `target + t objective`, for all large t at once.
With no objective, that is a projection. With one, it is the optimal point nearest to the target, so no huge bound is
touched without need; or it is a ray. `decimal_path` takes the steps, and this file chooses the rows.
"""

import decimal
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.decimal_path import FAINT, DecimalPath, DecimalRow, Key, OverBudgetError, decimals
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import merge
from distmem.geometry.scaling import scale_matrix, scale_rows

BUDGET = 10_000_000  # products for one problem: a few seconds
_FIRST_BUDGETS = 4  # that a solver starts with
_BUDGETS_EACH = 0.05  # that it gains with each problem
_NEAR = 2.0**-44  # of a row's terms: float64 cannot tell on which side of it such a point is
_JOLT = 16 * _NEAR  # of each coordinate: enough to take a point clearly beyond a row that it lies on
_STEPS = 100  # a problem is given up after so many, in case it cycles
_STEPS_PER_DIM = 20  # are added to those

# More digits resolve rows that are nearer to each other, and make each product dearer. Few dimensions can afford more.
_FEW_DIMS = 12
_DIGITS_IN_FEW_DIMS = 400
_DIGITS = 150


class _PreciseProblem:
    """A path, and the rows that it is shown. It does without the rows `left_out`, and starts from the `hints`."""

    def __init__(self, solver: "PreciseSolver", path: DecimalPath, left_out: Array, hints: Array) -> None:
        self._solver = solver
        self.path = path
        self._left_out = left_out
        self._known = solver.outline.rows.take(~np.isin(solver.outline.rows.numbers, left_out))
        self._learn(np.append(hints, solver.equalities))

        fixed = np.isin(self._known.numbers, solver.equalities)
        hinted = np.isin(self._known.numbers, hints) & ~fixed & ~self._known.equal
        for place in np.append(np.flatnonzero(fixed), np.flatnonzero(hinted)).tolist():
            row = self._row(place, 1)
            rates, rest = path.split(row.a)
            if not rest.any():
                continue
            if fixed[place] or np.abs(rest).max() > FAINT or path.repeated(row.a, rates, FAINT) is None:
                path.add(row, rates, rest, fixed=bool(fixed[place]))
        path.settle()

    def _learn(self, numbers: Array) -> bool:
        """Fetch those of these rows that are new, and say whether there were any."""
        new = np.setdiff1d(numbers, np.concatenate([self._known.numbers, self._left_out, [-1]]))
        if len(new):
            self._known = merge(self._known, self._solver.polytope.rows(new))
        return len(new) > 0

    def _row(self, place: int, sign: int) -> DecimalRow:
        """The known row at this place, scaled, times a sign."""
        key = (int(self._known.numbers[place]), sign)
        scaled = scale_rows(self._known.take([place]), self._solver.units)[0]
        side = self.path.loosened.get(key, decimals(np.array([0, sign * scaled.b[0]])))
        return DecimalRow(key, decimals(sign * scaled.A[0]), side)

    def where(self) -> tuple[Array, bool]:
        """The point in float64, or the direction; and whether it is a direction."""
        direction, point = self.path.x
        ray = bool(direction.any())
        x = direction / np.abs(direction).max() if ray else point
        return x.astype(float) * self._solver.units, ray

    def _violated(self) -> Iterator[tuple[DecimalRow, float]]:
        """The known rows that the point violates, the worst first, each with the share of its terms that it is off."""
        path = self.path
        x, ray = self.where()
        rows = self._known
        excess = rows.A @ x - (0 if ray else rows.b)
        excess = np.where(rows.equal, np.abs(excess), excess)
        terms = np.abs(rows.A) @ np.abs(x)
        is_active = np.isin(rows.numbers, [number for number, _ in path.keys])
        near = np.flatnonzero((excess >= -_NEAR * terms) & ~is_active)
        clear_excess = excess * (excess > _NEAR * terms)  # a mask
        distances = clear_excess[near] / safe_lengths(rows.A[near] * self._solver.units)

        for place in near[np.argsort(-distances, kind="stable")]:
            signs = (1, -1) if rows.equal[place] else (1,)
            for sign in signs:
                row = self._row(place, sign)
                if path.excess(row)[0 if ray else 1] > 0:
                    yield row, excess[place] / terms[place] if excess[place] else 0.0

    def _entering(self) -> DecimalRow | bool:
        """A row to meet; or whether the point moved, since the rows gave way.

        A row that repeats the active ones but for rounding must not narrow P, so it is let be. But not at a point so
        lopsided that this could change the answer, unless it repeats equalities alone.
        """
        path = self.path
        outline = self._solver.outline
        x, ray = self.where()
        is_far = outline.are_far(path.goal[:1].astype(float), x[None] / self._solver.units, np.array([ray]))[0]
        inequalities = np.logical_not(path.fixed)
        for row, share in self._violated():
            rates, rest = path.split(row.a)
            repeated = path.repeated(row.a, rates, Decimal(outline.precision / 2))
            if is_far and (repeated is None or repeated[inequalities].any()):
                return row

            is_flat = not outline.has_interior
            is_faint = is_flat and np.abs(rest).max() <= FAINT and not (rates[inequalities] > FAINT).any()
            if share > outline.precision or (repeated is None and not is_faint):
                if is_flat and repeated is not None and path.give_way(row, repeated):
                    return True
                return row
        return False

    def _ask_oracle(self) -> bool:
        """Learn the rows that the point violates or lies on, and say if any are new.

        One of two opposite jolts takes the point beyond each.
        """
        x, ray = self.where()
        jolts = _JOLT * np.outer([1, -1], np.random.default_rng(0).uniform(-1, 1, len(x)))
        count = 4 * len(x) + 32 + len(self._left_out)  # several times as many as a vertex rests on
        return self._learn(self._solver.polytope.violated(x + jolts * x, np.zeros(jolts.shape), count, ray))

    def solve(self, doubt: float) -> tuple[int, list[Key], Array]:
        """The status, and rows with their weights. The objective may be off by the share `doubt`."""
        path = self.path
        for _ in range(_STEPS + _STEPS_PER_DIM * len(self._solver.units)):
            if not np.isfinite(self.where()[0]).all():
                break
            if path.x[0].any():
                path.round_objective(Decimal(doubt))

            entering = self._entering()
            if isinstance(entering, DecimalRow):
                conflict = path.enter(entering)
                if conflict is not None:
                    return EMPTY, [*path.keys, entering.key], np.append(conflict, 1)
            elif not entering and not self._ask_oracle():
                status = UNBOUNDED if path.x[0].any() else OPTIMAL
                has_objective = path.goal[0].any()
                return status, path.keys, path.weights[:, 0 if has_objective else 1]
        return UNPROVED, [], np.empty(0)


class PreciseSolver:
    """Makes claims on LPs and projections, for as long as its budget lasts.

    Distances count in `units`. `equalities` are rows that every point lies on, and that no others repeat.
    """

    def __init__(self, polytope: Polytope, outline: Outline, units: Array, equalities: Array) -> None:
        self.polytope = polytope
        self.outline = outline
        self.units = units
        self.equalities = equalities
        self._budget: float = _FIRST_BUDGETS * BUDGET

    def solve(self, objectives: Array, targets: Array, left_out: Array, hints: Array, doubt: float = 0) -> Claims:
        """A claim on each problem, which has rows to do without, and rows to start from.

        Weights make up the objective; or, without one, the way back to the target.
        """
        count, d = objectives.shape
        claims = Claims.blank(count, d)
        digits = _DIGITS_IN_FEW_DIMS if d <= _FEW_DIMS else _DIGITS
        for k in range(count):
            self._budget += _BUDGETS_EACH * BUDGET
            budget = min(self._budget, BUDGET)
            n_first_rows = max(len(self.equalities), int(np.count_nonzero(hints[k] >= 0)))
            if n_first_rows**2 * d >= budget:  # it would be spent before the first step
                continue

            with decimal.localcontext(decimal.Context(prec=digits)):
                goal = decimals(np.array([objectives[k] * self.units, targets[k] / self.units]))
                size = np.abs(goal[0]).max() or Decimal(1)
                goal[0] /= size
                noise = Decimal(10) ** (-digits * 3 // 5)  # the other digits are left for rounding to grow into
                path = DecimalPath(goal, noise, budget)
                try:
                    problem = _PreciseProblem(self, path, left_out[k], hints[k])
                    claims.status[k], keys, weights = problem.solve(doubt)
                except OverBudgetError:
                    continue
                finally:
                    self._budget -= budget - path.budget
                claims.point[k] = problem.where()[0]
                self._write_weights(keys, (weights * size).astype(float), claims, k)
        return claims

    def _write_weights(self, keys: list[Key], weights: Array, claims: Claims, k: int) -> None:
        """Turn weights on scaled and signed rows into those of claim k, on the user's rows."""
        numbers, signs = np.array(keys, np.int64).reshape(-1, 2).T
        rows = self.polytope.rows(np.sort(numbers))
        factors = scale_matrix(rows.A, self.units)[1][np.searchsorted(rows.numbers, numbers)]
        claims.rows[k, : len(keys)] = numbers
        claims.weights[k, : len(keys)] = weights * signs * factors
