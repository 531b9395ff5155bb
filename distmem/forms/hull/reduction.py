"""A hull's extreme points: finding them, with the work spread over the workers, and writing them out."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem._warnings import abridged_numbers
from distmem.cluster.steps import Watcher
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.searchable import Searches, T
from distmem.files.paths import suffix
from distmem.formats.names import distinct_keys, plural
from distmem.formats.tables.writer import check_whole_table, write_points, write_table
from distmem.forms.hull.ext_files import write_ext
from distmem.forms.hull.form import HullForm
from distmem.forms.hull.geometry import extremes
from distmem.forms.hull.geometry.membership import INSIDE, UNPROVED
from distmem.forms.hull.points import HullSource
from distmem.forms.hull.stored_cloud import StoredCloud
from distmem.forms.opened import Reduced
from distmem.forms.whole import Answer

_PIECE_VALUES = 1 << 21  # coordinates that one task tests, at most, which bounds its memory
_LEAST_PIECE = 256  # points: a scan for fewer waits on memory
_MOST_DIMS_WITH_FEW_EXTREMES = 12  # above this, nearly every point of a cloud is extreme
_MOST_WORK = 2e14  # n n d: each of them then takes scans of all the others


def _on_cloud(work: Callable[..., T], arguments: tuple[Any, ...], searches: Searches[HullForm]) -> T:
    return work(StoredCloud(searches), *arguments)


def spread_on_cloud(
    coordinator: Coordinator[HullForm],
    work: Callable[..., T],
    tasks: Iterable[tuple[Any, ...]],
    watch: Watcher | None = None,
) -> list[T]:
    """Call `work` on the hull's cloud and each task's arguments, where the points are."""
    name = work.__name__.replace("_", "-")
    return list(coordinator.spread(name, (partial(_on_cloud, work, arguments) for arguments in tasks), watch))


def _pieces(coordinator: Coordinator[HullForm], numbers: Array) -> list[Array]:
    """Cut these points into tasks, equally many for each thread where they are enough."""
    n_threads = coordinator.runner.n_threads
    per_thread = math.ceil(len(numbers) * coordinator.form.n_dims / (_PIECE_VALUES * n_threads))
    return np.array_split(numbers, min(n_threads * per_thread, math.ceil(len(numbers) / _LEAST_PIECE)))


def _sift(coordinator: Coordinator[HullForm]) -> Array:
    """Find some points whose hull is that of all."""
    form = coordinator.form
    n_threads = coordinator.runner.n_threads
    with coordinator.job(f"reduce {form.store.name}", form.n_rows, "points") as job:
        (known,) = spread_on_cloud(coordinator, extremes.scouted, [(form.header.seed,)])
        pieces = _pieces(coordinator, form.all_numbers())
        for start in range(0, len(pieces), n_threads):  # each wave starts from what the earlier ones found
            wave = pieces[start : start + n_threads]
            sifted = spread_on_cloud(coordinator, extremes.sift, [(known, piece) for piece in wave])
            known = np.unique(np.concatenate(sifted))
            job.counts["may be extreme"] = len(known)
            job.advance(sum(map(len, wave)))
    return known


def extreme_points(coordinator: Coordinator[HullForm]) -> Answer:
    """Give the numbers of the extreme points, and of any in doubt. Of equal points, the first stays."""
    n = coordinator.form.n_rows
    d = coordinator.form.n_dims
    if d > _MOST_DIMS_WITH_FEW_EXTREMES and n * n * d > _MOST_WORK:
        raise InputError(
            f"most of {n:,} points in {d:,} dimensions are extreme, and to prove which would take days: "
            "query the hull as it is, or reduce a sample of its points"
        )
    kept = _sift(coordinator)
    undecided = kept
    doubtful = kept[:0]
    with coordinator.job("test each against the others", None, "points") as job:
        while len(undecided) and len(kept) > 1:
            tasks = [(kept, piece) for piece in _pieces(coordinator, undecided)]
            tested = spread_on_cloud(
                coordinator, extremes.against_the_others, tasks, lambda result: job.advance(len(result[0]))
            )
            verdicts = np.concatenate([verdicts for verdicts, _ in tested])
            mixes = np.concatenate([mixes for _, mixes in tested])
            spare = extremes.spare(undecided, verdicts, mixes)
            doubtful = np.append(doubtful, undecided[verdicts == UNPROVED])
            kept = np.setdiff1d(kept, spare)
            undecided = np.setdiff1d(undecided[verdicts == INSIDE], spare)
    if not len(doubtful):
        return Answer(kept)
    return Answer(kept, f"float64 could not prove whether point {abridged_numbers(doubtful)} is extreme: those stay")


class ReducedHull(Reduced):
    """The extreme points of a hull."""

    def __init__(self, coordinator: Coordinator[HullForm], output: str | None) -> None:
        if suffix(output or "") != ".ext":
            check_whole_table(output)
        self._coordinator = coordinator
        self._form = coordinator.form
        self._numbers = extreme_points(coordinator).warned()

    def source(self) -> HullSource:
        return self._form.source(self._numbers)

    def _points(self) -> Array:
        return StoredCloud(self._coordinator.searches()).points(self._numbers)

    def table(self, names: bool) -> Columns:
        columns = distinct_keys(self._form.header.coordinates.shown, ("name",) if names else (), False)
        labels = {"name": self._form.labels(self._numbers)} if names else {}
        return labels | dict(zip(columns, self._points().T, strict=True))

    def write(self, output: str | None, names: bool) -> None:
        if output is not None and suffix(output) == ".ext":
            write_ext(output, self._points())
        elif names:
            write_table(output, [self.table(names)])
        else:
            write_points(output, [self._points()], (len(self._numbers), self._form.n_dims), self._form.column_names)

    def summary(self, seconds: float) -> Summary:
        count = len(self._numbers)
        text = f"kept {count:,} of {plural(self._form.n_rows, 'row')} in {seconds:.1f} s"
        return Summary({"kept": count, "seconds": seconds}, text)
