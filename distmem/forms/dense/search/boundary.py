"""The boundary oracle: from a point beyond P, move back along the ray to each facet that the point violates.

A row that holds at the origin and at the current point holds between them, so one scan serves the whole iteration.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distmem.forms.dense.lsh import project
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search import membership
from distmem.forms.dense.search.cascade import Cascade
from distmem.forms.dense.search.kernel_calls import pending
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.rows.lengths import scaled_norms
from distmem.queries.block import Found, Inputs
from distmem.queries.search import RAY

# Bounds the iteration on a shard, whatever the arithmetic does. Rays need two or three.
_MOST_ROUNDS = 64


def answer(query: Any, shards: Sequence[Shard], common: Common, rays: Inputs, so_far: Found) -> Cascade:
    """Carry on from the least t of the shards before."""
    parallel = scaled_norms(rays.v, query.rtol)
    own = np.array_equal(rays.owner, np.arange(len(rays.x)))
    x = rays.x if own else rays.x.take(rays.owner, axis=0)
    queries, answers = prepare(RAY, common.frame.center, x, query.tolerances, rays.v, parallel, so_far)
    if query.parallel:
        queries = queries._replace(parallel_sizes=np.array(query.parallel))
    cascade = Cascade(shards, common, queries, answers)
    if not query.assume_inside:
        origins = membership.answer(query, shards, common, Inputs(rays.x))
        cascade.tally.add(replace(origins.tally, settled={}))
        violated = origins.answers.row[rays.owner]
        outside = violated >= 0
        cascade.tally.settle("origin", np.count_nonzero(outside & (answers.value > 0)))
        answers.value[outside] = np.nan
        answers.row[outside] = violated[outside]
    answers.done[:] = ~(answers.value > 0)
    cascade.begin(coded=query.probes > 0)
    if query.probes:
        _approximate(cascade, query.probes, query.eps)
    else:
        cascade.exact()
    return cascade


def _approximate(cascade: Cascade, n_probes: int, eps: float) -> None:
    """The paper's Algorithm 1. Each shard starts from the least t of those before it.

    A ray starts at infinity, and steps back to each facet that cuts it sooner. It stops when a whole
    round of tables finds its point inside, or when fallback steps have passed its origin. Those steps
    move only the point that is looked up: t stays on a facet, so it is never too short.
    """
    (queries, answers, _) = cascade.work
    shares = cascade.shares(n_probes)
    origins, directions = (project(z, cascade.common.planes) for z in (queries.zx, queries.zv))
    for shard in cascade.shards:
        cascade.sample(shard)
        ids = pending(cascade.answers, cascade.ids)
        quiet = np.zeros(len(ids), int)
        share = np.ones(len(ids))  # the point is at `share` of t
        for turn in range(_MOST_ROUNDS * len(shares)):
            if not len(ids):
                break
            table = turn % len(shares)
            t = answers.value[ids, None]
            steps = answers.steps[ids]
            with np.errstate(all="ignore"):
                points = origins[ids, table] / (t * share[:, None]) + directions[ids, table]
                points = points.astype(np.float32)
            answers.stalled[ids] = False
            cascade.probe(table, points, shares[table], ids, [shard])
            moved = answers.steps[ids] > steps
            fallback = answers.stalled[ids] & ~moved & (t[:, 0] < np.inf)
            answers.steps[ids] += fallback
            share = np.where(moved, 1.0, share - eps * fallback)
            quiet = np.where(moved | fallback, 0, quiet + 1)
            going = (quiet < len(shares)) & (share > 0) & ~answers.done[ids]
            ids = ids[going]
            quiet = quiet[going]
            share = share[going]
        # Only a full scan can show that nothing blocks a ray.
        cascade.finish(shard, cascade.ids[answers.value[cascade.ids] == np.inf], shard.first_loose)
