"""A polytope's parts in a process's memory. Dask owns them: nothing here keeps one alive."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from distmem.forms.form import Address, Form
from distmem.forms.registry import open_form
from distmem.store.opened import Store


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


class Handle:
    """Keeps one part in memory, shared with any other handle on it in this process.

    It pickles as its address. So moving or spilling it costs nothing, and the part is read again, checksums
    and all, where it is next used.
    """

    def __init__(self, address: Address, number: int = 0, nbytes: int = 0) -> None:
        self.address = address
        self.number = number
        self.nbytes = nbytes
        self._form = _shared(address)
        self._part = _shared(address, number)

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self.address, self.number, self.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes

    @property
    def form(self) -> Form:
        form: Form = self._form.get(lambda: at if isinstance(at := self.address, Form) else open_form(Store(at)))
        return form

    @property
    def part(self) -> Any:
        return self._part.get(lambda: self.form.part(self.number))


def load(address: Address, sizes: dict[int, int]) -> list[Handle]:
    handles = [Handle(address, number, nbytes) for number, nbytes in sizes.items()]
    for handle in handles:
        handle.part  # noqa: B018
    return handles


class Parts:
    """The parts with these numbers, as one task or call sees them. Without `handles`, each is read in its turn."""

    def __init__(self, address: Address, numbers: Sequence[int], handles: Sequence[Handle] = ()) -> None:
        if handles and sorted(handle.number for handle in handles) != list(numbers):
            raise RuntimeError("a task was given other shards than it needs")
        self._address = address
        self._numbers = numbers
        self._handles = handles
        self._anchor = handles[0] if handles else Handle(address, -1)

    @cached_property
    def form(self) -> Form:
        return self._anchor.form

    @cached_property
    def _held(self) -> list[Any]:
        return [handle.part for handle in self._handles]

    def in_turn(self, wanted: Sequence[int] | None = None) -> Iterator[tuple[list[Any], bool]]:
        """As many at a time as are in memory together, and whether those are the last."""
        if self._handles:
            yield self._held, True
        numbers = [] if self._handles else [k for k in self._numbers if wanted is None or k in wanted]
        for number in numbers:
            yield [Handle(self._address, number).part], number == numbers[-1]
