"""Write points, or another table, as a Zarr group with one array for each column."""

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


@contextmanager
def new_group(path: str, attributes: dict[str, Any], check: Callable[[str], None]) -> Iterator[Any]:
    """A group that takes its place once it is complete, if `check` allows that."""
    import zarr

    check(path)
    with replacing_folder(path) as folder:
        yield zarr.create_group(zarr_store(folder, read_only=False), zarr_format=3, attributes=attributes)
        check(path)  # writing may have taken long


def write_arrays(
    group: Any, keys: Sequence[str], blocks: Iterable[Iterable[Any]], n_rows: int, dimension: str, height: int = 1 << 17
) -> None:
    """Each block has the next rows of every array. A chunk has `height` rows."""
    start = 0
    arrays: dict[str, Any] = {}
    for block in blocks:
        for key, rows in zip(keys, block, strict=True):
            if key not in arrays:
                kind: Any = str if isinstance(rows, list) else rows.dtype
                fill = "" if kind is str else np.nan if kind.kind == "f" else -2  # so that a lost chunk is not zeros
                width = np.shape(rows)[1:]
                layout = {"shape": (n_rows, *width), "chunks": (min(max(n_rows, 1), height), *width)}
                names = (dimension, "dim") if width else (dimension,)
                arrays[key] = group.create_array(key, dtype=kind, fill_value=fill, dimension_names=names, **layout)
            arrays[key][start : start + len(rows)] = np.asarray(rows)
        start += len(rows)


def write_zarr_table(path: str, blocks: Iterator[Mapping[str, Any]], n_rows: int, dimension: str) -> None:
    import zarr

    first = next(blocks)
    keys = distinct_keys(list(first), ("zarr.json", dimension), True)
    with new_group(path, {POINTS_ATTRIBUTE: {"columns": list(first), "arrays": keys}}, check_replaceable) as group:
        write_arrays(group, keys, (block.values() for block in chain([first], blocks)), n_rows, dimension)
        with warnings.catch_warnings():
            # xarray warns without consolidated metadata, and zarr warns with it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(group.store)
