"""An index without a store: the same arrays, held by this process."""

from dataclasses import dataclass, field
from typing import Any

from distmem._types import Array
from distmem.files.folder import Folder
from distmem.shard.model import Shard
from distmem.store.contents import Contents
from distmem.store.index import Address, Manifest, Store


@dataclass
class HeldContents(Contents):
    """Its arrays are shared with whoever writes or reads them, and never changed."""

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

    def write(self, path: str, array: Array, chunk_rows: int | None = None) -> None:
        step = chunk_rows or max(len(array), 1)
        self.arrays[path] = {"shape": list(array.shape), "dtype": array.dtype.name, "chunk_rows": step}
        self.held[path] = array

    def read(self, path: str, start: int = 0, stop: int | None = None) -> Array:
        return self.held[path][start:stop]

    def of_rows(self, start: int, stop: int) -> "HeldContents":
        return HeldContents(arrays=dict(self.arrays), held=dict(self.held))


class MemoryStore(Store):
    in_memory = True

    def __init__(self, contents: Contents, manifest: Manifest) -> None:
        self.contents, self.manifest, self.derived = contents, manifest, {}
        self._shards: dict[int, Shard] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryStore, (self.contents, self.manifest)

    @property
    def name(self) -> str:
        return "memory"

    @property
    def address(self) -> Address:
        return self

    def check_current(self) -> None:
        pass

    def load_shard(self, number: int) -> Shard:
        if number not in self._shards:
            self._shards[number] = super().load_shard(number)
        return self._shards[number]

    def recall_calibration(self, key: str) -> None:
        return None

    def keep_calibration(self, key: str, values: dict[str, Any]) -> None:
        pass
