"""Queries on a polytope with few rows: the float32 filter first, and the shards for those that it leaves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from distmem._errors import NotFiniteError
from distmem._types import Array
from distmem.coordinator.routing import CYCLES_PER_SECOND, Coordinator
from distmem.coordinator.tasks import Columns
from distmem.engine.steps import Step
from distmem.kernels.float_filter import UNSURE
from distmem.kernels.shortlist import LEFT
from distmem.shard import selftest
from distmem.shard.float_filter import KINDS, FloatFilter
from distmem.shard.question import Question, RayStatus

_LEAST_FOR_TRIAL, _TRIAL = 256, 24  # queries
_LEAST_TASK, _LONGEST_TASK = 0.001, 0.5  # seconds
_BLOCK_ENTRIES = 1 << 22


def _run(
    coordinator: Coordinator, found: FloatFilter, method: Callable[..., int], question: Question, *arrays: Array
) -> int | None:
    """How many queries the filter's method leaves, or None if a trial says many. The arrays have a row for each."""
    (count, d), cycles = arrays[0].shape, found.cycles[KINDS[question.kind]]
    if count >= _LEAST_FOR_TRIAL:
        trial = [each[:: count // _TRIAL][:_TRIAL].copy() for each in arrays]
        if (left := method(found, question, *trial)) > _TRIAL // 8:
            if (fewer := method(moved := found.about(trial[0]), question, *trial)) < left:
                found, left = moved, fewer
            if left > _TRIAL // 3:
                return None
    function = partial(method, found, question)
    if count * cycles < 2 * _LEAST_TASK * CYCLES_PER_SECOND or (runner := coordinator.runner).client is not None:
        return function(*arrays)
    most = max(1, int(min(_LONGEST_TASK * CYCLES_PER_SECOND / cycles, _BLOCK_ENTRIES / d)))
    n_blocks = min(count, runner.n_threads * -(-count // (runner.n_threads * most)))
    blocks = zip(*(np.array_split(each, n_blocks) for each in arrays), strict=True)
    return sum(runner.run([Step("float32-filter", partial(function, *block))] for block in blocks))


def _by_shards(coordinator: Coordinator, question: Question, left: Array, x: Array, v: Array | None) -> Columns | None:
    if len(x) == 1:
        return None
    try:
        return coordinator.answer(question, x[left], None if v is None else v[left])[0]
    except NotFiniteError:  # the error must name the query by its place in the batch
        return None


def contains(coordinator: Coordinator, question: Question, x: Array) -> Array | None:
    """Whether each point is inside, or None where the shards had better answer them all."""
    if (found := coordinator.filter_for(question, len(x))) is None:
        return None
    selftest.verify_filter(False)
    verdicts = np.empty(len(x), np.int8)
    unsure = _run(coordinator, found, FloatFilter.classify, question, x, verdicts)
    if unsure:
        left = np.flatnonzero(verdicts == UNSURE)
        if (rest := _by_shards(coordinator, question, left, x, None)) is None:
            return None
        verdicts[left] = rest["inside"]
    return None if unsure is None else verdicts.view(bool)


def answer(coordinator: Coordinator, question: Question, x: Array, v: Array | None) -> Columns | None:
    """As `Coordinator.answer`, or None where the shards had better answer them all."""
    count, kind = len(x), question.kind
    if kind == "chord" and v is not None and count > 1:
        ray = replace(question, kind="shoot")
        forward = answer(coordinator, ray, x, v)
        if forward is None or (backward := answer(coordinator, ray, x, np.negative(v, dtype=float))) is None:
            return None
        return {name: np.column_stack([backward[name], forward[name]]) for name in forward}
    if count < 2 or kind not in KINDS or (found := coordinator.filter_for(question, count)) is None:
        return None
    selftest.verify_filter(True)
    values, facets, steps = np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64)
    arrays = x, np.empty((count, 0)) if v is None else v, values, facets, steps
    if (n_left := _run(coordinator, found, FloatFilter.choose, question, *arrays)) is None:
        return None
    if kind == "shoot":  # one that nothing blocks is left
        status = np.isnan(values).view(np.int8) * np.int8(RayStatus.ORIGIN_OUTSIDE)
        columns: Columns = {"t": values, "facet": facets, "status": status, "steps": steps}
    else:
        columns = {"distance": values, "facet": facets} if kind == "margin" else {"inside": facets < 0, "facet": facets}
    if n_left:
        if (rest := _by_shards(coordinator, question, left := np.flatnonzero(facets == LEFT), x, v)) is None:
            return None
        for name, column in columns.items():
            column[left] = rest[name]
    return columns
