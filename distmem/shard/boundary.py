"""The boundary oracle: from a point beyond P, move back along the ray to each facet that the point violates.

A row that holds at the origin and at the current point holds between them, so one scan serves the whole iteration.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.kernels.records import RAY
from distmem.shard import membership
from distmem.shard.cascade import Cascade, Tally
from distmem.shard.kernel_calls import pending, prepare, scaled_norms
from distmem.shard.lsh import project
from distmem.shard.model import Common, Shard
from distmem.shard.question import Question

# Bounds the iteration on a shard, whatever the arithmetic does. Rays need two or three.
_MOST_ROUNDS = 64


class Rays(NamedTuple):
    origins: Array  # the distinct ones
    directions: Array
    owner: Array  # the origin of each direction


def answer(question: Question, shards: Sequence[Shard], common: Common, rays: Rays, so_far: Sequence[Array]) -> Cascade:
    """Carry on from the least t of the shards before."""
    tol = (np.inf if question.assume_inside else question.atol) + scaled_norms(rays.origins, question.rtol)
    parallel = scaled_norms(rays.directions, question.rtol)
    own = np.array_equal(rays.owner, np.arange(len(rays.origins)))
    x, tol = (rays.origins, tol) if own else (rays.origins.take(rays.owner, axis=0), tol.take(rays.owner))
    queries, answers = prepare(RAY, common, x, tol, rays.directions, parallel, so_far)
    if question.parallel:
        queries = queries._replace(parallel_sizes=np.array(question.parallel))
    cascade = Cascade(shards, common, queries, answers)
    if not question.assume_inside:
        origins = membership.answer(question, shards, common, rays.origins)
        cascade.tally.add(replace(origins.tally, settled=Tally().settled))
        violated = origins.answers.facet[rays.owner]
        outside = violated >= 0
        cascade.tally.settled["origin"] += int(np.count_nonzero(outside & (answers.value > 0)))
        answers.value[outside], answers.facet[outside] = np.nan, violated[outside]
    answers.done[:] = ~(answers.value > 0)
    cascade.begin(coded=question.probes > 0)
    if question.probes:
        _approximate(cascade, question.probes, question.eps)
    else:
        cascade.exact()
    return cascade


def _approximate(cascade: Cascade, n_probes: int, eps: float) -> None:
    """The paper's Algorithm 1. Each shard starts from the least t of those before it.

    A ray starts at infinity, and steps back to each facet that cuts it sooner. It stops when a whole
    round of tables finds its point inside, or when fallback steps have passed its origin. Those steps
    move only the point that is looked up: t stays on a facet, so it is never too short.
    """
    (queries, answers, _), shares = cascade.work, cascade.shares(n_probes)
    origins, directions = (project(z, cascade.common.planes) for z in (queries.zx, queries.zv))
    for shard in cascade.shards:
        cascade.sample(shard)
        ids = pending(cascade.answers, cascade.ids)
        quiet, share = np.zeros(len(ids), int), np.ones(len(ids))  # the point is at `share` of t
        for turn in range(_MOST_ROUNDS * len(shares)):
            if not len(ids):
                break
            table, t, steps = turn % len(shares), answers.value[ids, None], answers.steps[ids]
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
            ids, quiet, share = ids[going], quiet[going], share[going]
        # Only a full scan can show that nothing blocks a ray.
        cascade.finish(shard, cascade.ids[answers.value[cascade.ids] == np.inf], shard.first_loose)
