"""Linear programmes by the dual simplex kernel, on a working set that the separation oracle feeds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry import proofs
from distmem.geometry.optima import EMPTY, LOW_ENOUGH, OPTIMAL, UNBOUNDED, Optima, Programmes
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet
from distmem.geometry.scaling import scale_rows
from distmem.geometry.working_set import HASTY_ROUNDS, MOST_ROUNDS, WorkingSet, waves
from distmem.kernels.llvm.vectors import padded
from distmem.kernels.solvers import simplex
from distmem.kernels.solvers.basis import Basis, make_space

_TILTS, _MOST_DIMS_WITHOUT_TILT = (1e-5, 3e-8, 2e-10, 1e-12), 16


class Care(NamedTuple):
    """How a solve treats rounding."""

    precision: float  # the share of its terms by which a row may be violated
    floor: float  # and the share of the finest length in the rows
    clear: bool  # tiny numbers that the rows' own rounding explains count as 0
    least_weight: float  # as do weights below this share of the greatest
    least_pivot: float  # pivots below this share are passed over, where there are others
    shrink: float = 0.0  # a point moves this share of the way to the centre, which spares it meeting near twins exactly


class DenseSolver:
    """It works in the outline's units. `loosened` moves every side out by the share of its terms at some point."""

    def __init__(self, polytope: Polytope, outline: Outline, loosened: Array | None = None) -> None:
        self._outline, self._loosened, d = outline, loosened, len(outline.units)
        self._center = outline.center / outline.units
        self._space = make_space(d, padded(d))
        self.working = WorkingSet(polytope, d, self._convert, outline.first_rows, outline.complete)

    def _convert(self, rows: RowSet) -> tuple[Array, Array, Array, Array, Array]:
        rows, factors = self._outline.scaled if rows is self._outline.rows else scale_rows(rows, self._outline.units)
        lower, upper = np.where(rows.equal, rows.b, -np.inf), rows.b
        if self._loosened is not None:
            give = np.abs(rows.A) @ self._loosened
            lower, upper = lower - give, upper + give
        # A violation counts by the gauge about the centre, which no choice of units changes.
        least = 1e-9 * (self._outline.least_side or 1.0)
        priority = 1 / np.clip(np.where(rows.equal, 0, np.abs(rows.b - rows.A @ self._center)), least, 1e200)
        return rows.A, lower, upper, priority, factors

    def remove(self, number: int) -> None:
        self.working.set_sides(self.working.places(np.array([number])), -np.inf, np.inf)

    def solve(self, asked: Programmes, care: Care, earlier: Optima | None = None) -> Optima:
        """`earlier` is a failed attempt, whose rows and points are the start."""
        count, d = asked.objectives.shape
        found = Optima.blank(count, d)
        for wave in waves(count, d):
            near = np.zeros((1, d)) if earlier is None else earlier.point[wave]
            known = None if earlier is None else earlier.facets[wave, :d]
            found.put(wave, self._wave(asked.take(wave), care, self._outline.floors(care.floor, near), known))
        return found

    def _begin(self, asked: Programmes, floors: Array, known: Array | None) -> tuple[simplex.Problems, Basis]:
        (count, d), working = asked.objectives.shape, self.working
        objectives, wide_floors, sides, weights, points = np.zeros((5, count, padded(d)))
        objectives[:, :d], wide_floors[:, :d] = asked.objectives, floors
        states, n_listed, culprits = np.zeros((3, count), np.int64)
        listed = np.zeros((count, working.list_length), np.int64)
        without = working.places(asked.without) if (asked.without >= 0).any() else asked.without.copy()
        rows = np.zeros((count, d), np.int64) if known is None else np.maximum(working.places(known), 0)
        problems = simplex.Problems(
            objectives, asked.enough.copy(), without, wide_floors, states, listed, n_listed, culprits, np.zeros(count)
        )
        return problems, Basis(rows, np.empty((count, d, padded(d))), sides, weights, points)

    def _spreads(self, points: Array, floors: Array, rays: Array, care: Care) -> Array:
        """Twice the kernel's, so that the two never disagree over rounding."""
        noise = self._outline.noise * np.abs(points).max(axis=1, keepdims=True)
        floors = np.minimum(floors + noise, self._outline.most_floors(points))
        return 2 * (care.precision * np.abs(points) + np.where(rays[:, None], noise, floors))

    @cached_property
    def _mix(self) -> Array:
        """A positive mix of rows, so that adding it makes no objective unbounded."""
        pool, d = self.working.pool, self.working.n_dims
        weights = np.random.default_rng(0).random(len(pool.A) - d) * (pool.upper[d:] < np.inf)
        mix = weights @ pool.A[d:, :d]
        return mix / (np.abs(mix).max() or 1.0)

    def _solve_tilted(
        self, asked: Programmes, problems: simplex.Problems, bases: Basis, care: Care, ids: Array
    ) -> None:
        """Leave bases that are optimal for these, or nearly. The tilt goes by stages, so that no pivot is tiny."""
        d, some, rng = self.working.n_dims, ids, np.random.default_rng(1)
        tilts, exact = _TILTS[0] * self._mix, care._replace(least_weight=0.0)
        for size in (*_TILTS[1:], 0):
            problems.objectives[some, :d], problems.states[some] = asked.objectives[some] + tilts, simplex.NEW
            problems.enough[some] = asked.enough[some] + tilts @ self._center
            self._rounds(problems, bases, asked.without, exact, some)
            some, pool = some[problems.states[some] == simplex.VERTEX], self.working.pool
            rows, weights = bases.rows[some], np.einsum("qij,qj->qi", bases.edges[some, :, :d], asked.objectives[some])
            one_sided = (pool.lower[rows] == -np.inf) & (pool.upper[rows] < np.inf)
            wrong = (one_sided & (weights < -care.least_weight)).any(axis=1)
            if not size or not wrong.any():
                break
            shares = size * one_sided[wrong] * rng.uniform(1, 2, (wrong.sum(), d))
            some, tilts = some[wrong], np.einsum("qi,qij->qj", shares, pool.A[rows[wrong], :d])
        problems.objectives[ids, :d], problems.enough[ids] = asked.objectives[ids], asked.enough[ids]
        problems.states[ids] = simplex.NEW

    def _wave(self, asked: Programmes, care: Care, floors: Array, known: Array | None) -> Optima:
        (count, d), (problems, bases) = asked.objectives.shape, self._begin(asked, floors, known)
        # An axis or a row is level on whole faces, where steps would wander among ever worse bases.
        level = (np.abs(asked.objectives).min(axis=1) < 1e-9) | (asked.enough > -np.inf)
        if care.least_weight and d > _MOST_DIMS_WITHOUT_TILT and len(ids := np.flatnonzero(level)):
            self._solve_tilted(asked, problems, bases, care, ids)
        self._rounds(problems, bases, asked.without, care, np.arange(count))
        found = self._prove(asked, problems, bases)
        self.working.learn(bases.rows)
        return found

    def _rounds(self, problems: simplex.Problems, bases: Basis, without: Array, care: Care, ids: Array) -> None:
        working, count, d = self.working, len(without), self.working.n_dims
        settings = simplex.Settings(care.precision, self._outline.noise, *care[2:], False, not working.complete)
        before = np.full((count, d), np.nan)
        for turn in range(MOST_ROUNDS):
            simplex.advance(working.pool, *working.lists(), problems, bases, self._space, settings, ids)
            ids = ids[problems.states[ids] <= simplex.RAY]
            stalled = (bases.point[ids, :d] == before[ids]).all(axis=1)
            problems.states[ids[stalled]], ids = simplex.STUCK, ids[~stalled]
            before[ids], rays = bases.point[ids, :d], problems.states[ids] == simplex.RAY
            points = before[ids] + care.shrink * ~rays[:, None] * (self._center - before[ids])
            bases.point[ids, :d], spreads = points, self._spreads(points, problems.floors[ids, :d], rays, care)
            if working.complete:
                ids = ids[~self._satisfied(points, spreads, rays, problems.without[ids])]
                break
            worst = self._violated(points, spreads, rays, without[ids], turn < HASTY_ROUNDS)
            ids, worst = ids[worst[:, 0] >= 0], worst[worst[:, 0] >= 0]
            if not len(ids):
                break
            working.extend(problems.listed, problems.n_listed, ids, worst)
            if count <= 64 or turn == 0:
                working.share()
        problems.states[ids] = simplex.STUCK

    def _violated(self, points: Array, spreads: Array, rays: Array, without: Array, hasty: bool) -> Array:
        units, count, polytope = self._outline.units, self.working.rows_per_round, self.working.polytope
        worst = np.empty((len(points), count), np.int64)
        for ray in (False, True):
            if (some := rays == ray).any():
                worst[some] = polytope.violated(points[some] * units, spreads[some] * units, count, ray, hasty)
        if (without >= 0).any():
            worst[worst == without[:, None]] = -1
            worst = np.take_along_axis(worst, np.argsort(worst < 0, axis=1, kind="stable"), 1)
        return worst

    def _sides(self, places: Array | slice) -> tuple[proofs.Sides, Array]:
        pool = self.working.pool
        A = pool.A[places, : self.working.n_dims]
        return proofs.Sides(A, pool.lower[places], pool.upper[places]), np.abs(A)

    def _satisfied(self, points: Array, spreads: Array, rays: Array, without: Array) -> Array:
        rows, sizes = self._sides(slice(None))
        if self._loosened is not None:
            give = sizes @ self._loosened
            rows = rows._replace(lower=rows.lower + give, upper=rows.upper - give)
        return proofs.satisfies(rows, sizes, points, spreads, rays, without)

    def _prove(self, asked: Programmes, problems: simplex.Problems, bases: Basis) -> Optima:
        (count, d), states, working = asked.objectives.shape, problems.states, self.working
        conflict, points = states == simplex.CONFLICT, bases.point[:, :d]
        places = np.column_stack([bases.rows, np.maximum(problems.culprits, 0)])
        weights = np.column_stack([bases.weights[:, :d], problems.culprit_weights * conflict])
        held = weights != 0
        used, columns = np.unique(places[held], return_inverse=True)
        matrix = sparse.csr_array((weights[held], columns, np.append(0, held.sum(axis=1).cumsum())), (count, len(used)))
        bound = proofs.bound(*self._sides(used), matrix, asked.objectives * ~conflict[:, None], self._outline.noise)

        found = Optima.blank(count, d)
        status, floors = found.status, problems.floors[:, :d]
        status[(states == simplex.VERTEX) & bound.attained(asked.objectives, points, floors)] = OPTIMAL
        status[(states == simplex.RAY) & proofs.improves(asked.objectives, points)] = UNBOUNDED
        status[conflict & bound.contradicts(points)] = EMPTY
        status[(states == simplex.LOW_ENOUGH) & (bound.value < np.inf)] = LOW_ENOUGH
        found.value[:], found.terms[:], found.point[:] = (
            bound.near(np.where((states == simplex.VERTEX)[:, None], points, self._center), self._center),
            bound.terms,
            points,
        )
        found.facets[:], found.weights[:] = working.numbers[places], weights * working.factors[places]
        found.facets[~conflict, d] = -1
        return found
