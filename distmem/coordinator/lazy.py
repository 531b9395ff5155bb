"""Dask arrays in, lazy Dask arrays out."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.cluster import memory
from distmem.cluster.steps import Call, one_blas_thread
from distmem.coordinator import route
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.parts import Handle, Parts, load
from distmem.forms.form import Address
from distmem.queries.query import Query

_BLOCK_BYTES = 32 << 20


def _record_type(query: Query, n_dims: int) -> np.dtype[Any]:
    return np.dtype([(name, column.kind, column.shape) for name, column in query.results(n_dims).items()])


def _same(address: Address) -> Address:
    return address


def _answer(
    query: Query,
    n_parts: int,
    offsets: Array,
    x: Array,
    v: Array | None,
    members: Array | None,
    address: Address,
    held: Sequence[list[Handle]],
    block_id: Any = None,
) -> Array:
    if np.ma.is_masked(x) or np.ma.is_masked(v):
        raise InputError("the queries have masked values: fill them, or remove their rows")
    parts = Parts(address, range(n_parts), [handle for some in held for handle in some])
    out = np.empty(len(x), _record_type(query, x.shape[1]))
    step = max(1, _BLOCK_BYTES // (8 * (x.shape[1] + query.k)))
    for start in range(0, len(x), step):
        some = slice(start, start + step)
        first = int(offsets[block_id[0]]) + start
        with one_blas_thread:
            own = None if members is None else members[some, 0]
            columns = route.answer(parts, query, x[some], None if v is None else v[some], first, own)[0]
        query.warn(columns, first)
        for name, column in columns.items():
            out[name][some] = column
    return out


def answer_lazily(coordinator: Coordinator, query: Query, x: Any, v: Any, members: Array | None = None) -> Columns:
    """x and v broadcast against each other, and have their coordinates on the last axis."""
    form = coordinator.form
    inputs = [da.asarray(each) for each in (x, v) if each is not None]
    d = form.header.n_dims
    if len(inputs) == 2 and inputs[0].shape != inputs[1].shape:
        inputs = da.broadcast_arrays(*inputs)
    shape = inputs[0].shape[:-1]
    inputs = [(each if each.ndim == 2 else each.reshape(-1, d)).rechunk({1: -1}) for each in inputs]
    if len(inputs) == 2 and inputs[0].chunks != inputs[1].chunks:
        chunks = max((each.chunks for each in inputs), key=lambda chunks: len(chunks[0]))
        inputs = [each.rechunk(chunks) for each in inputs]

    sizes = form.part_bytes(query.probes > 0)
    workers = coordinator.runner.workers(wait=False)
    held: Any = ()
    token = uuid.uuid4().hex
    address = dask.delayed(Call(partial(_same, form.address)))(dask_key_name=f"address-{token}")
    if form.store.in_memory or not workers or sum(sizes) <= memory.shard_capacity(workers):
        name = f"load-shard-{token}"
        shards = [dask.delayed(load, name)(address, {k: size}, dask_key_name=(name, k)) for k, size in enumerate(sizes)]
        held = dask.delayed(tuple)(shards, dask_key_name=f"hold-shards-{token}")
    else:
        coordinator.placement.groups()  # refuses shards that no worker can load

    offsets = np.nan_to_num(np.cumsum([0, *inputs[0].chunks[0]]))
    function = partial(_answer, query, len(sizes), offsets)
    meta = np.empty(0, _record_type(query, d))
    directions = inputs[1] if len(inputs) == 2 else None
    whose = None if members is None else da.from_array(members.reshape(-1, 1), (inputs[0].chunks[0], 1))
    table = da.map_blocks(
        function, inputs[0], directions, whose, address, held, drop_axis=1, meta=meta, name=f"{query.name}-{token}"
    )
    columns = {name: table[name] for name in query.results(d)}
    if len(shape) == 1:
        return columns
    return {name: column.reshape(shape + column.shape[1:]) for name, column in columns.items()}
