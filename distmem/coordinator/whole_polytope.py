"""Questions about P as a whole that linear programmes answer: its bounding box, and the rows that it needs."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from distmem._errors import abridged
from distmem._types import Array
from distmem.coordinator.oracles import Oracles
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.spreading import AcrossWorkers, spread
from distmem.dashboard.progress import Job
from distmem.engine.steps import Step
from distmem.geometry.box import box_sides
from distmem.geometry.location import Location
from distmem.geometry.maximize import Maximizer
from distmem.geometry.protocol import RowSet
from distmem.geometry.reduction.settle import irreducible, settle
from distmem.geometry.reduction.sift import Sifted, sift
from distmem.geometry.reduction.verdicts import Shape, rough_shape
from distmem.shard.question import Question

_PIECE_VALUES = 1 << 22  # coefficients that one task sifts, at most
_SCOUTS = 2048  # rows that go first, so that the others find most of the needed rows known


def _sides(location: Location, sides: Array, oracles: Oracles) -> Array:
    """A coordinate that P's flat fixes needs no programme."""
    values, moving = np.append(-location.point, location.point)[sides], np.ones(len(sides), bool)
    if location.shape == "flat":
        moving = ~np.tile(oracles.flat(location).fixed, 2)[sides]
    values[moving] = box_sides(Maximizer(oracles, oracles.outline), sides[moving])
    return values


def find_box(coordinator: Coordinator) -> Array:
    """The lower sides, then the upper, shaped (2, d); nan where there is no proof."""
    store, location, d = coordinator.store, coordinator.location, coordinator.store.manifest.n_dims
    if "box" not in store.derived:
        values = np.full(2 * d, -np.inf if location.shape == "empty" else np.nan)
        if location.shape != "empty":
            runner = coordinator.runner
            worth = 2 * d * coordinator.seconds_each(Question("maximize")) / runner.min_task_seconds
            count = int(np.clip(worth, 1, min(runner.n_threads, d))) if coordinator.fits_one_worker else 1
            # Each task takes both sides of some coordinates, since the lower and the upper can differ much in cost.
            parts = [np.concatenate([part, d + part]) for part in np.array_split(np.arange(d), count)]
            with Job("bounding box", 2 * d, "sides", runner.client) as job:
                tasks = (partial(_sides, location, part) for part in parts)
                found = list(spread(coordinator, "box-sides", tasks, lambda some: job.advance(len(some))))
            values[np.concatenate(parts)] = np.concatenate(found)
            # A ray proves nothing of a P that may have no point, and a conflict nothing of one that has.
            values[(values == -np.inf) | ((values == np.inf) & (not location.has_points))] = np.nan
        box = np.array([0.0 - values[:d], values[d:]])
        crossed = (box[0] > box[1]) & np.isfinite(box).all(axis=0)  # by rounding, where a coordinate is fixed
        box[:, crossed] = box[:, crossed].mean(axis=0)
        store.derived["box"] = box
    return np.array(store.derived["box"])


def warn_of_sides(box: Array, column_names: list[str] | None) -> None:
    names = [
        f"the {('lower', 'upper')[side]} side of coordinate {column_names[j] if column_names else j}"
        for j, side in np.argwhere(np.isnan(box.T))
    ]
    if names:
        warnings.warn(f"float64 could not prove {abridged(names)}: the result is nan", stacklevel=3)


def _shape(location: Location, oracles: Oracles) -> tuple[Shape, Array, bool]:
    outline = oracles.outline
    return rough_shape(outline, location.point, oracles.flat(location)), outline.rows.numbers, outline.complete


def _sift(shape: Shape, known: Array, most_known: int, places: range, oracles: Oracles) -> tuple[int, Sifted]:
    numbers = oracles.store.numbers_at(np.arange(places.start, places.stop, places.step))
    return len(numbers), sift(oracles, oracles.outline, shape, known, most_known, numbers)


class _Reduction:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator, self._manifest = coordinator, coordinator.store.manifest

    def _sift_all(self, shape: Shape, known: Array) -> Sifted:
        coordinator, n, n_threads = self._coordinator, self._manifest.n_facets, self._coordinator.runner.n_threads
        most_known, found = max(4096, min(n // 8, 32_768)), []
        stride = max(n // _SCOUTS, 4) * n_threads | 1
        scouts = [range(k * stride // n_threads, n, stride) for k in range(n_threads)]
        count = n_threads * max(math.ceil(n * self._manifest.n_dims / _PIECE_VALUES / n_threads), 2)
        pieces = [range(n * k // count, n * (k + 1) // count) for k in range(count)]
        with Job(
            f"reduce {coordinator.store.name}", n + sum(map(len, scouts)), "rows", coordinator.runner.client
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

    def run(self, location: Location) -> tuple[RowSet, Array]:
        coordinator, d = self._coordinator, self._manifest.n_dims
        shape, numbers, complete = next(spread(coordinator, "outline", [partial(_shape, location)]))
        sifted = Sifted(numbers, numbers[:0], numbers[:0], np.empty((0, d)))
        if not complete:
            shape = shape.within(find_box(coordinator))
            sifted = self._sift_all(shape, numbers)
        rows = AcrossWorkers(coordinator).rows(sifted.left)
        with Job("settle the rows that touch", None, "tests", coordinator.runner.client) as job:
            needed = np.isin(rows.numbers, sifted.needed)
            kept, doubtful = settle(rows, shape, needed, (sifted.met, sifted.directions), partial(self._parallel, job))
        return rows.take(np.isin(rows.numbers, kept)), doubtful


def needed_rows(coordinator: Coordinator) -> RowSet:
    store, location = coordinator.store, coordinator.location
    if len(store.common.impossible):
        span = (place := int(store.places(store.common.impossible[:1])[0])), place + 1
        A, b = (store.contents.read(path, *span) for path in ("rows/A", "rows/b"))
        return RowSet(store.common.impossible[:1], A, b, store.contents.equal_mask(*span))
    if location.shape == "empty":
        rows = AcrossWorkers(coordinator).rows(location.rows)
        kept, doubtful = irreducible(rows)
        rows = rows.take(np.isin(rows.numbers, kept))
    elif location.shape == "unknown":
        rows = AcrossWorkers(coordinator).rows(store.numbers)
        doubtful = rows.numbers
    else:
        rows, doubtful = _Reduction(coordinator).run(location)
    if len(doubtful):
        names = abridged([str(number) for number in doubtful[:11]], len(doubtful))
        warnings.warn(f"float64 could not prove whether the polytope needs row {names}: those stay", stacklevel=3)
    return rows
