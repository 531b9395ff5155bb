"""Finds the coordinates' own bounds among a store's rows, which takes one pass over them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.searchable import Searches
from distmem.formats.polytopes.bounds import BoundRows, own_bounds, single_rows
from distmem.forms.rows.protocol import SolvableRows

_TASK_VALUES = 1 << 22  # coefficients that one task writes out
_SPARSE_TASK_ROWS = 1 << 18


def _in_parts(numbers: Array, form: SolvableRows, parts: Sequence[Any]) -> BoundRows:
    return single_rows(*form.stated_rows(numbers, parts))


def _in_span(start: int, stop: int, searches: Searches[SolvableRows]) -> list[BoundRows]:
    numbers = searches.form.numbers_at(np.arange(start, stop))
    return searches.read(searches.form.parts_with(numbers), partial(_in_parts, numbers))


def find_singles(coordinator: Coordinator[SolvableRows]) -> BoundRows:
    """Find all the rows on a single coordinate."""
    form = coordinator.form
    size = _SPARSE_TASK_ROWS if form.is_sparse else max(1, _TASK_VALUES // form.n_dims)
    tasks = (partial(_in_span, start, min(start + size, form.n_rows)) for start in range(0, form.n_rows, size))
    return BoundRows.joined([piece for pieces in coordinator.spread("find-bounds", tasks) for piece in pieces])


def own_among(form: SolvableRows, singles: BoundRows) -> BoundRows:
    """Keep the coordinates' own bounds, among the rows on a single coordinate."""
    own = own_bounds(singles, form.labels(singles.numbers), form.header.coordinates)
    for number, column in zip(own.numbers[own.b == -np.inf], own.columns[own.b == -np.inf], strict=True):
        name = form.header.coordinates.shown[column]
        raise InputError(f"row {number} is a bound on {name!r} that no number meets: replace it with `edit` first")
    return own
