"""The units of work that runners take."""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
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


@lru_cache(1)
def _blas(n_modules: int) -> list[Any]:
    """The libraries that are loaded. An import can bring another, as SciPy's does."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasLimit:
    """Dask owns the parallelism. The limit is the whole process's, so the last user restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before = dict[str, tuple[Any, int]]()

    def __enter__(self) -> None:
        with self._lock:
            for library in _blas(len(sys.modules)):
                if library.filepath not in self._before:
                    self._before[library.filepath] = library, library.num_threads
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._before and not self._users:
                library, count = self._before.popitem()[1]
                library.set_num_threads(count)


one_blas_thread = _BlasLimit()


class Call:
    """A task's function. Dask does not look inside it for keys."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        with one_blas_thread:
            return self.function(*args)


def with_held(function: Callable[..., Any], held: Sequence[Sequence[Any]], *previous: Any) -> Any:
    return function(*previous, [each for some in held for each in some])
