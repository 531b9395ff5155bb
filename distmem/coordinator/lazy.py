"""Dask arrays in, lazy Dask arrays out."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.oracles import WithinWorker
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.solving import solve, warn_of_unproved
from distmem.coordinator.tasks import Columns, begin, collect, visit, visit_unheld
from distmem.engine import memory, shard_handles
from distmem.engine.steps import Call, one_blas_thread
from distmem.geometry.location import Location
from distmem.shard.question import SOLVED, Question
from distmem.store.index import Address

_BLOCK_BYTES = 32 << 20


def _record_type(question: Question, n_dims: int) -> np.dtype[Any]:
    return np.dtype([(name, *rest) for name, rest in question.result_types(n_dims).items()])


def _same(address: Address) -> Address:
    return address


def _answer(
    question: Question,
    location: Location | None,
    n_shards: int,
    offsets: Array,
    x: Array,
    v: Array | None,
    address: Address,
    held: Sequence[shard_handles.ShardHandle],
    block_id: Any = None,
) -> Array:
    if np.ma.is_masked(x) or np.ma.is_masked(v):
        raise InputError("the queries have masked values: fill them, or remove their rows")
    out, step = (
        np.empty(len(x), _record_type(question, x.shape[1])),
        max(1, _BLOCK_BYTES // (8 * (x.shape[1] + question.k))),
    )
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        with one_blas_thread:
            block = begin(question, int(offsets[block_id[0]]) + start, x[part], None if v is None else v[part])
            if location is not None:
                block = solve(location, block, WithinWorker(address, held))
            elif held:
                block = visit(True, block, held)
            else:
                for number in range(n_shards):
                    block = visit_unheld(address, number, number == n_shards - 1, block)
        answered = collect(block)
        if answered.error is not None:
            raise answered.error
        for name, column in answered.columns.items():
            out[name][part] = column
    if question.kind == "project":
        warn_of_unproved(out["distance"], int(offsets[block_id[0]]))
    return out


def answer_lazily(coordinator: Coordinator, question: Question, x: Any, v: Any) -> Columns:
    """x and v broadcast against each other, and have their coordinates on the last axis."""
    store, inputs = coordinator.store, [da.asarray(each) for each in (x, v) if each is not None]
    d = store.manifest.n_dims
    if len(inputs) == 2 and inputs[0].shape != inputs[1].shape:
        inputs = da.broadcast_arrays(*inputs)
    shape = inputs[0].shape[:-1]
    inputs = [(each if each.ndim == 2 else each.reshape(-1, d)).rechunk({1: -1}) for each in inputs]
    if len(inputs) == 2 and inputs[0].chunks != inputs[1].chunks:
        chunks = max((each.chunks for each in inputs), key=lambda chunks: len(chunks[0]))
        inputs = [each.rechunk(chunks) for each in inputs]

    sizes, workers = store.shard_bytes(question.probes > 0), coordinator.runner.workers(wait=False)
    held: Any = ()
    token = uuid.uuid4().hex
    address = dask.delayed(Call(partial(_same, store.address)))(dask_key_name=f"address-{token}")
    if store.in_memory or not workers or sum(sizes) <= memory.shard_capacity(workers):
        name = f"load-shard-{token}"
        load = dask.delayed(shard_handles.load, name=name)
        shards = [load(address, k, size, dask_key_name=(name, k)) for k, size in enumerate(sizes)]
        held = dask.delayed(tuple)(shards, dask_key_name=f"hold-shards-{token}")
    else:
        coordinator.placement.groups()  # refuses shards that no worker can load

    offsets = np.nan_to_num(np.cumsum([0, *inputs[0].chunks[0]]))
    location = coordinator.location if question.kind in SOLVED else None
    function = partial(_answer, question, location, len(sizes), offsets)
    meta = np.empty(0, _record_type(question, d))
    directions = inputs[1] if len(inputs) == 2 else None
    table = da.map_blocks(
        function, inputs[0], directions, address, held, drop_axis=1, meta=meta, name=f"{question.kind}-{token}"
    )
    columns = {name: table[name] for name in question.result_types(d)}
    if len(shape) == 1:
        return columns
    return {name: column.reshape(shape + column.shape[1:]) for name, column in columns.items()}
