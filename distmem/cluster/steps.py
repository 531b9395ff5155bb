"""The units of work that runners take."""

import sys
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class Step(NamedTuple):
    """One task in a chain.

    Its function gets the previous step's result, unless it is the first step. After that it gets the held parts in one
    list, if there are any.
    """

    name: str  # as the dashboard shows it
    function: Callable[..., Any]
    held: Sequence[Any] = ()  # handles from `Runner.hold`, each of a list of loaded parts
    worker: str | None = None  # the address of a worker that is preferred, not required

    def bound(self) -> Callable[..., Any]:
        """Return the function with its held parts supplied, for a runner whose handles are the lists themselves."""
        return partial(with_held, self.function, self.held) if self.held else self.function


Chain = Sequence[Step]  # steps that run one after another
Watcher = Callable[[Any], None]  # is called with each result as it comes


class Worker(NamedTuple):
    """What plans need to know of a worker, or of this process."""

    address: str
    threads: int
    memory: int  # its limit, in bytes


@lru_cache(1)
def _blas_libraries(n_modules: int) -> list[Any]:
    """Return the BLAS libraries that are loaded.

    An import can bring another, as SciPy's does, so the number of imported modules is the cache's key.
    """
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasLimit:
    """A context that keeps BLAS to one thread, since Dask owns the parallelism.

    The limit is the whole process's, so the last user to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: dict[str, tuple[Any, int]] = {}  # by file: the library, and its former number of threads

    def __enter__(self) -> None:
        with self._lock:
            for library in _blas_libraries(len(sys.modules)):
                if library.filepath not in self._before:
                    self._before[library.filepath] = library, library.num_threads
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in reversed(self._before.values()):
                    library.set_num_threads(count)
                self._before.clear()


one_blas_thread = _BlasLimit()


class Call:
    """Wraps a task's function, so that BLAS has one thread and Dask does not look inside the function for keys."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        with one_blas_thread:
            return self.function(*args)


def with_held(function: Callable[..., Any], held: Sequence[Sequence[Any]], *previous: Any) -> Any:
    """Call a step's function with the previous result, if there is one, and the held lists joined into one."""
    return function(*previous, [part for parts in held for part in parts])
