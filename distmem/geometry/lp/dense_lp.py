"""LPs by the dual simplex kernel, on a working set that the separation oracle feeds."""

import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.approach import approach
from distmem.geometry.lp.kernels import simplex
from distmem.geometry.lp.kernels.basis import Basis, make_scratch
from distmem.geometry.lp.working_set import ANY_ROWS_ROUNDS, MOST_ROUNDS, WorkingSet, run_kernel, waves
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet
from distmem.geometry.scaling import scale_objectives, scale_rows
from distmem.jit.llvm.vectors import padded

_TILTS = 1e-5, 3e-8, 2e-10, 1e-12  # of an objective, by stages, each far enough above the next to give sound pivots
_MOST_DIMS_WITHOUT_TILT = 16
_LEVEL = 1e-9  # an objective with an entry below this is all but level along that axis
_FAR_TARGET = 1e9
_ROUGH = 1e-9  # of the finest length
_MOST_SHARE_ON_FACES = 0.5  # of d: where more rows meet, the simplex is quicker
_LIKELY = 2  # rounds' worth of rows
_ON_THE_ROW = 1e-9  # of the finest length: a centre that is nearer to a row gives it no gauge
_WEIGHT_ROUNDING = 2e-15  # of the rows' numbers: ten roundings
_ORACLE_MARGIN = 2.0**-46  # of a point: the oracle sums in another order than the kernel
_NOISE = 2.0**-45  # of a noisy polytope's point, beside its greatest coordinate
_SHRINK = 4e-11  # such a point moves so far towards the centre, which spares it meeting near twins exactly
_LOOSENING = 2.0**-44  # rows that miss each other by a rounding error meet, once each b gives way by as little
_FAR = 2.0**12  # a b so many times those that matter would drown them in its rounding
_AFTER_HIGHS = 10**9  # a few seconds' work in all, on the problems that HiGHS fails on. Each counts d d (d + rows)
_STATUS = np.full(6, UNPROVED, np.int8)
_STATUS[[simplex.VERTEX, simplex.LOW_ENOUGH, simplex.RAY, simplex.CONFLICT]] = OPTIMAL, OPTIMAL, UNBOUNDED, EMPTY


class Pivoting(NamedTuple):
    """How a solve treats rounding."""

    least_weight: float  # a smaller one is taken for noise, and the checker charges what it stood for
    least_pivot: float  # a smaller one is passed over, where there are others
    steps: int  # for each dimension, at most
    is_warm: bool  # it starts where the solver before it stopped


ON_FACES = Pivoting(1e-9, 1e-11, 1, False)  # from a start that is optimal but for rounding
QUICK = Pivoting(3e-12, 1e-11, 100, False)  # above what noise of 1e-16 grows to in a basis
AFRESH = Pivoting(3e-12, 1e-9, 100, False)  # noise can lead any path astray, but seldom two
CAREFUL = Pivoting(0.0, 1e-13, 5, True)  # for real entries that are as small as noise


def are_level(objectives: Array, enough: Array) -> Array:
    """An axis or a row is level on whole faces. In many dimensions, steps would wander there among ever worse bases."""
    level = (np.abs(objectives).min(axis=1) < _LEVEL) | (enough > -np.inf)
    return level & (objectives.shape[1] > _MOST_DIMS_WITHOUT_TILT)


def affordable(outline: Outline) -> int:
    """How many problems a dense solver may take on. Each also has a limit on its steps."""
    n, d = outline.rows.A.shape
    return _AFTER_HIGHS // (d * d * (d + n)) if outline.begins_with_highs else sys.maxsize


class DenseSolver:
    """It works in the outline's units. `removed` lists rows to do without, and may grow."""

    def __init__(self, polytope: Polytope, outline: Outline, pivoting: Pivoting, removed: list[int]) -> None:
        self._outline = outline
        self._removed = removed
        self._n_removed = 0
        d = len(outline.units)
        self._center = outline.center / outline.units
        self._space = make_scratch(d, padded(d))
        self._pivoting = pivoting
        self._loosening = _LOOSENING * (pivoting is CAREFUL and not outline.has_interior)
        self._problems_left = affordable(outline)
        self.working = WorkingSet(polytope, d, self._convert, outline.first_rows, outline.complete)
        noisy = pivoting is not CAREFUL and outline.is_noisy and outline.holds_centre
        self._settings = simplex.Settings(
            precision=outline.precision,
            noise=_NOISE * noisy,
            clear_weights=_WEIGHT_ROUNDING * (pivoting is not AFRESH),
            clear_points=outline.precision / 4 * (pivoting is not AFRESH),
            least_weight=pivoting.least_weight,
            least_pivot=pivoting.least_pivot,
            shrink=_SHRINK * noisy,
            most_steps=pivoting.steps * (d + 10),
            rough=False,
            partial=not outline.complete,
        )

    def _convert(self, rows: RowSet) -> tuple[Array, Array, Array, Array, Array]:
        rows, factors = self._outline.scaled if rows is self._outline.rows else scale_rows(rows, self._outline.units)
        give = self._loosening * np.abs(rows.b) if self._loosening else 0
        # A violation counts by the gauge about the centre, which no choice of units changes.
        least = _ON_THE_ROW * self._outline.least_side
        priority = 1 / np.clip(np.where(rows.equal, 0, np.abs(rows.b - rows.A @ self._center)), least, 1e200)
        return rows.A, np.where(rows.equal, rows.b - give, -np.inf), rows.b + give, priority, factors

    def solve(self, asked: Problems, earlier: Claims) -> Claims:
        (count, d) = asked.objectives.shape
        working = self.working
        if gone := self._removed[self._n_removed :]:
            working.set_sides(working.places(np.array(gone)), -np.inf, np.inf)
            self._n_removed += len(gone)
        objectives, shifts = scale_objectives(asked.objectives, self._outline.units)
        asked = Problems(objectives, np.ldexp(asked.enough, -shifts), asked.without)
        found = Claims.blank(count, d)
        tried = min(count, self._problems_left)
        self._problems_left -= tried
        for wave in waves(tried, d):
            known = np.where((earlier.weights[wave] != 0) & self._pivoting.is_warm, earlier.rows[wave], -1)
            found.put(wave, self._wave(asked.take(wave), known))
        shifts *= found.status != EMPTY
        return found._replace(point=found.point * self._outline.units, weights=np.ldexp(found.weights, shifts[:, None]))

    def _first_bases(self, known: Array, without: Array) -> Array:
        """Equalities come first, so that the solver meets those that span the flat, and never their repeats."""
        working = self.working
        spanning = self._outline.spanning
        if not len(spanning) and known.max(initial=-1) < 0:
            return np.zeros((len(known), working.n_dims), np.int64)
        stated = self._outline.rows.numbers[self._outline.rows.equal]
        numbers = np.hstack([np.tile(spanning, (len(known), 1)), np.where(np.isin(known, stated), -1, known)])
        numbers[(numbers == without[:, None]) | np.isin(numbers, self._removed)] = -1
        numbers = np.take_along_axis(numbers, np.argsort(numbers < 0, axis=1, kind="stable"), 1)
        return np.maximum(working.places(numbers[:, : working.n_dims]), 0)

    def _begin(self, asked: Problems, known: Array) -> tuple[simplex.ProblemBatch, Basis]:
        (count, d) = asked.objectives.shape
        working = self.working
        objectives, sides, weights, points, anchors = np.zeros((5, count, padded(d)))
        objectives[:, :d] = asked.objectives
        states, n_listed, culprits = np.zeros((3, count), np.int64)
        listed = np.zeros((count, working.list_length), np.int64)
        without = working.places(asked.without) if (asked.without >= 0).any() else asked.without.copy()
        problems = simplex.ProblemBatch(
            objectives, asked.enough.copy(), without, states, listed, n_listed, culprits, np.zeros(count), anchors
        )
        rows = self._first_bases(known, asked.without)
        return problems, Basis(rows, np.empty((count, d, padded(d))), sides, weights, points)

    @cached_property
    def _mix(self) -> Array:
        """A positive mix of rows, so that adding it makes no objective unbounded."""
        pool = self.working.pool
        d = self.working.n_dims
        weights = np.random.default_rng(0).random(len(pool.A) - d) * (pool.upper[d:] < np.inf)
        mix = weights @ pool.A[d:, :d]
        return mix / (np.abs(mix).max() or 1.0)

    @cached_property
    def _ellipsoid(self) -> Array:
        """From an objective to the way in which an ellipsoid like P reaches furthest along it."""
        pool = self.working.pool
        d = self.working.n_dims
        reflections = pool.A[d:, :d] * (pool.priority[d:, None] / pool.priority[d:].max())
        return np.linalg.pinv(reflections.T @ reflections, hermitian=True)

    def _list_likely_rows(self, asked: Problems, problems: simplex.ProblemBatch) -> None:
        """Those that a ray along that way meets first. Where P is round, most rows of the answer are among them."""
        working = self.working
        ways = asked.objectives @ self._ellipsoid * self._outline.units
        met = working.polytope.violated(ways, 0 * ways, _LIKELY * working.rows_per_round, rays=True)
        working.extend(problems.listed, problems.n_listed, np.arange(len(met)), met)

    def _start_on_faces(self, asked: Problems, problems: simplex.ProblemBatch, bases: Basis) -> Array:
        """The point that is nearest to a target far along an objective is optimal (Mangasarian and Meyer, 1979).

        It rests on no more rows than it must, where a vertex rests on d. Returns those that this worked for.
        """
        d = self.working.n_dims
        finest = self._outline.least_side
        C = asked.objectives

        def violated(ids: Array, x: Array, any_rows: bool) -> Array:
            x = x + _ROUGH * (self._center - x)
            return self._violated(x, np.zeros(len(ids), bool), asked.without[ids], any_rows)

        targets = self._center + _FAR_TARGET * finest * C
        floors = np.array(_NOISE * finest)
        ends = approach(
            self.working, targets, floors, problems.without, False, violated, most_rows := int(_MOST_SHARE_ON_FACES * d)
        )
        found = np.isfinite(ends.points).all(axis=1) & (ends.counts <= most_rows)
        for q in np.flatnonzero(found):
            frame = ends.frame[q, : ends.counts[q], :d]
            found[q] = np.abs(C[q] - frame @ C[q] @ frame).max() <= self._settings.least_weight
        bases.rows[:] = np.where(np.arange(d) < ends.counts[:, None], ends.rows, 0)
        problems.anchors[:] = ends.points
        problems.listed[:] = ends.listed
        problems.n_listed[:] = ends.n_listed
        problems.states[~found] = simplex.STUCK
        return np.flatnonzero(found)

    def _solve_tilted(self, asked: Problems, problems: simplex.ProblemBatch, bases: Basis, ids: Array) -> None:
        """Leave bases that are optimal for these, or nearly. The tilt goes by stages, so that no pivot is tiny."""
        d = self.working.n_dims
        some = ids
        rng = np.random.default_rng(1)
        tilts = _TILTS[0] * self._mix
        exact = self._settings._replace(least_weight=0.0)
        for size in (*_TILTS[1:], 0):
            problems.objectives[some, :d] = asked.objectives[some] + tilts
            problems.states[some] = simplex.NEW
            problems.enough[some] = asked.enough[some] + tilts @ self._center
            self._rounds(problems, bases, asked.without, exact, some)
            some = some[problems.states[some] == simplex.VERTEX]
            pool = self.working.pool
            rows = bases.rows[some]
            weights = np.einsum("qij,qj->qi", bases.edges[some, :, :d], asked.objectives[some])
            one_sided = (pool.lower[rows] == -np.inf) & (pool.upper[rows] < np.inf)
            wrong = (one_sided & (weights < -self._settings.least_weight)).any(axis=1)
            if not size or not wrong.any():
                break
            shares = size * one_sided[wrong] * rng.uniform(1, 2, (wrong.sum(), d))
            some = some[wrong]
            tilts = np.einsum("qi,qij->qj", shares, pool.A[rows[wrong], :d])
        problems.objectives[ids, :d] = asked.objectives[ids]
        problems.enough[ids] = asked.enough[ids]
        problems.states[ids] = simplex.NEW

    def _leave_far_rows(self, problems: simplex.ProblemBatch, bases: Basis) -> Array:
        """Free the vertices that rest on a huge bound with no weight, and say which. They must be solved again."""
        sides = np.abs(self.working.pool.upper[bases.rows])
        idle = bases.weights[:, : self.working.n_dims] == 0
        needed = np.where(idle, 0, sides).max(axis=1, keepdims=True, initial=self._outline.least_side)
        far = idle & (sides > _FAR * needed) & (sides < np.inf) & (problems.states == simplex.VERTEX)[:, None]
        far &= self.working.pool.lower[bases.rows] == -np.inf
        ids = np.flatnonzero(far.any(axis=1))
        bases.rows[far] = 0
        problems.states[ids] = simplex.NEW
        return ids

    def _wave(self, asked: Problems, known: Array) -> Claims:
        (count, d) = asked.objectives.shape
        (problems, bases) = self._begin(asked, known)
        ids = np.arange(count)
        if self._pivoting is ON_FACES:
            ids = self._start_on_faces(asked, problems, bases)
        elif self._settings.least_weight:
            if self._pivoting is QUICK and self._outline.first_rows is self._outline.sample:
                self._list_likely_rows(asked, problems)
            if len(level := np.flatnonzero(are_level(asked.objectives, asked.enough))):
                self._solve_tilted(asked, problems, bases, level)
        self._rounds(problems, bases, asked.without, self._settings, ids)
        if len(ids := self._leave_far_rows(problems, bases)):
            self._rounds(problems, bases, asked.without, self._settings, ids)

        conflict = problems.states == simplex.CONFLICT
        working = self.working
        places = np.column_stack([bases.rows, np.maximum(problems.culprits, 0)])
        weights = np.column_stack([bases.weights[:, :d], problems.culprit_weights * conflict])
        # Without its tiny weights, a row's bound shows that it repeats others.
        weights[(asked.enough[:, None] > -np.inf) & (np.abs(weights) <= self._settings.least_weight)] = 0
        found = Claims(_STATUS[problems.states], bases.point[:, :d], working.numbers[places], weights)
        found.status[self._outline.are_lopsided(asked.objectives, found)] = UNPROVED
        weights *= working.factors[places]
        working.learn(bases.rows)
        return found

    def _rounds(
        self, problems: simplex.ProblemBatch, bases: Basis, without: Array, settings: simplex.Settings, ids: Array
    ) -> None:
        working = self.working
        count = len(without)
        d = self.working.n_dims
        before = np.full((count, d), np.nan)
        for turn in range(MOST_ROUNDS):
            run_kernel(simplex.advance, working.pool, *working.lists(), problems, bases, self._space, settings, ids)
            ids = ids[problems.states[ids] <= simplex.RAY]
            moved = (bases.point[ids, :d] != before[ids]).any(axis=1)
            before[ids] = bases.point[ids, :d]
            rays = problems.states[ids] == simplex.RAY
            bases.point[ids, :d] += settings.shrink * ~rays[:, None] * (self._center - before[ids])
            if working.complete:
                break
            ids = ids[moved]
            rays = rays[moved]
            worst = self._violated(bases.point[ids, :d], rays, without[ids], turn < ANY_ROWS_ROUNDS)
            ids = ids[worst[:, 0] >= 0]
            worst = worst[worst[:, 0] >= 0]
            if not len(ids):
                break
            working.extend(problems.listed, problems.n_listed, ids, worst)
            if count <= 64 or turn == 0:
                working.share()

    def _violated(self, points: Array, rays: Array, without: Array, any_rows: bool) -> Array:
        """The oracle allows a little more than the kernel, so that the two never disagree over rounding."""
        points = points * self._outline.units
        count = self.working.rows_per_round
        polytope = self.working.polytope
        worst = np.empty((len(points), count), np.int64)
        uncertainty = (self._outline.precision + _ORACLE_MARGIN) * np.abs(points)
        for ray in (False, True):
            if (some := rays == ray).any():
                worst[some] = polytope.violated(points[some], uncertainty[some], count, ray, any_rows)
        if (without >= 0).any():
            worst[worst == without[:, None]] = -1
            worst = np.take_along_axis(worst, np.argsort(worst < 0, axis=1, kind="stable"), 1)
        return worst
