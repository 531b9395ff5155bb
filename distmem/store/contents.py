"""The arrays of one build, with the sizes and checksums of their files."""

import json
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.files.folder import Folder, unseen
from distmem.store.chunks import METADATA, Files, array_metadata, checksum, chunk_name, group_metadata, put, put_chunk

# Written before anything else, so that a worker can tell a folder that it does not share.
MARKER = f"rows/{METADATA}"
_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


@dataclass
class Contents:
    folder: Folder
    files: Files = field(default_factory=dict)
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict)  # shape, dtype and chunk_rows of each

    def fresh(self) -> "Contents":
        """For a task to write to, and hand back."""
        return Contents(self.folder)

    def add(self, other: "Contents") -> None:
        self.files |= other.files
        self.arrays |= other.arrays

    def length(self, path: str) -> int:
        return int(self.arrays[path]["shape"][0]) if path in self.arrays else 0

    def unwritten(self) -> list[str]:
        """Chunks that the arrays need, but that no one has reported."""
        return [
            name
            for path, entry in self.arrays.items()
            for number in range(-(-entry["shape"][0] // entry["chunk_rows"]) if all(entry["shape"]) else 0)
            if (name := chunk_name(path, number, len(entry["shape"]))) not in self.files
        ]

    def check_seen(self) -> None:
        if not self.folder.exists(MARKER):
            raise StoreError(unseen(self.folder.url))

    def declare(self, path: str, shape: tuple[int, ...], dtype: str, chunk_rows: int) -> None:
        self.arrays[path] = {"shape": list(shape), "dtype": dtype, "chunk_rows": chunk_rows}
        self.files |= put(self.folder, f"{path}/{METADATA}", array_metadata(shape, dtype, chunk_rows))

    def write_group(self, path: str) -> None:
        self.files |= put(self.folder, f"{path}/{METADATA}", group_metadata())

    def write(self, path: str, array: Array, chunk_rows: int | None = None) -> None:
        step = chunk_rows or max(len(array), 1)
        self.declare(path, array.shape, array.dtype.name, step)
        for number, start in enumerate(range(0, len(array) if array.size else 0, step)):
            self.files |= put_chunk(self.folder, path, number, array[start : start + step], step)

    def write_text(self, path: str, lines: list[str]) -> None:
        self.write(path, np.frombuffer(json.dumps(lines).encode(), np.uint8))

    def read_text(self, path: str) -> list[str]:
        return list(json.loads(self.read(path).tobytes()))

    def write_tuple(self, group: str, arrays: Any) -> None:
        """The arrays of a named tuple."""
        for name, array in arrays._asdict().items():
            self.write(f"{group}/{name}", np.ascontiguousarray(array))

    def read_tuple(self, group: str, kind: type[_Tuple]) -> _Tuple:
        return kind(*(self.read(f"{group}/{name}") for name in kind._fields))  # type: ignore[attr-defined]

    def remove(self, group: str) -> None:
        self._forget(group, self.files, self.arrays)
        self.folder.remove(group)

    @staticmethod
    def _forget(group: str, *listings: dict[str, Any]) -> None:
        for listing in listings:
            for name in [name for name in listing if name.startswith(f"{group}/")]:
                del listing[name]

    def damaged(self, name: str) -> StoreError:
        if not self.folder.exists(MARKER) and not self.folder.exists(name):
            return StoreError(unseen(self.folder.url))
        state = "is cut short or altered" if self.folder.exists(name) else "is missing"
        listing = "" if name == METADATA else "`distmem verify` lists the damage; "  # it needs the manifest
        return StoreError(
            f"{self.folder.url}/{name} {state}: {listing}restore the store from a copy, or build it again"
        )

    def _fill(self, name: str, out: Array) -> None:
        view = out.reshape(-1).view(np.uint8).data
        if not (self.folder.read_into(name, view) and checksum(view) == self.files[name][1]):
            raise self.damaged(name)

    def _empty(self, path: str, count: int) -> Array:
        entry = self.arrays[path]
        return np.empty((count, *entry["shape"][1:]), np.dtype(entry["dtype"]).newbyteorder("<"))

    def read_chunk(self, path: str, number: int) -> Array:
        """At its full size."""
        chunk = self._empty(path, self.arrays[path]["chunk_rows"])
        self._fill(chunk_name(path, number, chunk.ndim), chunk)
        return chunk

    def read(self, path: str, start: int = 0, stop: int | None = None) -> Array:
        """Rows [start, stop) of an array. Every byte is checked."""
        stop = self.length(path) if stop is None else stop
        step = self.arrays[path]["chunk_rows"]
        out = self._empty(path, stop - start)
        for number in range(start // step, -(-stop // step)) if out.size else ():
            low = number * step
            if start <= low and low + step <= stop:
                self._fill(chunk_name(path, number, out.ndim), out[low - start : low - start + step])
            else:
                chunk = self.read_chunk(path, number)
                out[max(low - start, 0) : low + step - start] = chunk[max(start - low, 0) : stop - low]
        return out

    def narrowed(self, files: list[str], prefix: str | tuple[str, ...]) -> "Contents":
        """Only these files, of the arrays below a prefix: small enough to send with a task."""
        arrays = {path: entry for path, entry in self.arrays.items() if path.startswith(prefix)}
        return Contents(self.folder, {name: self.files[name] for name in files if name in self.files}, arrays)


@dataclass
class HeldContents(Contents):
    """In memory. Its arrays are shared with whoever writes or reads them, and never changed."""

    folder: Folder = field(default=Folder(""))
    held: dict[str, Array] = field(default_factory=dict)

    def fresh(self) -> "HeldContents":
        return HeldContents()

    def add(self, other: Contents) -> None:
        assert isinstance(other, HeldContents)
        self.arrays |= other.arrays
        self.held |= other.held

    def write_group(self, path: str) -> None:
        pass

    def check_seen(self) -> None:
        pass

    def remove(self, group: str) -> None:
        self._forget(group, self.held, self.arrays)

    def write(self, path: str, array: Array, chunk_rows: int | None = None) -> None:
        step = chunk_rows or max(len(array), 1)
        self.arrays[path] = {"shape": list(array.shape), "dtype": array.dtype.name, "chunk_rows": step}
        self.held[path] = array

    def read(self, path: str, start: int = 0, stop: int | None = None) -> Array:
        return self.held[path][start:stop]

    def narrowed(self, files: list[str], prefix: str | tuple[str, ...]) -> "HeldContents":
        return HeldContents(arrays=dict(self.arrays), held=dict(self.held))
