"""Dask arrays in, lazy Dask arrays out. Each chunk is one task, which takes the whole route."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array, Columns
from distmem.cluster import memory
from distmem.cluster.steps import Call, one_blas_thread
from distmem.coordinator import route
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.parts import Handle, Parts, load
from distmem.coordinator.searchable import Address
from distmem.queries.changes import Changes
from distmem.queries.query import Query, with_coordinate_name

_BLOCK_BYTES = 32 << 20  # of a chunk's inputs and rankings that are worked on at once: the user chose its size


def _record_type(query: Query, n_dims: int) -> np.dtype[Any]:
    """Give the type of one query's results as one record, so that a task returns one array."""
    return np.dtype([(name, column.kind, column.shape) for name, column in query.results(n_dims).items()])


def _same(address: Address) -> Address:
    return address


def _answer_chunk(
    query: Query,
    n_parts: int,
    chunk_starts: Array,
    x: Array,
    v: Array | None,
    members: Array | None,
    changes: Array | None,
    address: Address,
    held: Sequence[list[Handle]],
    block_id: Any = None,
) -> Array:
    if np.ma.is_masked(x) or np.ma.is_masked(v):
        raise InputError("the queries have masked values: fill them, or remove their rows")
    parts = Parts(address, range(n_parts), [handle for handles in held for handle in handles])
    records = np.empty(len(x), _record_type(query, x.shape[1]))
    size = max(1, _BLOCK_BYTES // (8 * (x.shape[1] + query.k)))
    for start in range(0, len(x), size):
        span = slice(start, start + size)
        first = int(chunk_starts[block_id[0]]) + start
        directions = None if v is None else v[span]
        their_members = None if members is None else members[span, 0]
        their_changes = None if changes is None else changes[0, 0].take(np.arange(len(x))[span])
        try:
            with one_blas_thread:
                columns, _ = route.answer(parts, query, x[span], directions, first, their_members, their_changes)
        except NotFiniteError as error:
            raise with_coordinate_name(error, parts.form.column_names) from None
        query.warn(columns, first)
        for name, column in columns.items():
            records[name][span] = column
    return records


def _as_matrices(inputs: list[Any], n_dims: int) -> list[Any]:
    """Give each input a row for each query, in the same chunks of whole rows."""
    matrices = [(array if array.ndim == 2 else array.reshape(-1, n_dims)).rechunk({1: -1}) for array in inputs]
    if len(matrices) == 2 and matrices[0].chunks != matrices[1].chunks:
        finest = max((matrix.chunks for matrix in matrices), key=lambda chunks: len(chunks[0]))
        return [matrix.rechunk(finest) for matrix in matrices]
    return matrices


def _by_chunk(changes: Changes, chunks: Sequence[int], token: str) -> Any:
    """Make a lazy column whose entries each hold the changes of one chunk of queries."""
    column = np.empty((len(chunks), 1), object)
    for number, places in enumerate(np.split(np.arange(sum(chunks)), np.cumsum(chunks)[:-1])):
        column[number, 0] = changes.take(places)
    return da.from_array(column, 1, name=f"scenarios-{token}")


def _held_parts(coordinator: Coordinator[Any], sizes: list[int], address: Any, token: str) -> Any:
    """Make the task that keeps every part loaded. If they fit no worker, each chunk reads them instead."""
    workers = coordinator.runner.workers(wait=False)
    if workers and not coordinator.form.store.in_memory and sum(sizes) > memory.shard_capacity(workers):
        coordinator.placement.groups()  # refuses parts that no worker can load
        return ()
    name = f"load-shard-{token}"
    loads = [dask.delayed(load, name)(address, {k: size}, dask_key_name=(name, k)) for k, size in enumerate(sizes)]
    return dask.delayed(tuple)(loads, dask_key_name=f"hold-shards-{token}")


def answer_lazily(
    coordinator: Coordinator[Any],
    query: Query,
    x: Any,
    v: Any,
    members: Array | None = None,
    changes: Changes | None = None,
) -> Columns:
    """Give the results as Dask arrays. x and v broadcast against each other, with coordinates on the last axis."""
    form = coordinator.form
    inputs = [da.asarray(array) for array in (x, v) if array is not None]
    if len(inputs) == 2 and inputs[0].shape != inputs[1].shape:
        inputs = da.broadcast_arrays(*inputs)
    shape = inputs[0].shape[:-1]
    inputs = _as_matrices(inputs, form.n_dims)
    chunks = inputs[0].chunks[0]

    token = uuid.uuid4().hex
    sizes = form.part_bytes(tables=query.probes > 0)
    address = dask.delayed(Call(partial(_same, form.address)))(dask_key_name=f"address-{token}")
    records = da.map_blocks(
        partial(_answer_chunk, query, len(sizes), np.nan_to_num(np.cumsum([0, *chunks]))),
        inputs[0],
        None if v is None else inputs[1],
        None if members is None else da.from_array(members.reshape(-1, 1), (chunks, 1)),
        None if changes is None else _by_chunk(changes, chunks, token),
        address,
        _held_parts(coordinator, sizes, address, token),
        drop_axis=1,
        meta=np.empty(0, _record_type(query, form.n_dims)),
        name=f"{query.name}-{token}",
    )
    columns = {name: records[name] for name in query.results(form.n_dims)}
    if len(shape) == 1:
        return columns
    return {name: column.reshape(shape + column.shape[1:]) for name, column in columns.items()}
