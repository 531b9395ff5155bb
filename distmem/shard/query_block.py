"""A block of queries with its answers so far. It travels from shard to shard, ever smaller."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmem._errors import NotFiniteError
from distmem._types import Array
from distmem.shard import boundary, membership, ranking
from distmem.shard.cascade import Tally
from distmem.shard.kernel_calls import normalised, own, scaled_norms
from distmem.shard.model import Common, Shard
from distmem.shard.question import Question, RayStatus


@dataclass(frozen=True)
class QueryBlock:
    """`x`, `v` and `owner` cover only the queries `active`; the answers cover all."""

    question: Question
    active: Array
    x: Array  # points, or distinct origins
    v: Array  # directions, scaled to lengths near 1; or the points' spreads
    owner: Array  # the row of x that each ray starts from
    exponents: Array  # of the powers of two that the directions were divided by
    valid: Array
    value: Array
    facet: Array
    steps: Array
    tally: Tally = field(default_factory=Tally)
    extra: Any = None  # the caller's, carried along
    first: int = 0  # its place in the batch
    solved: dict[str, Array] | None = None  # the answers, where a solver gave them

    def __sizeof__(self) -> int:
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


def _finite(values: Array, what: str, first: int, mark: bool) -> Array:
    """A mask of the rows that are finite."""
    if scaled_norms(values.reshape(1, -1), 1.0)[0] < np.inf:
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


def start(question: Question, x: Array, v: Array | None = None, first: int = 0, extra: Any = None) -> QueryBlock:
    """Check a block of queries. `first` is its place in the batch, for messages."""
    if v is None or question.kind in ranking.KINDS:
        x = own(x)
        valid = _finite(x, "direction" if question.kind == "maximize" else "point", first, question.mark_invalid)
        active = np.arange(len(x)) if valid.all() else np.flatnonzero(valid)
        x = x if len(active) == len(x) else x[active]
        v = np.empty((0, 0)) if v is None else own(v)
        owner, exponents = np.empty(0, int), np.empty(0, int)
    else:
        shared = len(x) > 1 and (x[-1] == x[0]).all() and (x == x[0]).all()
        x, v = own(x[:1] if shared else x), own(v)
        owner = np.zeros(len(v), int) if len(x) == 1 else np.arange(len(v))
        valid = _finite(x, "origin", first, question.mark_invalid)[owner]
        valid &= _finite(v, "direction", first, question.mark_invalid)
        v, exponents = normalised(v, valid)
        if question.kind == "chord":
            v = np.concatenate([-v, v])
            owner, valid, exponents = (np.tile(array, 2) for array in (owner, valid, exponents))
        active = np.flatnonzero(valid)
        x, v, owner = _keep_rays(x, v, owner, valid)
    value = np.full(len(valid), np.inf) if len(active) == len(valid) else np.where(valid, np.inf, np.nan)
    if question.kind in ranking.KINDS:
        value = value.repeat(question.k).reshape(-1, question.k)
    answers = value, np.full(value.shape, -1, np.int64), np.zeros(len(value), np.int64)
    return QueryBlock(question, active, x, v, owner, exponents, valid, *answers, extra=extra, first=first)


def _keep_rays(x: Array, v: Array, owner: Array, kept: Array) -> tuple[Array, Array, Array]:
    if kept.all():
        return x, v, owner
    if not kept.any():
        return x[:0], v[:0], owner[:0]
    used, owner = np.unique(owner[kept], return_inverse=True)
    return x[used], v[kept], owner


def advance(block: QueryBlock, shards: Sequence[Shard], common: Common, last: bool) -> QueryBlock:
    """Merge these shards' answers into a new block, which keeps only the unsettled queries."""
    question, tally = block.question, Tally()
    tally.add(block.tally)
    value, facet, steps = block.value.copy(), block.facet.copy(), block.steps.copy()
    kept = np.zeros(len(block.active), bool)
    ranks = question.kind in ranking.KINDS
    if len(common.impossible) and (not ranks or len(common.impossible) >= question.k):
        value[block.active] = -np.inf if ranks else np.nan
        facet[block.active] = common.impossible[: question.k] if ranks else common.impossible[0]
        tally.settled["plain"] += len(block.active)
    elif len(block.active):
        if ranks:
            first = block.active, slice(len(common.impossible))
            value[first], facet[first] = -np.inf, common.impossible
        active = slice(None) if len(block.active) == len(value) else block.active
        so_far = value[active], facet[active], steps[active]
        if question.kind == "contains":
            cascade = membership.answer(question, shards, common, block.x)
        elif ranks:
            cascade = ranking.answer(question, shards, common, block.x, block.v, so_far)
        else:
            cascade = boundary.answer(question, shards, common, boundary.Rays(block.x, block.v, block.owner), so_far)
        answers = cascade.answers
        found = (answers.scores, answers.ranking) if ranks else (answers.value, answers.facet)
        value[active], facet[active], steps[active] = *found, answers.steps
        tally.add(cascade.tally)
        if last:
            searched = len(cascade.ids) - int(np.count_nonzero(answers.done.take(cascade.ids)))
            stage = "lsh" if question.probes else "blocks" if shards[-1].tree is not None else "scan"
            tally.settled[stage] += searched
            tally.settled["ball"] += int(np.count_nonzero(~answers.done)) - searched
        else:
            # A ray of length 0 goes on, while a later shard may still find its origin outside.
            kept = ~np.isnan(answers.value) if len(block.owner) and not question.assume_inside else ~answers.done

    x, v, owner = block.x, block.v, block.owner
    if len(owner):
        x, v, owner = _keep_rays(x, v, owner, kept)
    elif not kept.all():
        x, v = x.compress(kept, axis=0), v.compress(kept, axis=0) if len(v) else v
    return replace(
        block, active=block.active[kept], x=x, v=v, owner=owner, value=value, facet=facet, steps=steps, tally=tally
    )


def columns(block: QueryBlock) -> dict[str, Array]:
    """The answers of a block that has seen every shard. A chord's columns are (backward, forward)."""
    if block.solved is not None:
        return block.solved
    if block.question.kind == "contains":
        return {"inside": block.valid & (block.facet < 0), "facet": block.facet}
    if block.question.kind in ranking.KINDS:
        which = np.s_[:, 0] if block.question.kind == "margin" else np.s_[:]
        return {"distance": block.value[which] + 0.0, "facet": block.facet[which]}  # adding 0.0 turns -0.0 into 0.0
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
