"""A hull as a whole: its box, vertices and shadow from its points, and the rest from its facets, where they are few."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.runner import HERE, runner_for
from distmem.formats.names import plural
from distmem.formats.polytopes.arrays import from_arrays
from distmem.formats.polytopes.constraints import Constraints
from distmem.forms.dense_or_sparse import build_rows
from distmem.forms.hull import solvers
from distmem.forms.hull.build import build_hull, refuse_bounds
from distmem.forms.hull.form import HullForm
from distmem.forms.hull.geometry import facets
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.extent import inverse
from distmem.forms.hull.queries import Envelope, InHull
from distmem.forms.hull.reduction import ReducedHull, extreme_points, spread_on_cloud
from distmem.forms.hull.stored_cloud import StoredCloud
from distmem.forms.hull.units import warn_of_units
from distmem.forms.opened import Reduced
from distmem.forms.options import BuildOptions
from distmem.forms.rows.polytope import RowPolytope
from distmem.forms.shadows import ShadowFinder
from distmem.forms.whole import Answer, Draws, LogVolume, Polygon, SampleOptions, Whole
from distmem.geometry.checker import SLACK
from distmem.geometry.location import Location
from distmem.queries.contains import Contains, Separate
from distmem.queries.maximize import Maximize
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.store.pieces import Pieces

_MOST_FOR_QHULL = 5000  # points. Of more, qhull is given only the extreme ones
_CLOSING_DIRECTIONS = 64  # in which the listed facets must reach as far as the points do, and no further
_ACCURACY = 1e-9  # of a column's range, as a hull's answers promise
_ROUNDED = 0.02  # of their whole: how far the sum of a few shares with two decimals can be off
_ROUNDING = 1e-12  # of a column's greatest value, as the default tolerance allows


def shadow(cloud: Cloud, axes: Array) -> Array:
    """Find a shadow's corners, as a task."""
    with np.errstate(all="ignore"):
        return ShadowFinder(partial(solvers.maximize, Maximize(), cloud), axes).corners()


class HullPolytope(Whole[HullForm]):
    """The user's side of a hull's store."""

    form_class = HullForm
    _listing: facets.Facets | None = None
    _as_rows: RowPolytope[Any] | None = None
    _sums: tuple[float, float, bool] | None = None

    # Queries

    def check(self, query: Query) -> None:
        super().check(query)
        if isinstance(query, Separate):
            raise InputError(
                "separate names a facet, and a hull of points never lists its own: use contains or combination"
            )
        if query.name not in solvers.SOLVERS:
            raise InputError(
                f"{query.name} needs facets, and a hull of points never lists its own: "
                "`combination` gives the distance from outside, and `chord` the room along a line"
            )

    def prepare(self, query: Query) -> Query:
        self.check(query)
        if isinstance(query, Project):
            warn_of_units(self.form.extent, self.form.header.coordinates)
        if isinstance(query, Envelope):
            from distmem.forms.hull.heights import read_heights  # the readers of tables are slow to import

            self._check_shares()
            return replace(
                query, heights=read_heights(self.form, query.heights, query.height_column), height_column=None
            )
        return InHull(**vars(query)) if type(query) is Contains else query

    def _check_shares(self) -> None:
        """Refuse shares whose sums differ by their rounding. That, and not the heights, would decide the mix."""
        extent = self.form.extent
        total = extent.center.sum()
        could_be_shares = extent.low.min() >= 0 and any(abs(total / whole - 1) < _ROUNDED for whole in (1, 100))
        if not could_be_shares:
            return
        if self._sums is None:
            self._sums = facets.sum_range(StoredCloud(self.coordinator.searches()))
        least, greatest, is_exact = self._sums
        if not is_exact and greatest - least < min(2 * _ROUNDED * total, extent.ranges.max() / 10):
            raise InputError(
                f"the hull's columns look like rounded shares: their sums go from {least:.15g} to {greatest:.15g}. "
                "That rounding would decide the lowest mix. Build the hull without one column: the others imply it"
            )

    # From the points

    def center(self) -> Array:
        return self.form.extent.center

    def _spanning_guess(self) -> Array:
        """Give a few points that mostly span the hull's flat. `facets.span` adds to them if they do not."""
        return self.form.scattered_numbers(2 * self.form.n_dims + 16)

    def _locate(self) -> Location:
        dimension = len(facets.span(StoredCloud(self.coordinator.searches()), self._spanning_guess()))
        shape = "full" if dimension == self.form.n_dims else "flat"
        return Location(shape, self.center(), dimension, np.empty(0, np.int64), bounded=True)

    def _is_bounded(self, point: Array) -> bool:
        return True

    def box(self, columns: list[str] | None, fraction: float | None, pieces: Pieces) -> Answer:
        header = self.form.header
        if fraction is not None:
            header.objective_direction("leave fraction out")  # refuses, since points come with no objective
        places = np.arange(header.n_dims) if columns is None else header.coordinates.places(columns, "columns")
        return Answer(np.array([self.form.extent.low[places], self.form.extent.high[places]]))

    def reduced(self, output: str | None, store: Any) -> Reduced:
        return ReducedHull(self.coordinator, output)

    def vertices(self) -> Array:
        numbers, doubt = extreme_points(self.coordinator)
        if doubt:
            raise InputError("float64 cannot prove which points are extreme: `reduce` keeps those in doubt")
        points = StoredCloud(self.coordinator.searches()).points(numbers)
        return np.asarray(points[np.lexsort(points.T[::-1])] + 0.0)

    def shadow(self, axes: Array, with_sides: bool = False) -> Polygon:
        (corners,) = spread_on_cloud(self.coordinator, shadow, [(axes,)])
        return Polygon(corners, [[] for _ in corners])

    # From the facets

    def listed_facets(self) -> facets.Facets:
        """List the facets with qhull, or refuse if they would be too many."""
        if self._listing is None:
            with self.coordinator.job("list the hull's facets"):
                listing = self._facets_of(self.form.scattered_numbers(_MOST_FOR_QHULL))
                if self.form.n_rows > _MOST_FOR_QHULL:  # that was only to refuse early
                    listing = self._facets_of(extreme_points(self.coordinator).value)
            self._listing = listing
        return self._listing

    def _facets_of(self, numbers: Array) -> facets.Facets:
        return spread_on_cloud(self.coordinator, facets.list_facets, [(numbers, self._spanning_guess())])[0]

    def as_rows(self) -> RowPolytope[Any]:
        """Give the same polytope as rows of A x <= b, in memory."""
        if self._as_rows is None:
            header = self.form.header
            A, b, dimension, _ = self.listed_facets()
            source = replace(from_arrays(A, b, "the hull's facets"), inherited=header.coordinates)
            equalities = np.arange(len(b) - (header.n_dims - dimension), len(b))
            rows = build_rows(source, [], None, BuildOptions(equalities, seed=header.seed), HERE)
            self._check_closed(rows)
            self._as_rows = rows
        return self._as_rows

    def _check_closed(self, rows: RowPolytope[Any]) -> None:
        """Look for a facet that is missing. That none cuts off a point is known already."""
        extent = self.form.extent
        directions = np.random.default_rng(0).standard_normal((_CLOSING_DIRECTIONS, self.form.n_dims))
        directions *= inverse(extent.ranges)
        of_points, _ = self.coordinator.answer(Maximize(), directions)

        rows.settle_center()
        maximizer = rows.oracles().maximizer
        of_facets = maximizer.solve(directions)
        maximizer.improve(directions, of_facets)

        tolerances = np.abs(directions) @ (_ACCURACY * extent.ranges + _ROUNDING * extent.sizes)
        if not (np.abs(of_points["value"] - of_facets.value) <= tolerances).all():
            raise InputError(facets.TOO_DEGENERATE)

    @property
    def _facet_blur(self) -> Array:
        """How far a point may be off, since the facets are computed, to a share of the columns' ranges."""
        return SLACK * self.form.extent.ranges

    def constraints(self, numbers: Array | None) -> Constraints:
        return self.as_rows().constraints(numbers)

    def edit_source(self, options: BuildOptions) -> tuple[Any, BuildOptions]:
        """Rows can only be added to the facets. Any points are dropped first."""
        refuse_bounds(options)
        if not options.adds_rows:
            return self.form.source(), options
        hull = self
        if options.drop is not None:
            remaining = BuildOptions(seed=options.seed, drop=options.drop)
            hull = self.open(build_hull(self.form.source(), [], None, remaining, runner_for(HERE)), None)
        return hull.as_rows().form.source(), replace(options, drop=None)

    def volume(self, error: float, seed: int) -> LogVolume:
        listing = self.listed_facets()
        if listing.log_volume is None:
            return self.as_rows().volume(error, seed)
        return LogVolume(listing.log_volume, 0.0, listing.dimension)

    def draws(self, count: int, options: SampleOptions) -> Draws:
        return self.as_rows().draws(count, options)

    def section(self, axes: Array, at: Array) -> Array:
        return self.as_rows().section(axes, at, self._facet_blur)

    def slice(self, axes: Array, at: Any) -> tuple[Polygon, Array]:
        polygon, origin = self.as_rows().slice(axes, at, self._facet_blur)
        return Polygon(polygon.corners, [[] for _ in polygon.corners]), origin  # the facets' numbers are not the user's

    # info

    def facts(self) -> dict[str, Any]:
        return super().facts() | {
            "center": self.center().tolist(),
            "n_points": self.form.n_rows,
            "n_constant": int((self.form.extent.ranges == 0).sum()),
        }

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        return super().info_lines(facts) | {
            "facets": f"not listed: the hull of {plural(facts['n_points'], 'point')}",
            "equalities": "not listed",
        }
