"""The rows that a polytope needs, with the work spread over the workers; and an index of just those."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import abridged
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import runner_for
from distmem.cluster.steps import Step
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.files.folder import Folder, check_outside
from distmem.formats.polytopes.arrays import blocks_of
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.form import Form, PointForm
from distmem.forms.registry import build_form
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import RowSet
from distmem.geometry.reduction import at_once
from distmem.geometry.reduction.settle import irreducible, settle
from distmem.geometry.reduction.sift import Sifted, sift
from distmem.geometry.reduction.verdicts import Shape, rough_shape
from distmem.solving.box import box_of
from distmem.solving.doubts import noise_note
from distmem.solving.hulls import extreme_points
from distmem.solving.locating import find_location
from distmem.solving.spreading import spread
from distmem.store.record import check_available

_PIECE_VALUES = 1 << 22  # coefficients that one task sifts, at most
_SAMPLE = 256  # rows that give P's rough shape
_SCOUTS = 2048  # rows that go first, so that the others find most of the needed rows known


def _shape(location: Location, oracles: Oracles) -> tuple[Shape, Array, bool]:
    outline = oracles.outline
    return rough_shape(outline, location.point, oracles.flat(location)), outline.rows.numbers, outline.complete


def _sift_at_once(location: Location, oracles: Oracles) -> tuple[Sifted, Shape] | None:
    rows = oracles.rows(oracles.form.numbers_at(np.arange(oracles.form.header.n_rows)))
    tight = rows.equal | np.isin(rows.numbers, location.rows)
    outline = Outline.of_all(
        rows.take(tight | (np.arange(len(tight)) % (len(tight) // _SAMPLE + 1) == 0)), location.point
    )
    flat = Flat(rows.take(tight), outline.units, location.repeats)
    with np.errstate(all="ignore"):
        return at_once.sift_at_once(rows, rough_shape(outline, location.point, flat))


def _sift(shape: Shape, known: Array, most_known: int, places: range, oracles: Oracles) -> tuple[int, Sifted]:
    numbers = oracles.form.numbers_at(np.arange(places.start, places.stop, places.step))
    return len(numbers), sift(oracles, oracles.outline, shape, known, most_known, numbers)


class _Reduction:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._header = coordinator.form.header

    def _sift_all(self, shape: Shape, known: Array) -> Sifted:
        coordinator = self._coordinator
        n = self._header.n_rows
        n_threads = self._coordinator.runner.n_threads
        most_known = max(4096, min(n // 8, 32_768))
        found = []
        stride = max(n // _SCOUTS, 4) * n_threads | 1
        scouts = [range(k * stride // n_threads, n, stride) for k in range(n_threads)]
        count = n_threads * max(math.ceil(n * self._header.n_dims / _PIECE_VALUES / n_threads), 2)
        pieces = [range(n * k // count, n * (k + 1) // count) for k in range(count)]
        with Job(
            f"reduce {coordinator.form.store.name}", n + sum(map(len, scouts)), "rows", coordinator.runner.client
        ) as job:

            def watch(result: tuple[int, Sifted]) -> None:
                nonlocal known
                known = np.union1d(known, result[1].met)
                job.counts["known to touch"] = len(known)
                job.advance(result[0])

            for ranges in (scouts, *(pieces[k : k + 4 * n_threads] for k in range(0, count, 4 * n_threads))):
                tasks = (partial(_sift, shape, known, most_known, places) for places in ranges)
                found += [sifted for _, sifted in spread(coordinator, "sift-rows", tasks, watch)]
        # The scouts are sifted twice, and one proof is enough.
        left = np.unique(np.concatenate([sifted.left for sifted in found[n_threads:]]))
        return Sifted(left, *(np.concatenate(parts) for parts in list(zip(*found, strict=True))[1:]))

    def _parallel(self, job: Job, tasks: Iterable[Callable[[], Array]]) -> Iterator[Array]:
        chains = ([Step("settle-rows", task)] for task in tasks)
        return self._coordinator.runner.run(chains, lambda verdicts: job.advance(len(verdicts)))

    def _at_once(self, location: Location) -> tuple[Sifted, Shape] | None:
        n = self._header.n_rows
        d = self._header.n_dims
        if not location.dimension or location.bounded is False or d > at_once.MOST_DIMS or n * d > at_once.MOST_VALUES:
            return None
        return next(spread(self._coordinator, "sift-rows", [partial(_sift_at_once, location)]))  # type: ignore[no-any-return]

    def run(self, location: Location) -> tuple[RowSet, Array]:
        coordinator = self._coordinator
        d = self._header.n_dims
        if (found := self._at_once(location)) is not None:
            sifted, shape = found
        else:
            shape, numbers, complete = next(spread(coordinator, "outline", [partial(_shape, location)]))
            sifted = Sifted(numbers, numbers[:0], numbers[:0], np.empty((0, d)))
            if not complete:
                sifted = self._sift_all(shape := shape.within(box_of(coordinator)), numbers)
        rows = coordinator.rows(sifted.left)
        with Job("settle the rows that touch", None, "tests", coordinator.runner.client) as job:
            needed = np.isin(rows.numbers, sifted.needed)
            kept, doubtful = settle(rows, shape, needed, (sifted.met, sifted.directions), partial(self._parallel, job))
        return rows.take(np.isin(rows.numbers, kept)), doubtful


def decide_rows(coordinator: Coordinator) -> tuple[RowSet, str]:
    """The rows to keep, and a warning if some stay for want of a proof."""
    coordinator.form.check_affordable("reduce")
    if isinstance(coordinator.form, PointForm):
        numbers, doubt = extreme_points(coordinator)
        return coordinator.rows(numbers), doubt
    form = coordinator.form
    location = find_location(coordinator)
    if (impossible := form.impossible_row()) is not None:
        return impossible, ""
    if location.shape == "empty":
        rows = coordinator.rows(location.rows)
        kept, doubtful = irreducible(rows)
        rows = rows.take(np.isin(rows.numbers, kept))
    elif location.shape == "unknown":
        rows = coordinator.rows(form.numbers_at(np.arange(form.header.n_rows)))
        doubtful = rows.numbers
    else:
        rows, doubtful = _Reduction(coordinator).run(location)
    names = abridged([str(number) for number in doubtful[:11]], len(doubtful))
    if not names:
        return rows, ""
    return rows, f"float64 could not prove whether the polytope needs row {names}: those stay{noise_note(coordinator)}"


def needed_rows(coordinator: Coordinator) -> RowSet:
    rows, doubt = decide_rows(coordinator)
    if doubt:
        warnings.warn(doubt, stacklevel=3)
    return rows


def as_source(form: Form, rows: RowSet) -> PolytopeSource:
    """They keep their numbers and names."""
    names = form.names(rows.numbers)

    def read(start: int, stop: int) -> SourceBlock:
        return SourceBlock(rows.A[start:stop], rows.b[start:stop], names and names[start:stop])

    source = form.as_source(rows.numbers, partial(blocks_of, read, len(rows.b)), np.flatnonzero(rows.equal))
    return replace(source, label=f"the rows that {form.store.name} needs")


def destination(store: Any, overwrite: bool) -> Folder | None:
    """Refuse, before any work is done, a store that could not be written."""
    if store is not None:
        check_available(Folder.at(store), overwrite)
    return None if store is None else Folder.at(store)


def check_beside(form: Form, root: Folder | None) -> None:
    """Refuse a new store that would lie within the one that it is made from."""
    if not form.store.in_memory:
        check_outside(root, form.store.name)


def index_rows(coordinator: Coordinator, rows: RowSet, root: Folder | None, overwrite: bool) -> Form:
    form = coordinator.form
    options = form.header.build_options(overwrite)
    source = form.source(rows.numbers) if isinstance(form, PointForm) else as_source(form, rows)
    return build_form(source, [], root, options, runner_for(coordinator.client))
