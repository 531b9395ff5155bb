"""One query at a time, for callers in a loop.

The kernels and the answers are those of a block. But a block spends longer on making its arrays and choosing its stages
than one query does in the kernels, so here both are done once, and used again for query after query.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.dense.costs import recheck_cycles, scan_cycles
from distmem.forms.dense.kernels import bound, recheck, scan
from distmem.forms.dense.kernels.float_filter import LEFT
from distmem.forms.dense.kernels.records import ATOL, FAILED, RTOL, Answers, Queries, Work
from distmem.forms.dense.search import selftest
from distmem.forms.dense.search.kernel_calls import (
    KernelCall,
    balls_call,
    for_codes,
    leaders_call,
    prepare_one,
    span_for,
    tree_call,
    whiten,
)
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.rows.lengths import write_norms
from distmem.jit.compiling import with_arguments
from distmem.jit.instruction_sets import choice
from distmem.queries.block import Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import MARGIN, POINT, RAY, Search

CODING_CYCLES = 12_000  # what the further calls cost that the codes need
# Where rows tie and must be read from files, a block reads them sooner. So a query is left to the cascade once it has
# made this many rechecks, and one more for every so many rows.
_LEAST_RECHECKS = 256
_ROWS_PER_RECHECK = 64

Call = Callable[[], object]


def _codes_pay(shards: Sequence[Shard], common: Common) -> bool:
    """Say whether the codes save one query more than it costs to whiten and encode it."""
    d = len(common.frame.center)
    saved = sum(shard.n_coded for shard in shards) * (recheck_cycles(d) - 2 * scan_cycles(d))
    return saved > CODING_CYCLES + common.frame.backward.size / 4


def _float64_calls(shards: Sequence[Shard], queries: Queries, answers: Answers, every_row: bool) -> list[Call]:
    """Return the calls that test the rows without a reflection, or with `every_row` all the rows."""
    ids = np.zeros(1, np.int32)
    calls = []
    for shard in shards:
        inequalities = np.union1d(shard.plain, shard.reflected) if every_row else shard.plain
        for picks, equal in ((inequalities, False), (shard.equal, True)):
            if len(picks):
                calls.append(with_arguments(recheck.scan_plain, shard.rows, picks, equal, queries, answers, ids))
    return calls


def _coded_calls(shards: Sequence[Shard], common: Common, work: Work) -> list[Call]:
    """Return the calls that whiten and encode the query, and then search every shard's reflections."""
    queries = work.queries
    frame = common.frame
    ids = np.zeros(1, np.int32)
    verify = partial(selftest.verify, instruction_set=choice.chosen(), span=work.scratch.span)

    whitening: list[Call] = [partial(whiten, queries.x, frame.center, frame, queries.zx, queries.rounding_x)]
    if queries.kind == RAY:
        zero = np.zeros(len(frame.center))
        whitening.append(partial(whiten, queries.v, zero, frame, queries.zv, queries.rounding_v))

    calls = [KernelCall(bound.encode_all, (*work, ids))]
    if queries.kind != POINT:
        calls += [leaders_call(shard, work, ids) for shard in shards if shard.balls is not None]
    for shard in shards:
        if shard.tree is not None:
            verify("tree")
            calls.append(tree_call(shard, work, ids))
            continue
        verify("scan")
        arguments = (shard.rows, shard.tiles, shard.tops, shard.first_loose, shard.n_tiles, *work, ids)
        calls.append(KernelCall(scan.scan, arguments))
        if shard.balls is not None:
            verify("balls")
            calls.append(balls_call(shard, work, ids))
    return whitening + [with_arguments(call.kernel, *call.arguments) for call in calls]


class _Plan:
    """The calls that take one query of one kind through all the rows, and the records that they work on."""

    def __init__(self, kind: int, shards: Sequence[Shard], common: Common) -> None:
        self._shards = shards  # they own the memory that the calls point to
        self._budget = np.zeros(1)  # which no kernel spends, unless it is replaced below
        self._allowed = _LEAST_RECHECKS + sum(shard.n_coded for shard in shards) / _ROWS_PER_RECHECK
        self.queries, self.answers = prepare_one(kind, common)
        coded = _codes_pay(shards, common)
        self._calls = _float64_calls(shards, self.queries, self.answers, every_row=not coded)
        if coded:
            work = for_codes(self.queries, self.answers, common, span_for(shards, len(common.frame.center)))
            # For one query, no pass over the files is quicker than reading what it needs.
            work = work._replace(scratch=work.scratch._replace(read_cost=0.0))
            self._calls += _coded_calls(shards, common, work)
            if shards[0].rows.fetch:
                self._budget = work.scratch.budget

    def run(self, query: Query, x: Array, v: Array | None = None) -> bool:
        """Answer one query in `answers`, and say whether that succeeded.

        It does not where x is too large, rows tie, or a row cannot be read. A block deals with those.
        """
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
    """Answers single queries on all the shards of an index.

    It is not for two threads at once. The polytope must have no row that nothing satisfies.
    """

    def __init__(self, shards: Sequence[Shard], common: Common) -> None:
        choice.chosen()  # refuses a DISTMEM_KERNEL that is wrong, also where no codes are used
        self._plan_for = cache(partial(_Plan, shards=shards, common=common))

    def violated_row(self, query: Query, point: Array) -> Any:
        """Return the number of a row that the point violates, or -1. None says that only a block can tell."""
        plan = self._plan_for(POINT)
        return plan.answers.row[0] if plan.run(query, point) else None

    def search(self, query: Query, inputs: Inputs) -> tuple[Found, int]:
        """Return the answers for one point, or for the rays from one origin, and how many of them are `LEFT`."""
        if query.search != Search.RAY:
            is_margin = query.search == Search.MARGIN
            plan = self._plan_for(MARGIN if is_margin else POINT)
            answered = plan.run(query, inputs.x)
            answers = plan.answers
            value = answers.scores if is_margin else answers.value
            row = answers.ranking if is_margin else answers.row
            row = row.copy() if answered else np.full_like(row, LEFT)
            return Found(value.copy(), row, answers.steps.copy()), 0 if answered else 1

        found = Found.blank(query, len(inputs.v), np.nan)
        ray = self._plan_for(RAY)
        if not query.assume_inside:
            violated = self.violated_row(query, inputs.x)
            found.row[:] = LEFT if violated is None else violated
        if found.row[0] == -1:  # the origin is inside
            for k in range(len(inputs.v)):
                answered = ray.run(query, inputs.x, inputs.v[k])
                found.value[k] = ray.answers.value[0]
                found.steps[k] = ray.answers.steps[0]
                found.row[k] = ray.answers.row[0] if answered else LEFT
        return found, found.row.tolist().count(LEFT)
