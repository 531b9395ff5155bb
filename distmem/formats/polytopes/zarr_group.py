"""A and b as Zarr arrays, or as a Zarr group that holds both."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import absolute, is_url, protocols
from distmem.formats.polytopes.arrays import (
    Slices,
    blocks_of,
    check_members,
    distinct_names,
    equality_rows,
    from_arrays,
)
from distmem.formats.polytopes.polyround import with_stored_equalities
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.formats.tables import zarr_values
from distmem.formats.tables.zarr_values import Values, array_keys, axis_labels, checked, dimensions, member, reopened


def open_node(path: str) -> Any:
    try:
        return zarr_values.open_node(path)
    except (OSError, ValueError, TypeError, KeyError, ImportError) as error:
        if not is_url(path) and not os.path.exists(absolute(path)):
            raise InputError(f"{path}: no such file or folder") from error
        raise InputError(f"{path}: not a readable Zarr array or group ({error})") from error


def from_group(group: Any, label: str, ignored: Collection[str]) -> PolytopeSource:
    def has(name: str) -> bool:
        return name not in ignored and member(group, name) is not None

    check_members(has, label)
    A = member(group, "A")
    source = from_zarr_arrays(A, member(group, "b"), label, group)
    if has("equalities"):
        stored = checked(member(group, "equalities"), label)
        rows = equality_rows(stored.shape, lambda: stored[...], A.shape[0], label)
        source = replace(source, equalities=rows.copy)
    names = set(filter(has, array_keys(group) | {"S", "h"}))
    return with_stored_equalities(source, names, lambda name: Values(member(group, name), f"{label}: {name}"))


def from_zarr_arrays(A: Any, b: Any, label: str, group: Any = None) -> PolytopeSource:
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
    row_names = member(group, dimensions(A)[0]) if group is not None and dimensions(A)[0] else None
    if row_names is not None and (row_names.shape != A.shape[:1] or row_names.dtype.kind not in "UT"):
        row_names = None
    if row_names is not None:
        row_names = checked(_for_workers(row_names) if is_shared else row_names, label)
    read = _Chunks(values[0], values[1], label, row_names)
    columns = None if group is None else axis_labels(group, A, 1, label)
    return replace(
        source,
        blocks=partial(blocks_of, read, A.shape[0]),
        read=read if is_shared else None,
        column_names=distinct_names(columns, label),
    )


@dataclass(frozen=True)
class _Chunks(Slices):
    def __call__(self, start: int, stop: int) -> SourceBlock:
        try:
            return super().__call__(start, stop)
        except InputError:
            raise
        except (RuntimeError, ValueError, EOFError) as error:  # each codec has its own
            raise InputError(
                f"{self.label}, rows {start} to {stop - 1}: a chunk is damaged ({error}). Copy the data again"
            ) from error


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
