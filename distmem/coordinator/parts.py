"""A form's parts in a process's memory. Dask owns them: nothing here keeps one alive."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from distmem.coordinator.searchable import Address, form_at

_NO_PART = -1  # the number in a handle that only keeps the form open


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
    """Give the value of this key that some handle in this process already has, or else a new one."""
    with _lock:
        return _alive.setdefault(key, _Once())


class Handle:
    """Keeps one part in memory, shared with any other handle on it in this process.

    It pickles as its address. So moving or spilling it costs nothing, and the part is read again, checksums
    and all, where it is next used.
    """

    def __init__(self, address: Address, number: int = _NO_PART, nbytes: int = 0) -> None:
        self.address = address
        self.number = number
        self.nbytes = nbytes
        self._form = _shared(address)
        self._part = _shared(address, number)

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self.address, self.number, self.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes

    def form(self) -> Any:
        """Give the form, which is opened if this process does not have it."""
        return self._form.get(lambda: form_at(self.address))

    def part(self) -> Any:
        """Give the part, which is read if this process does not have it."""
        return self._part.get(lambda: self.form().part(self.number))


def load(address: Address, sizes: dict[int, int]) -> list[Handle]:
    """Read the parts that have these numbers and sizes, and give a handle on each."""
    handles = [Handle(address, number, nbytes) for number, nbytes in sizes.items()]
    for handle in handles:
        handle.part()
    return handles


class Parts:
    """The parts with these numbers, as one task or call sees them. Without `handles`, each is read in its turn."""

    def __init__(self, address: Address, numbers: Sequence[int], handles: Sequence[Handle] = ()) -> None:
        if handles and sorted(handle.number for handle in handles) != list(numbers):
            raise RuntimeError("a task was given other shards than it needs")
        self._address = address
        self._numbers = numbers
        self._handles = handles
        self._form_handle = handles[0] if handles else Handle(address)

    @cached_property
    def form(self) -> Any:
        """The form that the parts belong to."""
        return self._form_handle.form()

    @cached_property
    def _loaded(self) -> list[Any]:
        return [handle.part() for handle in self._handles]

    def in_turn(self, wanted: Sequence[int] | None = None) -> Iterator[tuple[list[Any], bool]]:
        """Yield as many parts at a time as are in memory together, and whether those are the last.

        A part that is not `wanted` is not read.
        """
        if self._handles:
            yield self._loaded, True
            return
        numbers = [number for number in self._numbers if wanted is None or number in wanted]
        for number in numbers:
            yield [Handle(self._address, number).part()], number == numbers[-1]
