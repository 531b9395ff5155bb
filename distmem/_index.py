"""The index that users query."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from distmem import _arguments
from distmem._errors import InputError, StoreError
from distmem._progress import Stage
from distmem._results import Hits, Optima, Sample, Volume
from distmem._types import Array, is_dask_array
from distmem.coordinator import audit, few_rows, inspection
from distmem.coordinator.calibration import Calibration, Calibrations
from distmem.coordinator.locating import find_bounded
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.tasks import Columns
from distmem.engine.runner import runner_for
from distmem.files.folder import Folder
from distmem.formats.names import plural
from distmem.shard.question import Question, check_number
from distmem.store import record
from distmem.store.index import Store


class Index:
    """A polytope, indexed. Get one from `distmem.build` or `distmem.open`.

    Coordinates are on the last axis, and results have the shape of the other axes. Dask arrays give
    lazy Dask arrays. A point x is inside when every row has `(a.x - b) / |a| <= atol + rtol * |x|`.

    `mode="lsh"` may call a point inside that is not, and may let a ray run too far; never the reverse.
    Of the points that are at least the share `eps` beyond the boundary, seen from the centre, it finds
    the share `recall`. `probes` fixes the number of buckets looked at instead, and promises nothing.
    """

    def __init__(self, store: Store, client: Any) -> None:
        self._store, self._manifest, self._client = store, store.manifest, client
        self._coordinator = Coordinator(store, client)
        self._calibrations = Calibrations(self._coordinator)

    def __repr__(self) -> str:
        size = f"{self.n_facets:,} facets, {self.n_dims} dimensions, {plural(self.n_shards, 'shard')}"
        return f"<distmem.Index {'in memory' if self._store.in_memory else repr(self._store.name)}: {size}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self._store, None)

    @property
    def n_facets(self) -> int:
        """The number of rows that the index holds, redundant ones included."""
        return self._manifest.n_facets

    @property
    def n_dims(self) -> int:
        return self._manifest.n_dims

    @property
    def column_names(self) -> list[str] | None:
        """The coordinates' names, by which tables are matched. None if the source gave none."""
        return self._manifest.column_names and list(self._manifest.column_names)

    @property
    def slack(self) -> str | None:
        """The name of the coordinate that `ReadOptions.slack` dropped, which is minus the sum of the others."""
        slack = self._manifest.coordinates.slack
        return None if slack is None else slack.name

    @property
    def n_shards(self) -> int:
        return len(self._manifest.shards)

    @property
    def center(self) -> Array:
        """p*, shaped (d,)."""
        self._store.check_current()
        return self._store.common.frame.center.copy()

    @property
    def rows(self) -> Array:
        """The user's numbers for the rows that the index holds, ascending: int64."""
        self._store.check_current()
        return self._store.numbers.astype(np.int64)

    def _with_mode(
        self, question: Question, count: float | None, mode: str, recall: float, probes: int | None
    ) -> tuple[Question, Calibration | None]:
        """The question as it is to be put for `count` queries, and why."""
        if mode not in ("exact", "lsh"):
            raise InputError(f'mode is {mode!r}: give "exact" or "lsh"')
        if mode == "exact":
            check_number("recall", recall, "a share above 0, up to 1", high=1 + 1e-15)
            if probes is not None:
                raise InputError('probes applies to LSH mode only: add mode="lsh" (--mode lsh)')
            return question, None
        found = self.calibration(eps=question.eps, recall=recall, rays=question.kind == "shoot", probes=probes)
        found = self._calibrations.for_batch(found, count)
        return replace(question, probes=found.probes), found

    def _queries(self, x: Any, v: Any, what: str = "points") -> tuple[Any, Any, tuple[int, ...]]:
        """Checked, with the shape of their results. In memory, they are flattened to (count, d)."""
        given = {what: x} if v is _NO_RAYS else {"origins": x, "directions": v}
        x, v, *_ = *_arguments.vectors(given, self._manifest.coordinates, what == "directions"), None
        shape = x.shape if v is None else _arguments.ray_shape(x, v)
        if not (is_dask_array(x) or is_dask_array(v)):
            x, v = (each if each is None else _flatten(each, shape) for each in (x, v))
        return x, v, shape[:-1]

    def _is_one(self, x: Any) -> bool:
        return type(x) is np.ndarray and x.shape == (self._manifest.n_dims,) and x.dtype.char == "d"

    def _is_block(self, x: Any) -> bool:
        return type(x) is np.ndarray and x.shape[1:] == (self._manifest.n_dims,) and x.dtype.char == "d"

    def _ask(
        self, question: Question, x: Any, v: Any, mode: tuple[Any, ...] = ("exact", 0.9, None), facets: bool = True
    ) -> Columns:
        shape: tuple[int, ...]
        if self._is_one(x) and (v is _NO_RAYS or self._is_one(v)):  # callers in a loop are spared the general checks
            x, v, shape = x[None], None if v is _NO_RAYS else v[None], ()
        elif v is _NO_RAYS and self._is_block(x):
            v, shape = None, x.shape[:1]
        else:
            x, v, shape = self._queries(x, v, "directions" if question.kind == "maximize" else "points")
        self._store.check_current()
        question, _ = self._with_mode(question, math.prod(shape), *mode)
        if is_dask_array(x) or is_dask_array(v):
            from distmem.coordinator.lazy import answer_lazily

            return answer_lazily(self._coordinator, question, x, v)
        coordinator = self._coordinator
        if not facets and (inside := coordinator.directly(few_rows.contains, coordinator, question, x)) is not None:
            return {"inside": inside.reshape(shape) if shape else inside[0]}
        if len(x) == 1 and (one := coordinator.answer_one(question, x, v)) is not None:
            return {name: np.reshape(value, shape + value.shape) for name, value in one.items()} if shape else one
        columns = coordinator.directly(few_rows.answer, coordinator, question, x, v) if facets else None
        columns = columns or coordinator.answer(question, x, v)[0]
        if question.kind == "project":
            from distmem.coordinator.solving import warn_of_unproved

            warn_of_unproved(columns["distance"])
        return {name: column.reshape(shape + column.shape[1:])[()] for name, column in columns.items()}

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
        question = Question("contains", atol, rtol, eps=eps)
        return self._ask(question, points, _NO_RAYS, (mode, recall, probes), facets=False)["inside"]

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
        return self._ask(Question("contains", atol, rtol, eps=eps), points, _NO_RAYS, (mode, recall, probes))["facet"]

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
        question = Question("shoot", atol, rtol, bool(assume_inside), eps=eps)
        return Hits(**self._ask(question, origins, directions, (mode, recall, probes)))

    def chord(
        self, origins: Any, directions: Any, *, atol: float = 1e-12, rtol: float = 1e-12, assume_inside: bool = False
    ) -> tuple[Hits, Hits]:
        """Both ends of each line: `shoot(origins, -directions)`, then `shoot(origins, directions)`."""
        columns = self._ask(Question("chord", atol, rtol, bool(assume_inside)), origins, directions)
        backward, forward = (Hits(**{name: _end(column, k) for name, column in columns.items()}) for k in (0, 1))
        return backward, forward

    def margin(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """The least `(b - a.x) / |a|` over the rows, and a row that attains it.

        Inside, that is the distance to the boundary. Outside it is negative, and its size is at most the
        distance to the polytope. An equality row counts as minus its distance. No tolerance is applied:
        a point is inside when its margin is at least `-(atol + rtol * |x|)`.
        """
        columns = self._ask(Question("margin", atol, rtol), points, _NO_RAYS)
        return columns["distance"], columns["facet"]

    def tightest(self, points: Any, k: int, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """The k least of the terms of `margin`, ascending, and their rows: each (..., k).

        So the worst violations come first. Ties go by row number. Beyond the last row come inf and -1.
        """
        columns = self._ask(Question("tightest", atol, rtol, k=_arguments.ranking_length(k)), points, _NO_RAYS)
        return columns["distance"], columns["facet"]

    def maximize(self, directions: Any) -> Optima:
        """The most of `c.x` over the polytope for each direction c, with a proof that is checked on your rows."""
        return Optima(**self._ask(Question("maximize"), directions, _NO_RAYS))

    def project(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """The point of the polytope that is nearest to each, and its Euclidean distance.

        A point that is inside is its own projection. One that cannot be proved is nan, with a warning.
        """
        self._check_not_empty()
        columns = self._ask(Question("project", atol, rtol), points, _NO_RAYS)
        return columns["point"], columns["distance"]

    def _check_not_empty(self) -> None:
        self._store.check_current()
        if self._coordinator.location.shape == "empty":
            raise InputError("the polytope is empty, so no point is nearest: `reduce` finds the rows that conflict")

    def bounding_box(self, columns: Any = None) -> tuple[Array, Array]:
        """The least and greatest value of each coordinate, from 2d linear programmes.

        Unbounded sides are infinite. An empty polytope gives `lower = +inf` and `upper = -inf`. A side that
        cannot be proved is nan, with a warning. `columns` asks for some coordinates only, by name or number;
        the slack can be one of them.
        """
        from distmem.coordinator import whole_polytope

        self._store.check_current()
        with Stage("box"):
            if columns is None:
                box, names = whole_polytope.find_box(self._coordinator), self._manifest.column_names
            else:
                names = [str(key) for key in ([columns] if np.ndim(columns) == 0 else columns)]
                axes = self._manifest.coordinates.axes(names, "columns")
                box = self.maximize(np.array([-axes, axes])).value * [[-1], [1]] + 0.0
        whole_polytope.warn_of_sides(box, names)
        return box[0], box[1]

    def reduce(self, store: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> "Index":
        """An index of the same set with no row to spare, in memory or in a new `store`.

        Its answers use your row numbers and names, and `rows` lists those that remain. Of rows that say the
        same, the first stays. Of an empty polytope, what remains is an irreducible conflict.
        """
        from distmem.building.build import BuildOptions, build_index
        from distmem.building.reduced import as_source
        from distmem.coordinator import whole_polytope

        self._store.check_current()
        root = None if store is None else Folder.at(store)
        if root is not None:
            record.check_available(root, overwrite)
        with Stage("reduce"):
            source = as_source(self._store, whole_polytope.needed_rows(self._coordinator))
            options = BuildOptions(seed=self._manifest.seed, overwrite=overwrite)
            return Index(build_index(source, [], root, options, runner_for(self._client)), self._client)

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
        from distmem.coordinator import sampling

        self._store.check_current()
        options = sampling.SampleOptions(*_arguments.sample_settings(*settings))
        points = np.empty((_arguments.sample_size(n, self.n_dims), self.n_dims))
        with Stage("sample"):
            drawing, start = sampling.Drawing(self._coordinator, len(points), options), 0
            for block in drawing:
                points[start : start + len(block)], start = block, start + len(block)
        drawing.warn()
        report = drawing.report
        return Sample(points, report.ess, report.r_hat, report.chains, report.walk, report.thin, not report.doubts)

    def volume(self, error: float = 0.05, seed: int = 0) -> Volume:
        """The volume within the polytope's own flat, to a standard error of at most `error` in its logarithm.

        Halving the error takes four times as long. A single point has volume 1.
        """
        from distmem.coordinator import sampling

        self._store.check_current()
        error = check_number("error", error, "a number from 1e-6 up, such as 0.05", low=1e-6, closed=True)
        with Stage("volume"):
            log, found, dimension = sampling.find_volume(self._coordinator, error, _arguments.whole("seed", seed, 0))
        with np.errstate(over="ignore"):
            return Volume(float(np.exp(log)), log, found, dimension)

    def calibration(
        self, *, eps: float = 0.1, recall: float = 0.9, rays: bool = False, probes: int | None = None
    ) -> Calibration:
        """What LSH mode does for points, or for rays. It is measured once, and kept in the store."""
        eps = check_number("eps", eps, "a finite number above 0")
        recall = check_number("recall", recall, "a share above 0, up to 1", high=1 + 1e-15)
        return self._calibrations.get(eps, recall, rays, _arguments.optional_whole("probes", probes, 1))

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
    ) -> audit.Audit:
        """How often LSH mode errs on `size` random ones of these points, or of these rays."""
        question = Question("contains" if directions is None else "shoot", atol, rtol, eps=eps)
        x, v, shape = self._queries(points, _NO_RAYS if directions is None else directions)
        self._store.check_current()
        question, _ = self._with_mode(question, math.prod(shape), "lsh", recall, probes)
        picks = audit.draw(_arguments.whole("size", size, 1), math.prod(shape), _arguments.whole("seed", seed, 0))
        if is_dask_array(x) or is_dask_array(v):
            x, v = (each if each is None else _flatten(each, (*shape, self.n_dims)) for each in (x, v))
        x, v = np.asarray(x[picks], np.float64), None if v is None else np.asarray(v[picks], np.float64)
        return audit.audit(self._coordinator, question, x, v, self._coordinator.quietly(question, x, v)[0])

    def facet_names(self, facets: Any) -> Any:
        """The names of rows, as the source gave them; their numbers as text if it gave none; "" for -1."""
        rows = np.asarray(facets)
        self._store.check_current()
        if rows.size and (rows.dtype.kind not in "iu" or (self._store.places(rows.astype(np.int64)) < -1).any()):
            held = "that the index holds" if self._store.renumbered else f"from 0 to {self.n_facets - 1}"
            raise InputError(f"facets must be row numbers {held}, or -1")
        return np.array(self._store.row_names(rows.astype(np.int64).ravel()), object).reshape(rows.shape)[()]

    def info(self) -> dict[str, Any]:
        """The facts that `distmem info --json` prints."""
        self._store.check_current()
        inspection.check_sizes(self._store)
        return inspection.describe(self._store, find_bounded(self._store, self._coordinator.runner))

    def verify(self) -> None:
        """Check every file of the store against its checksum. Raise `StoreError`, naming each damaged shard."""
        self._store.check_current()
        if not self._store.in_memory and (damage := inspection.find_damage(self._store, self._coordinator.runner)):
            lines = "\n  ".join(damage[:50] + ([f"and {len(damage) - 50} more"] if len(damage) > 50 else []))
            raise StoreError(f"{self._store.record.root.url} is damaged; restore it or build it again:\n  {lines}")


_NO_RAYS = object()  # not None, which is a user's mistake for `directions`


def _flatten(values: Any, shape: tuple[int, ...]) -> Any:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).reshape(-1, shape[-1])


def _end(column: Any, end: int) -> Any:
    return column[..., end] if is_dask_array(column) else column[..., end].copy()[()]
