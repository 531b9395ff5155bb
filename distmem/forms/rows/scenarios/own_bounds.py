"""Finds the coordinates' own bounds among a store's rows, which takes one pass over them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.searchable import Searches
from distmem.formats.polytopes.bounds import BoundRows, own_bounds
from distmem.forms.rows.protocol import SolvableRows
from distmem.geometry.row_set import RowSet

_TASK_VALUES = 1 << 22  # coefficients that one task writes out
_SPARSE_TASK_ROWS = 1 << 18


def singles_in(rows: RowSet) -> BoundRows:
    """Pick the rows that have one entry, and say something."""
    counts = (rows.A != 0).sum(axis=1)
    rows = rows.take(np.flatnonzero((counts == 1) & (rows.b < np.inf)))
    A = sparse.csr_array(rows.A)
    is_entry = A.data != 0
    return BoundRows(rows.numbers, A.indices[is_entry].astype(np.int64), A.data[is_entry], rows.b, rows.equal)


def _in_parts(numbers: Array, form: SolvableRows, parts: Sequence[Any]) -> BoundRows:
    return singles_in(form.stated_rows(numbers, parts))


def _in_span(start: int, stop: int, searches: Searches[SolvableRows]) -> list[BoundRows]:
    numbers = searches.form.numbers_at(np.arange(start, stop))
    return searches.read(searches.form.parts_with(numbers), partial(_in_parts, numbers))


def find_singles(coordinator: Coordinator[SolvableRows]) -> BoundRows:
    """Find all the rows on a single coordinate."""
    form = coordinator.form
    size = _SPARSE_TASK_ROWS if form.is_sparse else max(1, _TASK_VALUES // form.n_dims)
    tasks = (partial(_in_span, start, min(start + size, form.n_rows)) for start in range(0, form.n_rows, size))
    pieces = [BoundRows.none()]
    for of_task in coordinator.spread("find-bounds", tasks):
        pieces += of_task
    return BoundRows.joined(pieces)


def own_among(form: SolvableRows, singles: BoundRows) -> BoundRows:
    """Keep the coordinates' own bounds, among the rows on a single coordinate."""
    labels = form.labels(singles.numbers)
    names = ["" if label == str(number) else label for label, number in zip(labels, singles.numbers, strict=True)]
    own = own_bounds(singles, names, form.header.coordinates)
    for number, column in zip(own.numbers[own.b == -np.inf], own.columns[own.b == -np.inf], strict=True):
        name = form.header.coordinates.shown[column]
        raise InputError(f"row {number} is a bound on {name!r} that no number meets: replace it with `edit` first")
    return own
