"""One query at a time, for callers in a loop. The kernels and answers are a block's, but its arrays are used again."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels import bound, recheck, scan
from distmem.forms.dense.kernels.float_filter import LEFT
from distmem.forms.dense.kernels.records import ATOL, FAILED, RTOL
from distmem.forms.dense.search import selftest
from distmem.forms.dense.search.float_rows import recheck_cycles
from distmem.forms.dense.search.kernel_calls import (
    balls_call,
    for_codes,
    leaders_call,
    prepare_one,
    span_for,
    tree_call,
    whiten,
)
from distmem.forms.dense.shard import Common, Shard, scan_cycles
from distmem.forms.rows.lengths import write_norms
from distmem.jit.compiling import with_arguments
from distmem.jit.instruction_sets import choice
from distmem.queries.block import Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import MARGIN, POINT, RAY, Search

_CODING_CYCLES = 12_000  # of the further calls that the codes take


class _Calls:
    """The calls that take one query of one kind through all the rows."""

    def __init__(self, kind: int, shards: Sequence[Shard], common: Common) -> None:
        frame = common.frame
        d = len(common.frame.center)
        saved = sum(shard.n_coded for shard in shards) * (recheck_cycles(d) - 2 * scan_cycles(d))
        coded = saved > _CODING_CYCLES + frame.backward.size / 4
        work: Any = prepare_one(kind, common)
        if coded:  # for one query, no pass over the files is quicker than reading what it needs
            work = for_codes(work[0], work[1], common, span_for(shards, d))
            work = work._replace(scratch=work.scratch._replace(read_cost=0.0))
        self.queries, self.answers = work[:2]
        ids = np.zeros(1, np.int32)
        calls = list[Callable[[], Any]]()
        self._shards = shards  # they own what the calls point to
        # Where rows tie and must be fetched, a block reads them sooner.
        self._budget = work.scratch.budget if coded and shards[0].rows.fetch else np.zeros(1)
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

    def run(self, query: Query, x: Array, v: Array | None = None) -> bool:
        """Say whether it gave an answer. A block does better where rows tie, or cannot be read."""
        queries = self.queries
        answers = self.answers
        self._budget[0] = self._allowed
        queries.x[...] = x
        if not math.isfinite(np.vdot(queries.x, queries.x)):
            return False
        queries.tolerances[ATOL], queries.tolerances[RTOL] = query.tolerances
        if v is not None:
            queries.v[...] = v
            write_norms(queries.v, query.rtol, queries.parallel)
        answers.value[0] = np.inf
        answers.steps[0] = 0
        answers.done[0] = False
        if len(answers.row):
            answers.row[0] = -1
        else:
            answers.scores[0, 0] = np.inf
            answers.ranking[0, 0] = -1
        for call in self._calls:
            call()
        failed = answers.fetched[FAILED]
        answers.fetched[FAILED] = 0
        return not failed and self._budget[0] >= 0


class OneQuery:
    """Not for two threads at once. The polytope must have no row that nothing satisfies."""

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._calls = cache(partial(_Calls, shards=shards, common=common))

    def search(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        """For one point, or the rays from one origin. Also gives how many are `LEFT`."""
        if query.search != Search.RAY:
            calls = self._calls(MARGIN if query.search == Search.MARGIN else POINT)
            answered = calls.run(query, inputs.x)
            answers = calls.answers
            value, facet = (answers.scores, answers.ranking) if query.search == Search.MARGIN else answers[:2]
            return Found(
                value.copy(), facet.copy() if answered else np.full_like(facet, LEFT), answers.steps.copy()
            ), int(not answered)
        found = Found.blank(query, len(inputs.v), np.nan)
        origin = self._calls(POINT)
        ray = self._calls(RAY)
        if not query.assume_inside:
            found.row[:] = origin.answers.row if origin.run(query, inputs.x) else LEFT
        for k in range(len(inputs.v) if found.row[0] == -1 else 0):
            answered = ray.run(query, inputs.x, inputs.v[k])
            answers = ray.answers
            found.value[k] = answers.value[0]
            found.steps[k] = answers.steps[0]
            found.row[k] = answers.row[0] if answered else LEFT
        return found, found.row.tolist().count(LEFT)
