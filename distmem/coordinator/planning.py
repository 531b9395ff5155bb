"""What a query costs, and so how a batch is cut into blocks."""

import math
from typing import NamedTuple

from distmem.cluster import memory
from distmem.cluster.placement import Placement
from distmem.cluster.runner import Runner
from distmem.coordinator.searchable import Searchable
from distmem.queries.query import Query

_CYCLES_PER_SECOND = 3e9
_LONGEST_TASK_SECONDS = 4.0  # longer ones show progress late, and lose more work when a job is cut short
_SCHEDULER_LOAD = 0.25  # the share of the scheduler's time that one job may take
# Ctrl-C does not reach a call in the user's thread, so only short ones run there. One query cannot be shared anyway.
_INLINE_SECONDS = 0.01
_INLINE_SECONDS_FOR_ONE = 0.5
_LEAST_TO_SHARE = 128  # fewer queries are not shared among threads on the mere chance that they are slow
_MOST_SENT_BYTES = 8 << 20  # of the arrays that travel with a task, since they pass through the scheduler

# The sizes of blocks, in queries. Below the least, setting up a block costs much beside its work.
_LEAST_SEARCHED = 512
_LEAST_SOLVED = 64
_USUAL_MOST = 1 << 14
_MOST_BLOCKS_OF_SCENARIOS = 256  # unless they are of the usual most. In a large batch, few need the LP that is reckoned
_LEAST_FOR_EVENING = 400  # blocks are not cut smaller than this merely to even out the threads' work
_MOST_BLOCKS_FOR_EVENING = 4  # for each thread


class Cost(NamedTuple):
    """What one query costs on one thread."""

    seconds: float
    worst_seconds: float  # as where most rows tie, which is not known beforehand
    nbytes: int
    is_solved: bool
    least_block: int

    @classmethod
    def of(cls, form: Searchable, query: Query) -> "Cost":
        """Estimate the cost of this query on this form."""
        one_pass = form.pass_cost(query)
        is_solved = query.search is None or form.solver(query) is not None
        scenarios = query.scenarios
        least_block = one_pass.least_block
        if scenarios is not None and is_solved:
            least_block = max(least_block, min(scenarios.n_scenarios // _MOST_BLOCKS_OF_SCENARIOS, _USUAL_MOST))
        return cls(
            seconds=query.cycles(one_pass.cycles, form.n_rows, form.n_dims) / _CYCLES_PER_SECOND,
            worst_seconds=query.passes * one_pass.worst_cycles / _CYCLES_PER_SECOND,
            nbytes=query.nbytes(form.n_dims) + (0 if scenarios is None else scenarios.nbytes),
            is_solved=is_solved,
            least_block=least_block,
        )

    def may_exceed(self, count: int, seconds: float) -> bool:
        """Say whether `count` queries are enough to share, and could at worst take longer than this."""
        return count >= _LEAST_TO_SHARE and count * self.worst_seconds > seconds

    def is_slight(self, count: int) -> bool:
        """Say whether `count` queries are too little work to repay a scheduler."""
        limit = _INLINE_SECONDS if count > 1 else _INLINE_SECONDS_FOR_ONE
        return not (self.is_solved or count * self.seconds > limit or self.may_exceed(count, 2 * _INLINE_SECONDS))


def _usual_size(runner: Runner, cost: Cost, n_stops: int) -> float:
    """Give the size of a block that visits `n_stops` groups of parts, which the workers keep loaded."""
    # The more threads, the longer a block, so that one scheduler keeps up with them.
    scheduling = runner.n_threads * (2 + n_stops) * runner.scheduler_seconds / _SCHEDULER_LOAD
    least = max(_LEAST_SOLVED if cost.is_solved else _LEAST_SEARCHED, cost.least_block, scheduling / cost.seconds)
    usual = min(_LONGEST_TASK_SECONDS / cost.seconds, _USUAL_MOST)
    return max(usual, runner.ample_task_seconds / cost.seconds, least)


def _count_blocks(runner: Runner, cost: Cost, n_queries: int, most_size: float, may_be_small: bool) -> int:
    """Give the number of blocks for a batch of known length, so that every thread has its share."""
    n_threads = runner.n_threads
    count = math.ceil(n_queries / most_size)
    if n_queries > 2 * runner.min_task_seconds / cost.seconds:
        per_thread = math.ceil(count / n_threads)
        if may_be_small:
            least_size = max(runner.ample_task_seconds / cost.seconds, _LEAST_FOR_EVENING, cost.least_block)
            per_thread = max(per_thread, int(min(_MOST_BLOCKS_FOR_EVENING, n_queries // (n_threads * least_size))))
        return n_threads * per_thread
    if cost.may_exceed(n_queries, 4 * runner.min_task_seconds):
        return max(count, min(n_threads, 2 * n_queries // _LEAST_TO_SHARE))
    return count


def block_rows(placement: Placement, cost: Cost, approximate: bool, n_queries: int | None, sent: bool) -> int:
    """Give the number of queries that make a block. `sent` says that they travel with the task."""
    runner = placement.runner
    most_bytes = memory.block_bytes(runner.workers())
    if sent and (runner.client is not None or n_queries is None):
        most_bytes = min(most_bytes, _MOST_SENT_BYTES)

    # With no groups, every block gathers the LSH buckets or reads the parts anew, so it cannot be too large.
    groups = None if approximate else placement.groups()
    size = math.inf if groups is None else _usual_size(runner, cost, len(groups))
    size = max(1, min(size, most_bytes // cost.nbytes))
    if not n_queries:
        return int(size)
    return math.ceil(n_queries / _count_blocks(runner, cost, n_queries, size, may_be_small=groups is not None))
