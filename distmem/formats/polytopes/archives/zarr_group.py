"""A and b as Zarr arrays, or as a Zarr group that holds both."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import protocols
from distmem.formats.polytopes.archives.other_fields import check_members, with_other_members
from distmem.formats.polytopes.arrays import Slices, blocks_of, distinct_names, from_arrays
from distmem.formats.sources import PolytopeSource
from distmem.formats.tables.readers.frames import is_instance
from distmem.formats.tables.readers.zarr_values import Values, array_keys, axis_labels, check_chunks, dimensions, member

# Asked for by name, since a web server cannot list a group.
_SOUGHT = {"A", "b", "equalities", "S", "h", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds"}


def from_group(group: Any, label: str, ignored: Collection[str]) -> PolytopeSource:
    found = {name: member(group, name) for name in sorted(array_keys(group) | _SOUGHT) if name not in ignored}
    members = {name: array for name, array in found.items() if array is not None}
    check_members(members, label)
    A = members["A"]
    b = members["b"]
    source = from_zarr_arrays(A, b, label, ignored, _row_names(group, A, label))
    source = replace(source, column_names=distinct_names(axis_labels(group, A, 1, label), label))
    axes = set(dimensions(A)) - _SOUGHT  # xarray keeps their labels as arrays
    others = dict.fromkeys(set(group.attrs) - set(ignored)) | {k: v for k, v in members.items() if k not in axes}

    def load(name: str) -> Any:
        if name not in members:
            raise InputError(f"{label}: {name} is an attribute. Save it as an array, or add --ignore {name}")
        check_chunks(members[name], f"{label}: {name}", ignored)
        return members[name] if name == "equalities" else Values(members[name], f"{label}: {name}")

    return with_other_members(source, others, load)


def _row_names(group: Any, A: Any, label: str) -> Values | None:
    names = member(group, dimensions(A)[0]) if A.ndim and dimensions(A)[0] else None
    return (
        Values(names, label) if names is not None and names.shape == A.shape[:1] and names.dtype.kind in "UT" else None
    )


def from_zarr_arrays(A: Any, b: Any, label: str, ignored: Collection[str], row_names: Any = None) -> PolytopeSource:
    """One of the two may be another kind of array."""
    pair = [_values(A, f"{label}: A"), _values(b, f"{label}: b")]
    stored = [each for each in pair if isinstance(each, Values)]
    if len(stored) == 2 and A.ndim == 2 and b.ndim and dimensions(A)[0] != dimensions(A)[1] == dimensions(b)[0]:
        raise InputError(f"{label}: the rows of b lie along the second axis of A. Save A transposed")
    source = from_arrays(pair[0], pair[1], label)
    for each in stored:
        check_chunks(each.array, each.label, ignored)
    if len(stored) < 2:
        return source
    read = Slices(pair[0], pair[1], row_names)
    is_shared = all(_is_shared(each.array.store) for each in pair)
    return replace(source, blocks=partial(blocks_of, read, source.n_rows or 0), read=read if is_shared else None)


def _is_shared(store: Any) -> bool:
    """Whether another process can open it."""
    if is_instance(store, "zarr.storage", "FsspecStore"):
        return "memory" not in protocols(store.fs)
    return store.read_only and is_instance(store, "zarr.storage", "LocalStore", "ZipStore")


def _values(array: Any, where: str) -> Any:
    """A Zarr array by its own metadata, as `member` opens one, and by a path that holds for a worker too."""
    import zarr
    from zarr.storage import LocalStore, StorePath, ZipStore

    if not isinstance(array, zarr.Array):
        return array
    store = array.store
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only:
        store = ZipStore(os.path.abspath(store.path), mode="r")
    array = zarr.open_array(StorePath(store, array.path), zarr_format=array.metadata.zarr_format)
    return Values(array, where)
