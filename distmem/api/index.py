"""The index that users query."""

import os
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array, Columns, is_dask_array
from distmem.api import arguments, asking
from distmem.api.asking import ask, maximizing
from distmem.api.results import Combinations, Hits, Loadings, Optima, Sample, Summary, Volume
from distmem.batch.audit import Audit
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.names import plural
from distmem.forms.dense.calibration import Calibration, Mode, calibrate
from distmem.forms.form import Form, PointForm
from distmem.forms.grid.loading import Loading
from distmem.forms.hull.combination import Combination
from distmem.queries.contains import Contains, Inside
from distmem.queries.margin import Margin
from distmem.queries.project import Project
from distmem.queries.query import check_number, whole
from distmem.queries.shoot import Chord, Shoot
from distmem.queries.tightest import Tightest
from distmem.solving.locating import find_center


class Index:
    """A polytope, indexed. Get one from `distmem.build` or `distmem.open`.

    Coordinates are on the last axis, and results have the shape of the other axes. Dask arrays give
    lazy Dask arrays. A point x is inside when every row has `a.x - b <= atol * |a| + rtol * sum(abs(a * x))`.

    `mode="lsh"` may call a point inside that is not, and may let a ray run too far; never the reverse.
    Of the points that are at least the share `eps` beyond the boundary, seen from the centre, it finds
    the share `recall`. `probes` fixes the number of buckets looked at instead, and promises nothing.
    """

    def __init__(self, form: Form, client: Any) -> None:
        self._form = form
        self._header = form.header
        self._coordinator = Coordinator(form, client)

    def __repr__(self) -> str:
        store = self._form.store
        shards = plural(self.n_shards, "shard")
        rows = "points" if isinstance(self._form, PointForm) else "facets"
        size = f"{self.n_facets:,} {rows}, {self.n_dims} dimensions, {shards}"
        return f"<distmem.Index {'in memory' if store.in_memory else repr(store.name)}: {size}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self._form, None)

    @property
    def _current(self) -> Coordinator:
        self._form.store.check_current()
        return self._coordinator

    @property
    def n_facets(self) -> int:
        """The number of rows that the index holds, redundant ones included. A hull's rows are its points."""
        return self._header.n_rows

    @property
    def n_dims(self) -> int:
        """The number of coordinates, d."""
        return self._header.n_dims

    @property
    def column_names(self) -> list[str] | None:
        """The coordinates' names, by which tables are matched. None if the source gave none."""
        return self._header.column_names and list(self._header.column_names)

    @property
    def slack(self) -> str | None:
        """The name of the coordinate that `ReadOptions.slack` dropped, which is minus the sum of the others.

        For a grid's buses it is the reference bus; with several islands, the first.
        """
        return next((slack.name for slack in self._header.coordinates.slacks), None)

    @property
    def objective(self) -> Array | None:
        """The model's objective, as a direction to maximise: float64 (d,). None if its file gave none.

        One that the file minimises is negated. Its constant is not part of the direction, but `maximize()` adds it.
        """
        objective = self._header.coordinates.objective
        return None if objective is None or not objective.is_linear else objective.vector(self.n_dims)

    @property
    def n_shards(self) -> int:
        """The number of parts that the rows are kept in. A worker loads one or more of them."""
        return len(self._form.part_bytes())

    @property
    def center(self) -> Array:
        """The inner point p* that the index is built about: float64 (d,)."""
        return find_center(self._current).copy()

    @property
    def rows(self) -> Array:
        """The user's numbers for the rows that the index holds, ascending: int64."""
        arguments.check_fits(f"the numbers of all {self.n_facets:,} rows", 32 * self.n_facets)
        return self._current.form.numbers_at(np.arange(self.n_facets)).astype(np.int64)

    def contains(
        self,
        points: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
    ) -> Any:
        """Whether each point is inside: bool. The boundary is inside."""
        return ask(self._coordinator, Inside(atol, rtol, eps=eps), (points,), Mode(mode, recall, probes))["inside"]

    def separate(
        self,
        points: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
    ) -> Any:
        """A row that each point violates, not always the worst, or -1 if it is inside: int64."""
        if isinstance(self._form, PointForm):
            raise InputError(
                "separate names a facet, and a hull of points never lists its own: use contains or combination"
            )
        return ask(self._coordinator, Contains(atol, rtol, eps=eps), (points,), Mode(mode, recall, probes))["facet"]

    def shoot(
        self,
        origins: Any,
        directions: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        assume_inside: bool = False,
    ) -> Hits:
        """Where each ray leaves. Origins and directions broadcast; directions may have any length.

        `assume_inside` skips the check of the origins, which is half the work.
        """
        query = Shoot(atol, rtol, bool(assume_inside), eps=eps)
        return Hits(**ask(self._coordinator, query, (origins, directions), Mode(mode, recall, probes)))

    def chord(
        self, origins: Any, directions: Any, *, atol: float = 1e-12, rtol: float = 1e-12, assume_inside: bool = False
    ) -> tuple[Hits, Hits]:
        """Both ends of each line: `shoot(origins, -directions)`, then `shoot(origins, directions)`."""
        return both_ends(ask(self._coordinator, Chord(atol, rtol, bool(assume_inside)), (origins, directions)))

    def margin(
        self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12, equalities: bool = True
    ) -> tuple[Any, Any]:
        """The least `(b - a.x) / |a|` over the rows, and a row that attains it.

        Inside, that is the distance to the boundary. Outside it is negative, and its size is at most the
        distance to the polytope. An equality row counts as minus its distance. No tolerance is applied,
        so a point on the boundary can be inside and have a margin just below 0.

        With `equalities=False`, rows that hold with `=` on the whole polytope are passed over, stated so or not.
        """
        columns = ask(self._coordinator, Margin(atol, rtol, equalities=bool(equalities)), (points,))
        return columns["distance"], columns["facet"]

    def tightest(
        self, points: Any, k: int, *, atol: float = 1e-12, rtol: float = 1e-12, equalities: bool = True
    ) -> tuple[Any, Any]:
        """The k least of the terms of `margin`, ascending, and their rows: each (..., k).

        So the worst violations come first. Ties go by row number. Beyond the last row come inf and -1.
        """
        columns = ask(self._coordinator, Tightest(atol, rtol, k=k, equalities=bool(equalities)), (points,))
        return columns["distance"], columns["facet"]

    def loading(self, points: Any, k: int = 1) -> Loadings:
        """A grid's k most loaded branches at each point, each under its own worst outage, the worst first."""
        return Loadings(**ask(self._coordinator, Loading(k=k), (points,)))

    def maximize(self, directions: Any = None) -> Optima:
        """The most of `c.x` over the polytope for each direction c, with a proof that is checked on your rows.

        By default, c is the model's `objective`, and the value includes that objective's constant.
        """
        from distmem.solving.doubts import warn_of_noise

        query, directions = maximizing(self._form, directions)
        best = Optima(**ask(self._coordinator, query, (directions,)))
        warn_of_noise(self._coordinator, best.status)
        return best

    def project(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """The point of the polytope that is nearest to each, and its Euclidean distance.

        A point that is inside is its own projection. One that cannot be proved is nan, with a warning.
        """
        columns = ask(self._coordinator, Project(atol, rtol), (points,))
        return columns["point"], columns["distance"]

    def combination(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> Combinations:
        """For a hull of points: its nearest point to each, as a mix of the points that it was built from.

        Distances mix the columns' units, so scale the columns first. One that cannot be proved is nan, with a warning.
        """
        columns = ask(self._coordinator, Combination(atol, rtol), (points,))
        return Combinations(columns["distance"], columns["point"], columns["row"], columns["weight"])

    def bounding_box(self, columns: Any = None, *, fraction: float | None = None) -> tuple[Array, Array]:
        """The least and greatest value of each coordinate, from 2d linear programs.

        Unbounded sides are infinite. An empty polytope gives `lower = +inf` and `upper = -inf`. A side that
        cannot be proved is nan, with a warning. `columns` asks for some coordinates only, by name or number;
        the slack can be one of them.

        With `fraction`, only points count at which the `objective` is at least that share of its best. That is a
        metabolic model's flux variability. A best that is negative may be missed by `1 - fraction` of its size.
        """
        from distmem.solving.box import find_box

        lower, upper = find_box(self._current, columns, fraction)
        return lower, upper

    def section(self, axes: Any, at: Any = None) -> Array:
        """The corners of the polygon in which a plane cuts the polytope: float64 (m, 2), counterclockwise.

        An empty section has no corners, and an unbounded one is an `InputError`.

        Args:
            axes: Two coordinates, by name or number, or two vectors. A corner is given by its values along them.
            at: A point of the plane, which fixes the other coordinates. By default, the centre.
        """
        from distmem.solving import planes

        coordinates = self._header.coordinates
        point = self.center if at is None else arguments.one_point("at", at, coordinates)
        return planes.find_section(self._current, planes.two_axes(coordinates, axes), point)

    def shadow(self, axes: Any) -> Array:
        """The corners of the polytope as it is seen along two axes: float64 (m, 2), counterclockwise.

        That is the set of the axes' values over the whole polytope. Each side is a proved maximum. `axes` are as
        for `section`. An empty polytope has no corners, and an unbounded shadow is an `InputError`.
        """
        from distmem.solving import planes

        return planes.find_shadow(self._current, planes.two_axes(self._header.coordinates, axes)).corners

    def vertices(self) -> Array:
        """Each vertex of a bounded polytope, once: float64 (m, d). Too many are an `InputError`."""
        from distmem.solving.vertices import find_vertices

        with Stage("vertices"):
            return find_vertices(self._current)

    def edit(
        self, add: Any = None, drop: Any = None, store: str | os.PathLike[str] | None = None, *, overwrite: bool = False
    ) -> "Index":
        """A new index with other rows, in memory or in a new `store`. This one stays as it is.

        The old rows keep their numbers, and new ones follow.

        Args:
            add: `(A, b)`, or rows as text over the coordinates' names, such as `["2 x - y <= 4", "x + y = 0"]`.
            drop: Rows' numbers or names.
        """
        return Index(asking.edit(self._current, add, drop, store, overwrite), self._coordinator.client)

    def reduce(self, store: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> "Index":
        """An index of the same set with no row to spare, in memory or in a new `store`.

        Its answers use your row numbers and names, and `rows` lists those that remain. Of rows that say the
        same, the first stays. Of an empty polytope, what remains is an irreducible conflict. Of a hull,
        its extreme points remain.
        """
        from distmem.solving import reduction

        coordinator = self._current
        root = reduction.destination(store, overwrite)
        reduction.check_beside(coordinator.form, root)
        with Stage("reduce"):
            form = reduction.index_rows(coordinator, reduction.needed_rows(coordinator), root, overwrite)
        return Index(form, coordinator.client)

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
        """`n` uniform points of the polytope, within its flat if it has one: float64 (n, d).

        A billiard walk runs until, in every coordinate, they are worth at least n/2 independent ones, or for about
        `time_limit` seconds. With `burn_in`, `thin` or `chains` the walk is hit-and-run: each chain takes `burn_in`
        steps to its first point, and `thin` to each further one. Points that fall short come with a warning.
        """
        return self._sample(n, seed, burn_in, thin, chains, time_limit).points

    def sample_with_diagnostics(
        self,
        n: int,
        seed: int = 0,
        *,
        burn_in: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        time_limit: float | None = None,
    ) -> Sample:
        """The points of `sample`, with each coordinate's effective sample size and R-hat."""
        return self._sample(n, seed, burn_in, thin, chains, time_limit)

    def _sample(self, n: int, *settings: Any) -> Sample:
        from distmem.solving import sampling

        options = sampling.SampleOptions(*settings)
        points = np.empty((arguments.sample_size(n, self.n_dims), self.n_dims))
        with Stage("sample"):
            drawing = sampling.Drawing(self._current, len(points), options)
            start = 0
            for block in drawing:
                points[start : start + len(block)] = block
                start = start + len(block)
        drawing.warn()
        report = drawing.report
        return Sample(points, report.ess, report.r_hat, report.chains, report.walk, report.thin, not report.doubts)

    def volume(self, error: float = 0.05, seed: int = 0) -> Volume:
        """The volume within the polytope's own flat, to a standard error of at most `error` in its logarithm.

        Up to six dimensions it is exact, unless the vertices are too many. Otherwise, halving the error takes four
        times as long. A single point has volume 1.
        """
        from distmem.solving import sampling

        error = check_number("error", error, "a number from 1e-6 up, such as 0.05", low=1e-6, closed=True)
        with Stage("volume"):
            log, found, dimension = sampling.find_volume(self._current, error, whole("seed", seed, 0))
        with np.errstate(over="ignore"):
            return Volume(float(np.exp(log)), log, found, dimension)

    def calibration(
        self, *, eps: float = 0.1, recall: float = 0.9, rays: bool = False, probes: int | None = None
    ) -> Calibration:
        """What LSH mode does for points, or for rays. It is measured once, and kept in the store."""
        return calibrate(self._coordinator, eps, recall, rays, probes)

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
        """How often LSH mode errs on `size` random ones of these points, or of these rays."""
        query, given = (Contains, (points,)) if directions is None else (Shoot, (points, directions))
        return asking.audit(
            self._coordinator, query(atol, rtol, eps=eps), given, Mode("lsh", recall, probes), size, seed
        )

    def run(self, command: str, *inputs: Any, **options: Any) -> Summary:
        """Do what `distmem COMMAND STORE INPUTS...` does: from files to a file, resuming where it was cut short.

        Args:
            command: A query, such as "contains" or "shoot"; or another command, such as "box", "reduce" or "plot".
            inputs: The paths of the query's tables. For "sample", the number of points.
            options: The command's options, with `_` for `-`, such as `output="out.zarr"` or `id_column="hour"`.
                Those of a table can also be given together, as `read=ReadOptions(...)`. With no `output`, results
                are printed as CSV.

        Example:
            >>> summary = index.run("contains", "points.npy", output="out.zarr")  # doctest: +SKIP
        """
        from distmem.runs.dispatch import run

        return run(self._current, command, inputs, options)

    def facet_names(self, facets: Any) -> Any:
        """The names of rows, as the source gave them; their numbers as text if it gave none; "" for -1."""
        return row_labels(self._current.form, facets)

    def info(self) -> dict[str, Any]:
        """The facts that `distmem info --json` prints."""
        from distmem.runs.inspection import describe

        return describe(self._current)

    def verify(self) -> None:
        """Check every file of the store against its checksum. Raise `StoreError`, naming each damaged shard."""
        self.run("verify")


def _end(column: Any, end: int) -> Any:
    return column[..., end] if is_dask_array(column) else column[..., end].copy()[()]


def both_ends(columns: Columns) -> tuple[Hits, Hits]:
    backward, forward = (Hits(**{name: _end(column, k) for name, column in columns.items()}) for k in (0, 1))
    return backward, forward


def row_labels(form: Form, facets: Any) -> Any:
    rows = np.asarray(facets)
    numbers = rows.astype(np.int64).ravel() if rows.dtype.kind in "iu" or not rows.size else None
    if numbers is None or not (form.holds(numbers) | (numbers == -1)).all():
        raise InputError("facets must be row numbers that the index holds, or -1")
    return np.array(form.labels(numbers), object).reshape(rows.shape)[()]
