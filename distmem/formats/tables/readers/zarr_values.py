"""A user's Zarr arrays, read as xarray would read them: unpacked, and with their missing values known."""

import asyncio
import base64
import math
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.files.paths import absolute, is_url, zarr_store
from distmem.formats.coded import as_text
from distmem.formats.names import is_shuffled_count
from distmem.formats.sources import MISSING_CHUNKS, parsing

MAX_CHUNK_BYTES = 1 << 32
_CHUNKS_AT_ONCE = 64  # that are looked for, to hide a server's delay

# Codecs that build Python objects. Unpickling runs code.
_OBJECT_CODECS = re.compile("pickle|msgpack|json", re.IGNORECASE)


@contextmanager
def reading(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec and each store has exceptions of its own
        if "pickle" in str(error).lower():
            raise InputError(f"{label}: holds pickled objects, which are never loaded") from error
        raise InputError(f"{label}: not a readable Zarr array or group ({error})") from error


def open_node(path: str) -> Any:
    """The array or group at `path`, read-only."""
    import zarr

    if not is_url(path) and not os.path.exists(absolute(path)):
        raise InputError(f"{path}: no such file or folder")
    with reading(path):
        try:
            return zarr.open_array(zarr_store(path), mode="r")
        except (FileNotFoundError, ValueError):
            with suppress(FileNotFoundError, ValueError):
                return zarr.open_group(zarr_store(path), mode="r")
            raise


def member(group: Any, key: str) -> Any:
    """The array of that name, or None. By its own metadata: the group's copy goes stale when rows are appended."""
    import zarr

    try:
        return zarr.open_array(group.store_path / key, zarr_format=group.metadata.zarr_format)
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
        return None


def array_keys(group: Any) -> set[str]:
    """Some of them may be gone. Plain HTTP cannot list a group, so the consolidated metadata counts too."""
    import zarr

    keys: set[str] = set()
    with suppress(Exception):
        keys |= set(group.array_keys())
    with suppress(Exception):
        keys |= set(zarr.open_group(group.store_path, mode="r", use_consolidated=False).array_keys())
    return keys


def dimensions(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names or ("",) * array.ndim)


def axis_labels(group: Any, array: Any, axis: int, label: str) -> tuple[str, ...] | None:
    """The coordinate that xarray keeps for an axis, if that holds names."""
    key = dimensions(array)[axis]
    coordinate = member(group, key) if key else None
    if coordinate is None or coordinate.shape != (array.shape[axis],):
        return None
    names = tuple(map(as_text, _checked(coordinate, label)[:]))
    return names if coordinate.dtype.kind in "UTS" or is_shuffled_count(names) else None


def _checked(array: Any, label: str) -> Any:
    metadata = array.metadata.to_dict()
    codecs = repr([metadata.get(key) for key in ("codecs", "filters", "compressor")])
    if _OBJECT_CODECS.search(codecs) or array.dtype.kind == "O":
        raise InputError(
            f"{label}: holds pickled or other Python objects, which are never loaded. Save numbers instead"
        )
    if math.prod(array.chunks) * array.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"{label}: declares chunks of shape {array.chunks}, above the limit of "
            f"{MAX_CHUNK_BYTES >> 30} GiB each. Save it with smaller chunks"
        )
    return array


def check_chunks(array: Any, where: str, ignored: Collection[str], may_have_none: bool = False) -> None:
    """Refuse an array that lacks a chunk. Zarr reads a lost one as the fill value, as it does one never written."""
    from zarr.core.sync import sync

    async def are_stored(keys: list[str]) -> list[bool]:
        return await asyncio.gather(*((array.store_path / key).exists() for key in keys))

    _checked(array, where)
    grid = [-(-length // step) for length, step in zip(array.shape, array.shards or array.chunks, strict=True)]
    numbers = range(0 if MISSING_CHUNKS in ignored else math.prod(grid))
    examples: dict[bool, str] = {}  # of a chunk that is stored, and of one that is not
    for start in numbers[::_CHUNKS_AT_ONCE]:
        keys = [array.metadata.encode_chunk_key(np.unravel_index(k, grid)) for k in numbers[start:][:_CHUNKS_AT_ONCE]]
        examples = dict(zip(reversed(sync(are_stored(keys))), reversed(keys), strict=True)) | examples
        if False in examples and (True in examples or not may_have_none):
            raise InputError(
                f"{where} has no chunk {examples[False]}. If it is lost, copy the data again. If it was "
                f"never written because it holds only {array.fill_value}, add --ignore {MISSING_CHUNKS}"
            )


def _missing_markers(array: Any) -> list[float]:
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        fill = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    markers = [*np.ravel(array.attrs.get("missing_value", [])), fill]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:  # there, xarray uses Zarr's own
        markers.append(array.metadata.fill_value)
    return [marker.item() for marker in map(np.asarray, markers) if marker.dtype.kind in "iuf"]


@dataclass(frozen=True)
class Values:
    """An array that slices by row."""

    array: Any
    label: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.array.dtype)

    def __getitem__(self, span: slice) -> Array:
        attributes = self.array.attrs
        with parsing(f"{self.label}: a chunk is damaged", "Copy it again", RuntimeError, ValueError, EOFError):
            rows = np.asarray(_checked(self.array, self.label)[span])
        for marker in _missing_markers(self.array):
            if len(missing := np.argwhere(rows == marker)):
                raise InputError(
                    f"{self.label}, row {(span.start or 0) + missing[0][0]} (counting from 0): {marker} marks a "
                    "missing value. Fill it in, or drop the row"
                )
        if rows.dtype.kind in "iu" and (unsigned := str(attributes.get("_Unsigned")).lower()) in ("true", "false"):
            rows = rows.astype(f"{'u' if unsigned == 'true' else 'i'}{rows.dtype.itemsize}")
        if "scale_factor" in attributes or "add_offset" in attributes:
            return rows.astype(np.float64) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        return rows
