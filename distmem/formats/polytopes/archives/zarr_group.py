"""Read A and b from two Zarr arrays, or from a Zarr group that holds both."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import protocols
from distmem.formats.polytopes.archives.other_fields import check_members, with_other_members
from distmem.formats.polytopes.arrays import ArrayReader, blocks_of, distinct_names, from_arrays
from distmem.formats.sources import PolytopeSource
from distmem.formats.tables.readers.frames import is_instance
from distmem.formats.tables.readers.zarr_values import Values, array_keys, axis_labels, check_chunks, dimensions, member

# These arrays are asked for by name, since a web server cannot list a group.
_SOUGHT_NAMES = {"A", "b", "equalities", "S", "h", "Aeq", "A_eq", "lb", "ub", "lower", "upper", "bounds"}


def from_group(group: Any, label: str, ignored: Collection[str]) -> PolytopeSource:
    """Make a source of a group's A and b, with any equalities and xarray's labels. `ignored` are passed over."""
    sought = {name: member(group, name) for name in sorted(array_keys(group) | _SOUGHT_NAMES) if name not in ignored}
    arrays = {name: array for name, array in sought.items() if array is not None}
    check_members(arrays, label)
    A = arrays["A"]
    source = from_zarr_arrays(A, arrays["b"], label, ignored, _row_names(group, A, label))
    source = replace(source, column_names=distinct_names(axis_labels(group, A, 1, label), label))

    def load(name: str) -> Any:
        if name not in arrays:
            raise InputError(f"{label}: {name} is an attribute. Save it as an array, or add --ignore {name}")
        check_chunks(arrays[name], f"{label}: {name}", ignored)
        return arrays[name] if name == "equalities" else Values(arrays[name], f"{label}: {name}")

    attributes = dict.fromkeys(set(group.attrs) - set(ignored))
    axes = set(dimensions(A)) - _SOUGHT_NAMES  # xarray keeps their labels as arrays
    members = attributes | {name: array for name, array in arrays.items() if name not in axes}
    return with_other_members(source, members, load)


def _row_names(group: Any, A: Any, label: str) -> Values | None:
    """The labels that xarray keeps for A's first axis, if there are any and they are text."""
    if not A.ndim or not dimensions(A)[0]:
        return None
    names = member(group, dimensions(A)[0])
    if names is None or names.shape != A.shape[:1] or names.dtype.kind not in "UT":
        return None
    return Values(names, label)


def from_zarr_arrays(A: Any, b: Any, label: str, ignored: Collection[str], row_names: Any = None) -> PolytopeSource:
    """Make a source of A and b, of which one or both are Zarr arrays. If both are, workers may read their own rows."""
    a_values = _reopened(A, f"{label}: A")
    b_values = _reopened(b, f"{label}: b")
    in_zarr = [values for values in (a_values, b_values) if isinstance(values, Values)]
    both_in_zarr = len(in_zarr) == 2
    if both_in_zarr and _is_transposed(A, b):
        raise InputError(f"{label}: the rows of b lie along the second axis of A. Save A transposed")

    source = from_arrays(a_values, b_values, label)
    for values in in_zarr:
        check_chunks(values.array, values.label, ignored)
    if not both_in_zarr:
        return source

    read = ArrayReader(a_values, b_values, row_names)
    is_shared = all(_is_shared(values.array.store) for values in in_zarr)
    return replace(source, blocks=partial(blocks_of, read, source.n_rows or 0), read=read if is_shared else None)


def _is_transposed(A: Any, b: Any) -> bool:
    """Whether the names of the arrays' axes say that b lies along A's second axis, and not its first."""
    if A.ndim != 2 or not b.ndim:
        return False
    a_axes = dimensions(A)
    return a_axes[0] != a_axes[1] and a_axes[1] == dimensions(b)[0]


def _is_shared(store: Any) -> bool:
    """Whether another process can open this Zarr store."""
    if is_instance(store, "zarr.storage", "FsspecStore"):
        return "memory" not in protocols(store.fs)
    return store.read_only and is_instance(store, "zarr.storage", "LocalStore", "ZipStore")


def _reopened(array: Any, where: str) -> Any:
    """Open a Zarr array again as `Values`: by its own metadata, and by a path that holds for a worker too.

    Any other kind of array is returned as it is.
    """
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
