"""The proved maximum over a changed polytope."""

from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import Checker
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.lp.prover import weights_of
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Maxima, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.scaling import is_sparse
from distmem.geometry.scenarios.change import Change
from distmem.geometry.scenarios.warm import WarmSolver

Start = dict[float, Any]  # the bases from which a like LP is quickly solved, by the tier that each is for
_VALUES = {UNBOUNDED: np.inf, EMPTY: -np.inf, UNPROVED: np.nan}


class Optimum(NamedTuple):
    """The answer to one LP. Only an optimal one has a point, and rows with weights."""

    status: int
    value: float
    point: Array
    rows: Array  # ascending
    weights: Array
    start: Start

    @classmethod
    def without_point(cls, status: int, start: Start | None = None) -> "Optimum":
        """An answer that is unbounded, empty or unproved."""
        return cls(status, _VALUES[status], np.empty(0), np.empty(0, np.int64), np.empty(0), start or {})

    @classmethod
    def of(cls, claims: Claims | Maxima, value: float, start: Start) -> "Optimum":
        """The first of some claims, which the checker has given this value."""
        status = int(claims.status[0])
        if status != OPTIMAL:
            return cls.without_point(status, start)
        used = np.flatnonzero(claims.weights[0])
        used = used[np.argsort(claims.rows[0, used])]
        return cls(status, value, claims.point[0] + 0.0, claims.rows[0, used], claims.weights[0, used], start)


def _checked(checker: Checker, C: Array, claims: Claims) -> float:
    """The value that the checker finds one claim to prove, or nan."""
    status = claims.status[0]
    if status == OPTIMAL:
        return float(checker.maxima(C, claims.point, weights_of(claims))[0])
    if status == UNBOUNDED and checker.unbounded(C, claims.point)[0]:
        return np.inf
    if status == EMPTY and checker.empty(claims.point, weights_of(claims))[0]:
        return -np.inf
    return np.nan


class ChangeSolver:
    """Solves LPs over changes of one polytope, on one thread at a time.

    Where HiGHS suits the rows, it is tried first, warm. What is left gets all the solvers that an index built with
    that change would use. So does every change of rows that hold noise, which might decide the answer.
    """

    def __init__(self, polytope: Polytope, outline: Outline) -> None:
        self._outline = outline
        self._usual_sizes = outline.usual_sizes
        self.noise_may_decide = Maximizer(polytope, outline).noise_may_decide
        suits_highs = outline.begins_with_highs or (outline.complete and is_sparse(outline.rows.A))
        self._tiers = outline.tiers if suits_highs and not self.noise_may_decide else []
        self._warm: dict[float, WarmSolver] = {}

    def solve(self, polytope: Polytope, objective: Array, change: Change, start: Start) -> Optimum:
        """The most of an objective after a change. `polytope` is the one before it, as this task can ask it."""
        if (change.added.b == -np.inf).any() or (change.moved is not None and change.moved.has_impossible_row):
            return Optimum.without_point(EMPTY)
        best = self._solve(polytope, objective[None], change, start)
        if best.status != UNBOUNDED:
            return best
        any_point = self._solve(polytope, 0 * objective[None], change, best.start)  # a ray shows no point of P
        return best if any_point.status == OPTIMAL else any_point

    def _solve(self, old: Polytope, C: Array, change: Change, start: Start) -> Optimum:
        outline = change.outline(self._outline)
        polytope = change.polytope(old, outline)
        checker = Checker(polytope, outline.rows, outline.complete, None, self._usual_sizes)
        for tier in self._tiers:
            if tier not in self._warm:
                self._warm[tier] = WarmSolver(self._outline, tier)
            solver = self._warm[tier]
            with np.errstate(all="ignore"):
                solver.turn_to(old, change, checker, start.get(tier))
                claims = solver.solve(Problems.plain(C), None)
                value = _checked(checker, C, claims)
            start = start | {tier: solver.basis()}
            if not np.isnan(value):
                return Optimum.of(claims, value, start)

        maxima = Maximizer(polytope, outline).solve(C)
        return Optimum.of(maxima, float(maxima.value[0]), start)
