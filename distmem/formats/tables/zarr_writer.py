"""Write points, or another table, as a Zarr group with one array for each column."""

import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.files.atomic import replacing_folder
from distmem.files.paths import filesystem, zarr_store
from distmem.formats.names import distinct_keys
from distmem.formats.tables.zarr_arrays import POINTS_ATTRIBUTE

_CHUNK_ROWS = 1 << 17


def write_zarr_table(path: str, blocks: Iterable[Mapping[str, Any]], n_rows: int, dimension: str) -> None:
    """Replace nothing but an empty folder or an earlier such group."""
    check_replaceable(path)
    with replacing_folder(path) as folder:
        _write_group(folder, iter(blocks), n_rows, dimension)
        check_replaceable(path)  # writing may have taken long


def check_replaceable(path: str) -> None:
    fs, name = filesystem(path)
    name = name.rstrip("/")
    if fs.exists(name) and not (fs.isdir(name) and _holds_only_points(fs, name)):
        raise InputError(
            f"{path}: exists, and holds something other than points written by distmem. "
            "Remove it, or choose another name"
        )


def _holds_only_points(fs: Any, name: str) -> bool:
    entries = {os.path.basename(entry.rstrip("/")) for entry in fs.ls(name, detail=False)}
    if not entries:
        return True
    try:
        with fs.open(f"{name}/zarr.json", "rb") as file:
            keys = json.load(file)["attributes"][POINTS_ATTRIBUTE]["arrays"]
        return entries <= {"zarr.json", *keys}
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _write_group(folder: str, blocks: Iterator[Mapping[str, Any]], n_rows: int, dimension: str) -> None:
    import zarr

    first = next(blocks)
    keys = distinct_keys(list(first), ("zarr.json", dimension), True)
    attributes: dict[str, Any] = {POINTS_ATTRIBUTE: {"columns": list(first), "arrays": keys}}
    group = zarr.create_group(zarr_store(folder, read_only=False), zarr_format=3, attributes=attributes)
    arrays = []
    for key, column in zip(keys, first.values(), strict=True):
        kind: Any = str if isinstance(column, list) else column.dtype
        fill = "" if kind is str else np.nan if kind.kind == "f" else -2  # so that a lost chunk does not pass for zeros
        chunks = (min(max(n_rows, 1), _CHUNK_ROWS),)
        arrays.append(
            group.create_array(
                key, shape=(n_rows,), dtype=kind, chunks=chunks, fill_value=fill, dimension_names=(dimension,)
            )
        )
    start = 0
    for block in chain([first], blocks):
        for array, column in zip(arrays, block.values(), strict=True):
            array[start : start + len(column)] = np.asarray(column)
        start += len(column)
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr warns with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
