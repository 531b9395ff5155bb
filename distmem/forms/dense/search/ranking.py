"""The k rows that are nearest to each point, or that it violates most. The scan's threshold follows the k-th."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.dense.kernels import recheck
from distmem.forms.dense.originals import numbers_at
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.shard import Common, Shard
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.search import Search

_MOST_ALWAYS_SHORT = 64  # a ranking of so few rows is cheap to keep in order, however few the rows


def answer(query: Any, shards: Sequence[Shard], common: Common, inputs: Inputs, so_far: Found) -> Cascade:
    """Enter these shards' rows in the rankings `so_far`, and return the cascade that holds the answers."""
    queries, answers = prepare(query.search, common.frame.center, inputs.x, v=inputs.v, so_far=so_far)
    cascade = Cascade(shards, common, queries, answers)
    cascade.begin()
    cascade.exact(any_rows=query.search != Search.MARGIN and query.any_rows)
    return cascade


def is_long(k: int, shards: Sequence[Shard], n_dims: int) -> bool:
    """Say whether keeping k rows in order, row by row, would cost more than sorting every row's margin."""
    return k > _MOST_ALWAYS_SHORT and k * k > sum(shard.source.count for shard in shards) * (n_dims / 8 + 4)


def _least(values: Array, numbers: Array, k: int) -> tuple[Array, Array]:
    """Return the k least values, ascending, and their rows' numbers. Ties go by number."""
    near = np.flatnonzero(values <= np.partition(values, k - 1)[k - 1])
    order = near[np.argsort(values[near])]
    ascending = values[order]
    same = np.concatenate([[False], ascending[1:] == ascending[:-1], [False]])
    tied = np.flatnonzero(same[1:] | same[:-1])  # a sort by two keys is several times slower, so only these get one
    order[tied] = order[tied[np.lexsort((numbers[order[tied]], ascending[tied]))]]
    return ascending[:k], numbers[order[:k]]


def by_sorting(shards: Sequence[Shard], inputs: Inputs, found: Found, tally: Tally) -> Found:
    """Enter these shards' rows in the rankings `found` by sorting all margins, and return it. No bit differs."""
    k = found.value.shape[1]
    for shard in shards:
        start = time.perf_counter()
        for picks, equal in ((shard.plain, False), (shard.equal, True), (shard.reflected, False)):
            if not len(picks):
                continue
            for rows, places in shard.source.in_memory(picks):
                # The ranking so far takes the first k places, and these rows the rest.
                values = np.empty(k + len(places))
                numbers = np.append(found.row[0], numbers_at(rows, places))
                for q, x in enumerate(inputs.x):
                    check_stop()
                    recheck.margins(rows, places, x, values[k:])
                    if equal:
                        values[k:] = -np.abs(values[k:])
                    values[:k] = found.value[q]
                    numbers[:k] = found.row[q]
                    found.value[q], found.row[q] = _least(values, numbers, k)
        tally.spend(shard.number, time.perf_counter() - start)
    return found
