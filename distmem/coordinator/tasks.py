"""The tasks of one block's chain: begin it, visit the shards, collect its answers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.engine.shard_handles import ShardHandle
from distmem.geometry.optima import OptimumStatus
from distmem.shard import query_block
from distmem.shard.cascade import Tally
from distmem.shard.query_block import QueryBlock
from distmem.shard.question import SOLVED, Question, RayStatus
from distmem.store.index import Address

Columns = dict[str, Any]
Pending = QueryBlock | InputError  # what travels along a chain: a block, or the reason why there is none


@dataclass
class Answered:
    """What a chain hands back."""

    count: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    tally: Tally = field(default_factory=Tally)
    columns: Columns = field(default_factory=dict)
    extra: Any = None
    error: InputError | None = None  # raised in the batch's order, so that the first bad query is named


def count_outcomes(kind: str, columns: Columns, n_invalid: int) -> Counter[str]:
    """`columns` has an entry for each query. A solver's do not tell an invalid query from an unproved one."""
    counts = _count(kind, columns)
    if kind in SOLVED and n_invalid:
        counts.update(unproved=-n_invalid, invalid=n_invalid)
    return counts


def _count(kind: str, columns: Columns) -> Counter[str]:
    if "status" in columns:
        names = OptimumStatus if kind == "maximize" else RayStatus
        totals = np.bincount(columns["status"].ravel(), minlength=len(names))
        return Counter({status.name.lower(): int(totals[status]) for status in names})
    if kind == "contains":
        masks = {"inside": columns["inside"], "outside": columns["facet"] >= 0}
    elif kind == "project":
        masks = {"inside": columns["distance"] == 0, "moved": columns["distance"] > 0}
    else:  # a margin has no tolerance, so a point that is inside can have one just below 0
        least = columns["distance"] if kind == "margin" else columns["distance"][:, 0]
        masks = {"nonnegative": least >= 0, "negative": least < 0}
    counts = Counter({name: int(np.count_nonzero(mask)) for name, mask in masks.items()})
    counts["unproved" if kind == "project" else "invalid"] = len(next(iter(masks.values()))) - counts.total()
    return counts


def begin(question: Question, first: int, x: Array, v: Array | None, extra: Any = None) -> Pending:
    try:
        return query_block.start(question, x, v, first, extra)
    except InputError as error:
        return error


def visit(last: bool, block: Pending, handles: Sequence[ShardHandle]) -> Pending:
    if isinstance(block, InputError) or not len(block.active):
        return block
    return query_block.advance(block, [handle.shard for handle in handles], handles[0].store.common, last)


def visit_unheld(address: Address, number: int, last: bool, block: Pending) -> Pending:
    return visit(last, block, [ShardHandle(address, number, 0)])


def collect(block: Pending) -> Answered:
    if isinstance(block, InputError):
        return Answered(error=block)
    columns = query_block.columns(block)
    count = len(next(iter(columns.values())))
    counts = count_outcomes(block.question.kind, columns, int(np.count_nonzero(~block.valid)))
    return Answered(count, counts, block.tally, columns, block.extra)
