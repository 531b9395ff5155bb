"""Things that are dear to make, such as warm solvers, and that only one thread may use at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def borrowed(idle: list[T], make: Callable[[], T]) -> Iterator[T]:
    """Lend a thread one that is idle, or a new one. After an exception it is dropped, since it may be in any state."""
    try:
        lent = idle.pop()
    except IndexError:
        lent = make()
    yield lent
    idle.append(lent)
