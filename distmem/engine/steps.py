"""The units of work that runners take."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class Step(NamedTuple):
    """`function(previous result, held)`, less the first in a chain's first step, and the second if empty."""

    name: str  # as the dashboard shows it
    function: Callable[..., Any]
    held: Sequence[Any] = ()  # from `Runner.hold`: lists, which the function gets joined
    worker: str | None = None  # preferred, not required


Chain = Sequence[Step]
Watcher = Callable[[Any], None]


class Worker(NamedTuple):
    address: str
    threads: int
    memory: int


_blas_lock = threading.Lock()
_blas_users: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask owns the parallelism. The limit is the whole process's, so the last user restores it."""
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


class Call:
    """A task's function. Dask does not look inside it for keys."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        with one_blas_thread():
            return self.function(*args)


def with_held(function: Callable[..., Any], held: Sequence[Sequence[Any]], *previous: Any) -> Any:
    return function(*previous, [each for some in held for each in some])
