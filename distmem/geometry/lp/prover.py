"""The order in which solvers are tried: each makes claims, the quickest first, until the checker accepts one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import ROUNDING, SLACK, Checker, Weights
from distmem.geometry.lp.dense_lp import AFRESH, CAREFUL, ON_FACES, QUICK, DenseSolver, Pivoting, affordable, are_level
from distmem.geometry.lp.precise import PreciseSolver
from distmem.geometry.lp.sparse_lp import SparseSolver
from distmem.geometry.optima import OPTIMAL, UNBOUNDED, UNPROVED, Claims, Maxima, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, WrittenOut
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import scale_objectives, scale_rows

# From the questions, and what was last claimed of them, to new claims.
Attempt = Callable[[Problems, Claims], Claims]
# Takes the places of some questions, the claims on them, and whether a solver with more digits is still to come.
# It notes what is proved, and says where that is so.
Accept = Callable[[Array, Claims, bool], Array]

_MOST_DIMS_FOR_TIGHT_BOX = 500  # it takes 2d LPs. A higher limit would prove more, and make a failure dearer
_LEAST_SLACK_QUANTILE = 0.1  # rows with less slack than this count as if they had it, so that none swamps the rest


def weights_of(claims: Claims | Maxima) -> Weights:
    """The claims' weights, as the checker takes them."""
    return Weights(claims.rows, claims.weights)


class Prover:
    """The solvers for one polytope, and its checker. A solver is made when it is first needed, and keeps its rows.

    `box` is one that is proved to hold P. With `may_start_on_faces`, level objectives are first tried by projection.
    """

    def __init__(self, polytope: Polytope, outline: Outline, box: Array | None, may_start_on_faces: bool) -> None:
        self.checker = Checker(polytope, outline.rows, outline.complete, box, outline.usual_sizes)
        has_finite_box = box is not None and np.isfinite(box).all()
        self.may_enclose = not (outline.begins_with_highs or has_finite_box)  # `enclose` is still worth a try
        self._outline = outline
        self._may_start_on_faces = may_start_on_faces
        self._removed: list[int] = []
        self._loose_sides = np.arange(2 * len(outline.units) if self.may_enclose else 0)
        self._tightened: set[Pivoting] = set()
        self._dense_solvers: dict[Pivoting, DenseSolver] = {}
        self._sparse_solvers: dict[float, SparseSolver] = {}

    @cached_property
    def _dense_outline(self) -> Outline:
        rows = self._outline.rows.dense()
        return self._outline if rows is self._outline.rows else replace(self._outline, rows=rows)

    @cached_property
    def _precise(self) -> PreciseSolver:
        outline = self._dense_outline
        return PreciseSolver(WrittenOut(self.checker), outline, outline.units, outline.spanning)

    def remove(self, number: int) -> None:
        """Do without a row from now on. The outline must be complete."""
        self._removed.append(number)
        self.checker.remove(number)

    def _by_highs(self, limit: float, asked: Problems, earlier: Claims) -> Claims:
        """Claims by HiGHS, on the rows whose scaled b is no more than `limit`."""
        if limit not in self._sparse_solvers:
            self._sparse_solvers[limit] = SparseSolver(self.checker, self._outline, limit, self._removed)
        return self._sparse_solvers[limit].solve(asked, earlier)

    def _by_simplex(self, pivoting: Pivoting, asked: Problems, earlier: Claims) -> Claims:
        """Claims by the dense simplex method."""
        if pivoting not in self._dense_solvers:
            polytope = WrittenOut(self.checker)
            self._dense_solvers[pivoting] = DenseSolver(polytope, self._dense_outline, pivoting, self._removed)
        return self._dense_solvers[pivoting].solve(asked, earlier)

    def _on_faces(self, asked: Problems, earlier: Claims) -> Claims:
        """The earlier claims, with new ones for the objectives that may be level on whole faces."""
        objectives, _ = scale_objectives(asked.objectives, self._outline.units)
        level = np.flatnonzero(are_level(objectives, asked.enough))
        if len(level):
            earlier.put(level, self._by_simplex(ON_FACES, asked.take(level), earlier.take(level)))
        return earlier

    def _tighten(self, pivoting: Pivoting) -> bool:
        """Give the checker tight bounds on x, by an LP for each loose side. Say if this had not been tried yet.

        Noise leaves a rest in every column, and `enclose` gives bounds too wide to take that.
        """
        sides = self._loose_sides
        d = len(self._outline.units)
        if pivoting in self._tightened or not len(sides) or not self.checker.is_bounded:
            return False
        self._tightened.add(pivoting)

        axes = np.vstack([-np.eye(d), np.eye(d)])[sides]
        claims = self._by_simplex(pivoting, Problems.plain(axes), Claims.blank(len(sides), d))
        bounded = claims.status == OPTIMAL
        self.checker.tighten(sides[bounded], weights_of(claims).take(bounded))
        self._loose_sides = sides[~bounded]
        return True

    def _in_tight_box(self, asked: Problems, earlier: Claims) -> Claims:
        """New claims, if the bounds on x can be tightened. That costs as much as the bounding box, but only once."""
        tightened = [self._tighten(pivoting) for pivoting in (ON_FACES, QUICK)]
        return self._by_simplex(QUICK, asked, earlier) if any(tightened) else earlier

    def _precisely(self, asked: Problems, earlier: Claims) -> Claims:
        """Claims in decimal arithmetic, which starts from the rows of the earlier ones."""
        left_out = np.column_stack([asked.without, np.tile(np.array(self._removed, int), (len(asked.without), 1))])
        hints = np.where(earlier.weights > 0, earlier.rows, -1)
        # The checker forgives more of an objective that is a row to be bounded.
        doubt = SLACK / 4 if (asked.enough > -np.inf).all() else ROUNDING / 2
        return self._precise.solve(asked.objectives, 0 * asked.objectives, left_out, hints, doubt)

    def _attempts(self) -> Iterator[Attempt]:
        """The ways to make claims that suit this polytope, the quickest first."""
        outline = self._outline
        on_faces = not outline.begins_with_highs and self._may_start_on_faces and outline.has_interior
        if outline.begins_with_highs:
            for limit in outline.tiers:
                yield partial(self._by_highs, limit)
        if on_faces:
            yield self._on_faces
        if not affordable(outline):
            return

        if not outline.suits_highs:
            yield partial(self._by_simplex, QUICK)
            if outline.is_noisy:
                yield partial(self._by_simplex, AFRESH)
        yield partial(self._by_simplex, CAREFUL)
        if on_faces and outline.is_noisy and len(outline.units) <= _MOST_DIMS_FOR_TIGHT_BOX:
            yield self._in_tight_box
        yield self._precisely

    def _refused(self, attempt: Attempt, places: Array, claims: Claims, accept: Accept) -> Array:
        """The places whose claims are not accepted, even with any better bounds on x that the checker asks for."""
        wary = attempt != self._precisely
        self.checker.wants_bounds = False
        refused = np.flatnonzero(~accept(places, claims, wary))
        if len(refused) and self.checker.wants_bounds and self.may_enclose and self.enclose() is True:
            refused = refused[~accept(places[refused], claims.take(refused), wary)]

        lacks_bounds = self.checker.wants_bounds and (claims.status[refused] == OPTIMAL).any()
        if lacks_bounds and attempt == self._on_faces and self._tighten(ON_FACES):
            refused = refused[~accept(places[refused], claims.take(refused), wary)]
        return places[refused]

    def prove(self, asked: Problems, accept: Accept) -> Claims:
        """For each problem, the first claim that is accepted; or else the last, marked UNPROVED."""
        claims = Claims.blank(*asked.objectives.shape)
        pending = np.arange(len(asked.without))
        with np.errstate(all="ignore"):
            for attempt in self._attempts():
                if not len(pending):
                    break
                latest = attempt(asked.take(pending), claims.take(pending))
                claims.put(pending, latest)
                pending = self._refused(attempt, pending, latest, accept)
        claims.status[pending] = UNPROVED
        return claims

    def _unchecked(self, objective: Array) -> Claims:
        """A claim on one objective, for a step of a larger proof. Only a ray is checked here."""

        def accept(places: Array, claims: Claims, wary: bool) -> Array:
            if claims.status[0] == UNBOUNDED:
                return self.checker.unbounded(objective[None], claims.point)
            return claims.status == OPTIMAL

        return self.prove(Problems.plain(objective[None]), accept)

    def _random_shares(self, rows: RowSet, rng: np.random.Generator) -> Array:
        """Positive weights on the inequalities, which are greater for those near the centre."""
        units = self._outline.units
        scaled, factors = scale_rows(rows, units)
        slack = np.abs(scaled.b - scaled.A @ (self._outline.center / units))
        slack = np.maximum(slack, np.quantile(slack[slack > 0], _LEAST_SLACK_QUANTILE) if slack.any() else 1.0)
        return rng.uniform(1, 2, len(slack)) * factors / slack * ~rows.equal  # a mask

    def enclose(self) -> Array | bool:
        """Have the checker prove bounds on x, and say whether it could. Or give a ray, which shows that it cannot.

        The rows that bound a random direction have full rank. If a positive sum of such rows is bounded below, all the
        weights together make the rows cancel.
        """
        units = self._outline.units
        rng = np.random.default_rng(0)
        self.may_enclose = False
        claim = self._unchecked(rng.uniform(0.5, 1, len(units)) * rng.choice([-1, 1], len(units)) / units)
        if claim.status[0] == OPTIMAL:
            rows = merge(self._outline.rows, self.checker.rows(np.unique(claim.rows[claim.weights != 0])))
            rows = rows.take(~np.isin(rows.numbers, self._removed))
            shares = self._random_shares(rows, rng)
            claim = self._unchecked(-shares @ rows.A)
        if claim.status[0] != OPTIMAL:
            return claim.point[0] if claim.status[0] == UNBOUNDED else False

        used = claim.weights != 0
        numbers, places = np.unique(np.append(rows.numbers, claim.rows[used]), return_inverse=True)
        return self.checker.enclose(numbers, np.bincount(places, np.append(shares, claim.weights[used])))
