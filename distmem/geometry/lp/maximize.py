"""LPs with proofs. Solvers make claims, the quickest first, until the checker accepts one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry import checker
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import IN_DOUBT, Checker, Weights
from distmem.geometry.lp.dense_lp import AFRESH, CAREFUL, ON_FACES, QUICK, DenseSolver, Pivoting, affordable, are_level
from distmem.geometry.lp.precise import PreciseSolver
from distmem.geometry.lp.sparse_lp import SparseSolver
from distmem.geometry.noise import HARMLESS, SHALLOW, first_noise, readings, share_of_room
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Maxima, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet, WrittenOut, merge
from distmem.geometry.scaling import scale_objectives, scale_rows

# From the questions, and what was last claimed of them, to new claims.
Attempt = Callable[[Problems, Claims], Claims]
# Takes the places of some questions, the claims on them, and whether a solver with more digits is still to come.
# It notes what is proved, and says where that is so.
Accept = Callable[[Array, Claims, bool], Array]
_CLEARLY = 1e-8  # of a row's terms: a bound so far within it is clear by the checker's accuracy too
_SAME_IF_QUIET = 1e-7
_SAME_IF_LOUD = 1e-4  # of an answer's terms: how far noise may move it, and decide nothing
_MOST_DIMS_WITHOUT_FACES = 16
_MOST_DIMS_FOR_TIGHT_BOX = 500
_FEW_DIMS = 16  # in which more digits are cheap, so that noise need not be excused


def _weights(claims: Claims) -> Weights:
    return Weights(claims.rows, claims.weights)


class Maximizer:
    """A batch shares its working set, as do later calls. UNBOUNDED stands for a ray: it shows no point of P.

    `box` is one that is proved to hold P.
    """

    def __init__(self, polytope: Polytope, outline: Outline, box: Array | None = None) -> None:
        self.outline = outline
        self.checker = Checker(polytope, outline.rows, outline.complete, box, outline.usual_sizes)
        self._removed: list[int] = []
        self._may_enclose = not (outline.begins_with_highs or (box is not None and np.isfinite(box).all()))
        self._loose_sides = np.arange(2 * len(outline.units) * self._may_enclose)
        self._tightened: set[Pivoting] = set()
        self._solvers: dict[float | Pivoting, SparseSolver | DenseSolver] = {}

    @cached_property
    def _precise(self) -> PreciseSolver:
        return PreciseSolver(*self._written_out, self.outline.units, self._written_out[1].spanning)

    @cached_property
    def _written_out(self) -> tuple[Polytope, Outline]:
        """For the solvers that take dense rows."""
        rows = self.outline.rows.dense()
        return WrittenOut(self.checker), self.outline if rows is self.outline.rows else replace(self.outline, rows=rows)

    def remove(self, number: int) -> None:
        """Do without a row from now on. The outline must be complete."""
        self._removed.append(number)
        self.checker.remove(number)

    def _in_float64(self, way: float | Pivoting, asked: Problems, earlier: Claims) -> Claims:
        """`way` is the dense solver's pivoting, or HiGHS's limit on b."""
        if way not in self._solvers:
            self._solvers[way] = (
                DenseSolver(*self._written_out, way, self._removed)
                if isinstance(way, Pivoting)
                else SparseSolver(self.checker, self.outline, way, self._removed)
            )
        return self._solvers[way].solve(asked, earlier)

    def _on_faces(self, asked: Problems, earlier: Claims) -> Claims:
        level = np.flatnonzero(are_level(scale_objectives(asked.objectives, self.outline.units)[0], asked.enough))
        if len(level):
            earlier.put(level, self._in_float64(ON_FACES, asked.take(level), earlier.take(level)))
        return earlier

    def _tighten(self, way: Pivoting) -> bool:
        """Noise leaves a rest in every column, and `enclose` gives bounds too wide to take that. Say if this is new."""
        sides = self._loose_sides
        d = len(self.outline.units)
        if way in self._tightened or not len(sides) or not self.checker.is_bounded:
            return False
        self._tightened.add(way)
        axes = np.vstack([-np.eye(d), np.eye(d)])[sides]
        asked = Problems(axes, np.full(len(sides), -np.inf), np.full(len(sides), -1))
        found = self._in_float64(way, asked, Claims.blank(len(sides), d))
        bounded = found.status == OPTIMAL
        self.checker.tighten(sides[bounded], _weights(found.take(np.flatnonzero(bounded))))
        self._loose_sides = sides[~bounded]
        return True

    def _in_tight_box(self, asked: Problems, earlier: Claims) -> Claims:
        """It costs as much as the bounding box, but only once."""
        is_new = [self._tighten(way) for way in (ON_FACES, QUICK)]
        return self._in_float64(QUICK, asked, earlier) if any(is_new) else earlier

    def _precisely(self, asked: Problems, earlier: Claims) -> Claims:
        left_out = np.column_stack([asked.without, np.tile(np.array(self._removed, int), (len(asked.without), 1))])
        hints = np.where(earlier.weights > 0, earlier.rows, -1)
        doubt = checker.SLACK / 4 if (asked.enough > -np.inf).all() else checker.ROUNDING / 2
        return self._precise.solve(asked.objectives, 0 * asked.objectives, left_out, hints, doubt)

    def _attempts(self) -> Iterator[Attempt]:
        outline = self.outline
        d = len(self.outline.units)
        on_faces = not outline.begins_with_highs and d > _MOST_DIMS_WITHOUT_FACES and outline.has_interior
        if outline.begins_with_highs:
            yield from (partial(self._in_float64, limit) for limit in outline.tiers)
        elif on_faces:
            yield self._on_faces
        if affordable(outline):
            if not outline.suits_highs:
                yield from (partial(self._in_float64, pivoting) for pivoting in (QUICK, AFRESH)[: 1 + outline.is_noisy])
            yield partial(self._in_float64, CAREFUL)
            if on_faces and outline.is_noisy and d <= _MOST_DIMS_FOR_TIGHT_BOX:
                yield self._in_tight_box
            yield self._precisely

    def _prove(self, asked: Problems, accept: Accept) -> Claims:
        claims = Claims.blank(*asked.objectives.shape)
        left = np.arange(len(asked.without))
        with np.errstate(all="ignore"):
            for attempt in self._attempts():
                if not len(left):
                    break
                claims.put(left, found := attempt(asked.take(left), claims.take(left)))
                self.checker.wants_bounds = False
                refused = np.flatnonzero(~accept(left, found, wary := attempt != self._precisely))
                if len(refused) and self.checker.wants_bounds and self._may_enclose and self.enclose() is True:
                    refused = refused[~accept(left[refused], found.take(refused), wary)]
                lacks_bounds = self.checker.wants_bounds and (found.status[refused] == OPTIMAL).any()
                if lacks_bounds and attempt == self._on_faces and self._tighten(ON_FACES):
                    refused = refused[~accept(left[refused], found.take(refused), wary)]
                left = left[refused]
        claims.status[left] = UNPROVED
        return claims

    def solve(self, objectives: Array, without: Array | None = None, whole: bool = False) -> Maxima:
        """`without` names a row for each to leave out, and is for objectives of 0.

        With `whole`, the weights must make up every entry of the objective, however small beside the others, and the
        point may not gain from the rows' tolerance.
        """
        found = self.as_given(objectives, without, whole)
        proved = np.flatnonzero(found.status != UNPROVED)
        if without is None and len(proved) and self.noise_may_decide:
            decided = proved[self._differ_by_noise(objectives[proved], Maxima(*(part[proved] for part in found)))]
            found.value[decided] = np.nan
            found.status[decided] = UNPROVED
        return found

    def improve(self, objectives: Array, found: Maxima) -> None:
        """Replace the answers whose weights leave out a small entry of the objective, where whole ones are found."""
        rough = np.flatnonzero(~self.checker.make_up(objectives, Weights(found.rows, found.weights)))
        better = self.solve(objectives[rough], whole=True)
        proved = better.status == OPTIMAL
        for mine, theirs in zip(found, better, strict=True):
            mine[rough[proved]] = theirs[proved][..., : mine.shape[-1]] if mine.ndim > 1 else theirs[proved]

    @cached_property
    def _noise_share(self) -> float:
        """As `share_of_room`, over all of P."""
        outline = self.outline
        rows = outline.sample or outline.rows
        if first_noise(rows, outline.units) is None:
            return 0.0
        if not outline.holds_centre:
            return np.inf
        if self._may_enclose and not self.checker.is_bounded:
            self.enclose()
        return share_of_room(rows, outline.units, outline.center, self.checker.reach)

    @property
    def noise_may_decide(self) -> bool:
        """Whether the rows hold noise, and P is not shown so deep and so small that this is harmless."""
        return self._noise_share > HARMLESS

    def _differ_by_noise(self, objectives: Array, found: Maxima) -> Array:
        """Whether each answer fails to be proved again, for the rows without their noise or with it loud."""
        outline = self.outline
        rows = merge(outline.sample or outline.rows, self.checker.rows(np.unique(found.rows[found.weights != 0])))
        while True:
            both = readings(rows, outline.units)
            answers = [
                Maximizer(ArrayPolytope(each), Outline(each, True, outline.center, outline.units)).as_given(objectives)
                for each in (both if self._noise_share > SHALLOW else both[:1])
            ]
            new = rows.numbers[:0] if outline.complete else np.setdiff1d(self._violated_by(answers), rows.numbers)
            if not len(new):
                break
            rows = merge(rows, self.checker.rows(new))
        points = np.abs(found.point) + np.abs(outline.center) + outline.units * outline.least_side
        sizes = np.einsum("ij,ij->i", np.abs(objectives), points)
        pairs = zip(answers, (_SAME_IF_QUIET, _SAME_IF_LOUD), strict=False)
        return ~np.all([np.isclose(found.value, each.value, 0, share * sizes) for each, share in pairs], axis=0)

    def _violated_by(self, answers: list[Maxima]) -> Array:
        """The numbers of some rows that their points violate, or that block their rays."""
        worst = [np.empty(0, np.int64)]
        for found, status in product(answers, (OPTIMAL, UNBOUNDED)):
            points = found.point[found.status == status]
            if len(points):
                count = 4 * points.shape[1] + 32
                worst.append(self.checker.violated(points, 0 * points, count, status == UNBOUNDED).ravel())
        return np.setdiff1d(np.concatenate(worst), [-1])

    def as_given(self, objectives: Array, without: Array | None = None, whole: bool = False) -> Maxima:
        """As `solve`, but with no thought of whether noise decides an answer."""
        count = len(objectives)
        shifts = np.frexp(np.abs(objectives).max(axis=1, initial=0))[1]
        shifts *= np.abs(shifts) > 200
        C = np.ldexp(objectives, -shifts[:, None])
        value = np.full(count, np.nan)
        left_out = np.full(count, -1) if without is None else without
        inner = self.outline.center if self.outline.is_noisy and C.shape[1] > _FEW_DIMS else None

        def accept(places: Array, claims: Claims, wary: bool) -> Array:
            check = self.checker
            for status in np.unique(claims.status):
                at = places[claims.status == status]
                some = claims.take(claims.status == status)
                if status == OPTIMAL and without is not None:
                    value[at] = np.where(check.holds(some.point, left_out[at]), 0, np.nan)
                elif status == OPTIMAL:
                    value[at] = check.maxima(C[at], some.point, _weights(some), inner, wary)
                    if whole:
                        terms = C[at] * some.point
                        is_loose = terms.sum(axis=1) - value[at] > checker.LAST_BITS * np.abs(terms).sum(axis=1)
                        value[at[is_loose | ~check.make_up(C[at], _weights(some))]] = np.nan
                elif status == UNBOUNDED:
                    value[at] = np.where(check.unbounded(C[at], some.point), np.inf, np.nan)
                elif status == EMPTY:
                    value[at] = np.where(check.empty(some.point, _weights(some), left_out[at]), -np.inf, np.nan)
            return ~np.isnan(value[places])

        status, point, facets, weights = self._prove(Problems(C, np.full(count, -np.inf), left_out), accept)
        with np.errstate(over="ignore"):
            return Maxima(np.ldexp(value, shifts), status, point + 0.0, facets, np.ldexp(weights, shifts[:, None]))

    def implied(
        self, rows: RowSet, inner: Array, leave_out: bool, early: bool, to_drop: bool = True
    ) -> tuple[Array, Claims]:
        """The checker's verdict on each row's `a.x <= b`, where P holds the point `inner`; and the claims behind it.

        With `early`, TOUCHES may be said of a row that is clear. `to_drop` is as for `Checker.implied`.
        """
        verdicts = np.full(len(rows.b), IN_DOUBT, np.int8)
        without = rows.numbers if leave_out else np.full(len(rows.b), -1)
        if early:
            enough = rows.b + checker.allowed_cuts(rows, inner, np.abs(rows.b)) / 2
        else:
            enough = rows.b - _CLEARLY * (np.abs(rows.b) + checker.room_at(rows, inner)) - TINY

        def accept(places: Array, claims: Claims, _: bool) -> Array:
            some = rows.take(places)
            rays = claims.status == UNBOUNDED
            points = np.where((rays | (claims.status == OPTIMAL))[:, None], claims.point, np.nan)
            points[rays] = self._beyond(some.take(rays), inner, points[rays])
            weights = Weights(claims.rows, claims.weights * (claims.status == OPTIMAL)[:, None])
            verdicts[places] = self.checker.implied(some, inner, points, weights, without[places], to_drop)
            return verdicts[places] != IN_DOUBT

        return verdicts, self._prove(Problems(rows.A, enough, without), accept)

    def _beyond(self, rows: RowSet, inner: Array, rays: Array) -> Array:
        """Points on rays from `inner`, well beyond each ray's row. Noise may block a ray far out, but not so soon."""
        sizes = np.abs(rows.A) @ (np.abs(inner) + self.outline.units * self.outline.least_side)
        way = 2 * np.abs(rows.b - rows.A @ inner) + sizes
        return inner + rays * (way / np.einsum("ij,ij->i", rows.A, rays))[:, None]

    def _unchecked(self, objective: Array) -> Claims:
        """For a step of a larger proof. Only a ray is checked here."""

        def accept(_: Array, claims: Claims, __: bool) -> Array:
            rays = claims.status == UNBOUNDED
            return self.checker.unbounded(objective[None], claims.point) if rays[0] else claims.status == OPTIMAL

        return self._prove(Problems(objective[None], np.array([-np.inf]), np.array([-1])), accept)

    def enclose(self) -> Array | bool:
        """Have the checker prove bounds on x, and say whether it could. Or give a ray, which shows that it cannot.

        The rows that bound a random direction have full rank. If a positive sum of such rows is bounded below, all the
        weights together make the rows cancel.
        """
        outline = self.outline
        units = self.outline.units
        rng = np.random.default_rng(0)
        self._may_enclose = False
        found = self._unchecked(rng.uniform(0.5, 1, len(units)) * rng.choice([-1, 1], len(units)) / units)
        if found.status[0] == OPTIMAL:
            rows = merge(outline.rows, self.checker.rows(np.unique(found.rows[found.weights != 0])))
            rows = rows.take(~np.isin(rows.numbers, self._removed))
            scaled, factors = scale_rows(rows, units)
            slack = np.abs(scaled.b - scaled.A @ (outline.center / units))
            slack = np.maximum(slack, np.quantile(slack[slack > 0], 0.1) if slack.any() else 1.0)
            shares = rng.uniform(1, 2, len(slack)) * factors / slack * ~rows.equal
            found = self._unchecked(-shares @ rows.A)
        if found.status[0] != OPTIMAL:
            return found.point[0] if found.status[0] == UNBOUNDED else False
        used = found.weights != 0
        numbers, places = np.unique(np.append(rows.numbers, found.rows[used]), return_inverse=True)
        return self.checker.enclose(numbers, np.bincount(places, np.append(shares, found.weights[used])))
