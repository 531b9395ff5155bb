"""A store's rows, written out for its user as `Constraints`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.on_threads import local_memory
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.polytopes.constraints import Constraints
from distmem.forms.rows.protocol import Rows

_COPIES = 4  # of the rows that are in memory at the peak: the tasks' pieces, those joined, and those in the order asked
_ROW_BYTES = 100  # for a row's number, b and name


def _stated(numbers: Array, form: Rows, parts: Sequence[Any]) -> Any:
    return form.stated_rows(numbers, parts)


def _check_size(form: Any, count: int) -> None:
    each = sum(form.part_bytes()) / max(form.n_rows, 1) if form.is_sparse else 8 * form.n_dims
    most = int(local_memory() / (_COPIES * each + _ROW_BYTES))
    if count > most:
        raise InputError(
            f"{count:,} rows of {form.n_dims:,} coordinates are asked for, but this machine's memory holds about "
            f"{most:,}: ask only for those that you need, such as the ones that `tightest` gives"
        )


def write_out(coordinator: Coordinator[Any], numbers: Array | None) -> Constraints:
    """Write out the rows with these numbers, in that order, or all of them."""
    from distmem.geometry.row_set import RowSet, merge  # SciPy is slow to import

    form = coordinator.form
    _check_size(form, form.n_rows if numbers is None else len(numbers))
    if numbers is None:
        numbers = form.all_numbers()
    distinct, order = np.unique(numbers, return_inverse=True)
    absent = distinct[~form.holds(distinct)]
    if len(absent):
        advice = "leave it out, as in facets[facets >= 0]" if absent[0] == -1 else "`rows` lists those that it does"
        raise InputError(f"facets has {absent[0]}, which is no row that the index holds: {advice}")

    searches = coordinator.searches(reads_here_if_small=True)
    pieces = searches.read(form.parts_with(distinct), partial(_stated, distinct)) if len(distinct) else []
    rows = merge(RowSet.none(form.n_dims), *pieces).take(order)
    A = rows.A
    if form.is_sparse:
        from scipy import sparse

        A = sparse.csr_array(A)
    names = np.array(form.labels(numbers), object)
    return Constraints(A, rows.b, rows.equal, rows.numbers, names, form.header.coordinates)
