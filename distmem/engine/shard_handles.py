"""Shards in a worker's memory. Dask owns them: nothing here keeps one alive."""

import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

from distmem.shard.model import Shard
from distmem.store.index import Address, Store


class _Once:
    """A value that is made by the first thread to ask for it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._value: Any = None

    def get(self, make: Callable[[], Any]) -> Any:
        with self._lock:
            if self._value is None:
                self._value = make()
            return self._value


_alive: WeakValueDictionary[Any, _Once] = WeakValueDictionary()
_lock = threading.Lock()


def _shared(*key: Any) -> _Once:
    with _lock:
        return _alive.setdefault(key, _Once())


class ShardHandle:
    """Keeps one shard in memory, shared with any other handle on it in this process.

    It pickles as its address. So moving or spilling it costs nothing, and it is read again, checksums
    and all, where it is next used.
    """

    def __init__(self, address: Address, number: int, nbytes: int) -> None:
        self.address, self.number, self.nbytes = address, number, nbytes
        self._store, self._shard = _shared(address), _shared(address, number)

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardHandle, (self.address, self.number, self.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes

    @property
    def store(self) -> Store:
        store: Store = self._store.get(lambda: self.address if isinstance(self.address, Store) else Store(self.address))
        return store

    @property
    def shard(self) -> Shard:
        shard: Shard = self._shard.get(lambda: self.store.load_shard(self.number))
        return shard


def load(address: Address, number: int, nbytes: int) -> ShardHandle:
    handle = ShardHandle(address, number, nbytes)
    handle.shard  # noqa: B018
    return handle


def load_run(address: Address, sizes: dict[int, int]) -> list[ShardHandle]:
    return [load(address, number, nbytes) for number, nbytes in sizes.items()]
