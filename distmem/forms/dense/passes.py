"""Passes over all of a store's rows, for what must be known before there is an index."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from distmem.geometry.protocol import RowSet, merge
from distmem.store.contents import Contents

_CHUNKS_PER_TASK = 4
Select = Callable[[RowSet], RowSet]


@dataclass(frozen=True)
class Overview:
    sample: RowSet  # of the inequalities
    nearest: RowSet  # to the point that was asked about
    equalities: RowSet
    impossible: Array  # the first row that no point satisfies, if any

    @property
    def rows(self) -> RowSet:
        return merge(self.sample, self.nearest, self.equalities)


def _chunks(contents: Contents, start: int, stop: int, with_far: bool = False) -> Iterator[tuple[RowSet, Array]]:
    """Each chunk's rows that say something, and the numbers of those that nothing satisfies."""
    step = chunk_rows(contents)
    for low in range(start, stop, step):
        high = min(low + step, stop)
        A, b, equal = read_rows(contents, low, high)
        A, b, norms, *_ = make_rows(A, b, low)
        numbers = contents.read(NUMBERS, low, high) if NUMBERS in contents.arrays else np.arange(low, high)
        rows = RowSet(numbers, A, b, equal)
        ignored, impossible = sort_out(b, norms, rows.equal)
        # A plane that is further off than this would overflow the search's squares.
        usable = ~(ignored | impossible) & ((b < 1e140 * norms) | rows.equal | with_far)
        yield rows if usable.all() else rows.take(usable), numbers[impossible][:1]


def _nearest(point: Array, axes: Array, count: int, known: Array, ray: bool, rows: RowSet) -> RowSet:
    return ArrayPolytope(rows).nearest(point, axes, count, known, ray)


def _search(contents: Contents, start: int, stop: int, select: Select, with_far: bool) -> RowSet:
    return select(merge(*(select(rows) for rows, _ in _chunks(contents, start, stop, with_far))))


def _overview(contents: Contents, start: int, stop: int, select: Select, share: float, seed: int) -> Overview:
    rng = np.random.default_rng([seed, 3, start])
    parts = [
        Overview(rows.take((rng.random(len(rows.b)) < share) & ~rows.equal), select(rows), rows.take(rows.equal), bad)
        for rows, bad in _chunks(contents, start, stop)
    ]
    return _join(parts, select)


def _join(parts: list[Overview], select: Select) -> Overview:
    sample, nearest, equalities = (
        merge(*(getattr(part, name) for part in parts)) for name in ("sample", "nearest", "equalities")
    )
    return Overview(sample, select(nearest), equalities, np.concatenate([part.impossible for part in parts])[:1])


class StorePasses:
    """A `geometry.protocol.Passes`."""

    def __init__(self, contents: Contents, runner: Runner, seed: int) -> None:
        self.contents = contents
        self.runner = runner
        self.seed = seed
        self.n_rows, self.n_dims = contents.arrays["rows/A"]["shape"]
        self.sample_size = max(8192, min(20 * self.n_dims, 25_000_000 // self.n_dims))
        self._none = RowSet.none(self.n_dims)

    def _pass(self, task: Callable[..., Any], *args: Any) -> Iterator[Any]:
        step = _CHUNKS_PER_TASK * chunk_rows(self.contents)
        spans = [(start, min(start + step, self.n_rows)) for start in range(0, self.n_rows, step)]
        chains = ([Step("scan-rows", partial(task, of_rows(self.contents, *span), *span, *args))] for span in spans)
        with Job("scan rows", self.n_rows, "rows", None) as job:
            for (start, stop), result in zip(spans, self.runner.run(chains), strict=True):
                job.advance(stop - start)
                yield result

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        found = self._none
        select = partial(_nearest, point, axes, count, known, ray)
        if len(known) < self.n_rows:
            for rows in self._pass(_search, select, ray):
                found = select(merge(found, rows))
        return found

    def overview(self, point: Array) -> Overview:
        none = self._none
        nearest = self._none
        select = partial(_nearest, point, np.ones(self.n_dims), centre.batch_size(self.n_dims), none.numbers, False)
        parts = []
        for part in self._pass(_overview, select, self.sample_size / max(self.n_rows, 1), self.seed):
            nearest = select(merge(nearest, part.nearest))
            parts.append(Overview(part.sample, none, part.equalities, part.impossible))
        return _join([*parts, Overview(none, nearest, none, none.numbers)], select)

    def locate(self, overview: Overview, start: Array) -> centre.Found:
        if len(overview.impossible):
            nowhere = Location("empty", start, None, overview.impossible)
            return centre.Found(nowhere, Flat(self._none, np.ones(self.n_dims)), overview.rows)
        return centre.locate(overview.rows, start, self)
