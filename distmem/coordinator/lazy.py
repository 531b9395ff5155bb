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
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.tasks import Columns, begin, collect, visit, visit_unheld
from distmem.engine import memory, shard_handles
from distmem.engine.steps import one_blas_thread
from distmem.shard.question import RESULT_TYPES, Question
from distmem.store.record import Record

_BLOCK_BYTES = 32 << 20


def _record_type(question: Question) -> np.dtype[Any]:
    shape = (2,) if question.kind == "chord" else ()
    return np.dtype([(name, kind, shape) for name, kind in RESULT_TYPES[question.kind].items()])


def _answer(
    question: Question,
    record: Record,
    n_shards: int,
    offsets: Array,
    x: Array,
    v: Array | None,
    held: Sequence[shard_handles.ShardHandle],
    block_id: Any = None,
) -> Array:
    if np.ma.is_masked(x) or np.ma.is_masked(v):
        raise InputError("the queries have masked values: fill them, or remove their rows")
    out, step = np.empty(len(x), _record_type(question)), max(1, _BLOCK_BYTES // (8 * x.shape[1]))
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        with one_blas_thread():
            block = begin(question, int(offsets[block_id[0]]) + start, x[part], None if v is None else v[part])
            if held:
                block = visit(True, block, held)
            for number in range(0 if held else n_shards):
                block = visit_unheld(record, number, number == n_shards - 1, block)
        answered = collect(block)
        if answered.error is not None:
            raise answered.error
        for name, column in answered.columns.items():
            out[name][part] = column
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

    sizes, workers = [shard.nbytes for shard in store.manifest.shards], coordinator.runner.workers(wait=False)
    held: Any = ()
    token = uuid.uuid4().hex
    if not workers or sum(sizes) <= memory.shard_capacity(workers):
        name = f"load-shard-{token}"
        load = dask.delayed(partial(shard_handles.load, store.record), name=name)
        shards = [load(k, size, dask_key_name=(name, k)) for k, size in enumerate(sizes)]
        held = dask.delayed(tuple)(shards, dask_key_name=f"hold-shards-{token}")
    else:
        coordinator.placement.groups()  # refuses shards that no worker can load

    offsets = np.nan_to_num(np.cumsum([0, *inputs[0].chunks[0]]))
    function = partial(_answer, question, store.record, len(sizes), offsets)
    meta = np.empty(0, _record_type(question))
    directions = inputs[1] if len(inputs) == 2 else None
    table = da.map_blocks(
        function, inputs[0], directions, held, drop_axis=1, meta=meta, name=f"{question.kind}-{token}"
    )
    columns = {name: table[name] for name in RESULT_TYPES[question.kind]}
    if len(shape) == 1:
        return columns
    return {name: column.reshape(shape + column.shape[1:]) for name, column in columns.items()}
