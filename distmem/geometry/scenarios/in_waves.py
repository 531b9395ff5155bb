"""The proved maxima over many polytopes that differ only in their sides, where few rows bind.

The LPs go in *waves*. A round solves a wave on the rows that are known, asks in one scan for the rows that its points
violate, and adds those. They stay for later waves, so most LPs take one round. The checker then sees the whole wave.
"""

from collections.abc import Iterator

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import Checker, MovingChecker, Weights
from distmem.geometry.lp.working_set import MOST_ROUNDS, run_kernel
from distmem.geometry.optima import EMPTY, OPTIMAL, UNPROVED, Claims, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Moving
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import scale_objectives, scale_rows
from distmem.geometry.scenarios.kernels.dual_steps import Answers, Basis, Programs, Scratch, solve_in_turn

_FIRST_WAVE = 4  # LPs, which learn most of the rows
_WAVE_GROWTH = 16
_WAVE_VALUES = 1 << 18  # coordinates of the largest wave. More would spare calls, and leave the cache
_ROWS_PER_ROUND = 16  # for each point. More take fewer rounds, and make each step dearer
_MOST_IDLE_ROWS = 256  # that no answer of the last wave rests on, beyond which the longest idle are let go
_TILT = 1e-11  # of an objective's entry: far above its rounding, and far below what the checker forgives a value
_FAR = 2.0**20  # times the greatest finite side: a coordinate that lacks a bound gets one there, for a time


class WaveSolver:
    """Solves LPs over polytopes that this outline is like, on one thread at a time. What it cannot prove is UNPROVED.

    `equalities` are the numbers of those rows that are no bounds.
    """

    def __init__(self, outline: Outline, equalities: Array) -> None:
        d = len(outline.units)
        self._outline = outline
        self._facts = Checker(ArrayPolytope(outline.rows), outline.rows, False, None, outline.usual_sizes)
        self._equalities = equalities
        self._rows = RowSet.none(d)  # in the outline's units, with each one's factor in place of its b
        self._last_used = np.empty(0, np.int64)  # for each row, the last wave that had an answer on it
        self._n_waves = 0
        self._wave_size = _FIRST_WAVE
        self._tilt = _TILT * np.random.default_rng(0).uniform(1, 2, d)
        self._edges = np.empty((d, d))

    def _learn(self, polytopes: Moving, numbers: Array) -> None:
        """Add these ascending rows, which are not known yet."""
        rows, factors = scale_rows(polytopes.rows(numbers), self._outline.units)
        order = np.argsort(np.append(self._rows.numbers, numbers))
        self._last_used = np.append(self._last_used, np.full(len(numbers), self._n_waves))[order]
        self._rows = merge(self._rows, rows._replace(b=factors))

    def _forget_idle_rows(self) -> None:
        idle = np.flatnonzero((self._last_used < self._n_waves) & ~self._rows.equal)
        gone = idle[np.argsort(-self._last_used[idle], kind="stable")[_MOST_IDLE_ROWS:]]
        if len(gone):
            self._rows = self._rows.take(np.delete(np.arange(len(self._last_used)), gone))
            self._last_used = np.delete(self._last_used, gone)

    def _programs(self, polytopes: Moving, places: Array, objectives: Array) -> tuple[Programs, float]:
        """The LPs at these places, on the rows that are known, in the outline's units; and the made-up bound."""
        rows = self._rows
        b = polytopes.sides(places, rows.numbers) * rows.b
        low, high = polytopes.boxes[:, places] / self._outline.units
        lower = np.hstack([low, np.where(rows.equal, b, -np.inf)])
        upper = np.hstack([high, b])
        far = np.inf
        if np.isinf(low).any() or np.isinf(high).any():
            far = _FAR * max(np.abs(sides).max(initial=1, where=np.isfinite(sides)) for sides in (lower, upper))
            lower[:, : low.shape[1]] = np.maximum(low, -far)
            upper[:, : low.shape[1]] = np.minimum(high, far)
        sizes = np.abs(objectives)
        tilted = objectives - self._tilt * np.where(sizes > 0, sizes, sizes.min(initial=1, where=sizes > 0))
        return Programs(rows.A, np.ascontiguousarray(rows.A.T), objectives, tilted, lower, upper), far

    def _claims(self, polytopes: Moving, places: Array, C: Array) -> Claims:
        """Claims on the LPs at these places, on the rows that are known. Their rows go as `MovingChecker` has them."""
        count, d = C.shape
        rows = self._rows
        units = self._outline.units
        n_constraints = d + len(rows.b)
        objectives, shifts = scale_objectives(C, units)
        basis = Basis(
            held=np.empty(d, np.int64),
            at_upper=np.empty(d, bool),
            weights=np.empty(d),
            slot_of=np.empty(n_constraints, np.int64),
            edges=self._edges,
            values=np.empty(n_constraints),
        )
        scratch = Scratch(vector=np.empty(d), shares=np.empty(d), slots=np.empty(d, np.int64), numbers=np.empty(d))
        answers = Answers(*Claims.blank(count, d))
        programs, far = self._programs(polytopes, places, objectives)
        run_kernel(solve_in_turn, programs, basis, scratch, answers)

        status, points, constraints, weights = answers
        points[status == UNPROVED] = np.nan
        # A point that is far is no answer, but the rows that it violates may lead to one.
        is_far = (np.abs(points).max(axis=1) >= far) | self._outline.are_lopsided(objectives, Claims(*answers))
        status[is_far & (status == OPTIMAL)] = UNPROVED
        shifts[status == EMPTY] = 0  # a conflict's weights have nothing to do with the objective
        weights = np.ldexp(weights * np.append(1 / units, rows.b)[constraints], shifts[:, None])
        is_bound = constraints < d
        numbers = np.append(np.arange(d), 2 * d + rows.numbers)[constraints] + d * (is_bound & (weights > 0))
        # A weight that rounding has left below 0 on an inequality goes.
        weights = np.where(is_bound, np.abs(weights), weights)
        weights[(weights < 0) & ~np.append(np.zeros(d, bool), rows.equal)[constraints]] = 0
        self._last_used[constraints[~is_bound] - d] = self._n_waves
        return Claims(status, np.clip(points * units, *polytopes.boxes[:, places]) + 0.0, numbers, weights)

    def _solve_wave(self, polytopes: Moving, checker: MovingChecker, places: Array, C: Array) -> Maxima:
        """The proved maxima at these places, with rows as `MovingChecker` numbers them."""
        claims = Claims.blank(*C.shape)
        values = np.full(len(C), np.nan)
        pending = np.arange(len(C))
        for _ in range(MOST_ROUNDS):
            check_stop()
            claims.put(pending, self._claims(polytopes, places[pending], C[pending]))
            pending = pending[(claims.status[pending] != EMPTY) & np.isfinite(claims.point[pending]).all(axis=1)]
            worst = checker.violated(places[pending], claims.point[pending], _ROWS_PER_ROUND)
            is_new = (worst >= 0) & ~np.isin(worst, self._rows.numbers)
            is_empty = checker.are_impossible(worst[:, 0])
            values[pending[is_empty]] = -np.inf
            is_new[is_empty] = False
            pending = pending[is_new.any(axis=1)]
            if not len(pending):
                break
            self._learn(polytopes, np.unique(worst[is_new]))

        for status in (OPTIMAL, EMPTY):
            ids = np.flatnonzero((claims.status == status) & np.isnan(values))
            if len(ids):
                weights = Weights(claims.rows[ids], claims.weights[ids])
                values[ids] = checker.values(places[ids], C[ids], claims.point[ids], weights, status == EMPTY)
        statuses = np.select([values == -np.inf, np.isnan(values)], [EMPTY, UNPROVED], OPTIMAL)
        return Maxima(values, statuses, claims.point, claims.rows, claims.weights)

    def solve(self, polytopes: Moving, C: Array) -> Iterator[tuple[Array, Maxima]]:
        """Yield the places of each wave, and its maxima. C has an objective for each polytope.

        Their rows go as `MovingChecker` numbers them. A polytope whose bounds cross is in no wave.
        """
        checker = MovingChecker(polytopes, self._facts)
        if not self._n_waves:
            self._learn(polytopes, self._equalities)
        lower, upper = polytopes.boxes
        left = np.flatnonzero(((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(axis=1))
        while len(left):
            self._n_waves += 1
            places, left = np.split(left, [self._wave_size])
            with np.errstate(all="ignore"):
                maxima = self._solve_wave(polytopes, checker, places, C[places])
            self._forget_idle_rows()
            self._wave_size = max(1, min(_WAVE_GROWTH * self._wave_size, _WAVE_VALUES // C.shape[1]))
            yield places, maxima
