"""Opens a user's Zarr arrays, and reads them as xarray would: unpacked, and with their missing values known."""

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

MAX_CHUNK_BYTES = 1 << 32  # a chunk is unpacked whole, however few of its rows are read
_CHUNKS_AT_ONCE = 64  # that are looked for, to hide a server's delay

# Codecs that build Python objects. Unpickling runs code.
_OBJECT_CODECS = re.compile("pickle|msgpack|json", re.IGNORECASE)


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Turn whatever Zarr raises into an InputError about the array or group that has this label."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec and each store has exceptions of its own
        if "pickle" in str(error).lower():
            raise InputError(f"{label}: holds pickled objects, which are never loaded") from error
        raise InputError(f"{label}: not a readable Zarr array or group ({error})") from error


def open_node(path: str) -> Any:
    """Open the array or group at `path`, read-only."""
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
    """Return a group's array of that name, or None if it has none.

    The array's own metadata is read, since the group's copy goes stale when rows are appended.
    """
    import zarr

    try:
        return zarr.open_array(group.store_path / key, zarr_format=group.metadata.zarr_format)
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
        return None


def array_keys(group: Any) -> set[str]:
    """Return the names of a group's arrays.

    Plain HTTP cannot list a group, so the consolidated metadata counts too, and may name arrays that are gone.
    """
    import zarr

    keys: set[str] = set()
    with suppress(Exception):
        keys |= set(group.array_keys())
    with suppress(Exception):
        keys |= set(zarr.open_group(group.store_path, mode="r", use_consolidated=False).array_keys())
    return keys


def dimensions(array: Any) -> tuple[str, ...]:
    """Return the names of an array's axes, which are empty if it has none."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names or ("",) * array.ndim)


def axis_labels(group: Any, array: Any, axis: int, label: str) -> tuple[str, ...] | None:
    """Return the labels that xarray keeps for one of an array's axes, or None if there are none that are names."""
    key = dimensions(array)[axis]
    coordinate = member(group, key) if key else None
    if coordinate is None or coordinate.shape != (array.shape[axis],):
        return None
    names = tuple(map(as_text, _checked(coordinate, label)[:]))
    return names if coordinate.dtype.kind in "UTS" or is_shuffled_count(names) else None


def _checked(array: Any, label: str) -> Any:
    """Return the array, unless reading it could run code or take too much memory."""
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
    """Refuse an array that lacks a chunk, unless MISSING_CHUNKS is `ignored`.

    Zarr reads a lost chunk as the fill value, as it does one that was never written. With `may_have_none`, an array
    that has no chunks at all passes.
    """
    _checked(array, where)
    if MISSING_CHUNKS in ignored:
        return

    first_missing = None
    has_any = False
    for key, is_stored in _look_for_chunks(array):
        if is_stored:
            has_any = True
        elif first_missing is None:
            first_missing = key
        if first_missing is not None and (has_any or not may_have_none):
            raise InputError(
                f"{where} has no chunk {first_missing}. If it is lost, copy the data again. If it was "
                f"never written because it holds only {array.fill_value}, add --ignore {MISSING_CHUNKS}"
            )


def _look_for_chunks(array: Any) -> Iterator[tuple[str, bool]]:
    """Yield the key of each of an array's chunks, or of its shards if it has those, and whether that is stored."""
    from zarr.core.sync import sync

    async def are_stored(keys: list[str]) -> list[bool]:
        return await asyncio.gather(*((array.store_path / key).exists() for key in keys))

    grid = [math.ceil(length / step) for length, step in zip(array.shape, array.shards or array.chunks, strict=True)]
    n_chunks = math.prod(grid)
    for start in range(0, n_chunks, _CHUNKS_AT_ONCE):
        numbers = range(start, min(start + _CHUNKS_AT_ONCE, n_chunks))
        keys = [array.metadata.encode_chunk_key(np.unravel_index(number, grid)) for number in numbers]
        yield from zip(keys, sync(are_stored(keys)), strict=True)


def _missing_markers(array: Any) -> list[float]:
    """Return the numbers that, by an array's attributes, stand for a missing value."""
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":  # xarray writes a float's bytes in base64
        fill = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    markers = [*np.ravel(array.attrs.get("missing_value", [])), fill]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:  # there, xarray uses Zarr's own
        markers.append(array.metadata.fill_value)
    return [marker.item() for marker in map(np.asarray, markers) if marker.dtype.kind in "iuf"]


def _unpacked(rows: Array, attributes: Any) -> Array:
    """Return the values that stored rows stand for, by the attributes _Unsigned, scale_factor and add_offset."""
    unsigned = str(attributes.get("_Unsigned")).lower()
    if rows.dtype.kind in "iu" and unsigned in ("true", "false"):
        kind = "u" if unsigned == "true" else "i"
        rows = rows.astype(f"{kind}{rows.dtype.itemsize}")
    if "scale_factor" in attributes or "add_offset" in attributes:
        return rows.astype(np.float64) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return rows


@dataclass(frozen=True)
class Values:
    """A Zarr array whose slices of rows come unpacked. A slice that has a missing value is refused."""

    array: Any
    label: str  # for messages

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values as they are stored."""
        return np.dtype(self.array.dtype)

    def __getitem__(self, span: slice) -> Array:
        with parsing(f"{self.label}: a chunk is damaged", "Copy it again", RuntimeError, ValueError, EOFError):
            rows = np.asarray(_checked(self.array, self.label)[span])
        for marker in _missing_markers(self.array):
            missing = np.argwhere(rows == marker)
            if len(missing):
                row = (span.start or 0) + missing[0][0]
                raise InputError(
                    f"{self.label}, row {row} (counting from 0): {marker} marks a "
                    "missing value. Fill it in, or drop the row"
                )
        return _unpacked(rows, self.array.attrs)
