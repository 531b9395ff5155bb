"""Writes points, or another table, as a Zarr group with one array for each column."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.files.atomic import replacing_folder
from distmem.files.folder import Folder
from distmem.files.paths import zarr_store
from distmem.formats.names import distinct_keys
from distmem.formats.tables.readers.zarr_arrays import POINTS_ATTRIBUTE

_CHUNK_ROWS = 1 << 17  # more make fewer files, and a short range of rows dearer to read


def _arrays_of_points(attributes: dict[str, Any]) -> list[str]:
    """Return the keys of the arrays that `write_zarr_table` put in a group that has these attributes."""
    return list(attributes[POINTS_ATTRIBUTE]["arrays"])


def check_replaceable(path: str, our_arrays: Callable[[dict[str, Any]], list[str]] = _arrays_of_points) -> None:
    """Refuse to replace anything but an empty folder, or a group that holds only arrays that distmem wrote.

    `our_arrays` gives their keys from the group's attributes, and raises a KeyError for someone else's group.
    """
    folder = Folder.at(path)
    others = set(folder.names())
    with suppress(ValueError, KeyError, TypeError):
        attributes = json.loads(folder.read("zarr.json") or b"")["attributes"]
        others -= {"zarr.json", *our_arrays(attributes)}
    if others or folder.is_file():
        raise InputError(f"{path}: exists, and is no such output of distmem's. Remove it, or choose another name")


@contextmanager
def new_group(path: str, attributes: dict[str, Any], check: Callable[[str], None]) -> Iterator[Any]:
    """Yield a new group, which is moved to `path` once it is complete. `check` may refuse to replace what is there."""
    import zarr

    check(path)
    with replacing_folder(path) as folder:
        yield zarr.create_group(zarr_store(folder, read_only=False), zarr_format=3, attributes=attributes)
        check(path)  # writing may have taken long


def write_arrays(
    group: Any,
    keys: Sequence[str],
    blocks: Iterable[Iterable[Any]],
    n_rows: int,
    dimension: str,
    height: int = _CHUNK_ROWS,
) -> None:
    """Write an array of `n_rows` rows under each key. Each block has the next rows of every array.

    `dimension` names the rows' axis, and a chunk has `height` rows.
    """
    start = 0
    arrays: dict[str, Any] = {}
    for block in blocks:
        for key, rows in zip(keys, block, strict=True):
            if key not in arrays:
                arrays[key] = _create_array(group, key, rows, n_rows, dimension, height)
            arrays[key][start : start + len(rows)] = np.asarray(rows)
        start += len(rows)


def _create_array(group: Any, key: str, first_rows: Any, n_rows: int, dimension: str, height: int) -> Any:
    """Create an array of the type and the width that its first rows have. A list stands for text."""
    dtype: Any = str if isinstance(first_rows, list) else first_rows.dtype
    row_shape = np.shape(first_rows)[1:]
    return group.create_array(
        key,
        shape=(n_rows, *row_shape),
        chunks=(min(max(n_rows, 1), height), *row_shape),
        dtype=dtype,
        fill_value=_fill_value(dtype),
        dimension_names=(dimension, "dim") if row_shape else (dimension,),
    )


def _fill_value(dtype: Any) -> str | float:
    """Return what a lost chunk is to read as. It is not 0, which would pass for data."""
    if dtype is str:
        return ""
    return np.nan if dtype.kind == "f" else -2


def write_zarr_table(path: str, blocks: Iterator[Mapping[str, Any]], n_rows: int, dimension: str) -> None:
    """Write blocks of columns as a group that xarray can open, with `dimension` as the name of the rows' axis."""
    import zarr

    first = next(blocks)
    keys = distinct_keys(list(first), ("zarr.json", dimension), as_folders=True)
    attributes = {POINTS_ATTRIBUTE: {"columns": list(first), "arrays": keys}}
    with new_group(path, attributes, check_replaceable) as group:
        write_arrays(group, keys, (block.values() for block in chain([first], blocks)), n_rows, dimension)
        with warnings.catch_warnings():
            # xarray warns without consolidated metadata, and zarr warns with it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(group.store)
