"""One problem at a time in hundreds of decimal digits, for what float64 cannot solve. It is slow, and has a budget.

Goldfarb and Idnani's method finds the point of P that is nearest to `target + t objective`, for all large t at once.
With no objective, that is a projection. With one, it is the optimal point nearest to the target, so no huge bound is
touched without need; or it is a ray. A number that depends on t is a pair: its factor of t, then the rest.
"""

import decimal
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, merge, safe_lengths
from distmem.geometry.scaling import scale_matrix, scale_rows

BUDGET = 10_000_000  # products for one problem: a few seconds
_FIRST_BUDGETS = 4
_BUDGETS_EACH = 0.05  # budgets that a solver starts with, and gains with each problem
_CONFLICT = Decimal("8.5e-13")  # rows that miss each other by less, beside their terms, give way
_TINY: Any = Decimal(
    2.0**-40
)  # a weight below this share of the greatest may be rounding, which is then put to the test
_NEAR = 2.0**-44  # of a row's terms: float64 cannot tell on which side of it such a point is
_ZERO: Any = Decimal(0)
_decimals = np.frompyfunc(lambda value: +Decimal(value), 1, 1)


class _OverBudgetError(Exception):
    pass


class _Path:
    """The point is the nearest on the planes of the active rows, whose weights are not negative."""

    def __init__(self, goal: Array, noise: Decimal, budget: float) -> None:
        self.goal = goal
        self.x = goal
        self._noise = noise
        self.budget = budget
        self.rows, self._inverse = np.empty((2, 0, goal.shape[1]), object)  # the latter's rows are dual to the former's
        self.sides, self.weights = np.empty((2, 0, 2), object)
        self.keys: list[tuple[int, int]] = []  # a row's number, and -1 where it is negated
        self.fixed: list[bool] = []  # an equality, which takes any weight
        self.loosened: dict[tuple[int, int], Array] = {}
        self._ties = decimal.Context(prec=-noise.adjusted())

    def _spend(self, products: int) -> None:
        self.budget -= products + 200
        if self.budget < 0:
            raise _OverBudgetError
        check_stop()

    def _times(self, vector: Array, matrix: Array) -> Array:
        used = np.flatnonzero(vector)
        self._spend(len(used) * matrix.shape[1])
        return vector[used] @ matrix[used] + _ZERO if len(used) else np.full(matrix.shape[1], _ZERO)

    def _subtract_outer(self, left: Array, right: Array) -> None:
        at = np.ix_(np.flatnonzero(left), np.flatnonzero(right))
        self._spend(at[0].size * at[1].size)
        self._inverse[at] -= left[at[0]] * right[at[1]]

    def _minus(self, left: Array, right: Array) -> Array:
        difference = left - right
        return np.where(np.abs(difference) <= self._noise * np.abs(left), _ZERO, difference)

    def _cleared(self, values: Array, size: Decimal) -> Array:
        return np.where(np.abs(values) <= self._noise * size, _ZERO, values)

    def split(self, row: Array) -> tuple[Array, Array]:
        """A row is `rates @ rows + rest`."""
        rates = self._times(row, self._inverse.T)
        size = np.abs(rates).max(initial=_ZERO + 1)
        rates = self._cleared(rates, size)
        rest = self._cleared(row - self._times(rates, self.rows), size)
        if len(rates) == len(row) and rest.any():  # even these digits are too few
            raise _OverBudgetError
        return rates, rest

    def add(self, key: tuple[int, int], row: Array, side: Array, fixed: bool, parts: tuple[Array, Array]) -> None:
        rates, rest = parts
        edge = rest / (rest @ rest)
        self._subtract_outer(rates, edge)
        self._inverse, self.rows = np.vstack([self._inverse, edge]), np.vstack([self.rows, row])
        self.sides, self.weights = np.vstack([self.sides, side]), np.vstack([self.weights, [_ZERO, _ZERO]])
        self.keys.append(key)
        self.fixed.append(fixed)

    def _drop(self, slot: int) -> None:
        edge = self._inverse[slot].copy()
        self._subtract_outer(self._times(edge, self._inverse.T) / (edge @ edge), edge)
        self._inverse, self.rows, self.sides, self.weights = (
            np.delete(each, slot, axis=0) for each in (self._inverse, self.rows, self.sides, self.weights)
        )
        del self.keys[slot], self.fixed[slot]

    def settle(self) -> None:
        """Work out the point and the weights afresh, and let go of rows until no weight is negative."""
        while True:
            self.x, self.weights = self.goal.copy(), np.empty_like(self.sides)
            for k, goal in enumerate(self.goal):
                move = self._times(self._times(goal, self.rows.T) - self.sides[:, k], self._inverse)
                weights = self._times(move, self._inverse.T)
                size = max(np.abs(move).max(), np.abs(goal).max())
                self.x[k], self.weights[:, k] = self._cleared(goal - move, size), self._cleared(weights, size)
            signed = [(tuple(weight), slot) for slot, weight in enumerate(self.weights) if not self.fixed[slot]]
            if not signed or min(signed)[0] >= (0, 0):
                return
            self._drop(min(signed)[1])

    def excess(self, row: Array, side: Array) -> Array:
        self._spend(4 * len(row))
        products = self.x * row
        return self._cleared(products.sum(axis=1) - side, np.abs(products).sum(axis=1))

    def repeated(self, row: Array, rates: Array, share: Decimal) -> Array | None:
        """The rates without the tiny ones, if those make up the row to this share of each entry's terms."""
        rates = np.where(np.abs(rates) > _TINY * np.abs(rates).max(initial=_ZERO), rates, _ZERO)
        rest = row - self._times(rates, self.rows)
        terms = np.abs(row) + self._times(np.abs(rates), np.abs(self.rows))
        return rates if (np.abs(rest) <= share * terms).all() else None

    def round_objective(self, share: Decimal) -> None:
        """If the active rows make up the objective but for rounding, take what they make. No term may be lost so."""
        objective = self.goal[0]
        if (weights := self.repeated(objective, self.weights[:, 0], share)) is not None:
            made = self._times(weights, self.rows)
            terms = np.abs(np.vstack([objective, weights[:, None] * self.rows]))
            off = np.abs(made - objective)
            self._spend(terms.size)
            if not ((terms > 0) & (terms < 1000 * off) & (terms < share * terms.sum(axis=0))).any():
                self.goal[0] = made
                self.settle()

    def give_way(self, row: Array, side: Array, rates: Array) -> bool:
        """Move the active rows so that this one holds, if each need move by no more than a trace of its terms."""
        excess = self.excess(row, side)
        k = 0 if excess[0] else 1
        used = np.flatnonzero(rates)
        terms = np.abs(self.rows[used]) @ np.abs(self.x[k])
        total = np.abs(rates[used]) @ terms
        if not total or not excess[k] <= _CONFLICT * total:
            return False
        self.sides[used, k] -= np.sign(rates[used]) * terms * excess[k] / total
        self.loosened |= {self.keys[slot]: self.sides[slot].copy() for slot in used}
        self.settle()
        return True

    def enter(self, key: tuple[int, int], row: Array, side: Array) -> Array | None:
        """Meet a violated row. If it cannot be met, give the weights on the active rows that conflict with it."""
        weight = np.array([_ZERO, _ZERO])
        (rates, rest) = self.split(row)
        while True:
            steps = {i: self.weights[i] / rates[i] for i in np.flatnonzero(rates > 0).tolist() if not self.fixed[i]}
            if length := rest @ rest:
                steps[-1] = self.excess(row, side) / length
            if not steps:
                return None if self.give_way(row, side, rates) else -rates
            slot = min(steps, key=lambda i: (self._ties.plus(steps[i][0]), self._ties.plus(steps[i][1]), i))
            self.x = self._minus(self.x, np.outer(steps[slot], rest))
            self.weights = self._minus(self.weights, np.outer(rates, steps[slot]))
            weight = weight + steps[slot]
            self._spend(8 * (len(rest) + len(rates)))
            if slot < 0:
                self.add(key, row, side, False, (rates, rest))
                self.weights[-1] = weight
                return None
            self._drop(slot)
            rates, rest = self.split(row)


class _Problem:
    """A path, and the rows that it is shown."""

    def __init__(self, solver: "PreciseSolver", path: _Path, left_out: Array, hints: Array) -> None:
        self._solver = solver
        self.path = path
        self._left_out = left_out
        self._known = solver.outline.rows.take(~np.isin(solver.outline.rows.numbers, left_out))
        self._learn(np.append(hints, solver.equalities))
        fixed = np.isin(self._known.numbers, solver.equalities)
        hinted = np.isin(self._known.numbers, hints) & ~fixed & ~self._known.equal
        for place in (*np.flatnonzero(fixed), *np.flatnonzero(hinted)):
            key, row, side = self._row(place, 1)
            rates, rest = path.split(row)
            if rest.any() and (fixed[place] or np.abs(rest).max() > _TINY or path.repeated(row, rates, _TINY) is None):
                path.add(key, row, side, bool(fixed[place]), (rates, rest))
        path.settle()

    def _learn(self, numbers: Array) -> bool:
        new = np.setdiff1d(numbers, np.concatenate([self._known.numbers, self._left_out, [-1]]))
        self._known = merge(self._known, self._solver.polytope.rows(new)) if len(new) else self._known
        return len(new) > 0

    def _row(self, place: int, sign: int) -> tuple[tuple[int, int], Array, Array]:
        key = (int(self._known.numbers[place]), sign)
        row = scale_rows(self._known.take([place]), self._solver.units)[0]
        return key, _decimals(sign * row.A[0]), self.path.loosened.get(key, _decimals(np.array([0, sign * row.b[0]])))

    def where(self) -> tuple[Array, bool]:
        """The point in float64, or the direction; and whether it is a direction."""
        x = self.path.x
        ray = bool(x[0].any())
        return (x[0] / np.abs(x[0]).max() if ray else x[1]).astype(float) * self._solver.units, ray

    def _violated(self) -> Iterator[tuple[tuple[int, int], Array, Array, float]]:
        """The known rows that the point violates, the worst first, each with the share of its terms that it is off."""
        path = self.path
        (x, ray) = self.where()
        rows = self._known
        excess = rows.A @ x - (0 if ray else rows.b)
        terms = np.abs(rows.A) @ np.abs(x)
        excess = np.where(rows.equal, np.abs(excess), excess)
        near = np.flatnonzero((excess >= -_NEAR * terms) & ~np.isin(rows.numbers, [key[0] for key in path.keys]))
        distances = (excess * (excess > _NEAR * terms))[near] / safe_lengths(rows.A[near] * self._solver.units)
        for place in near[np.argsort(-distances, kind="stable")]:
            for sign in (1, -1) if rows.equal[place] else (1,):
                key, row, side = self._row(place, sign)
                if path.excess(row, side)[0 if ray else 1] > 0:
                    yield key, row, side, excess[place] / terms[place] if excess[place] else 0.0

    def _entering(self) -> tuple[tuple[int, int], Array, Array] | bool:
        """A row to meet; or whether the point moved, since the rows gave way.

        A row that repeats the active ones but for rounding must not narrow P, so it is let be. But not at a point so
        lopsided that this could change the answer, unless it repeats equalities alone.
        """
        path = self.path
        solver = self._solver
        (x, ray) = self.where()
        far = solver.outline.are_far(path.goal[:1].astype(float), x[None] / solver.units, np.array([ray]))[0]
        for key, row, side, share in self._violated():
            rates, rest = path.split(row)
            repeated = path.repeated(row, rates, Decimal(solver.outline.precision / 2))
            if far and (repeated is None or repeated[np.logical_not(path.fixed)].any()):
                return key, row, side
            is_flat = not solver.outline.has_interior
            faint = is_flat and np.abs(rest).max() <= _TINY and not (rates[np.logical_not(path.fixed)] > _TINY).any()
            if share > solver.outline.precision or (repeated is None and not faint):
                return (is_flat and repeated is not None and path.give_way(row, side, repeated)) or (key, row, side)
        return False

    def _ask_oracle(self) -> bool:
        """Learn the rows that the point violates or lies on. One of two opposite jolts takes it beyond each."""
        x, ray = self.where()
        jolts = 16 * _NEAR * np.outer([1, -1], np.random.default_rng(0).uniform(-1, 1, len(x)))
        count = 4 * len(x) + 32 + len(self._left_out)
        return self._learn(self._solver.polytope.violated(x + jolts * x, np.zeros(jolts.shape), count, ray))

    def solve(self, doubt: float) -> tuple[int, list[tuple[int, int]], Array]:
        """The status, and rows with their weights. The objective may be off by the share `doubt`."""
        path = self.path
        for _ in range(100 + 20 * len(self._solver.units)):
            if not np.isfinite(self.where()[0]).all():
                break
            if path.x[0].any():
                path.round_objective(Decimal(doubt))
            if isinstance(entering := self._entering(), tuple):
                if (conflict := path.enter(*entering)) is not None:
                    return EMPTY, [*path.keys, entering[0]], np.append(conflict, 1)
            elif not (entering or self._ask_oracle()):
                return (
                    UNBOUNDED if path.x[0].any() else OPTIMAL,
                    path.keys,
                    path.weights[:, int(not path.goal[0].any())],
                )
        return UNPROVED, [], np.empty(0)


class PreciseSolver:
    """Distances count in `units`. `equalities` are rows that every point lies on, and that no others repeat."""

    def __init__(self, polytope: Polytope, outline: Outline, units: Array, equalities: Array) -> None:
        self.polytope = polytope
        self.outline = outline
        self.units = units
        self.equalities = equalities
        self._budget: float = _FIRST_BUDGETS * BUDGET

    def solve(self, objectives: Array, targets: Array, left_out: Array, hints: Array, doubt: float = 0) -> Claims:
        """Each problem has rows to do without, and rows to start from.

        Weights make up the objective; or, without one, the way back to the target.
        """
        count, d = objectives.shape
        claims = Claims.blank(count, d)
        digits = 400 if d <= 12 else 150
        for k in range(count):
            n_first = max(len(self.equalities), int(np.count_nonzero(hints[k] >= 0)))
            self._budget += _BUDGETS_EACH * BUDGET
            if n_first**2 * d >= (budget := min(self._budget, BUDGET)):  # it would be spent before the first step
                continue
            with decimal.localcontext(decimal.Context(prec=digits)):
                goal = _decimals(np.array([objectives[k] * self.units, targets[k] / self.units]))
                size = np.abs(goal[0]).max() or Decimal(1)
                goal[0] /= size
                path = _Path(goal, Decimal(10) ** (-digits * 3 // 5), budget)
                try:
                    problem = _Problem(self, path, left_out[k], hints[k])
                    claims.status[k], keys, weights = problem.solve(doubt)
                except _OverBudgetError:
                    continue
                finally:
                    self._budget -= budget - path.budget
                claims.point[k] = problem.where()[0]
                (numbers, signs) = np.array(keys, np.int64).reshape(-1, 2).T
                rows = self.polytope.rows(np.sort(numbers))
                factors = scale_matrix(rows.A, self.units)[1][np.searchsorted(rows.numbers, numbers)]
                claims.rows[k, : len(keys)] = numbers
                claims.weights[k, : len(keys)] = (weights * size).astype(float) * signs * factors
        return claims
