"""LPs with proofs: the maxima of objectives, and verdicts on whether rows are implied by the others."""

from functools import cached_property
from itertools import product

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import IN_DOUBT, LAST_BITS, Weights, allowed_cuts, room_at
from distmem.geometry.lp.prover import Prover, weights_of
from distmem.geometry.noise import HARMLESS, SHALLOW, first_noise, readings, share_of_room
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Maxima, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet, merge

_CLEARLY = 1e-8  # of a row's terms: a bound so far within it is clear by the checker's accuracy too
_SAME_IF_QUIET = 1e-7  # of an answer's terms: how far taking the noise out may move it, and decide nothing
_SAME_IF_LOUD = 1e-4  # and how far making the noise loud may
MOST_DIMS_WITHOUT_FACES = 16  # in so few, a vertex rests on hardly more rows than a face, so projection saves nothing
_FEW_DIMS = 16  # in which more digits are cheap, so that noise need not be excused
_MOST_EXPONENT = 200  # an objective further from 1 than 2 to this power is rescaled, so that its products stay in range


class Maximizer:
    """Solves LPs over one polytope, and keeps only what the checker accepts. `box` is one that is proved to hold P.

    A batch shares its working set, as do later calls. UNBOUNDED stands for a ray: it shows no point of P.
    """

    def __init__(self, polytope: Polytope, outline: Outline, box: Array | None = None) -> None:
        self.outline = outline
        self._prover = Prover(polytope, outline, box, may_start_on_faces=len(outline.units) > MOST_DIMS_WITHOUT_FACES)
        self.checker = self._prover.checker

    def remove(self, number: int) -> None:
        """Do without a row from now on. The outline must be complete."""
        self._prover.remove(number)

    def enclose(self) -> Array | bool:
        """Try to prove bounds on x, and say whether that worked. Or give a ray, which shows that there are none."""
        return self._prover.enclose()

    def solve(self, objectives: Array, without: Array | None = None, whole: bool = False) -> Maxima:
        """The proved maximum of each objective. One that noise in the rows decides is UNPROVED.

        `without` names a row for each to leave out, and is for objectives of 0. With `whole`, the weights must make up
        every entry of the objective, however small beside the others, and the point may not gain from the rows'
        tolerance.
        """
        maxima = self.as_given(objectives, without, whole)
        proved = np.flatnonzero(maxima.status != UNPROVED)
        if without is None and len(proved) and self.noise_may_decide:
            decided = proved[self._differ_by_noise(objectives[proved], maxima.take(proved))]
            maxima.value[decided] = np.nan
            maxima.status[decided] = UNPROVED
        return maxima

    def improve(self, objectives: Array, maxima: Maxima) -> None:
        """Replace the answers whose weights leave out a small entry of the objective, where whole ones are found."""
        rough = np.flatnonzero(~self.checker.make_up(objectives, weights_of(maxima)))
        better = self.solve(objectives[rough], whole=True)
        proved = better.status == OPTIMAL
        for old, new in zip(maxima, better.take(proved), strict=True):
            old[rough[proved]] = new[:, : old.shape[1]] if old.ndim > 1 else new

    def as_given(self, objectives: Array, without: Array | None = None, whole: bool = False) -> Maxima:
        """The proved maximum of each objective, with no thought of whether noise decides it. See `solve`."""
        count, d = objectives.shape
        shifts = np.frexp(np.abs(objectives).max(axis=1, initial=0))[1]
        shifts[np.abs(shifts) <= _MOST_EXPONENT] = 0
        C = np.ldexp(objectives, -shifts[:, None])
        left_out = np.full(count, -1) if without is None else without
        inner = self.outline.center if self.outline.is_noisy and d > _FEW_DIMS else None
        values = np.full(count, np.nan)

        def accept(places: Array, claims: Claims, wary: bool) -> Array:
            for status in np.unique(claims.status):
                ids = places[claims.status == status]
                points = claims.point[claims.status == status]
                weights = weights_of(claims).take(claims.status == status)
                if status == OPTIMAL and without is not None:
                    values[ids] = np.where(self.checker.holds(points, left_out[ids]), 0, np.nan)
                elif status == OPTIMAL:
                    values[ids] = self.checker.maxima(C[ids], points, weights, inner, wary)
                    if whole:
                        values[ids[~self._are_whole(C[ids], points, weights, values[ids])]] = np.nan
                elif status == UNBOUNDED:
                    values[ids] = np.where(self.checker.unbounded(C[ids], points), np.inf, np.nan)
                elif status == EMPTY:
                    values[ids] = np.where(self.checker.empty(points, weights, left_out[ids]), -np.inf, np.nan)
            return ~np.isnan(values[places])

        claims = self._prover.prove(Problems.plain(C)._replace(without=left_out), accept)
        with np.errstate(over="ignore"):
            return Maxima(
                value=np.ldexp(values, shifts),
                status=claims.status,
                point=claims.point + 0.0,  # which turns -0 into 0
                rows=claims.rows,
                weights=np.ldexp(claims.weights, shifts[:, None]),
            )

    def _are_whole(self, C: Array, points: Array, weights: Weights, values: Array) -> Array:
        """Whether the weights make up every entry of each objective, and its point is no higher than its value."""
        terms = C * points
        is_higher = terms.sum(axis=1) - values > LAST_BITS * np.abs(terms).sum(axis=1)
        return ~is_higher & self.checker.make_up(C, weights)

    @cached_property
    def _noise_share(self) -> float:
        """The greatest share of a row's slack at the centre that its noise can take, anywhere in P."""
        outline = self.outline
        rows = outline.sample or outline.rows
        if first_noise(rows, outline.units) is None:
            return 0.0
        if not outline.holds_centre:
            return np.inf
        if self._prover.may_enclose and not self.checker.is_bounded:
            self.enclose()
        return share_of_room(rows, outline.units, outline.center, self.checker.reach)

    @property
    def noise_may_decide(self) -> bool:
        """Whether the rows hold noise, and P is not shown so deep and so small that this is harmless."""
        return self._noise_share > HARMLESS

    def _differ_by_noise(self, objectives: Array, maxima: Maxima) -> Array:
        """Whether each answer fails to be proved again, for the rows without their noise or with it loud."""
        outline = self.outline
        rows = merge(outline.sample or outline.rows, self.checker.rows(np.unique(maxima.rows[maxima.weights != 0])))
        answers = self._solve_readings(objectives, rows)
        while not outline.complete:
            new = np.setdiff1d(self._violated_by(answers), rows.numbers)
            if not len(new):
                break
            rows = merge(rows, self.checker.rows(new))
            answers = self._solve_readings(objectives, rows)

        sizes = np.abs(maxima.point) + np.abs(outline.center) + outline.units * outline.least_side
        terms = np.einsum("ij,ij->i", np.abs(objectives), sizes)
        same = np.ones(len(objectives), bool)
        for answer, share in zip(answers, (_SAME_IF_QUIET, _SAME_IF_LOUD), strict=False):
            same &= np.isclose(maxima.value, answer.value, rtol=0, atol=share * terms)
        return ~same

    def _solve_readings(self, objectives: Array, rows: RowSet) -> list[Maxima]:
        """The maxima over these rows without their noise; then, unless that is shallow, with it loud."""
        quiet, loud = readings(rows, self.outline.units)
        answers = []
        for reading in [quiet, loud] if self._noise_share > SHALLOW else [quiet]:
            outline = Outline(rows=reading, complete=True, center=self.outline.center, units=self.outline.units)
            answers.append(Maximizer(ArrayPolytope(reading), outline).as_given(objectives))
        return answers

    def _violated_by(self, answers: list[Maxima]) -> Array:
        """The numbers of some rows that these answers' points violate, or that block their rays."""
        worst = [np.empty(0, np.int64)]
        for maxima, status in product(answers, (OPTIMAL, UNBOUNDED)):
            points = maxima.point[maxima.status == status]
            if len(points):
                count = 4 * points.shape[1] + 32  # several times as many as a vertex rests on
                worst.append(self.checker.violated(points, 0 * points, count, rays=status == UNBOUNDED).ravel())
        return np.setdiff1d(np.concatenate(worst), [-1])

    def implied(
        self, rows: RowSet, inner: Array, leave_out: bool, early: bool, to_drop: bool = True
    ) -> tuple[Array, Claims]:
        """The checker's verdict on each row's `a.x <= b`, where P holds the point `inner`; and the claims behind it.

        With `leave_out`, each row is judged by the others alone. With `early`, TOUCHES may be said of a row that is
        clear. Rows that are not `to_drop` are to show equalities, and may be off by rounding at their points.
        """
        verdicts = np.full(len(rows.b), IN_DOUBT, np.int8)
        without = rows.numbers if leave_out else np.full(len(rows.b), -1)
        if early:
            enough = rows.b + allowed_cuts(rows, inner, np.abs(rows.b)) / 2
        else:
            enough = rows.b - _CLEARLY * (np.abs(rows.b) + room_at(rows, inner)) - TINY

        def accept(places: Array, claims: Claims, wary: bool) -> Array:
            judged = rows.take(places)
            rays = claims.status == UNBOUNDED
            optimal = claims.status == OPTIMAL
            points = np.where((rays | optimal)[:, None], claims.point, np.nan)
            points[rays] = self._beyond(judged.take(rays), inner, points[rays])
            weights = Weights(claims.rows, claims.weights * optimal[:, None])  # a mask
            verdicts[places] = self.checker.implied(judged, inner, points, weights, without[places], to_drop)
            return verdicts[places] != IN_DOUBT

        claims = self._prover.prove(Problems(rows.A, enough, without), accept)
        return verdicts, claims

    def _beyond(self, rows: RowSet, inner: Array, rays: Array) -> Array:
        """Points on rays from `inner`, well beyond each ray's row. Noise may block a ray far out, but not so soon."""
        terms = np.abs(rows.A) @ (np.abs(inner) + self.outline.units * self.outline.least_side)
        rise = 2 * np.abs(rows.b - rows.A @ inner) + terms
        return inner + rays * (rise / np.einsum("ij,ij->i", rows.A, rays))[:, None]
