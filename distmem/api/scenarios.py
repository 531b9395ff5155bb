"""A query's call in Python with scenarios: its blocks are those of a batch, and their results are joined in memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Columns, is_dask_array
from distmem.batch.command import scenario_inputs
from distmem.batch.in_memory import vectors
from distmem.batch.query_files import QueryBlock
from distmem.coordinator import route
from distmem.formats.coordinates import Coordinates
from distmem.forms.modes import Mode
from distmem.forms.subject import Subject
from distmem.queries.query import Query


def _begin(query: Query, coordinates: Coordinates, first: int, read: Callable[[], QueryBlock]) -> route.Pending:
    try:
        block = read()
    except InputError as error:
        return error
    return route.begin(query, first, coordinates.settled(block.x), None, None, block.changes)


def ask_under(subject: Subject, query: Query, given: Any, mode: Mode, scenarios: Any) -> Columns:
    """Answer a query under each scenario, in their order."""
    opened = subject.opened
    coordinator = opened.coordinator
    coordinates = opened.form.header.coordinates
    opened.form.store.check_current()
    with scenario_inputs(subject, query, given, mode, scenarios) as inputs:
        plan = inputs.plan
        count = plan.n_scenarios
        query = opened.prepare(replace(query, scenarios=plan))
        if not count:
            return query.blank(0, coordinates.count)
        if is_dask_array(given):
            from distmem.coordinator.lazy import answer_lazily  # Dask's arrays are slow to import

            (x,) = vectors({query.inputs[0]: given}, coordinates, query.are_weights)
            x = np.broadcast_to(x.reshape(-1, coordinates.count), (count, coordinates.count))
            return answer_lazily(coordinator, query, x, None, changes=inputs.all_changes())

        size = coordinator.block_rows(query, count, inputs.are_sent)
        unnamed = replace(
            coordinates, names=None, aliases=(), objective=None, one_way=()
        )  # since it travels with every task
        reads = (
            partial(_begin, query, unnamed, number * size, read) for number, read in enumerate(inputs.blocks(size))
        )
        columns, _ = coordinator.answer_blocks(query, reads, count, quiet=False)
        return columns
