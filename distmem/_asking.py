"""From the arguments of an `Index`'s method to the coordinator, and back to results of the right shape."""

import math
from typing import Any

import numpy as np

from distmem import _arguments
from distmem._types import Columns, is_dask_array
from distmem.approximate import audit as auditing
from distmem.approximate.calibration import Mode, in_mode
from distmem.coordinator.coordinator import Coordinator
from distmem.queries.query import Query, whole
from distmem.solving.locating import prepared

EXACT = Mode()


def _flatten(values: Any, shape: tuple[int, ...]) -> Any:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).reshape(-1, shape[-1])


def _checked(coordinator: Coordinator, query: Query, given: tuple[Any, ...]) -> tuple[Any, tuple[int, ...]]:
    """The inputs as arrays, and the shape that they broadcast to."""
    coordinates, shape = coordinator.form.header.coordinates, getattr(given[0], "shape", ())
    for each in given:  # callers in a loop are spared the general checks
        if type(each) is not np.ndarray or each.dtype.char != "d" or each.shape != shape:
            shape = ()
    if not shape or shape[-1] != coordinates.count:
        given = tuple(_arguments.vectors(dict(zip(query.inputs, given, strict=True)), coordinates, query.are_weights))
        shape = given[0].shape if len(given) == 1 else _arguments.ray_shape(*given)
    coordinator.form.store.check_current()
    return given, shape


def ask(coordinator: Coordinator, query: Query, given: tuple[Any, ...], mode: Mode = EXACT) -> Columns:
    inputs, shape = _checked(coordinator, query, given)
    query = prepared(coordinator, query)
    if mode != EXACT:
        query = in_mode(coordinator, query, math.prod(shape[:-1]), mode)[0]
    if is_dask_array(inputs[0]) or is_dask_array(inputs[-1]):
        from distmem.coordinator.lazy import answer_lazily

        return answer_lazily(coordinator, query, inputs[0], inputs[1] if len(inputs) > 1 else None)
    x, v = _flatten(inputs[0], shape), _flatten(inputs[1], shape) if len(inputs) > 1 else None
    columns = coordinator.answer(query, x, v, False)[0]
    query.warn(columns, 0)
    if len(shape) == 1:
        return {name: column[0] for name, column in columns.items()}
    return {name: column.reshape(shape[:-1] + column.shape[1:]) for name, column in columns.items()}


def audit(
    coordinator: Coordinator, query: Query, given: tuple[Any, ...], mode: Mode, size: int, seed: int
) -> auditing.Audit:
    inputs, shape = _checked(coordinator, query, given)
    query = in_mode(coordinator, query, count := math.prod(shape[:-1]), mode)[0]
    picks = auditing.draw(whole("size", size, 1), count, whole("seed", seed, 0))
    x, v, *_ = *(np.asarray(_flatten(each, shape)[picks], np.float64) for each in inputs), None
    return auditing.audit(coordinator, query, x, v, coordinator.answer(query, x, v)[0])
