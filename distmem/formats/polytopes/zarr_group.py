"""A and b as Zarr arrays, or as a Zarr group that holds both."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distmem._errors import InputError
from distmem.files.paths import absolute, is_url, zarr_store
from distmem.formats.polytopes.arrays import Slices, blocks_of, check_members, equality_rows, from_arrays
from distmem.formats.polytopes.polyround import with_stored_equalities
from distmem.formats.sources import PolytopeSource, RowBlock


def open_node(path: str) -> Any:
    """The array or group at `path`, read-only."""
    import zarr

    try:
        return zarr.open(zarr_store(path), mode="r")
    except (OSError, ValueError, TypeError, KeyError, ImportError) as error:
        if not is_url(path) and not os.path.exists(absolute(path)):
            raise InputError(f"{path}: no such file or folder") from error
        raise InputError(f"{path}: not a readable Zarr array or group ({error})") from error


def from_group(group: Any, label: str) -> PolytopeSource:
    import zarr

    check_members(lambda name: isinstance(group.get(name), zarr.Array), label)
    source = from_zarr_arrays(group["A"], group["b"], label)
    stored = group.get("equalities")
    if isinstance(stored, zarr.Array):
        rows = equality_rows(stored.shape, lambda: stored[...], group["A"].shape[0], label)
        source = replace(source, equalities=rows.copy)
    names = {name for name in "Sh" if isinstance(group.get(name), zarr.Array)}
    with suppress(Exception):  # a web server cannot be listed
        names |= set(group.array_keys())
    return with_stored_equalities(source, names, group.__getitem__)


def from_zarr_arrays(A: Any, b: Any, label: str) -> PolytopeSource:
    source = from_arrays(A, b, label)
    shared_A, shared_b = _for_workers(A), _for_workers(b)
    shared = shared_A is not None and shared_b is not None
    read = _Chunks(shared_A, shared_b, label) if shared else _Chunks(A, b, label)
    return replace(source, blocks=partial(blocks_of, read, A.shape[0]), read=read if shared else None)


@dataclass(frozen=True)
class _Chunks(Slices):
    def __call__(self, start: int, stop: int) -> RowBlock:
        try:
            return super().__call__(start, stop)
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
        return None if "memory" in store.fs.protocol else array
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only:
        store = ZipStore(os.path.abspath(store.path), mode="r")
    else:
        return None
    return zarr.open_array(store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format)
