"""One query at a time, for callers in a loop. The kernels and answers are a block's, but its arrays are used again."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.kernels import bound, recheck, scan
from distmem.kernels.instruction_sets import choice
from distmem.kernels.jit import with_arguments
from distmem.kernels.records import FAILED, MARGIN, POINT, RAY
from distmem.shard import selftest
from distmem.shard.float_rows import recheck_cycles
from distmem.shard.kernel_calls import balls_call, for_codes, leaders_call, prepare_one, span_for, tree_call, whiten
from distmem.shard.model import Common, Shard, scan_cycles
from distmem.shard.question import Question, RayStatus

KINDS = ("contains", "margin", "shoot", "chord")
_CODING_CYCLES = 12_000  # of the further calls that the codes take


class _TakesBlockError(Exception):
    pass


class _Search:
    """The calls that take one query of one kind through all the rows."""

    def __init__(self, kind: int, shards: Sequence[Shard], common: Common) -> None:
        frame, d = common.frame, len(common.frame.center)
        saved = sum(shard.n_coded for shard in shards) * (recheck_cycles(d) - 2 * scan_cycles(d))
        coded = saved > _CODING_CYCLES + frame.backward.size / 4
        work: Any = prepare_one(kind, common)
        if coded:  # for one query, no pass over the files is quicker than reading what it needs
            work = for_codes(work[0], work[1], common, span_for(shards, d))
            work = work._replace(scratch=work.scratch._replace(read_cost=0.0))
        self.queries, self.answers = work[:2]
        ids, calls = np.zeros(1, np.int32), list[Callable[[], Any]]()
        self._shards = shards  # they own what the calls point to
        # Where rows tie and must be fetched, a block reads them sooner.
        self._credit = work.scratch.credit if coded and shards[0].rows.fetch else np.zeros(1)
        self._allowed = 256 + sum(shard.n_coded for shard in shards) / 64
        for shard in shards:
            unequal = shard.plain if coded else np.union1d(shard.plain, shard.reflected)
            for picks, equal in ((unequal, False), (shard.equal, True)):
                if len(picks):
                    calls.append(with_arguments(recheck.scan_plain, shard.rows, picks, equal, *work[:2], ids))
        if coded:
            queries = self.queries
            calls.append(partial(whiten, queries.x, frame.center, frame, queries.zx, queries.rounding_x))
            if kind == RAY:
                calls.append(partial(whiten, queries.v, np.zeros(d), frame, queries.zv, queries.rounding_v))
            calls.append(with_arguments(bound.encode_all, *work, ids))
        for shard in shards if coded and kind != POINT else ():
            if shard.balls is not None:
                calls.append(with_arguments(*leaders_call(shard, work, ids)))
        for shard in shards if coded else ():
            if shard.tree is not None:
                selftest.verify("tree", choice.chosen(), work.scratch.span)
                calls.append(with_arguments(*tree_call(shard, work, ids)))
                continue
            selftest.verify("scan", choice.chosen(), work.scratch.span)
            tiles = shard.tiles, shard.tops, shard.first_loose, shard.n_tiles
            calls.append(with_arguments(scan.scan, shard.rows, *tiles, *work, ids))
            if shard.balls is not None:
                selftest.verify("balls", choice.chosen(), work.scratch.span)
                calls.append(with_arguments(*balls_call(shard, work, ids)))
        self._calls = calls

    def take(self, x: Array, atol: float, rtol: float) -> bool:
        """Say whether the point is finite, and not so large that its length overflows."""
        queries = self.queries
        queries.x[...] = x
        recheck.norms(queries.x, rtol, queries.tol)
        queries.tol[0] = tol = atol + queries.tol.item()
        return tol < math.inf

    def run(self) -> None:
        answers, self._credit[0] = self.answers, self._allowed
        answers.value[0], answers.steps[0], answers.done[0] = np.inf, 0, False
        if len(answers.facet):
            answers.facet[0] = -1
        else:
            answers.scores[0, 0], answers.ranking[0, 0] = np.inf, -1
        for call in self._calls:
            call()
        if answers.fetched[FAILED] or self._credit[0] < 0:
            answers.fetched[FAILED] = 0
            raise _TakesBlockError


class OneQuery:
    """Not for two threads at once. The polytope must have no row that nothing satisfies."""

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._make = partial(_Search, shards=shards, common=common)
        self._searches: dict[int, _Search] = {}
        self._valid, self._exponent = np.ones(1, bool), np.zeros(1, np.int32)

    def _search(self, kind: int) -> _Search:
        if kind not in self._searches:
            self._searches[kind] = self._make(kind)
        return self._searches[kind]

    def answer(self, question: Question, x: Array, v: Array | None) -> dict[str, Any] | None:
        """As `query_block.columns`, without the first axis. None for a query that needs a block's checks."""
        try:
            return self._answer(question, x, v)
        except _TakesBlockError:
            return None

    def _answer(self, question: Question, x: Array, v: Array | None) -> dict[str, Any] | None:
        search = self._search(MARGIN if question.kind == "margin" else POINT if v is None else RAY)
        if not search.take(x, question.atol, question.rtol):
            return None
        if v is not None:
            return self._rays(question, search, x, v)
        search.run()
        if question.kind == "margin":
            return {"distance": search.answers.value[0] + 0.0, "facet": search.answers.ranking[0, 0]}
        facet = search.answers.facet[0]
        return {"inside": facet < 0, "facet": facet}

    def _rays(self, question: Question, search: _Search, x: Array, v: Array) -> dict[str, Any] | None:
        queries, violated = search.queries, -1
        queries.v[...], self._valid[0] = v, True
        recheck.normalise(queries.v, self._valid, queries.v, self._exponent)
        if not self._valid[0]:
            return None
        if question.assume_inside:
            queries.tol[0] = np.inf
        else:
            origin = self._search(POINT)
            origin.take(x, question.atol, question.rtol)
            origin.run()
            violated = origin.answers.facet.item()
        exponent, ends = self._exponent.item(), []
        recheck.norms(queries.v, question.rtol, queries.parallel)
        for _ in range(1 + (question.kind == "chord")):
            if question.kind == "chord":
                np.negative(queries.v, out=queries.v)
            ends.append(_hit(search, exponent) if violated < 0 else (np.nan, violated, RayStatus.ORIGIN_OUTSIDE, 0))
        columns = zip(*ends, strict=True) if question.kind == "chord" else ends[0]
        return {name: kind(column) for (name, kind), column in zip(_RAY_TYPES.items(), columns, strict=True)}


_RAY_TYPES: dict[str, Any] = {"t": np.float64, "facet": np.int64, "status": np.int8, "steps": np.int64}


def _hit(search: _Search, exponent: int) -> tuple[Any, ...]:
    search.run()
    value, facet, steps = (part.item() for part in search.answers[:3])
    if facet < 0:
        return value, facet, RayStatus.UNBOUNDED, 0
    try:
        return math.ldexp(value, -exponent) + 0.0, facet, RayStatus.HIT, steps
    except OverflowError:
        return math.inf, facet, RayStatus.HIT, steps
