"""Linear programmes that take their rows a few at a time."""

from typing import Any

import numpy as np

from distmem._types import Array

TOLERANCE = 1e-9

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 1,  # dual, which suits rows that are added
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}
# A warm start can go astray, and rounding can tilt a level direction enough to look unbounded.
_LOOSE = {"primal_feasibility_tolerance": 100 * TOLERANCE, "dual_feasibility_tolerance": 100 * TOLERANCE}
_SECOND_TRIES: tuple[dict[str, Any], ...] = ({}, {"simplex_strategy": 4}, _LOOSE, _LOOSE | {"solver": "ipm"})


class SolverError(RuntimeError):
    """HiGHS gave no optimum."""


class Programme:
    """Maximise `cost.y` subject to `A y <= b` and bounds, handing HiGHS only the rows that prove to matter."""

    def __init__(self, cost: Array, lower: Array, upper: Array, seconds: float = np.inf) -> None:
        import highspy

        self._optimal = highspy.HighsModelStatus.kOptimal
        self._highs: Any = highspy.Highs()
        self._set(_OPTIONS | {"time_limit": float(seconds)})
        self._highs.addVars(len(cost), lower, upper)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost)
        self._width = len(cost)
        self.used = np.empty(0, np.intp)

    def add(self, A: Array, b: Array, picks: Array) -> None:
        chosen = A[picks]
        rows, columns = np.nonzero(chosen)
        starts = np.searchsorted(rows, np.arange(len(picks))).astype(np.int32)
        self._highs.addRows(
            len(picks),
            np.full(len(picks), -np.inf),
            b[picks],
            len(rows),
            starts,
            columns.astype(np.int32),
            chosen[rows, columns],
        )
        self.used = np.concatenate([self.used, picks])

    def _run(self) -> Array:
        self._highs.run()
        for options in _SECOND_TRIES:
            if self._highs.getModelStatus() == self._optimal:
                break
            self._set(options)
            self._highs.clearSolver()
            self._highs.run()
            self._set(_OPTIONS)
        if (status := self._highs.getModelStatus()) != self._optimal:
            raise SolverError(f"a linear programme ended as '{self._highs.modelStatusToString(status)}'")
        return np.array(self._highs.getSolution().col_value)

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def solve(self, A: Array, b: Array) -> Array:
        """The optimum over all these rows. Between calls, rows may be appended to A and b."""
        while True:
            try:
                point = self._run()
            except SolverError:
                if len(self.used) == len(b):
                    raise
                self.add(A, b, np.setdiff1d(np.arange(len(b)), self.used))
                continue
            excess = A @ point - b
            excess[self.used] = 0
            violated = np.flatnonzero(excess > TOLERANCE)
            if not len(violated):
                return point
            self.add(A, b, violated[np.argsort(-excess[violated])[: max(self._width, 16)]])


def ball_programme(n_dims: int, most: float, seconds: float = np.inf) -> Programme:
    """For rows from `with_radius`: the centre and radius of the largest ball. A radius below 0 is a violation."""
    free = np.full(n_dims + 1, np.inf)
    return Programme(np.eye(1, n_dims + 1, n_dims)[0], -free, np.append(free[1:], most), seconds)


def with_radius(A: Array) -> Array:
    return np.column_stack([A, np.ones(len(A))])


def always_tight(A: Array, b: Array, seconds: float) -> Array:
    """A mask of the rows that no point of `A y <= b` leaves slack in, given that 0 is such a point."""
    suspects = np.flatnonzero(b <= 10 * TOLERANCE)
    n_dims, count = A.shape[1], len(suspects)
    # Near 0 only the suspects matter, and they form a cone, in which slack can be scaled up at will.
    upper = np.concatenate([np.full(n_dims, 1e4), np.ones(count)])
    lower = np.concatenate([-upper[:n_dims], np.zeros(count)])
    tight = np.ones(count, bool)
    while tight.any():
        programme = Programme(np.concatenate([np.zeros(n_dims), tight]), lower, upper, seconds)
        rows = np.hstack([A[suspects], np.eye(count)])
        programme.add(rows, np.zeros(count), np.arange(count))
        loose = tight & (programme.solve(rows, np.zeros(count))[n_dims:] > 1e-3)
        if not loose.any():
            break
        tight &= ~loose
    return np.isin(np.arange(len(b)), suspects[tight])
