"""The one route of a block: `begin`, `advance` through the parts, and `results`.

A call in the user's thread, a chain of tasks, a lazy array's chunk and a solver's question all take it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.coordinator.parts import Handle, Parts
from distmem.forms.form import Address, Members, Solver
from distmem.queries.block import Block, Found, Tally
from distmem.queries.query import Query, Solved

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles
    from distmem.geometry.protocol import RowSet

Pending = Block | InputError  # what travels along a chain: a block, or the reason why there is none
_MOST_SOLVED_VALUES = 1 << 20  # coordinates that a solver is given at once


@dataclass
class Answered:
    """What a chain hands back."""

    size: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)
    columns: Columns = field(default_factory=dict)
    extra: Any = None
    error: InputError | None = None  # raised in the batch's order, so that the first bad query is named


def advance(block: Block, parts: Parts, last: bool = True) -> Block:
    """Merge these parts' answers into the block. `last` says that it has seen all the others."""
    form = parts.form
    query = block.query
    if (solver := form.solver(query)) is not None:
        return solve(block, solver, oracles_on(parts))
    if isinstance(form, Members) and isinstance(query, Solved):
        return _solve_members(block, query, form, parts)
    for loaded, ends in parts.in_turn(form.parts_for(block.inputs)) if len(block.inputs.x) else ():
        tally = Tally().add(block.tally) if block.tally else Tally()
        found = form.search(query, block.inputs, block.so_far(), loaded, tally, last and ends)
        block = block.merged(found, tally, last and ends)
        if not len(block.inputs.x):
            break
    return block


def solve(block: Block, solver: Solver, oracles: "Oracles") -> Block:
    d = oracles.form.header.n_dims
    inputs = block.inputs
    findings = oracles.form.findings
    findings.location = findings.location or getattr(block.query, "location", None)
    query = block.query
    places = np.arange(block.size) if block.places is None else block.places
    columns = (
        query.blank(block.size, d)
        if isinstance(query, Solved)
        else dict(zip(("value", "facet", "steps"), _so_far(block), strict=True))
    )
    step = max(1, _MOST_SOLVED_VALUES // d)
    for some in np.split(np.arange(inputs.size), range(step, inputs.size, step)) if inputs.size else ():
        for name, column in solver(oracles, inputs.take(some)).items():
            columns[name][places[some]] = column
    if not isinstance(query, Solved):
        columns = query.finish(block, Found(*columns.values()))
        columns |= {name: np.full_like(columns[name], -1) for name in ["facet"] if name in columns}
    # The stages count searches, of which a solved query has many.
    return block._replace(columns=columns, tally=Tally(seconds=oracles.tally.seconds))


def _so_far(block: Block) -> Found:
    return Found(*map(np.copy, block.found)) if block.found else Found.blank(block.query, block.size)


def _solve_members(block: Block, query: Solved, form: Members, parts: Parts) -> Block:
    """Each query is solved where its member is. One that its member refuses keeps its blank results."""
    columns = {
        name: each.copy() for name, each in (block.columns or query.blank(block.size, form.header.n_dims)).items()
    }
    places = np.arange(block.size) if block.places is None else block.places
    members = block.inputs.members
    order = np.argsort(members, kind="stable")
    starts = np.searchsorted(members[order], np.arange(len(form.keys.keys) + 1))
    for part in (part for loaded, _ in parts.in_turn(form.parts_for(block.inputs)) for part in loaded):
        for member in form.members_in(part.number):
            if len(some := order[starts[member] : starts[member + 1]]):
                own = form.member(member, part)
                with suppress(InputError):
                    assert own.findings.location is not None
                    alone = Block(query.about(own.findings.location), 0, len(some), block.inputs.take(some))
                    for name, column in results(advance(alone, Parts(own, [0]))).items():
                        columns[name][places[some]] = column
    return block._replace(columns=columns)


def results(block: Block) -> Columns:
    return block.columns or block.query.finish(block, block.found or Found.blank(block.query, block.size))


def answer(
    parts: Parts, query: Query, x: Array, v: Array | None = None, first: int = 0, members: Array | None = None
) -> tuple[Columns, Tally]:
    """The whole route in this thread. The parts must be all."""
    block = advance(query.begin(x, v, first).about(members), parts)
    return results(block), block.tally or Tally()


def rows_in(parts: Parts, numbers: Array) -> "RowSet":
    from distmem.geometry.protocol import RowSet, merge

    found = [parts.form.rows(numbers, loaded) for loaded, _ in parts.in_turn(parts.form.parts_with(numbers))]
    return found[0] if len(found) == 1 else merge(RowSet.none(parts.form.header.n_dims), *found)


def oracles_on(parts: Parts) -> "Oracles":
    from distmem.coordinator.oracles import Oracles  # SciPy and HiGHS are slow to import

    return Oracles(parts.form, partial(answer, parts), partial(rows_in, parts))


# The same steps as tasks, in which an error travels on as a value.


def begin(
    query: Query, first: int, x: Array, v: Array | None, members: Array | None = None, extra: Any = None
) -> Pending:
    try:
        return query.begin(x, v, first).about(members)._replace(extra=extra)
    except InputError as error:
        return error


def visit(address: Address, numbers: Sequence[int], last: bool, block: Pending, held: Sequence[Handle] = ()) -> Pending:
    return block if isinstance(block, InputError) else advance(block, Parts(address, numbers, held), last)


def collect(block: Pending) -> Answered:
    if isinstance(block, InputError):
        return Answered(error=block)
    columns = results(block)
    n_invalid = 0 if block.valid is None else int(np.count_nonzero(~block.valid))
    size = len(next(iter(columns.values())))
    return Answered(size, block.query.count(columns, n_invalid), block.tally or Tally(), columns, block.extra)
