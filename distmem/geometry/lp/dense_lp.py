"""LPs by the dual simplex kernel, on a working set that the separation oracle feeds."""

import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.approach import approach
from distmem.geometry.lp.kernels import simplex
from distmem.geometry.lp.kernels.basis import Basis, make_scratch
from distmem.geometry.lp.working_set import ANY_ROWS_ROUNDS, MOST_ROUNDS, SolverRows, WorkingSet, run_kernel, waves
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_objectives, scale_rows
from distmem.jit.llvm.vectors import padded

_TILTS = 1e-5, 3e-8, 2e-10, 1e-12  # of an objective, by stages, each far enough above the next to give sound pivots
MOST_DIMS_WITHOUT_TILT = 16  # in so few, a level objective wanders little, and tilting would only add solves
_LEVEL = 1e-9  # an objective with an entry below this is all but level along that axis
_FAR_TARGET = 1e9  # finest lengths. A farther target more surely projects to an optimum, and rounds more
_TOWARDS_CENTRE = 1e-9  # of the way: such a projection is moved in, so that its rounding violates no row
MOST_SHARE_ON_FACES = 0.5  # of d: where more rows meet, the simplex is quicker
_LIKELY_ROUNDS = 2  # rounds' worth of likely rows are listed at the start. More save scans, and slow each step
_LONGEST_GAUGE = 1e200  # a row that is further from the centre still gets a priority above 0
_ON_THE_ROW = 1e-9  # of the finest length: a centre that is nearer to a row gives it no gauge
_WEIGHT_ROUNDING = 2e-15  # of the rows' numbers: ten roundings
_ORACLE_MARGIN = 2.0**-46  # of a point: the oracle sums in another order than the kernel
_NOISE = 2.0**-45  # of a noisy polytope's point, beside its greatest coordinate
_SHRINK = 4e-11  # such a point moves so far towards the centre, which spares it meeting near twins exactly
_LOOSENING = 2.0**-44  # rows that miss each other by a rounding error meet, once each b gives way by as little
_FAR_SIDE = 2.0**12  # a b so many times those that matter would drown them in its rounding
WORK_AFTER_HIGHS = 10**9  # a few seconds' work in all, on the problems that HiGHS fails on. Each counts d d (d + rows)

# What is claimed of a problem in each of the kernel's states.
_STATUS = np.full(simplex.STUCK + 1, UNPROVED, np.int8)
_STATUS[[simplex.VERTEX, simplex.LOW_ENOUGH]] = OPTIMAL
_STATUS[simplex.RAY] = UNBOUNDED
_STATUS[simplex.CONFLICT] = EMPTY


class Pivoting(NamedTuple):
    """How a solve treats rounding."""

    least_weight: float  # a smaller one is taken for noise, and the checker charges what it stood for
    least_pivot: float  # a smaller one is passed over, where there are others
    steps: int  # for each dimension, at most
    is_warm: bool  # it starts where the solver before it stopped


# For a start that is optimal but for rounding.
ON_FACES = Pivoting(least_weight=1e-9, least_pivot=1e-11, steps=1, is_warm=False)
# The usual way. Its least weight is above what noise of 1e-16 grows to in a basis.
QUICK = Pivoting(least_weight=3e-12, least_pivot=1e-11, steps=100, is_warm=False)
# A second path, since noise can lead any path astray, but seldom two.
AFRESH = Pivoting(least_weight=3e-12, least_pivot=1e-9, steps=100, is_warm=False)
# For real entries that are as small as noise.
CAREFUL = Pivoting(least_weight=0.0, least_pivot=1e-13, steps=5, is_warm=True)


def are_level(objectives: Array, enough: Array) -> Array:
    """A mask of the objectives that need care because they may be level on whole faces, as an axis or a row is.

    In many dimensions, steps would wander on such a face among ever worse bases.
    """
    level = (np.abs(objectives).min(axis=1) < _LEVEL) | (enough > -np.inf)
    return level & (objectives.shape[1] > MOST_DIMS_WITHOUT_TILT)


def affordable(outline: Outline) -> int:
    """How many problems a dense solver may take on. Each also has a limit on its steps."""
    n, d = outline.rows.A.shape
    return WORK_AFTER_HIGHS // (d * d * (d + n)) if outline.begins_with_highs else sys.maxsize


def _padding_last(numbers: Array) -> Array:
    """Each line of row numbers in its order, but with its -1 moved to the end."""
    return np.take_along_axis(numbers, np.argsort(numbers < 0, axis=1, kind="stable"), 1)


def _settings(outline: Outline, pivoting: Pivoting) -> simplex.SimplexSettings:
    allows_noise = pivoting is not CAREFUL and outline.is_noisy and outline.holds_centre
    clears_rounding = pivoting is not AFRESH
    return simplex.SimplexSettings(
        precision=outline.precision,
        noise=_NOISE if allows_noise else 0.0,
        clear_weights=_WEIGHT_ROUNDING if clears_rounding else 0.0,
        clear_points=outline.precision / 4 if clears_rounding else 0.0,
        least_weight=pivoting.least_weight,
        least_pivot=pivoting.least_pivot,
        shrink=_SHRINK if allows_noise else 0.0,
        most_steps=pivoting.steps * (len(outline.units) + 10),
        rough=False,
        partial=not outline.complete,
    )


class DenseSolver:
    """Makes claims on batches of LPs. It works in the outline's units.

    `removed` lists rows to do without, and may grow.
    """

    def __init__(self, polytope: Polytope, outline: Outline, pivoting: Pivoting, removed: list[int]) -> None:
        self._outline = outline
        self._removed = removed
        self._n_removed = 0
        d = len(outline.units)
        self._center = outline.center / outline.units
        self._scratch = make_scratch(d, padded(d))
        self._pivoting = pivoting
        self._loosens = pivoting is CAREFUL and not outline.has_interior
        self._problems_left = affordable(outline)
        self.working = WorkingSet(polytope, d, self._convert, outline.first_rows, outline.complete)
        self._settings = _settings(outline, pivoting)

    def _convert(self, rows: RowSet) -> SolverRows:
        rows, factors = self._outline.scaled if rows is self._outline.rows else scale_rows(rows, self._outline.units)
        give = _LOOSENING * np.abs(rows.b) if self._loosens else 0
        # A violation counts by the gauge about the centre, which no choice of units changes.
        room = np.where(rows.equal, 0, np.abs(rows.b - rows.A @ self._center))
        priority = 1 / np.clip(room, _ON_THE_ROW * self._outline.least_side, _LONGEST_GAUGE)
        lower = np.where(rows.equal, rows.b - give, -np.inf)
        return SolverRows(A=rows.A, lower=lower, upper=rows.b + give, priority=priority, factors=factors)

    def solve(self, asked: Problems, earlier: Claims) -> Claims:
        """Claims on these problems, in the user's units. A warm solver starts from the rows of the `earlier` ones."""
        count, d = asked.objectives.shape
        newly_removed = self._removed[self._n_removed :]
        if newly_removed:
            self.working.leave_out(np.array(newly_removed))
            self._n_removed += len(newly_removed)

        objectives, shifts = scale_objectives(asked.objectives, self._outline.units)
        asked = Problems(objectives, np.ldexp(asked.enough, -shifts), asked.without)
        claims = Claims.blank(count, d)
        n_tried = min(count, self._problems_left)
        self._problems_left -= n_tried
        for wave in waves(n_tried, d):
            hints = np.where((earlier.weights[wave] != 0) & self._pivoting.is_warm, earlier.rows[wave], -1)
            claims.put(wave, self._solve_wave(asked.take(wave), hints))

        shifts[claims.status == EMPTY] = 0  # a conflict's weights have nothing to do with the objective
        weights = np.ldexp(claims.weights, shifts[:, None])
        return claims._replace(point=claims.point * self._outline.units, weights=weights)

    def _first_bases(self, hints: Array, without: Array) -> Array:
        """The places in the pool of each problem's first rows, with 0 for a gap.

        Equalities come first, so that the solver meets those that span the flat, and never their repeats.
        """
        working = self.working
        spanning = self._outline.spanning
        if not len(spanning) and hints.max(initial=-1) < 0:
            return np.zeros((len(hints), working.n_dims), np.int64)
        stated = self._outline.rows.numbers[self._outline.rows.equal]
        numbers = np.hstack([np.tile(spanning, (len(hints), 1)), np.where(np.isin(hints, stated), -1, hints)])
        numbers[(numbers == without[:, None]) | np.isin(numbers, self._removed)] = -1
        return np.maximum(working.places(_padding_last(numbers)[:, : working.n_dims]), 0)

    def _begin(self, asked: Problems, hints: Array) -> tuple[simplex.ProblemBatch, Basis]:
        """The kernel's records for these problems, none of them begun."""
        count, d = asked.objectives.shape
        working = self.working
        objectives, sides, weights, points, anchors = np.zeros((5, count, padded(d)))
        objectives[:, :d] = asked.objectives
        problems = simplex.ProblemBatch(
            objectives=objectives,
            enough=asked.enough.copy(),
            without=working.places(asked.without) if (asked.without >= 0).any() else asked.without.copy(),
            states=np.full(count, simplex.NEW, np.int64),
            listed=np.zeros((count, working.list_length), np.int64),
            n_listed=np.zeros(count, np.int64),
            culprits=np.zeros(count, np.int64),
            culprit_weights=np.zeros(count),
            anchors=anchors,
        )
        rows = self._first_bases(hints, asked.without)
        edges = np.empty((count, d, padded(d)))
        return problems, Basis(rows=rows, edges=edges, sides=sides, weights=weights, point=points)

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
        """The matrix that turns an objective into the way in which an ellipsoid like P reaches furthest along it."""
        pool = self.working.pool
        d = self.working.n_dims
        reflections = pool.A[d:, :d] * (pool.priority[d:, None] / pool.priority[d:].max())
        return np.linalg.pinv(reflections.T @ reflections, hermitian=True)

    def _list_likely_rows(self, asked: Problems, problems: simplex.ProblemBatch) -> None:
        """List the rows that a ray meets first, on its way to the optimum of an ellipsoid like P.

        Where P is round, most rows of the answer are among them.
        """
        working = self.working
        ways = asked.objectives @ self._ellipsoid * self._outline.units
        met = working.polytope.violated(ways, 0 * ways, _LIKELY_ROUNDS * working.rows_per_round, rays=True)
        working.extend(problems.listed, problems.n_listed, np.arange(len(met)), met)

    def _start_on_faces(self, asked: Problems, problems: simplex.ProblemBatch, bases: Basis) -> Array:
        """Start each problem from the projection of a far target. Return the ids of those that this worked for.

        The point that is nearest to a target far along an objective is optimal (Mangasarian and Meyer, 1979). It rests
        on no more rows than it must, where a vertex rests on d.
        """
        d = self.working.n_dims
        finest = self._outline.least_side
        C = asked.objectives

        def violated(ids: Array, x: Array, any_rows: bool) -> Array:
            x = x + _TOWARDS_CENTRE * (self._center - x)
            return self._violated(x, np.zeros(len(ids), bool), asked.without[ids], any_rows)

        targets = self._center + _FAR_TARGET * finest * C
        floors = np.array(_NOISE * finest)
        most_rows = int(MOST_SHARE_ON_FACES * d)
        ends = approach(
            self.working, targets, floors, problems.without, turned=False, violated=violated, most_rows=most_rows
        )

        is_optimal = np.isfinite(ends.points).all(axis=1) & (ends.counts <= most_rows)
        for q in np.flatnonzero(is_optimal):
            frame = ends.frame[q, : ends.counts[q], :d]
            is_optimal[q] = np.abs(C[q] - frame @ C[q] @ frame).max() <= self._settings.least_weight

        bases.rows[:] = np.where(np.arange(d) < ends.counts[:, None], ends.rows, 0)
        problems.anchors[:] = ends.points
        problems.listed[:] = ends.listed
        problems.n_listed[:] = ends.n_listed
        problems.states[~is_optimal] = simplex.STUCK
        return np.flatnonzero(is_optimal)

    def _solve_tilted(self, asked: Problems, problems: simplex.ProblemBatch, bases: Basis, ids: Array) -> None:
        """Solve the problems `ids` with their objectives tilted, which leaves bases that are optimal, or nearly.

        The tilt shrinks by stages, so that no pivot is tiny.
        """
        d = self.working.n_dims
        pending = ids
        rng = np.random.default_rng(1)
        tilts = _TILTS[0] * self._mix
        exact = self._settings._replace(least_weight=0.0)
        for size in (*_TILTS[1:], 0):
            problems.objectives[pending, :d] = asked.objectives[pending] + tilts
            problems.states[pending] = simplex.NEW
            problems.enough[pending] = asked.enough[pending] + tilts @ self._center
            self._run_rounds(problems, bases, asked.without, exact, pending)

            # A basis will not do if the objective itself needs a negative weight on it.
            pending = pending[problems.states[pending] == simplex.VERTEX]
            pool = self.working.pool
            rows = bases.rows[pending]
            weights = np.einsum("qij,qj->qi", bases.edges[pending, :, :d], asked.objectives[pending])
            one_sided = (pool.lower[rows] == -np.inf) & (pool.upper[rows] < np.inf)
            wrong = (one_sided & (weights < -self._settings.least_weight)).any(axis=1)
            if not size or not wrong.any():
                break

            shares = size * one_sided[wrong] * rng.uniform(1, 2, (wrong.sum(), d))  # the mask spares equalities
            pending = pending[wrong]
            tilts = np.einsum("qi,qij->qj", shares, pool.A[rows[wrong], :d])
        problems.objectives[ids, :d] = asked.objectives[ids]
        problems.enough[ids] = asked.enough[ids]
        problems.states[ids] = simplex.NEW

    def _leave_far_rows(self, problems: simplex.ProblemBatch, bases: Basis) -> Array:
        """Free the vertices that rest on a huge bound with no weight, and say which. They must be solved again."""
        sides = np.abs(self.working.pool.upper[bases.rows])
        idle = bases.weights[:, : self.working.n_dims] == 0
        needed = np.where(idle, 0, sides).max(axis=1, keepdims=True, initial=self._outline.least_side)
        far = idle & (sides > _FAR_SIDE * needed) & (sides < np.inf) & (problems.states == simplex.VERTEX)[:, None]
        far &= self.working.pool.lower[bases.rows] == -np.inf
        ids = np.flatnonzero(far.any(axis=1))
        bases.rows[far] = 0
        problems.states[ids] = simplex.NEW
        return ids

    def _solve_wave(self, asked: Problems, hints: Array) -> Claims:
        """Claims on some scaled problems, which are solved together."""
        problems, bases = self._begin(asked, hints)
        ids = np.arange(len(hints))
        if self._pivoting is ON_FACES:
            ids = self._start_on_faces(asked, problems, bases)
        elif self._settings.least_weight:
            if self._pivoting is QUICK and self._outline.first_rows is self._outline.sample:
                self._list_likely_rows(asked, problems)
            level = np.flatnonzero(are_level(asked.objectives, asked.enough))
            if len(level):
                self._solve_tilted(asked, problems, bases, level)
        self._run_rounds(problems, bases, asked.without, self._settings, ids)

        freed = self._leave_far_rows(problems, bases)
        if len(freed):
            self._run_rounds(problems, bases, asked.without, self._settings, freed)

        claims = self._read_claims(asked, problems, bases)
        self.working.learn(bases.rows)
        return claims

    def _read_claims(self, asked: Problems, problems: simplex.ProblemBatch, bases: Basis) -> Claims:
        """What the kernel's records claim, with weights on the user's rows."""
        working = self.working
        d = working.n_dims
        in_conflict = problems.states == simplex.CONFLICT
        places = np.column_stack([bases.rows, np.maximum(problems.culprits, 0)])
        weights = np.column_stack([bases.weights[:, :d], problems.culprit_weights * in_conflict])  # a mask
        # Without its tiny weights, a row's bound shows that it repeats others.
        weights[(asked.enough[:, None] > -np.inf) & (np.abs(weights) <= self._settings.least_weight)] = 0

        claims = Claims(
            status=_STATUS[problems.states], point=bases.point[:, :d], rows=working.numbers[places], weights=weights
        )
        claims.status[self._outline.are_lopsided(asked.objectives, claims)] = UNPROVED
        return claims._replace(weights=weights * working.factors[places])

    def _run_rounds(
        self,
        problems: simplex.ProblemBatch,
        bases: Basis,
        without: Array,
        settings: simplex.SimplexSettings,
        ids: Array,
    ) -> None:
        """Solve the problems `ids`, and fetch the rows that their points violate, until there are none."""
        working = self.working
        d = working.n_dims
        before = np.full((len(without), d), np.nan)
        for turn in range(MOST_ROUNDS):
            run_kernel(simplex.advance, working.pool, *working.lists(), problems, bases, self._scratch, settings, ids)
            ids = ids[problems.states[ids] <= simplex.RAY]
            moved = (bases.point[ids, :d] != before[ids]).any(axis=1)
            before[ids] = bases.point[ids, :d]
            rays = problems.states[ids] == simplex.RAY
            bases.point[ids, :d] += settings.shrink * ~rays[:, None] * (self._center - before[ids])  # a mask
            if working.complete:
                break

            ids = ids[moved]
            rays = rays[moved]
            worst = self._violated(bases.point[ids, :d], rays, without[ids], turn < ANY_ROWS_ROUNDS)
            ids = working.end_round(problems.listed, problems.n_listed, ids, worst, turn)
            if not len(ids):
                break

    def _violated(self, points: Array, rays: Array, without: Array, any_rows: bool) -> Array:
        """The numbers of the worst rows at each scaled point or ray, other than its row `without`; then -1.

        The oracle allows a little more than the kernel, so that the two never disagree over rounding.
        """
        points = points * self._outline.units
        count = self.working.rows_per_round
        polytope = self.working.polytope
        worst = np.empty((len(points), count), np.int64)
        uncertainty = (self._outline.precision + _ORACLE_MARGIN) * np.abs(points)
        for ray in (False, True):
            picks = rays == ray
            if picks.any():
                worst[picks] = polytope.violated(points[picks], uncertainty[picks], count, ray, any_rows)
        if (without >= 0).any():
            worst[worst == without[:, None]] = -1
            worst = _padding_last(worst)
        return worst
