"""Write points, or another table, as a Zarr group with one array for each column."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.files.atomic import replacing_folder
from distmem.files.folder import Folder
from distmem.files.paths import zarr_store
from distmem.formats.names import distinct_keys
from distmem.formats.tables.zarr_arrays import POINTS_ATTRIBUTE

_CHUNK_ROWS = 1 << 17


def write_zarr_table(path: str, blocks: Iterable[Mapping[str, Any]], n_rows: int, dimension: str) -> None:
    """Replace nothing but an empty folder or an earlier such group."""
    check_replaceable(path)
    with replacing_folder(path) as folder:
        _write_group(folder, iter(blocks), n_rows, dimension)
        check_replaceable(path)  # writing may have taken long


def _arrays_of_points(attributes: dict[str, Any]) -> list[str]:
    return list(attributes[POINTS_ATTRIBUTE]["arrays"])


def check_replaceable(path: str, own_arrays: Callable[[dict[str, Any]], list[str]] = _arrays_of_points) -> None:
    """Refuse all but an empty folder, or a group with only the arrays that its attributes show to be distmem's."""
    folder = Folder.at(path)
    others = set(folder.names())
    with suppress(ValueError, KeyError, TypeError):
        others -= {"zarr.json", *own_arrays(json.loads(folder.read("zarr.json") or b"")["attributes"])}
    if others or folder.is_file():
        raise InputError(f"{path}: exists, and is no such output of distmem's. Remove it, or choose another name")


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
