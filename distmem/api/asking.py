"""From the arguments of an `Index`'s method to the coordinator, and back to results of the right shape."""

import math
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array, Columns, is_dask_array
from distmem.api import arguments
from distmem.batch import audit as auditing
from distmem.cluster.runner import runner_for
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.dense.calibration import Mode, in_mode
from distmem.forms.form import Form
from distmem.forms.registry import build_form
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query, whole
from distmem.solving.locating import prepared

EXACT = Mode()


def _flatten(values: Any, shape: tuple[int, ...]) -> Any:
    return (values if values.shape == shape else np.broadcast_to(values, shape)).reshape(-1, shape[-1])


def _checked(coordinator: Coordinator, query: Query, given: tuple[Any, ...]) -> tuple[Any, tuple[int, ...]]:
    """The inputs as arrays, and the shape that they broadcast to."""
    coordinates = coordinator.form.header.coordinates
    shape = getattr(given[0], "shape", ())
    for each in given:  # callers in a loop are spared the general checks
        if type(each) is not np.ndarray or each.dtype.char != "d" or each.shape != shape:
            shape = ()
    if not shape or shape[-1] != coordinates.count:
        given = tuple(arguments.vectors(dict(zip(query.inputs, given, strict=True)), coordinates, query.are_weights))
        shape = given[0].shape if len(given) == 1 else arguments.ray_shape(*given)
    coordinator.form.store.check_current()
    return given, shape


def _with_members(shape: tuple[int, ...], members: Array) -> tuple[tuple[int, ...], Array]:
    """A column of members stands for a new first axis."""
    members = members.reshape(-1, *[1] * (len(shape) - 1)) if members.ndim == 2 else members
    try:
        both = np.broadcast_shapes(shape[:-1], members.shape)
    except ValueError:
        raise InputError(
            f"there are {members.size:,} keys for queries of shape {shape}: give one, or one each"
        ) from None
    return (*both, shape[-1]), np.broadcast_to(members, both).ravel()


def maximizing(form: Form, directions: Any) -> tuple[Maximize, Any]:
    """The query and its directions. With none, that is the model's objective, and its constant counts."""
    if directions is not None:
        return Maximize(), directions
    return Maximize.of(form.header.coordinates.objective), form.objective("maximize needs directions")


def edit(coordinator: Coordinator, add: Any, drop: Any, store: Any, overwrite: bool) -> Form:
    from distmem.solving.reduction import check_beside, destination

    check_beside(form := coordinator.form, root := destination(store, overwrite))
    options = form.header.build_options(overwrite, add, drop)
    with Stage("edit"):
        return build_form(form.source(), [], root, options, runner_for(coordinator.client))


def ask(
    coordinator: Coordinator, query: Query, given: tuple[Any, ...], mode: Mode = EXACT, members: Array | None = None
) -> Columns:
    """`members` are a family's, and broadcast against the queries."""
    inputs, shape = _checked(coordinator, query, given)
    if members is not None:
        shape, members = _with_members(shape, members)
    query = prepared(coordinator, query)
    if mode != EXACT:
        query = in_mode(coordinator, query, math.prod(shape[:-1]), mode)[0]
    if is_dask_array(inputs[0]) or is_dask_array(inputs[-1]):
        from distmem.coordinator.lazy import answer_lazily

        if members is not None:
            inputs = [np.broadcast_to(each, shape) for each in inputs]
        return answer_lazily(coordinator, query, inputs[0], inputs[1] if len(inputs) > 1 else None, members)
    x = _flatten(inputs[0], shape)
    v = _flatten(inputs[1], shape) if len(inputs) > 1 else None
    columns = coordinator.answer(query, x, v, False, members)[0]
    query.warn(columns, 0)
    if len(shape) == 1:
        return {name: column[0] for name, column in columns.items()}
    return {name: column.reshape(shape[:-1] + column.shape[1:]) for name, column in columns.items()}


def audit(
    coordinator: Coordinator, query: Query, given: tuple[Any, ...], mode: Mode, size: int, seed: int
) -> auditing.Audit:
    inputs, shape = _checked(coordinator, query, given)
    query = in_mode(coordinator, prepared(coordinator, query), count := math.prod(shape[:-1]), mode)[0]
    picks = auditing.draw(whole("size", size, 1), count, whole("seed", seed, 0))
    x, v, *_ = *(np.asarray(_flatten(each, shape)[picks], np.float64) for each in inputs), None
    return auditing.audit(coordinator, query, x, v, coordinator.answer(query, x, v)[0])
