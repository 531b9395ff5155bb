"""Passes over all of a store's rows, for what must be known before there is an index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import Runner
from distmem.cluster.steps import Step
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.dense.stored import chunk_rows, of_rows, read_rows
from distmem.forms.header import NUMBERS
from distmem.forms.rows.lengths import sort_out
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.flat import Flat
from distmem.geometry.locating import centre
from distmem.geometry.location import Location
from distmem.geometry.row_set import RowSet, merge
from distmem.store.contents import Contents

_CHUNKS_PER_TASK = 4  # more means fewer tasks to schedule, and coarser progress
_FARTHEST_PLANE = 1e140  # one that is further from the origin would overflow the search's squares
# The sample has this many rows for each dimension, as far as they fit in so many entries, and never fewer than these.
_SAMPLE_ROWS_PER_DIM = 20
_MOST_SAMPLE_ENTRIES = 25_000_000
_LEAST_SAMPLE_ROWS = 8192

Select = Callable[[RowSet], RowSet]  # keeps the few rows that a pass is looking for


@dataclass(frozen=True)
class Overview:
    """The rows that one pass picks out, from which the search for a centre starts."""

    sample: RowSet  # of the inequalities
    nearest: RowSet  # to the point that was asked about
    equalities: RowSet
    impossible: Array  # the first row that no point satisfies, if any

    @property
    def rows(self) -> RowSet:
        """All the rows that were picked out, as one set."""
        return merge(self.sample, self.nearest, self.equalities)


def _chunks(contents: Contents, start: int, stop: int, with_far: bool = False) -> Iterator[tuple[RowSet, Array]]:
    """Yield each chunk's rows that say something, and the number of its first row that nothing satisfies, if any.

    Inequalities whose planes are extremely far off are left out, unless `with_far` is set.
    """
    step = chunk_rows(contents)
    for low in range(start, stop, step):
        high = min(low + step, stop)
        A, b, equal = read_rows(contents, low, high)
        scaled = make_rows(A, b, low)
        numbers = contents.read(NUMBERS, low, high) if NUMBERS in contents.arrays else np.arange(low, high)
        rows = RowSet(numbers, scaled.A, scaled.b, equal)
        ignored, impossible = sort_out(scaled.b, scaled.norms, equal)
        usable = ~(ignored | impossible)
        if not with_far:
            usable &= (scaled.b < _FARTHEST_PLANE * scaled.norms) | equal
        yield rows if usable.all() else rows.take(usable), numbers[impossible][:1]


def _nearest(point: Array, axes: Array, count: int, known: Array, ray: bool, rows: RowSet) -> RowSet:
    return ArrayPolytope(rows).nearest(point, axes, count, known, ray)


def _search(contents: Contents, start: int, stop: int, select: Select, with_far: bool) -> RowSet:
    """Return the rows that `select` keeps of a range. This is one task of `StorePasses.nearest`."""
    return select(merge(*(select(rows) for rows, _ in _chunks(contents, start, stop, with_far))))


def _overview(contents: Contents, start: int, stop: int, select: Select, share: float, seed: int) -> Overview:
    """Return the overview of a range of rows, with this share of them as its sample."""
    rng = np.random.default_rng([seed, 3, start])
    parts = []
    for rows, impossible in _chunks(contents, start, stop):
        sample = rows.take((rng.random(len(rows.b)) < share) & ~rows.equal)
        equalities = rows.take(rows.equal)
        parts.append(Overview(sample=sample, nearest=select(rows), equalities=equalities, impossible=impossible))
    return _join(parts, select)


def _join(parts: list[Overview], select: Select) -> Overview:
    """Return one overview in place of those of several ranges."""
    return Overview(
        sample=merge(*(part.sample for part in parts)),
        nearest=select(merge(*(part.nearest for part in parts))),
        equalities=merge(*(part.equalities for part in parts)),
        impossible=np.concatenate([part.impossible for part in parts])[:1],
    )


class StorePasses:
    """A `geometry.protocol.Passes` over a store's float64 rows. Each pass runs as tasks, a few chunks to each."""

    def __init__(self, contents: Contents, runner: Runner, seed: int) -> None:
        self.contents = contents
        self.runner = runner
        self.seed = seed
        self.n_rows, self.n_dims = contents.arrays["rows/A"]["shape"]
        wanted = min(_SAMPLE_ROWS_PER_DIM * self.n_dims, _MOST_SAMPLE_ENTRIES // self.n_dims)
        self.sample_size = max(_LEAST_SAMPLE_ROWS, wanted)
        self._no_rows = RowSet.none(self.n_dims)

    def _pass(self, task: Callable[..., Any], *args: Any) -> Iterator[Any]:
        """Yield `task(contents, start, stop, *args)` for each range of rows, in order."""
        step = _CHUNKS_PER_TASK * chunk_rows(self.contents)
        spans = [(start, min(start + step, self.n_rows)) for start in range(0, self.n_rows, step)]
        tasks = (partial(task, of_rows(self.contents, start, stop), start, stop, *args) for start, stop in spans)
        chains = ([Step("scan-rows", work)] for work in tasks)
        with Job("scan rows", self.n_rows, "rows", None) as job:
            for (start, stop), result in zip(spans, self.runner.run(chains), strict=True):
                job.advance(stop - start)
                yield result

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        """Return what `ArrayPolytope.nearest` would on all the rows: the nearest that are not among the `known`."""
        nearest = self._no_rows
        select = partial(_nearest, point, axes, count, known, ray)
        if len(known) < self.n_rows:
            for rows in self._pass(_search, select, ray):
                nearest = select(merge(nearest, rows))
        return nearest

    def overview(self, point: Array) -> Overview:
        """Return a sample of the rows, those nearest to this point, and all the equalities, in one pass."""
        no_rows = self._no_rows
        count = centre.batch_size(self.n_dims)
        select = partial(_nearest, point, np.ones(self.n_dims), count, no_rows.numbers, False)
        share = self.sample_size / max(self.n_rows, 1)

        # The nearest rows are merged as they come, so that those of all the tasks are never held at once.
        nearest = no_rows
        parts = []
        for part in self._pass(_overview, select, share, self.seed):
            nearest = select(merge(nearest, part.nearest))
            parts.append(replace(part, nearest=no_rows))
        parts.append(Overview(sample=no_rows, nearest=nearest, equalities=no_rows, impossible=no_rows.numbers))
        return _join(parts, select)

    def locate(self, overview: Overview, start: Array) -> centre.Centred:
        """Find whether P is full, flat or empty, and a point inside it, searching from `start`."""
        if len(overview.impossible):
            nowhere = Location("empty", point=start, dimension=None, rows=overview.impossible)
            return centre.Centred(nowhere, Flat(self._no_rows, np.ones(self.n_dims)), overview.rows)
        return centre.locate(overview.rows, start, self)
