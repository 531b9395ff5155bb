"""A block of queries with its answers so far. It travels from shard to shard, ever smaller."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmem._errors import NotFiniteError
from distmem._types import Array
from distmem.kernels.layout import MARGIN, POINT, RAY
from distmem.shard.cascade import Cascade, Tally
from distmem.shard.model import Common, Shard
from distmem.shard.queries import prepare, scaled_norms
from distmem.shard.question import Question, RayStatus


@dataclass(frozen=True)
class Block:
    """`x`, `v` and `owner` cover only the queries `active`; the answers cover all."""

    question: Question
    active: Array
    x: Array  # points, or distinct origins
    v: Array  # directions, scaled to lengths near 1
    owner: Array  # the row of x that each ray starts from
    exponents: Array  # of the powers of two that the directions were divided by
    valid: Array
    value: Array
    facet: Array
    steps: Array
    tally: Tally = field(default_factory=Tally)


def _finite(values: Array, what: str, first: int, mark: bool) -> Array:
    """A mask of the rows that are finite."""
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return np.ones(len(values), bool)
    finite: Any = np.isfinite(values).all(axis=1)
    if not (mark or finite.all()):
        row = int(finite.argmin())
        column = int(np.isfinite(values[row]).argmin())
        message = (
            f"{what} {first + row} has {values[row, column]} as coordinate {column}: correct or remove it "
            "(a command-line job can mark it and go on, with --mark-invalid)"
        )
        raise NotFiniteError(message, what, first + row, column, float(values[row, column]))
    return finite


def _own(values: Array) -> Array:
    # Numba would compile afresh for read-only or strided arrays.
    return np.require(values, np.float64, ["C", "A", "W", "E"])


def start(question: Question, x: Array, v: Array | None = None, first: int = 0) -> Block:
    """Check a block of queries. `first` is its place in the batch, for messages."""
    if v is None:
        x = _own(x)
        valid = _finite(x, "point", first, question.mark_invalid)
        active = np.flatnonzero(valid)
        x = x if len(active) == len(x) else x[active]
        v, owner, exponents = np.empty((0, 0)), np.empty(0, int), np.empty(0, int)
    else:
        shared = len(x) > 1 and (x[-1] == x[0]).all() and (x == x[0]).all()
        x, v = _own(x[:1] if shared else x), _own(v)
        owner = np.zeros(len(v), int) if len(x) == 1 else np.arange(len(v))
        valid = _finite(x, "origin", first, question.mark_invalid)[owner]
        valid &= _finite(v, "direction", first, question.mark_invalid)
        tops = np.abs(v).max(axis=1)
        valid &= tops > 0
        exponents = np.frexp(np.where(valid, tops, 1))[1]
        v = np.ldexp(v, -exponents[:, None])
        if question.kind == "chord":
            v = np.concatenate([-v, v])
            owner, valid, exponents = (np.tile(array, 2) for array in (owner, valid, exponents))
        active = np.flatnonzero(valid)
        x, v, owner = _keep_rays(x, v, owner, valid)
    count = len(valid)
    answers = np.where(valid, np.inf, np.nan), np.full(count, -1, np.int64), np.zeros(count, np.int64)
    return Block(question, active, x, v, owner, exponents, valid, *answers)


def _keep_rays(x: Array, v: Array, owner: Array, kept: Array) -> tuple[Array, Array, Array]:
    if kept.all():
        return x, v, owner
    used, owner = np.unique(owner[kept], return_inverse=True)
    return x[used], v[kept], owner


def _membership(question: Question, shards: Sequence[Shard], common: Common, x: Array, tol: Array) -> Cascade:
    cascade = Cascade(shards, common, prepare(POINT, common, x, tol))
    cascade.begin()
    if question.probes:
        cascade.approximate_membership(question.probes)
    else:
        cascade.exact()
    return cascade


def _improve(block: Block, shards: Sequence[Shard], common: Common, tally: Tally) -> Cascade:
    """Carry on the block's rays or margins from their best answers so far."""
    question = block.question
    if question.kind == "margin":
        queries = prepare(MARGIN, common, block.x, np.empty(0))
    else:
        tol = np.inf if question.assume_inside else question.atol
        tols = tol + scaled_norms(block.x, question.rtol)
        parallel = scaled_norms(block.v, question.rtol)
        queries = prepare(RAY, common, block.x[block.owner], tols[block.owner], block.v, parallel)
    for name in ("value", "facet", "steps"):
        getattr(queries, name)[:] = getattr(block, name)[block.active]
    if question.kind != "margin":
        if not question.assume_inside:
            origins = _membership(question, shards, common, block.x, tols)
            tally.add(replace(origins.tally, settled=Tally().settled))
            violated = origins.queries.facet[block.owner]
            outside = violated >= 0
            queries.value[outside], queries.facet[outside] = np.nan, violated[outside]
            tally.settled["origin"] += int(np.count_nonzero(outside & (block.value[block.active] > 0)))
        queries.done[:] = ~(queries.value > 0)

    cascade = Cascade(shards, common, queries)
    cascade.begin()
    if question.probes:
        cascade.approximate_boundary(question.probes, question.eps)
    else:
        cascade.exact()
    return cascade


def advance(block: Block, shards: Sequence[Shard], common: Common, last: bool) -> Block:
    """Merge these shards' answers into a new block, which keeps only the unsettled queries."""
    question, tally = block.question, Tally()
    tally.add(block.tally)
    value, facet, steps = block.value.copy(), block.facet.copy(), block.steps.copy()
    kept = np.zeros(len(block.active), bool)
    if common.impossible >= 0:
        value[block.active] = -np.inf if question.kind == "margin" else np.nan
        facet[block.active] = common.impossible
        tally.settled["plain"] += len(block.active)
    elif len(block.active):
        if question.kind == "contains":
            tol = question.atol + scaled_norms(block.x, question.rtol)
            cascade = _membership(question, shards, common, block.x, tol)
        else:
            cascade = _improve(block, shards, common, tally)
        queries = cascade.queries
        value[block.active], facet[block.active], steps[block.active] = (
            queries.value,
            queries.facet,
            queries.steps,
        )
        tally.add(cascade.tally)
        if last:
            searched = int(np.count_nonzero(~queries.done[cascade.ids]))
            stage = "lsh" if question.probes else "blocks" if shards[-1].tree is not None else "scan"
            tally.settled[stage] += searched
            tally.settled["ball"] += int(np.count_nonzero(~queries.done)) - searched
        else:
            # A ray of length 0 goes on, while a later shard may still find its origin outside.
            kept = ~np.isnan(queries.value) if len(block.owner) and not question.assume_inside else ~queries.done

    x, v, owner = block.x, block.v, block.owner
    if len(owner):
        x, v, owner = _keep_rays(x, v, owner, kept)
    elif not kept.all():
        x = x[kept]
    return Block(question, block.active[kept], x, v, owner, block.exponents, block.valid, value, facet, steps, tally)


def columns(block: Block) -> dict[str, Array]:
    """The answers of a block that has seen every shard. A chord's columns are (backward, forward)."""
    if block.question.kind == "contains":
        return {"inside": block.valid & (block.facet < 0), "facet": block.facet}
    if block.question.kind == "margin":
        return {"distance": block.value + 0.0, "facet": block.facet}  # adding 0.0 turns -0.0 into 0.0
    status = np.full(len(block.value), RayStatus.HIT, np.int8)
    status[block.facet < 0] = RayStatus.UNBOUNDED
    status[np.isnan(block.value)] = RayStatus.ORIGIN_OUTSIDE
    status[~block.valid] = RayStatus.INVALID
    with np.errstate(over="ignore"):
        t = np.ldexp(block.value, -block.exponents) + 0.0
    steps = np.where(status == RayStatus.HIT, block.steps, 0)
    result = {"t": t, "facet": block.facet, "status": status, "steps": steps}
    if block.question.kind == "chord":
        return {name: column.reshape(2, -1).T for name, column in result.items()}
    return result
