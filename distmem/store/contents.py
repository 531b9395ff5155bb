"""The arrays of one build, with the sizes and checksums of their files."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.files.folder import Folder, unseen
from distmem.store.chunks import METADATA, Files, array_metadata, checksum, chunk_name, group_metadata, put, put_chunk

# Written before anything else, so that a worker can tell a folder that it does not share.
MARKER = f"rows/{METADATA}"
_Tuple = TypeVar("_Tuple", bound=NamedTuple)


def _forget(group: str, listing: dict[str, Any]) -> None:
    """Delete a listing's entries for all that lies in a group."""
    for name in list(listing):
        if name.startswith(f"{group}/"):
            del listing[name]


@dataclass
class Contents:
    """Writes and reads the arrays in a build's folder, and lists them. A path such as "rows/A" names an array."""

    folder: Folder
    files: Files = field(default_factory=dict)
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict)  # shape, dtype and chunk_rows of each

    def fresh(self) -> "Contents":
        """Return empty contents in the same folder, for a task to write to and hand back."""
        return Contents(self.folder)

    def add(self, other: "Contents") -> None:
        """List what `other` has written too."""
        self.files |= other.files
        self.arrays |= other.arrays

    def length(self, path: str) -> int:
        """Return an array's number of rows, or 0 if there is no such array."""
        return int(self.arrays[path]["shape"][0]) if path in self.arrays else 0

    def unwritten(self) -> list[str]:
        """Return the chunks that the arrays need, but that no one has reported."""
        missing = []
        for path, entry in self.arrays.items():
            shape = entry["shape"]
            n_chunks = math.ceil(shape[0] / entry["chunk_rows"]) if all(shape) else 0
            names = (chunk_name(path, number, len(shape)) for number in range(n_chunks))
            missing += [name for name in names if name not in self.files]
        return missing

    def check_seen(self) -> None:
        """Raise `StoreError` if this process cannot see the build's folder."""
        if not self.folder.exists(MARKER):
            raise StoreError(unseen(self.folder.url))

    def declare(self, path: str, shape: tuple[int, ...], dtype: str, chunk_rows: int) -> None:
        """Write an array's metadata. Its chunks are written apart."""
        self.arrays[path] = {"shape": list(shape), "dtype": dtype, "chunk_rows": chunk_rows}
        self.files |= put(self.folder, f"{path}/{METADATA}", array_metadata(shape, dtype, chunk_rows))

    def write_group(self, path: str) -> None:
        """Write the metadata of a Zarr group."""
        self.files |= put(self.folder, f"{path}/{METADATA}", group_metadata())

    def write(self, path: str, array: Array, chunk_rows: int | None = None) -> None:
        """Write a whole array, by default as one chunk."""
        step = chunk_rows or max(len(array), 1)
        self.declare(path, array.shape, array.dtype.name, step)
        if not array.size:
            return
        for number, start in enumerate(range(0, len(array), step)):
            self.files |= put_chunk(self.folder, path, number, array[start : start + step], step)

    def write_text(self, path: str, lines: list[str]) -> None:
        """Write a list of strings, as an array of the bytes of its JSON."""
        self.write(path, np.frombuffer(json.dumps(lines).encode(), np.uint8))

    def read_text(self, path: str) -> list[str]:
        """Return the strings that `write_text` wrote."""
        return list(json.loads(self.read(path).tobytes()))

    def write_tuple(self, group: str, arrays: Any) -> None:
        """Write each array of a named tuple into `group`, under its field's name."""
        for name, array in arrays._asdict().items():
            self.write(f"{group}/{name}", np.ascontiguousarray(array))

    def read_tuple(self, group: str, kind: type[_Tuple]) -> _Tuple:
        """Return the named tuple of this kind that `write_tuple` wrote."""
        return kind._make(self.read(f"{group}/{name}") for name in kind._fields)

    def remove(self, group: str) -> None:
        """Remove a group and all its arrays."""
        _forget(group, self.files)
        _forget(group, self.arrays)
        self.folder.remove(group)

    def damaged(self, name: str) -> StoreError:
        """Return the error to raise for a file that is missing or does not match its checksum."""
        if not self.folder.exists(MARKER) and not self.folder.exists(name):
            return StoreError(unseen(self.folder.url))
        state = "is cut short or altered" if self.folder.exists(name) else "is missing"
        advice = "" if name == METADATA else "`distmem verify` lists the damage; "  # it needs the manifest
        return StoreError(f"{self.folder.url}/{name} {state}: {advice}restore the store from a copy, or build it again")

    def _fill(self, name: str, out: Array) -> None:
        """Read a chunk's file into `out`, and check it."""
        view = out.reshape(-1).view(np.uint8).data
        if not self.folder.read_into(name, view):
            raise self.damaged(name)
        _, digest = self.files[name]
        if checksum(view) != digest:
            raise self.damaged(name)

    def _empty(self, path: str, count: int) -> Array:
        """Return room for `count` rows of an array."""
        entry = self.arrays[path]
        return np.empty((count, *entry["shape"][1:]), np.dtype(entry["dtype"]).newbyteorder("<"))

    def read_chunk(self, path: str, number: int) -> Array:
        """Return one chunk of an array at its full size, with the padding if it is the last."""
        chunk = self._empty(path, self.arrays[path]["chunk_rows"])
        self._fill(chunk_name(path, number, chunk.ndim), chunk)
        return chunk

    def read(self, path: str, start: int = 0, stop: int | None = None) -> Array:
        """Return rows [start, stop) of an array. Every byte is checked."""
        stop = self.length(path) if stop is None else stop
        step = self.arrays[path]["chunk_rows"]
        out = self._empty(path, stop - start)
        if not out.size:
            return out

        for number in range(start // step, math.ceil(stop / step)):
            low = number * step
            high = low + step
            if start <= low and high <= stop:
                self._fill(chunk_name(path, number, out.ndim), out[low - start : high - start])
            else:
                chunk = self.read_chunk(path, number)
                out[max(low - start, 0) : high - start] = chunk[max(start - low, 0) : stop - low]
        return out

    def narrowed(self, files: list[str], prefix: str | tuple[str, ...]) -> "Contents":
        """Return contents with only these files and the arrays below a prefix, small enough to send with a task."""
        arrays = {path: entry for path, entry in self.arrays.items() if path.startswith(prefix)}
        return Contents(self.folder, {name: self.files[name] for name in files if name in self.files}, arrays)


@dataclass
class MemoryContents(Contents):
    """Contents in memory, with no files. The arrays are shared with whoever writes or reads them, and never changed."""

    folder: Folder = field(default=Folder(""))
    values: dict[str, Array] = field(default_factory=dict)  # the arrays themselves, by path

    def fresh(self) -> "MemoryContents":
        return MemoryContents()

    def add(self, other: Contents) -> None:
        assert isinstance(other, MemoryContents)
        self.arrays |= other.arrays
        self.values |= other.values

    def write_group(self, path: str) -> None:
        pass

    def check_seen(self) -> None:
        pass

    def remove(self, group: str) -> None:
        _forget(group, self.values)
        _forget(group, self.arrays)

    def write(self, path: str, array: Array, chunk_rows: int | None = None) -> None:
        step = chunk_rows or max(len(array), 1)
        self.arrays[path] = {"shape": list(array.shape), "dtype": array.dtype.name, "chunk_rows": step}
        self.values[path] = array

    def read(self, path: str, start: int = 0, stop: int | None = None) -> Array:
        return self.values[path][start:stop]

    def narrowed(self, files: list[str], prefix: str | tuple[str, ...]) -> "MemoryContents":
        return MemoryContents(arrays=dict(self.arrays), values=dict(self.values))
