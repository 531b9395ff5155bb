"""Finding the rows that a polytope needs, with the work spread over the workers.

Rows that stay clear of P are *sifted* out, many at a time. Those that touch it are then *settled* in their order.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem._warnings import abridged_numbers
from distmem.cluster.steps import Step
from distmem.forms.rows.box import Boxes
from distmem.forms.rows.located import Located
from distmem.forms.rows.oracles import Oracles
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.reduction import at_once
from distmem.geometry.reduction.settle import irreducible, settle
from distmem.geometry.reduction.sift import Lessons, Sifted, sift
from distmem.geometry.reduction.verdicts import Shape, rough_shape
from distmem.geometry.row_set import RowSet
from distmem.store.pieces import Pieces

_PIECE_VALUES = 1 << 22  # coefficients that one task sifts, at most, which bounds its memory
_SAMPLE = 256  # rows that give P's rough shape
_SCOUTS = 2048  # rows that go first, so that the others find most of the needed rows known
_PIECES_PER_WAVE = 4  # for each thread, at most. The rows that a wave finds to touch P help the next
# The most rows that a task holds as known to touch P: an eighth of all, within these limits on its time and memory.
_LEAST_KNOWN = 4096
_MOST_KNOWN = 32_768


class Needed(NamedTuple):
    """The rows to keep, and a warning if some stay for want of a proof."""

    rows: RowSet
    doubt: str


def _outline_shape(location: Location, oracles: Oracles) -> tuple[Shape, Array, bool]:
    """Give P's rough shape, the numbers of the outline's rows, and whether those are all."""
    outline = oracles.outline
    return rough_shape(outline, location.point, oracles.flat(location)), outline.rows.numbers, outline.complete


def _sift_at_once(location: Location, oracles: Oracles) -> tuple[Sifted, Shape] | None:
    rows = oracles.rows(oracles.form.all_numbers())
    level = rows.equal | np.isin(rows.numbers, location.rows)
    sampled = np.arange(len(level)) % (len(level) // _SAMPLE + 1) == 0
    outline = Outline.of_all(rows.take(level | sampled), location.point)
    flat = Flat(rows.take(level), outline.units, location.repeats)
    with np.errstate(all="ignore"):
        return at_once.sift_at_once(rows, rough_shape(outline, location.point, flat))


def _sift_range(shape: Shape, lessons: Lessons, places: range, oracles: Oracles) -> tuple[int, Sifted]:
    numbers = oracles.form.numbers_at(np.arange(places.start, places.stop, places.step))
    return len(numbers), sift(oracles, oracles.outline, shape, lessons, numbers)


def _waves(n: int, d: int, n_threads: int) -> list[list[range]]:
    """Cut the places of n rows into ranges, which are sifted a wave at a time. The first wave is the scouts."""
    stride = (max(n // _SCOUTS, 4) * n_threads) | 1  # odd, so that it meets both of the rows that come in pairs
    scouts = [range(k * stride // n_threads, n, stride) for k in range(n_threads)]
    count = n_threads * max(math.ceil(n * d / _PIECE_VALUES / n_threads), 2)
    ranges = [range(n * k // count, n * (k + 1) // count) for k in range(count)]
    waves = [scouts]
    while ranges:
        size = min(len(waves), _PIECES_PER_WAVE) * n_threads  # the first have most to teach
        waves.append(ranges[:size])
        ranges = ranges[size:]
    return waves


def _sift_in_waves(polytope: Located[Any], shape: Shape, known: Array) -> Sifted:
    form = polytope.form
    waves = _waves(form.n_rows, form.n_dims, polytope.coordinator.runner.n_threads)
    scouts = waves[0]
    most_known = max(_LEAST_KNOWN, min(form.n_rows // 8, _MOST_KNOWN))
    results: list[Sifted] = []
    with polytope.coordinator.job(f"reduce {form.store.name}", form.n_rows + sum(map(len, scouts)), "rows") as job:

        def watch(result: tuple[int, Sifted]) -> None:
            nonlocal known
            count, sifted = result
            known = np.union1d(known, sifted.met)
            job.counts["known to touch"] = len(known)
            job.advance(count)

        for wave in waves:
            has_large_faces = any(sifted.has_large_faces for sifted in results)
            tasks = (
                partial(_sift_range, shape, Lessons(known, most_known, has_large_faces), places) for places in wave
            )
            results += [sifted for _, sifted in polytope.spread("sift-rows", tasks, watch)]
    return Sifted(
        # The scouts' rows are sifted twice, and one proof is enough.
        left=np.unique(np.concatenate([sifted.left for sifted in results[len(scouts) :]])),
        needed=np.concatenate([sifted.needed for sifted in results]),
        met=np.concatenate([sifted.met for sifted in results]),
        directions=np.concatenate([sifted.directions for sifted in results]),
    )


def _sift(polytope: Located[Any], boxes: Boxes, location: Location) -> tuple[Sifted, Shape]:
    n = polytope.form.n_rows
    d = polytope.form.n_dims
    is_small = d <= at_once.MOST_DIMS and n * d <= at_once.MOST_VALUES
    if is_small and location.dimension and location.bounded is not False:
        result = polytope.run("sift-rows", partial(_sift_at_once, location))
        if result is not None:
            return result

    shape, numbers, are_all = polytope.run("outline", partial(_outline_shape, location))
    if are_all:  # so few rows are simply all settled
        none = numbers[:0]
        return Sifted(left=numbers, needed=none, met=none, directions=np.empty((0, d))), shape
    shape = shape.within(boxes.find(None, None, Pieces()))
    return _sift_in_waves(polytope, shape, numbers), shape


def _settle(polytope: Located[Any], sifted: Sifted, shape: Shape) -> tuple[RowSet, Array]:
    """Give the rows to keep, and the numbers of those among them that are in doubt."""
    coordinator = polytope.coordinator
    rows = polytope.rows(sifted.left).dense()
    with coordinator.job("settle the rows that touch", None, "tests") as job:

        def run(tasks: Iterable[Callable[[], Array]]) -> Iterator[Array]:
            chains = ([Step("settle-rows", task)] for task in tasks)
            return coordinator.runner.run(chains, lambda verdicts: job.advance(len(verdicts)))

        needed = np.isin(rows.numbers, sifted.needed)
        kept, doubtful = settle(rows, shape, needed, (sifted.met, sifted.directions), run)
    return rows.take(np.isin(rows.numbers, kept)), doubtful


def needed_rows(polytope: Located[Any], boxes: Boxes) -> Needed:
    """Find the rows to keep. Of an empty polytope, they are an irreducible conflict."""
    polytope.check_affordable("reduce")
    location = polytope.location()
    impossible = polytope.form.impossible_row()
    if impossible is not None:
        return Needed(impossible, "")

    if location.shape == "empty":
        conflict = polytope.rows(location.rows).dense()
        kept, doubtful = irreducible(conflict)
        rows = conflict.take(np.isin(conflict.numbers, kept))
    elif location.shape == "unknown":
        rows = polytope.rows(polytope.form.all_numbers()).dense()
        doubtful = rows.numbers
    else:
        sifted, shape = _sift(polytope, boxes, location)
        rows, doubtful = _settle(polytope, sifted, shape)

    if not len(doubtful):
        return Needed(rows, "")
    doubt = f"float64 could not prove whether the polytope needs row {abridged_numbers(doubtful)}: those stay"
    return Needed(rows, doubt + polytope.noise_note())
