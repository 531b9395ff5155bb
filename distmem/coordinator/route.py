"""The one route of a block: `begin`, `advance` through the parts, and `results`.

A call in the user's thread, a chain of tasks, a lazy array's chunk and a solver's question all take it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.coordinator.parts import Handle, Parts
from distmem.coordinator.searchable import Address, Look, Searchable, Searches, Solver, T
from distmem.queries.block import Block, Found, Tally
from distmem.queries.changes import Changes
from distmem.queries.query import Query

Pending = Block[Query] | InputError  # what travels along a chain: a block, or the reason why there is none


@dataclass
class Answered:
    """What a chain hands back."""

    size: int = 0
    counts: dict[str, int] = field(default_factory=dict)  # of the queries, by outcome
    tally: Tally = field(default_factory=Tally)
    columns: Columns = field(default_factory=dict)
    extra: Any = None
    error: InputError | None = None  # is raised in the batch's order, so that the first bad query is named


def advance(block: Block[Query], parts: Parts, last: bool = True) -> Block[Query]:
    """Merge these parts' answers into the block. `last` says that it has seen all the others."""
    form: Searchable = parts.form
    solver = form.solver(block.query)
    if solver is not None:
        return solve(block, solver, searches_on(parts))
    if not len(block.inputs.x):
        return block
    for loaded, are_last in parts.in_turn(form.parts_for(block.inputs)):
        block = form.advance(block, loaded, last and are_last)
        if not len(block.inputs.x):
            break
    return block


def solve(block: Block[Query], solver: Solver, searches: Searches[Any]) -> Block[Query]:
    """Give a block the results of its solver."""
    columns = solver(searches, block)
    # Only the time counts. The stages count searches, of which a solved query has many.
    return block._replace(columns=columns, tally=Tally(seconds=searches.tally.seconds))


def results(block: Block[Query]) -> Columns:
    """Give the results of a block that has seen every part."""
    if block.columns is not None:
        return block.columns
    return block.query.finish(block, block.found or Found.blank(block.query, block.size))


def answer(
    parts: Parts,
    query: Query,
    x: Array,
    v: Array | None = None,
    first: int = 0,
    members: Array | None = None,
    changes: Changes | None = None,
) -> tuple[Columns, Tally]:
    """Take the whole route in this thread. The parts must be all that the form has."""
    block = advance(query.begin(x, v, first).about(members).under(changes), parts)
    return results(block), block.tally or Tally()


def read(parts: Parts, wanted: Sequence[int], look: Look[T]) -> list[T]:
    """Do `Searches.read` in this thread."""
    return [look(parts.form, loaded) for loaded, _ in parts.in_turn(wanted)]


def searches_on(parts: Parts) -> Searches[Any]:
    """Give a solver the searches of this thread. The parts must be all that the form has."""
    return Searches(parts.form, partial(answer, parts), partial(read, parts))


# The same steps as tasks, in which an error travels on as a value.


def begin(
    query: Query,
    first: int,
    x: Array,
    v: Array | None,
    members: Array | None = None,
    changes: Changes | None = None,
    extra: Any = None,
) -> Pending:
    """Check a block's inputs, as the first task of its chain."""
    try:
        return query.begin(x, v, first).about(members).under(changes)._replace(extra=extra)
    except InputError as error:
        return error


def visit(address: Address, numbers: Sequence[int], last: bool, block: Pending, held: Sequence[Handle] = ()) -> Pending:
    """Advance a block through the parts with these numbers, as a task where they are kept."""
    if isinstance(block, InputError):
        return block
    return advance(block, Parts(address, numbers, held), last)


def collect(block: Pending) -> Answered:
    """Give a block's results and count them, as the last task of its chain."""
    if isinstance(block, InputError):
        return Answered(error=block)
    columns = results(block)
    n_invalid = 0 if block.valid is None else int(np.count_nonzero(~block.valid))
    return Answered(
        size=len(next(iter(columns.values()))),
        counts=block.query.count(columns, n_invalid),
        tally=block.tally or Tally(),
        columns=columns,
        extra=block.extra,
    )
