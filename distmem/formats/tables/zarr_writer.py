"""Write points as a Zarr group with one array for each column."""

import json
import os
import re
import warnings
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.atomic import replacing_folder
from distmem.files.paths import filesystem, zarr_store
from distmem.formats.tables.zarr_arrays import POINTS_ATTRIBUTE

_CHUNK_ROWS = 1 << 17
_DIMENSION = "point"
_SAFE_KEY = re.compile(r"(?!__)\w[-\w.()\[\] ]{0,60}(?<![. ])")


def write_zarr_points(path: str, points: Array, names: tuple[str, ...]) -> None:
    """Replace nothing but an empty folder or an earlier group of points."""
    check_replaceable(path)
    with replacing_folder(path) as folder:
        _write_group(folder, points, names)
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


def _keys(names: tuple[str, ...]) -> list[str]:
    """A folder name for each column: its own where that is safe, on any filesystem."""
    keys, taken = [], {"zarr.json", _DIMENSION}
    for column, name in enumerate(names):
        key = name if _SAFE_KEY.fullmatch(name) else f"column_{column}"
        while key.casefold() in taken:
            key += f"_{column}"
        taken.add(key.casefold())
        keys.append(key)
    return keys


def _write_group(folder: str, points: Array, names: tuple[str, ...]) -> None:
    import zarr

    keys = _keys(names)
    attributes: dict[str, Any] = {POINTS_ATTRIBUTE: {"columns": list(names), "arrays": keys}}
    group = zarr.create_group(zarr_store(folder, read_only=False), zarr_format=3, attributes=attributes)
    for key, column in zip(keys, points.T, strict=True):
        array = group.create_array(
            key,
            shape=column.shape,
            dtype=np.float64,
            chunks=(min(max(len(column), 1), _CHUNK_ROWS),),
            fill_value=np.nan,  # so that a lost chunk does not pass for zeros
            dimension_names=(_DIMENSION,),
        )
        array[:] = column
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr warns with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
