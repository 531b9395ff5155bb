"""Passes over all of a store's rows, for the centre search and the linear programmes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.dashboard.progress import Job
from distmem.engine.runner import Runner
from distmem.engine.steps import Step
from distmem.geometry import centre
from distmem.geometry.hull import Hull
from distmem.geometry.protocol import RowSet, Search, merge
from distmem.shard.model import make_rows
from distmem.shard.reflections import sort_out
from distmem.store.contents import Contents

_CHUNKS_PER_TASK = 4


@dataclass(frozen=True)
class Overview:
    sample: RowSet  # of the inequalities
    nearest: RowSet  # to the point that was asked about
    equalities: RowSet
    impossible: bool


def _chunks(contents: Contents, start: int, stop: int) -> Iterator[tuple[RowSet, RowSet, bool]]:
    """Each chunk's inequalities and equalities, and whether it has a row that nothing satisfies."""
    step = contents.arrays["rows/b"]["chunk_rows"]
    every_equal = contents.equal_mask(start, stop)
    for low in range(start, stop, step):
        high = min(low + step, stop)
        A, b, norms, *_ = make_rows(contents.read("rows/A", low, high), contents.read("rows/b", low, high), low)
        equal = every_equal[low - start : high - start]
        ignored, impossible = sort_out(b, norms, equal)
        with np.errstate(all="ignore"):
            A *= (1 / norms)[:, None]
            rows = RowSet(np.arange(low, high), A, b / norms)
        # A plane that is further off than this would overflow the search's squares.
        usable = ~(ignored | impossible) & (np.abs(rows.b) < 1e140)
        plain = usable & ~equal
        yield rows if plain.all() else rows.take(plain), rows.take(usable & equal), bool(impossible.any())


def _search(contents: Contents, start: int, stop: int, search: Search) -> RowSet:
    step = max(4 * search.count, (1 << 21) // len(search.points))
    chunks = (rows for rows, _, _ in _chunks(contents, start, stop))
    parts = (rows.take(slice(k, k + step)) for rows in chunks for k in range(0, max(len(rows.b), 1), step))
    return search.select(merge(*map(search.select, parts)))


def _overview(contents: Contents, start: int, stop: int, search: Search, share: float, seed: int) -> Overview:
    rng = np.random.default_rng([seed, 3, start])
    parts = [
        Overview(rows.take(rng.random(len(rows.b)) < share), search.select(rows), equalities, impossible)
        for rows, equalities, impossible in _chunks(contents, start, stop)
    ]
    return _join(parts, search)


def _join(parts: list[Overview], search: Search) -> Overview:
    sample, nearest, equalities = (
        merge(*(getattr(part, name) for part in parts)) for name in ("sample", "nearest", "equalities")
    )
    return Overview(sample, search.select(nearest), equalities, any(part.impossible for part in parts))


class RowScans:
    """A `geometry.protocol.Polytope`."""

    def __init__(self, contents: Contents, runner: Runner, seed: int, chords: Any = None) -> None:
        self._chords = chords  # there are none until the rows are indexed
        self.contents, self.runner, self.seed = contents, runner, seed
        self.n_rows, self.n_dims = contents.arrays["rows/A"]["shape"]
        self.sample_size = max(8192, min(20 * self.n_dims, 25_000_000 // self.n_dims))
        self._none = RowSet(np.empty(0, int), np.empty((0, self.n_dims)), np.empty(0))

    def _pass(self, task: Callable[..., Any], *args: Any) -> Iterator[Any]:
        step = _CHUNKS_PER_TASK * self.contents.arrays["rows/b"]["chunk_rows"]
        spans = [(start, min(start + step, self.n_rows)) for start in range(0, self.n_rows, step)]
        chains = ([Step("scan-rows", partial(task, self.contents.of_rows(*span), *span, *args))] for span in spans)
        with Job("scan rows", self.n_rows, "rows", None) as job:
            for (start, stop), result in zip(spans, self.runner.run(chains), strict=True):
                job.advance(stop - start)
                yield result

    def chords(self, points: Array, directions: Array) -> Array:
        return self._chords(points, directions)

    def worst_rows(self, search: Search) -> RowSet:
        found = self._none
        if len(search.known) < self.n_rows:
            for rows in self._pass(_search, search):
                found = search.select(merge(found, rows))
        return found

    def overview(self, point: Array) -> Overview:
        search = Search(point[None], centre.batch_size(self.n_dims), np.empty(0, int))
        parts, nearest = [Overview(self._none, self._none, self._none, False)], self._none
        for part in self._pass(_overview, search, self.sample_size / max(self.n_rows, 1), self.seed):
            nearest = search.select(merge(nearest, part.nearest))
            parts.append(Overview(part.sample, self._none, part.equalities, part.impossible))
        return _join([*parts, Overview(self._none, nearest, self._none, False)], search)

    def locate(self, overview: Overview, start: Array) -> centre.Location:
        rows = merge(overview.sample, overview.nearest)
        if overview.impossible:
            return centre.Location(start, "empty", Hull(self._none), rows)
        return centre.locate(rows, overview.equalities, start, self)
