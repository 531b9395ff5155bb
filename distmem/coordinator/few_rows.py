"""`contains` on a polytope with few rows: the float32 filter first, and the shards for the points that it leaves."""

from functools import partial

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.coordinator.routing import CYCLES_PER_SECOND, Coordinator
from distmem.engine.runner import Runner
from distmem.engine.steps import Step
from distmem.kernels.float_filter import UNSURE
from distmem.shard.float_filter import FloatFilter
from distmem.shard.question import Question

_LEAST_FOR_TRIAL, _TRIAL = 512, 24  # points
_LEAST_TASK, _LONGEST_TASK = 0.001, 0.5  # seconds
_BLOCK_ENTRIES = 1 << 22


def _on_threads(runner: Runner, found: FloatFilter, question: Question, x: Array, verdicts: Array) -> int:
    most = max(1, int(min(_LONGEST_TASK * CYCLES_PER_SECOND / found.cycles, _BLOCK_ENTRIES / x.shape[1])))
    count = runner.n_threads * -(-len(x) // (runner.n_threads * most))
    blocks = zip(np.array_split(x, count), np.array_split(verdicts, count), strict=True)
    calls = (partial(found.classify, some, question.atol, question.rtol, out) for some, out in blocks)
    return sum(runner.run([Step("exact-membership", call)] for call in calls))


def contains(coordinator: Coordinator, question: Question, x: Array) -> Array | None:
    """Whether each point is inside, or None where the shards had better answer them all."""
    count = len(x)
    try:
        if (found := coordinator.filter_for(question, count)) is None:
            return None
        verdicts = np.empty(count, np.int8)
        if count >= _LEAST_FOR_TRIAL:  # points on the boundary are all unsure
            trial = x[:: count // _TRIAL][:_TRIAL]
            if found.classify(trial, question.atol, question.rtol, verdicts) > _TRIAL // 3:
                return None
        if count * found.cycles < 2 * _LEAST_TASK * CYCLES_PER_SECOND or coordinator.runner.client is not None:
            unsure = found.classify(x, question.atol, question.rtol, verdicts)
        else:
            unsure = _on_threads(coordinator.runner, found, question, x, verdicts)
    except StoreError:
        coordinator.store.check_current()  # the likelier cause of a missing file
        raise
    if unsure:
        left = np.flatnonzero(verdicts == UNSURE)
        if count == 1 or not np.isfinite(x[left]).all():  # the error names the point by its place in the batch
            return None
        verdicts[left] = coordinator.answer(question, x[left])[0]["inside"]
    return verdicts.view(bool)
