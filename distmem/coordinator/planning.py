"""What a query costs, and so how a batch is cut into blocks."""

import math
from typing import NamedTuple

from distmem._errors import InputError
from distmem.cluster import memory
from distmem.cluster.placement import Placement
from distmem.forms.form import Form
from distmem.queries.query import Query

_CYCLES_PER_SECOND = 3e9
_LONGEST_TASK = 4.0
_SCHEDULER_LOAD = 0.25  # seconds, and a share of its time
_INLINE_SECONDS = 0.01
_INLINE_SECONDS_FOR_ONE = 0.5  # Ctrl-C does not reach a call in the user's thread
_LEAST_TO_SHARE = 128  # queries, among threads
_MOST_SENT = 8 << 20  # of arrays that travel with a task


class Cost(NamedTuple):
    """Of one query, on one thread."""

    seconds: float
    worst_seconds: float  # as where most rows tie, which is not known beforehand
    nbytes: int
    is_solved: bool
    least_block: int

    @classmethod
    def of(cls, form: Form, query: Query) -> "Cost":
        if query.only_for and query.only_for[0] != form.store.manifest.get("form"):
            raise InputError(f"{query.name} is for {query.only_for[1]}")
        (usual, worst) = form.pass_cycles(query)
        d = form.header.n_dims
        cycles = query.cycles(usual, form.header.n_rows, d), query.passes * worst
        nbytes = query.passes * (8 * d + 24 + 16 * query.k)
        is_solved = query.search is None or form.solver(query) is not None
        return cls(cycles[0] / _CYCLES_PER_SECOND, cycles[1] / _CYCLES_PER_SECOND, nbytes, is_solved, form.least_block)

    def may_exceed(self, count: int, seconds: float) -> bool:
        return count >= _LEAST_TO_SHARE and count * self.worst_seconds > seconds

    def is_slight(self, count: int) -> bool:
        """Whether so many queries would not repay a scheduler."""
        limit = _INLINE_SECONDS if count > 1 else _INLINE_SECONDS_FOR_ONE
        return not (self.is_solved or count * self.seconds > limit or self.may_exceed(count, 2 * _INLINE_SECONDS))


def block_rows(placement: Placement, cost: Cost, approximate: bool, n_queries: int | None, sent: bool) -> int:
    """How many queries make a block. `sent` says that they travel with the task."""
    runner = placement.runner
    each = cost.seconds
    n_threads = runner.n_threads
    most_bytes = memory.block_bytes(runner.workers())
    if sent and (runner.client is not None or n_queries is None):
        most_bytes = min(most_bytes, _MOST_SENT)
    worthwhile = runner.min_task_seconds / each
    ample = runner.ample_task_seconds / each
    # Every block gathers the buckets, or reads the parts, anew: such blocks cannot be too large.
    groups = None if approximate else placement.groups()
    least: float = max(64 if cost.is_solved else 512, cost.least_block)
    if groups:  # the more threads, the longer a block, so that one scheduler keeps up with them
        least = max(least, n_threads * (2 + len(groups)) * runner.scheduler_seconds / _SCHEDULER_LOAD / each)
    rows = math.inf if groups is None else max(min(_LONGEST_TASK / each, 1 << 14), ample, least)
    rows = max(1, min(rows, most_bytes // cost.nbytes))
    if n_queries:
        count = math.ceil(n_queries / rows)
        if n_queries > 2 * worthwhile:
            spread = 1 if groups is None else min(4, n_queries // (n_threads * max(ample, 400, cost.least_block)))
            count = n_threads * max(math.ceil(count / n_threads), int(spread))
        elif cost.may_exceed(n_queries, 4 * runner.min_task_seconds):
            count = max(count, min(n_threads, 2 * n_queries // _LEAST_TO_SHARE))
        rows = math.ceil(n_queries / count)
    return int(rows)
