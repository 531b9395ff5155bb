"""A and b as Zarr arrays, or as a Zarr group that holds both."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import absolute, is_url, protocols
from distmem.formats.polytopes.arrays import Slices, blocks_of, distinct_names, from_arrays
from distmem.formats.polytopes.members import check_members, with_other_members
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.formats.tables import zarr_values
from distmem.formats.tables.zarr_values import (
    Values,
    array_keys,
    axis_labels,
    check_chunks,
    checked,
    dimensions,
    member,
    reopened,
)

# Asked for by name, since a web server cannot list a group.
_SOUGHT = {"A", "b", "equalities", "S", "h", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds"}


def open_node(path: str) -> Any:
    try:
        return zarr_values.open_node(path)
    except (OSError, ValueError, TypeError, KeyError, ImportError) as error:
        if not is_url(path) and not os.path.exists(absolute(path)):
            raise InputError(f"{path}: no such file or folder") from error
        raise InputError(f"{path}: not a readable Zarr array or group ({error})") from error


def from_group(group: Any, label: str, ignored: Collection[str]) -> PolytopeSource:
    found = {name: member(group, name) for name in sorted(array_keys(group) | _SOUGHT) if name not in ignored}
    members = {name: array for name, array in found.items() if array is not None}
    check_members(members, label)
    source = from_zarr_arrays(members["A"], members["b"], label, ignored, group)
    axes = set(dimensions(members["A"])) - _SOUGHT  # xarray keeps their labels as arrays
    others = dict.fromkeys(set(group.attrs) - set(ignored)) | {k: v for k, v in members.items() if k not in axes}

    def load(name: str) -> Any:
        if name not in members:
            raise InputError(f"{label}: {name} is an attribute. Save it as an array, or add --ignore {name}")
        check_chunks(checked(members[name], label), f"{label}: {name}", ignored)
        return members[name] if name == "equalities" else Values(members[name], f"{label}: {name}")

    return with_other_members(source, others, load)


def from_zarr_arrays(A: Any, b: Any, label: str, ignored: Collection[str], group: Any = None) -> PolytopeSource:
    """The `group` may have labels for their axes."""
    A, b = reopened(A), reopened(b)
    if A.ndim == 2 and b.ndim and dimensions(A)[0] != dimensions(A)[1] == dimensions(b)[0]:
        raise InputError(f"{label}: the rows of b lie along the second axis of A. Save A transposed")
    shared = [_for_workers(A), _for_workers(b)]
    is_shared = all(each is not None for each in shared)
    values = [
        Values(each, f"{label}: {name}") for name, each in zip("Ab", shared if is_shared else (A, b), strict=True)
    ]
    source = from_arrays(values[0], values[1], label)
    check_chunks(checked(A, label), f"{label}: A", ignored)
    check_chunks(checked(b, label), f"{label}: b", ignored)
    row_names = member(group, dimensions(A)[0]) if group is not None and dimensions(A)[0] else None
    if row_names is not None and (row_names.shape != A.shape[:1] or row_names.dtype.kind not in "UT"):
        row_names = None
    if row_names is not None:
        row_names = checked(_for_workers(row_names) if is_shared else row_names, label)
    read = partial(_decoded, Slices(values[0], values[1], row_names), label)
    columns = None if group is None else axis_labels(group, A, 1, label)
    return replace(
        source,
        blocks=partial(blocks_of, read, A.shape[0]),
        read=read if is_shared else None,
        column_names=distinct_names(columns, label),
    )


def _decoded(read: Slices, label: str, start: int, stop: int) -> SourceBlock:
    try:
        return read(start, stop)
    except InputError:
        raise
    except (RuntimeError, ValueError, EOFError) as error:  # each codec has its own
        raise InputError(f"{label}, rows {start} to {stop - 1}: a chunk is damaged ({error}). Copy it again") from error


def _for_workers(array: Any) -> Any:
    """The array as another process can open it, or None if it lives in this one."""
    import zarr
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    store = array.store
    if isinstance(store, FsspecStore):
        return None if "memory" in protocols(store.fs) else array
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only:
        store = ZipStore(os.path.abspath(store.path), mode="r")
    else:
        return None
    return zarr.open_array(store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format)
