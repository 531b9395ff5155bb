"""The steps of Goldfarb and Idnani's method in decimal arithmetic, each paid for from a budget.

The method finds the point that is nearest to `target + t objective`, for all large t at once. A number that depends on
t is a pair: its factor of t, then the rest.
"""

import decimal
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array

# A weight below this share of the greatest may be rounding, which is then put to the test.
FAINT: Any = Decimal(2.0**-40)
_CONFLICT = Decimal("8.5e-13")  # rows that miss each other by less, beside their terms, give way
_CALL_COST = 200  # what a call into NumPy counts for in the budget, in products
_CLEAR_TERM = 1000  # a term that is so many times what rounding the objective changes is not lost by that
_ZERO: Any = Decimal(0)

# Turns an array of floats into one of decimals, rounded to the digits of the current context.
decimals = np.frompyfunc(lambda value: +Decimal(value), 1, 1)

Key = tuple[int, int]  # a row's number, and 1; or -1 where the row is negated


class DecimalRow(NamedTuple):
    """A row `a.x <= side`, in decimals."""

    key: Key
    a: Array
    side: Array  # a pair


class OverBudgetError(Exception):
    """A problem needs more work than its budget allows, or more digits than it has."""


class DecimalPath:
    """A point on its way to the answer: the nearest on the planes of the active rows, whose weights are not negative.

    `goal` is the objective, then the target. A number that is no more than the share `noise` of its terms counts as 0.
    `budget` is the number of products that may be spent.
    """

    def __init__(self, goal: Array, noise: Decimal, budget: float) -> None:
        self.goal = goal
        self.x = goal
        self._noise = noise
        self.budget = budget
        d = goal.shape[1]
        self.rows = np.empty((0, d), object)  # the active ones
        self._inverse = np.empty((0, d), object)  # its rows are dual to those
        self.sides = np.empty((0, 2), object)
        self.weights = np.empty((0, 2), object)
        self.keys: list[Key] = []
        self.fixed: list[bool] = []  # an equality, which takes any weight
        self.loosened: dict[Key, Array] = {}  # the new sides of rows that have given way
        self._ties = decimal.Context(prec=-noise.adjusted())  # steps that agree in these digits are equal

    def _spend(self, products: int) -> None:
        self.budget -= products + _CALL_COST
        if self.budget < 0:
            raise OverBudgetError
        check_stop()

    def _times(self, vector: Array, matrix: Array) -> Array:
        """The product `vector @ matrix`. Zeros in the vector cost nothing."""
        used = np.flatnonzero(vector)
        self._spend(len(used) * matrix.shape[1])
        return vector[used] @ matrix[used] + _ZERO if len(used) else np.full(matrix.shape[1], _ZERO)

    def _subtract_outer(self, left: Array, right: Array) -> None:
        """Subtract the outer product of two vectors from the inverse."""
        at = np.ix_(np.flatnonzero(left), np.flatnonzero(right))
        self._spend(at[0].size * at[1].size)
        self._inverse[at] -= left[at[0]] * right[at[1]]

    def _minus(self, left: Array, right: Array) -> Array:
        """The difference, with 0 where it is only noise."""
        difference = left - right
        return np.where(np.abs(difference) <= self._noise * np.abs(left), _ZERO, difference)

    def _cleared(self, values: Array, size: Decimal) -> Array:
        """The values, with 0 for those that are noise beside this size."""
        return np.where(np.abs(values) <= self._noise * size, _ZERO, values)

    def split(self, row: Array) -> tuple[Array, Array]:
        """The rates on the active rows, and the rest, such that `row = rates @ rows + rest`."""
        rates = self._times(row, self._inverse.T)
        size = np.abs(rates).max(initial=_ZERO + 1)
        rates = self._cleared(rates, size)
        rest = self._cleared(row - self._times(rates, self.rows), size)
        if len(rates) == len(row) and rest.any():  # even these digits are too few
            raise OverBudgetError
        return rates, rest

    def add(self, row: DecimalRow, rates: Array, rest: Array, fixed: bool) -> None:
        """Make a row active, with a weight of 0. `rates` and `rest` are what `split` gives for it."""
        edge = rest / (rest @ rest)
        self._subtract_outer(rates, edge)
        self._inverse = np.vstack([self._inverse, edge])
        self.rows = np.vstack([self.rows, row.a])
        self.sides = np.vstack([self.sides, row.side])
        self.weights = np.vstack([self.weights, [_ZERO, _ZERO]])
        self.keys.append(row.key)
        self.fixed.append(fixed)

    def _drop(self, slot: int) -> None:
        """Let go of the active row in this slot."""
        edge = self._inverse[slot].copy()
        self._subtract_outer(self._times(edge, self._inverse.T) / (edge @ edge), edge)
        self._inverse = np.delete(self._inverse, slot, axis=0)
        self.rows = np.delete(self.rows, slot, axis=0)
        self.sides = np.delete(self.sides, slot, axis=0)
        self.weights = np.delete(self.weights, slot, axis=0)
        del self.keys[slot]
        del self.fixed[slot]

    def settle(self) -> None:
        """Work out the point and the weights afresh, and let go of rows until no weight is negative."""
        while True:
            self.x = self.goal.copy()
            self.weights = np.empty_like(self.sides)
            for k, goal in enumerate(self.goal):
                move = self._times(self._times(goal, self.rows.T) - self.sides[:, k], self._inverse)
                weights = self._times(move, self._inverse.T)
                size = max(np.abs(move).max(), np.abs(goal).max())
                self.x[k] = self._cleared(goal - move, size)
                self.weights[:, k] = self._cleared(weights, size)

            signed = [(tuple(weight), slot) for slot, weight in enumerate(self.weights) if not self.fixed[slot]]
            if not signed or min(signed)[0] >= (0, 0):
                return
            self._drop(min(signed)[1])

    def excess(self, row: DecimalRow) -> Array:
        """By how much the point is beyond a row's side, as a pair."""
        self._spend(4 * len(row.a))
        products = self.x * row.a
        return self._cleared(products.sum(axis=1) - row.side, np.abs(products).sum(axis=1))

    def repeated(self, row: Array, rates: Array, share: Decimal) -> Array | None:
        """The rates without the tiny ones, if those make up the row to this share of each entry's terms."""
        rates = np.where(np.abs(rates) > FAINT * np.abs(rates).max(initial=_ZERO), rates, _ZERO)
        rest = row - self._times(rates, self.rows)
        terms = np.abs(row) + self._times(np.abs(rates), np.abs(self.rows))
        return rates if (np.abs(rest) <= share * terms).all() else None

    def round_objective(self, share: Decimal) -> None:
        """If the active rows make up the objective but for rounding, take what they make. No term may be lost so."""
        objective = self.goal[0]
        weights = self.repeated(objective, self.weights[:, 0], share)
        if weights is None:
            return
        rounded = self._times(weights, self.rows)
        terms = np.abs(np.vstack([objective, weights[:, None] * self.rows]))
        change = np.abs(rounded - objective)
        self._spend(terms.size)
        lost = (terms > 0) & (terms < _CLEAR_TERM * change) & (terms < share * terms.sum(axis=0))
        if not lost.any():
            self.goal[0] = rounded
            self.settle()

    def give_way(self, row: DecimalRow, rates: Array) -> bool:
        """Move the active rows so that this one holds, if each need move by only a trace of its terms. Say if so."""
        excess = self.excess(row)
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

    def enter(self, row: DecimalRow) -> Array | None:
        """Meet a violated row. If it cannot be met, give the weights on the active rows that conflict with it."""
        weight = np.array([_ZERO, _ZERO])
        while True:
            # The step at which each active row's weight reaches 0; and, as slot -1, that at which the row is met.
            rates, rest = self.split(row.a)
            steps = {i: self.weights[i] / rates[i] for i in np.flatnonzero(rates > 0).tolist() if not self.fixed[i]}
            squared_length = rest @ rest
            if squared_length:
                steps[-1] = self.excess(row) / squared_length
            if not steps:
                return None if self.give_way(row, rates) else -rates

            slot = min(steps, key=lambda i: (self._ties.plus(steps[i][0]), self._ties.plus(steps[i][1]), i))
            self.x = self._minus(self.x, np.outer(steps[slot], rest))
            self.weights = self._minus(self.weights, np.outer(rates, steps[slot]))
            weight = weight + steps[slot]
            self._spend(8 * (len(rest) + len(rates)))
            if slot < 0:
                self.add(row, rates, rest, fixed=False)
                self.weights[-1] = weight
                return None
            self._drop(slot)
