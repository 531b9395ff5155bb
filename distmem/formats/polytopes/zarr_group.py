"""A and b as Zarr arrays, or as a Zarr group that holds both."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import protocols
from distmem.formats.polytopes.arrays import Slices, blocks_of, distinct_names, from_arrays
from distmem.formats.polytopes.members import check_members, with_other_members
from distmem.formats.sources import PolytopeSource
from distmem.formats.tables.frames import is_instance
from distmem.formats.tables.zarr_values import Values, array_keys, axis_labels, check_chunks, dimensions, member

# Asked for by name, since a web server cannot list a group.
_SOUGHT = {"A", "b", "equalities", "S", "h", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds"}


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
        check_chunks(members[name], f"{label}: {name}", ignored)
        return members[name] if name == "equalities" else Values(members[name], f"{label}: {name}")

    return with_other_members(source, others, load)


def from_zarr_arrays(A: Any, b: Any, label: str, ignored: Collection[str], group: Any = None) -> PolytopeSource:
    """The `group` may have labels for their axes."""
    A = _reopened(A)
    b = _reopened(b)
    of_rows = next(iter(dimensions(A)), "")
    if A.ndim == 2 and b.ndim and of_rows != dimensions(A)[1] == dimensions(b)[0]:
        raise InputError(f"{label}: the rows of b lie along the second axis of A. Save A transposed")
    read = Slices(Values(A, f"{label}: A"), Values(b, f"{label}: b"))
    source = from_arrays(read.A, read.b, label)
    for values in (read.A, read.b):
        check_chunks(values.array, values.label, ignored)
    row_names = member(group, of_rows) if group is not None and of_rows else None
    if row_names is not None and row_names.shape == A.shape[:1] and row_names.dtype.kind in "UT":
        read = replace(read, index=Values(_reopened(row_names), label))
    columns = None if group is None else axis_labels(group, A, 1, label)
    return replace(
        source,
        blocks=partial(blocks_of, read, A.shape[0]),
        read=read if _is_shared(A.store) and _is_shared(b.store) else None,
        column_names=distinct_names(columns, label),
    )


def _is_shared(store: Any) -> bool:
    """Whether another process can open it."""
    if is_instance(store, "zarr.storage", "FsspecStore"):
        return "memory" not in protocols(store.fs)
    return store.read_only and is_instance(store, "zarr.storage", "LocalStore", "ZipStore")


def _reopened(array: Any) -> Any:
    """By its own metadata, as `member` opens one, and by a path that holds in a worker's directory too."""
    import zarr
    from zarr.storage import LocalStore, StorePath, ZipStore

    store = array.store
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only:
        store = ZipStore(os.path.abspath(store.path), mode="r")
    return zarr.open_array(StorePath(store, array.path), zarr_format=array.metadata.zarr_format)
