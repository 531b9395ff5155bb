"""Zarr arrays, one uncompressed chunk to a file.

Zarr reads a missing chunk as the fill value, and runs whatever codec the metadata names. So chunks are
written and read here as bytes, each against a checksum that is kept elsewhere.
"""

import json
from typing import Any

import numpy as np
import xxhash

from distmem._types import Array
from distmem.files.folder import Folder

METADATA = "zarr.json"

# For each file: its size and checksum.
Files = dict[str, tuple[int, str]]


def checksum(data: Any) -> str:
    """Return the checksum of some bytes, in hexadecimal."""
    return xxhash.xxh3_128_hexdigest(data)


def size_and_checksum(folder: Folder, name: str) -> tuple[int, str]:
    """Read a file, and return its size and checksum. An absent file counts as empty."""
    size = 0
    hasher = xxhash.xxh3_128()
    for piece in folder.pieces(name):
        size += len(piece)
        hasher.update(piece)
    return size, hasher.hexdigest()


def raw(array: Array) -> memoryview:
    """Return an array's bytes as a chunk holds them: row by row, and little-endian."""
    little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return little_endian.reshape(-1).view(np.uint8).data


def chunk_name(path: str, number: int, rank: int) -> str:
    """Return the file name of a chunk of the array at `path`, which has `rank` axes and is cut along the first."""
    return f"{path}/c.{number}" + ".0" * (rank - 1)


def group_metadata(attributes: dict[str, Any] | None = None) -> bytes:
    """Return the metadata file of a Zarr group with these attributes."""
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}, indent=1).encode()


def group_attributes(data: bytes | None) -> dict[str, Any] | None:
    """Return what distmem keeps in a group's metadata, or None if these bytes hold no such thing."""
    try:
        record = json.loads(data or b"")["attributes"]["distmem"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def array_metadata(shape: tuple[int, ...], dtype: Any, chunk_rows: int, **options: Any) -> bytes:
    """Return the metadata file of an uncompressed Zarr array. `options` go to `zarr.create_array`."""
    import zarr

    files: dict[str, Any] = {}
    chunks = tuple(max(1, int(size)) for size in (chunk_rows, *shape[1:]))
    encoding: Any = {"name": "default", "separator": "."}
    zarr.create_array(
        files,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        compressors=None,
        zarr_format=3,
        chunk_key_encoding=encoding,
        **options,
    )
    return bytes(files[METADATA].to_bytes())


def put(folder: Folder, name: str, data: bytes | memoryview) -> Files:
    """Write a file, and return its size and checksum under its name."""
    folder.write(name, data)
    return {name: (len(data), checksum(data))}


def put_chunk(folder: Folder, path: str, number: int, array: Array, chunk_rows: int) -> Files:
    """Write one chunk of the array at `path`, and return its size and checksum under its name."""
    if len(array) < chunk_rows:  # Zarr keeps the last chunk at full size
        padding = np.zeros((chunk_rows - len(array), *array.shape[1:]), array.dtype)
        array = np.concatenate([array, padding])
    return put(folder, chunk_name(path, number, array.ndim), raw(array))


def holds(folder: Folder, name: str, size: int, digest: str) -> bool:
    """Say whether the folder has this file, with this size and checksum."""
    data = folder.read(name)
    return data is not None and len(data) == size and checksum(data) == digest
