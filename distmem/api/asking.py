"""From a query's arguments in memory to the coordinator, and back to results of the right shape."""

import math
from typing import Any

import numpy as np

from distmem._checks import check_whole
from distmem._errors import InputError, NotFiniteError
from distmem._types import Array, Columns, is_dask_array
from distmem.api import arguments
from distmem.batch import audit as auditing
from distmem.batch.in_memory import vectors
from distmem.forms.modes import EXACT, Mode
from distmem.forms.opened import Opened
from distmem.queries.contains import Contains
from distmem.queries.query import Query, with_coordinate_name


def _are_plain(given: tuple[Any, ...], n_dims: int) -> bool:
    """Say whether the inputs are float64 arrays of one fitting shape. Those need no other check."""
    first = given[0]
    for values in given:
        if type(values) is not np.ndarray or values.dtype.char != "d" or values.shape != first.shape:
            return False
    return bool(first.shape[-1:] == (n_dims,))


def _checked(opened: Opened[Any], query: Query, given: tuple[Any, ...]) -> tuple[Any, tuple[int, ...]]:
    """Give the inputs as arrays, and the shape that they broadcast to."""
    form = opened.form
    form.store.check_current()
    if _are_plain(given, form.n_dims):
        return given, given[0].shape
    by_name = dict(zip(query.inputs, given, strict=True))
    inputs = vectors(by_name, form.header.coordinates, query.are_weights)
    return inputs, inputs[0].shape if len(inputs) == 1 else arguments.ray_shape(*inputs)


def _as_matrix(values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast an input to the shape, and give it a row for each query."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return values.reshape(-1, shape[-1])


def _with_members(shape: tuple[int, ...], members: Array) -> tuple[tuple[int, ...], Array]:
    """Broadcast the inputs' shape and a family's members together. A column of members stands for a new first axis."""
    if members.ndim == 2:
        members = np.expand_dims(members[:, 0], tuple(range(1, len(shape))))
    try:
        both = np.broadcast_shapes(shape[:-1], members.shape)
    except ValueError:
        raise InputError(
            f"there are {members.size:,} keys for queries of shape {shape}: give one, or one each"
        ) from None
    return (*both, shape[-1]), np.broadcast_to(members, both).ravel()


def ask(
    opened: Opened[Any], query: Query, given: tuple[Any, ...], mode: Mode = EXACT, members: Array | None = None
) -> Columns:
    """Answer a query on the user's arguments. `members` are a family's, and broadcast against the inputs."""
    inputs, shape = _checked(opened, query, given)
    if members is not None:
        shape, members = _with_members(shape, members)
    query = opened.prepare(query)
    if mode != EXACT:
        query, _ = opened.modes.apply(query, math.prod(shape[:-1]), mode)

    if len(shape) == 1 and isinstance(query, Contains) and type(inputs[0]) is np.ndarray:
        row = opened.coordinator.violated_row(query, inputs[0])
        if row is not None:
            return {"inside": row < 0, "facet": row}

    has_two = len(inputs) == 2
    if is_dask_array(inputs[0]) or is_dask_array(inputs[-1]):
        from distmem.coordinator.lazy import answer_lazily  # Dask's arrays are slow to import

        if members is not None:
            inputs = [np.broadcast_to(values, shape) for values in inputs]
        return answer_lazily(opened.coordinator, query, inputs[0], inputs[1] if has_two else None, members)

    x = _as_matrix(inputs[0], shape)
    v = _as_matrix(inputs[1], shape) if has_two else None
    try:
        columns, _ = opened.coordinator.answer(query, x, v, quiet=False, members=members)
    except NotFiniteError as error:
        raise with_coordinate_name(error, opened.form.header.column_names) from None
    query.warn(columns, 0)
    if len(shape) == 1:
        return {name: column[0] for name, column in columns.items()}
    return {name: column.reshape(shape[:-1] + column.shape[1:]) for name, column in columns.items()}


def audit(
    opened: Opened[Any], query: Query, given: tuple[Any, ...], mode: Mode, size: int, seed: int
) -> auditing.Audit:
    """Answer a random sample of these queries in LSH mode, and compare that with the exact answers."""
    inputs, shape = _checked(opened, query, given)
    count = math.prod(shape[:-1])
    query, _ = opened.modes.apply(opened.prepare(query), count, mode)
    picks = auditing.draw(check_whole("size", size, 1), count, check_whole("seed", seed, 0))
    sample = [np.asarray(_as_matrix(values, shape)[picks], np.float64) for values in inputs]
    x = sample[0]
    v = sample[1] if len(sample) == 2 else None
    answers, _ = opened.coordinator.answer(query, x, v)
    return auditing.audit(opened, query, x, v, answers)
