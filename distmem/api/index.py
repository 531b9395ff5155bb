"""The index of one polytope, which users query."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem._warnings import warn
from distmem.api import arguments, asking
from distmem.api.queries import QueryMethods
from distmem.api.results import Optima, Sample, Volume
from distmem.api.stored import Stored
from distmem.batch.audit import Audit
from distmem.batch.scenarios.source import Scenarios
from distmem.forms.grid.loading import Loading, Loadings
from distmem.forms.hull.queries import Combination, Combinations, Envelope, Envelopes, LeaveOneOut
from distmem.forms.modes import EXACT, Calibration, Mode
from distmem.forms.subject import OnePolytope, Question
from distmem.forms.whole import Whole
from distmem.geometry.optima import OptimumStatus
from distmem.queries.contains import Contains
from distmem.queries.query import Query
from distmem.queries.shoot import Shoot
from distmem.questions.box import BoxQuestion
from distmem.questions.sample import SampleQuestion
from distmem.questions.vertices import CenterQuestion, VerticesQuestion
from distmem.questions.views import SectionQuestion, ShadowQuestion
from distmem.questions.volume import VolumeQuestion, volume_fields


class Index(Stored, QueryMethods):
    """A polytope, indexed. Get one from `distmem.build` or `distmem.open`.

    Coordinates are on the last axis, and results have the shape of the other axes. Dask arrays give
    lazy Dask arrays. A point x is inside when every row has `a.x - b <= atol * |a| + rtol * sum(abs(a * x))`.

    `mode="lsh"` may call a point inside that is not, and may let a ray run too far; never the reverse.
    Of the points that are at least the share `eps` beyond the boundary, seen from the centre, it finds
    the share `recall`. `probes` fixes the number of buckets looked at instead, and promises nothing.
    """

    _opened: Whole[Any]

    def __init__(self, polytope: Whole[Any]) -> None:
        super().__init__(OnePolytope(polytope))
        self._coordinates = polytope.form.header.coordinates

    def _ask(self, query: Query, given: tuple[Any, ...], mode: Mode = EXACT, scenarios: Any = None) -> Columns:
        if scenarios is None:
            return asking.ask(self._opened, query, given, mode)
        from distmem.api.scenarios import ask_under  # it imports all that a batch needs

        return ask_under(self._subject, query, given[0], mode, scenarios)

    def _answer(self, question: Question) -> Array:
        self._form.store.check_current()
        return question.answer(self._opened).warned()

    @property
    def objective(self) -> Array | None:
        """The model's objective, as a direction to maximise: float64 (d,). None if its file gave none.

        One that the file minimises is negated. Its constant is not part of the direction, but `maximize()` adds it.
        """
        objective = self._coordinates.objective
        return None if objective is None or not objective.is_linear else objective.vector(self.n_dims)

    @property
    def center(self) -> Array:
        """The inner point p* that the index is built about: float64 (d,)."""
        return self._answer(CenterQuestion())

    @property
    def rows(self) -> Array:
        """Your numbers for the rows that the index holds, ascending: int64."""
        arguments.check_fits(f"the numbers of all {self.n_facets:,} rows", 32 * self.n_facets)
        self._form.store.check_current()
        return np.array(self._form.all_numbers(), np.int64)

    # The queries that only one form has

    def loading(self, points: Any, k: int = 1, *, scenarios: Scenarios | None = None) -> Loadings:
        """Give a grid's k most loaded branches at each point, each under its own worst outage, the worst first."""
        worst = self._ask(Loading(k=k), (points,), EXACT, scenarios)
        return Loadings(**worst, **self._form.name_loadings(worst))

    def prices(self, best: Optima) -> tuple[Any, list[str]]:
        """Give the price at each of a grid's buses, from the weights of its `maximize`; and the buses' names.

        A price is what one more MW of load there takes off the value. After `maximize(-costs)` that is the locational
        marginal price. The array is (..., buses), with nan at a dead bus and where there is no optimum.
        """
        self._form.store.check_current()
        if not isinstance(best, Optima) or best.weights is None:
            raise InputError("prices needs the result of maximize, with its weights: do not pass points=False")
        shape = np.shape(best.weights)
        facets, weights = (np.asarray(each).reshape(-1, shape[-1]) for each in (best.facets, best.weights))
        prices, buses = self._opened.prices(facets, weights)
        prices[np.ravel(np.asarray(best.status)) != OptimumStatus.OPTIMAL] = np.nan
        return prices.reshape(*shape[:-1], len(buses)), buses

    def combination(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> Combinations:
        """Give a hull's nearest point to each point, as a mix of the points that the hull was built from.

        Distances mix the columns' units, so scale the columns first. One that cannot be proved is nan, with a warning.
        """
        mixes = self._ask(Combination(atol, rtol), (points,))
        return Combinations(mixes["distance"], mixes["point"], mixes["row"], mixes["weight"])

    def leave_one_out(self, *, atol: float = 1e-12, rtol: float = 1e-12) -> Combinations:
        """Give, for each of a hull's own points in the order of `rows`, its `combination` of all the others.

        Those distances show how far outside a fresh point of the same kind may be expected to lie.
        """
        self._form.store.check_current()
        query = self._opened.prepare(LeaveOneOut(atol, rtol))
        mixes, _ = self._opened.coordinator.answer(query, self._form.own_inputs(), quiet=False)
        query.warn(mixes, 0)
        return Combinations(mixes["distance"], mixes["point"], mixes["row"], mixes["weight"])

    def envelope(self, points: Any, heights: Any = None, *, atol: float = 1e-12, rtol: float = 1e-12) -> Envelopes:
        """Give, of the mixes of a hull's points that give each point back, the one of least mean height.

        With energies as heights, that is a phase diagram's energy on the hull. Outside, the value is inf.

        Args:
            points: Where the envelope is wanted.
            heights: A number for each point that the hull was built from. A labelled Series goes by the points' names.
                The default, `|p|^2`, gives the Delaunay simplex about each point, whose weights interpolate.
        """
        mixes = self._ask(Envelope(atol, rtol, heights=heights), (points,))
        return Envelopes(mixes["value"], mixes["row"], mixes["weight"])

    # The polytope as a whole

    def bounding_box(self, columns: Any = None, *, fraction: float | None = None) -> tuple[Array, Array]:
        """Give the least and the greatest value of each coordinate, from 2d linear programs.

        Unbounded sides are infinite. An empty polytope gives `lower = +inf` and `upper = -inf`. A side that
        cannot be proved is nan, with a warning.

        Args:
            columns: Only these coordinates, by name or number. The slack can be one of them.
            fraction: Only points count at which the `objective` is at least this share of its best. That is a
                metabolic model's flux variability. A best that is negative may be missed by `1 - fraction` of its size.
        """
        lower, upper = self._answer(BoxQuestion(self._coordinates, columns, fraction))
        return lower, upper

    def section(self, axes: Any, at: Any = None) -> Array:
        """Give the corners of the polygon in which a plane cuts the polytope: float64 (m, 2), counterclockwise.

        An empty section has no corners, and an unbounded one is an `InputError`.

        Args:
            axes: Two coordinates, by name or number, or two vectors. A corner is given by its values along them.
            at: A point of the plane, which fixes the other coordinates. By default, the centre.
        """
        point = None if at is None else arguments.one_point("at", at, self._coordinates)
        return self._answer(SectionQuestion(self._coordinates, axes, point))

    def shadow(self, axes: Any) -> Array:
        """Give the corners of the polytope as it is seen along two axes: float64 (m, 2), counterclockwise.

        That is the set of the axes' values over the whole polytope. Each side is a proved maximum. `axes` are as
        for `section`. An empty polytope has no corners, and an unbounded shadow is an `InputError`.
        """
        return self._answer(ShadowQuestion(self._coordinates, axes))

    def vertices(self) -> Array:
        """List each vertex of a bounded polytope once: float64 (m, d). Too many are an `InputError`."""
        return self._answer(VerticesQuestion(self._coordinates.shown))

    def sample(
        self,
        n: int,
        seed: int = 0,
        *,
        burn_in: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        time_limit: float | None = None,
    ) -> Array:
        """Draw `n` uniform points of the polytope, within its flat if it has one: float64 (n, d).

        A billiard walk runs until, in every coordinate, they are worth at least n/2 independent ones, or for about
        `time_limit` seconds. With `burn_in`, `thin` or `chains` the walk is hit-and-run: each chain takes `burn_in`
        steps to its first point, and `thin` to each further one. Points that fall short come with a warning.
        """
        sample = self.sample_with_diagnostics(n, seed, burn_in=burn_in, thin=thin, chains=chains, time_limit=time_limit)
        return np.asarray(sample.points)

    def sample_with_diagnostics(self, n: int, seed: int = 0, **settings: Any) -> Sample:
        """Draw the points of `sample`, with the same settings, and give each coordinate's diagnostics too."""
        question = SampleQuestion(self._coordinates.shown, n, settings | {"seed": seed})
        self._form.store.check_current()
        points, draws = question.draw(self._opened)
        warn(draws.doubt())
        report = draws.report
        return Sample(points, report.ess, report.r_hat, report.chains, report.walk, report.thin, not report.doubts)

    def volume(self, error: float = 0.05, seed: int = 0) -> Volume:
        """Find the volume within the polytope's own flat, to a standard error of at most `error` in its logarithm.

        Up to six dimensions it is exact, unless the vertices are too many. Otherwise, halving the error takes four
        times as long, and `seed` seeds the walk. A single point has volume 1.
        """
        return Volume(**volume_fields(self._answer(VolumeQuestion(error, seed))))

    # LSH mode

    def calibration(
        self, *, eps: float = 0.1, recall: float = 0.9, rays: bool = False, probes: int | None = None
    ) -> Calibration:
        """Say what LSH mode does for points, or for rays. That is measured once, and kept in the store."""
        return self._opened.modes.calibration(eps, recall, rays, probes)

    def audit(
        self,
        points: Any,
        directions: Any = None,
        *,
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        size: int = 1000,
        seed: int = 0,
        atol: float = 1e-12,
        rtol: float = 1e-12,
    ) -> Audit:
        """Measure how often LSH mode errs on `size` random ones of these points, or of the rays from them.

        `seed` chooses which. The other options are those of `contains` and `shoot`.
        """
        mode = Mode("lsh", recall, probes)
        if directions is None:
            return asking.audit(self._opened, Contains(atol, rtol, eps=eps), (points,), mode, size, seed)
        return asking.audit(self._opened, Shoot(atol, rtol, eps=eps), (points, directions), mode, size, seed)
