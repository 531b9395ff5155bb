"""The boundary oracle: from a point beyond P, move back along the ray to each row that the point violates.

A row that holds at the origin and at the current point holds between them, so one scan serves the whole iteration.
"""

from collections.abc import Sequence
from dataclasses import replace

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
from distmem.queries.shoot import Shoot

# Bounds the iteration on a shard, whatever the arithmetic does. Rays need two or three.
_MOST_ROUNDS = 64


def answer(query: Shoot, shards: Sequence[Shard], common: Common, rays: Inputs, so_far: Found) -> Cascade:
    """Find where each ray leaves, and return the cascade that holds the answers.

    `so_far` has the least t of the shards before these, from which each ray carries on.
    """
    parallel = scaled_norms(rays.v, query.rtol)
    an_origin_each = np.array_equal(rays.owner, np.arange(len(rays.x)))
    x = rays.x if an_origin_each else rays.x.take(rays.owner, axis=0)
    queries, answers = prepare(RAY, common.frame.center, x, query.tolerances, rays.v, parallel, so_far)
    if query.parallel:
        queries = queries._replace(parallel_sizes=np.array(query.parallel))
    cascade = Cascade(shards, common, queries, answers)

    if not query.assume_inside:
        _check_origins(cascade, query, rays)
    answers.done[:] = ~(answers.value > 0)
    cascade.begin(for_lsh=query.probes > 0)
    if query.probes:
        _approximate_boundary(cascade, query.probes, query.eps)
    else:
        cascade.exact()
    return cascade


def _check_origins(cascade: Cascade, query: Shoot, rays: Inputs) -> None:
    """Give each ray whose origin is outside a t of nan, and a row that the origin violates."""
    answers = cascade.answers
    origins = membership.answer(query, cascade.shards, cascade.common, Inputs(rays.x))
    cascade.tally.add(replace(origins.tally, settled={}))
    violated = origins.answers.row[rays.owner]
    outside = violated >= 0
    cascade.tally.settle("origin", np.count_nonzero(outside & (answers.value > 0)))
    answers.value[outside] = np.nan
    answers.row[outside] = violated[outside]


def _approximate_boundary(cascade: Cascade, n_probes: int, eps: float) -> None:
    """Run the paper's approximate boundary oracle, its Algorithm 1, on one shard after another.

    A ray starts at infinity, and steps back to each row that cuts it sooner. Where the lookup finds a violated row
    that does not, the ray takes the paper's epsilon-step towards its origin. Those steps move only the point that is
    looked up: t stays on a row's plane, so it is never too short. A ray stops when a whole round of tables finds its
    point inside, or when epsilon-steps have passed its origin.
    """
    queries, answers, _ = cascade.work
    n_tables = min(len(cascade.common.planes), n_probes)
    table_probes = [len(range(table, n_probes, n_tables)) for table in range(n_tables)]
    origins = project(queries.zx, cascade.common.planes)
    directions = project(queries.zv, cascade.common.planes)

    for shard in cascade.shards:
        cascade.sample(shard)
        ids = pending(cascade.answers, cascade.ids)
        quiet_turns = np.zeros(len(ids), int)  # since each ray last moved
        share_of_t = np.ones(len(ids))  # at which each ray's point lies
        for turn in range(_MOST_ROUNDS * n_tables):
            if not len(ids):
                break
            table = turn % n_tables
            t = answers.value[ids, None]
            steps_before = answers.steps[ids]
            with np.errstate(all="ignore"):  # a positive factor changes no hash, and dividing by t allows for infinity
                points = origins[ids, table] / (t * share_of_t[:, None]) + directions[ids, table]
                points = points.astype(np.float32)
            answers.stalled[ids] = False
            cascade.probe(table, points[:, None], table_probes[table], ids, [shard])

            moved = answers.steps[ids] > steps_before
            eps_step = answers.stalled[ids] & ~moved & (t[:, 0] < np.inf)
            answers.steps[ids[eps_step]] += 1
            share_of_t[eps_step] -= eps
            share_of_t[moved] = 1.0
            quiet_turns = np.where(moved | eps_step, 0, quiet_turns + 1)

            going = (quiet_turns < n_tables) & (share_of_t > 0) & ~answers.done[ids]
            ids = ids[going]
            quiet_turns = quiet_turns[going]
            share_of_t = share_of_t[going]

        # Only a full scan can show that nothing blocks a ray.
        unblocked = cascade.ids[answers.value[cascade.ids] == np.inf]
        cascade.finish(shard, unblocked, shard.first_loose)
