"""Ending work that nobody waits for any more, after Ctrl-C or another task's failure.

Python raises KeyboardInterrupt only in the main thread, and only between its own steps. So long compiled loops run in
other threads while the main one waits. They look at a flag, which the waiting thread sets when it gives up.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from distmem._progress import display

THREAD_NAME = "distmem-task"
_PATIENCE_SECONDS = 1.5  # after Ctrl-C, for a thread that is where it cannot look, such as in the compiler
_NAP_SECONDS = 0.1  # Python sleeps through a Ctrl-C that comes just as it begins to wait, so no wait is longer


class StoppedError(Exception):
    """Ends a task that is no longer wanted. No caller sees it."""


class Stop:
    """The signal to some tasks, and to those that they start."""

    def __init__(self) -> None:
        self.is_set = False
        self.flags: dict[int, Any] = {}
        self.inner: set[Stop] = set()

    def set(self) -> None:
        self.is_set = True
        for flags in list(self.flags.values()):
            flags[:] = True
        for stop in list(self.inner):
            stop.set()

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        token = _current.set(self)
        try:
            check_stop()
            return function(*args)
        finally:
            _current.reset(token)


_current: ContextVar[Stop | None] = ContextVar("stop", default=None)


def check_stop() -> None:
    if (stop := _current.get()) is not None and stop.is_set:
        raise StoppedError


@contextmanager
def flagging(flags: Any) -> Iterator[None]:
    """For a compiled loop that ends once this array is all true. What it has then worked out is never used."""
    stop = _current.get() or Stop()
    stop.flags[id(flags)] = flags
    try:
        check_stop()
        yield
        check_stop()
    finally:
        del stop.flags[id(flags)]


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _on_task_thread() -> bool:
    return threading.current_thread().name.startswith(THREAD_NAME)


@contextmanager
def task_threads(count: int) -> Iterator[tuple[ThreadPoolExecutor, Stop]]:
    """Threads of their own, so that no task outlives a failure for long."""
    pool = ThreadPoolExecutor(count, THREAD_NAME, display.set, (display.get(),))
    stop = Stop()
    outer = _current.get() or Stop()
    outer.inner.add(stop)
    try:
        check_stop()
        yield pool, stop
    except BaseException as error:
        stop.set()
        closer = threading.Thread(target=pool.shutdown, kwargs={"cancel_futures": True}, daemon=True)
        closer.start()
        closer.join(_PATIENCE_SECONDS if isinstance(error, KeyboardInterrupt) else None)
        raise
    finally:
        outer.inner.remove(stop)
    pool.shutdown()


def done_within(future: Any, seconds: float) -> bool:
    """Wait for a thread's or Dask's future. Not by `result`: a fetch that times out can break a client's later ones."""
    with suppress(TimeoutError):
        future.exception(timeout=seconds)
    return bool(future.done())


def on_own_thread(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function on a thread that no one else uses, and that ends soon. So does what it leaves in the thread."""
    if _on_task_thread():
        return function(*args)
    with task_threads(1) as (pool, stop):
        future = pool.submit(stop.run, function, *args)
        while not done_within(future, _NAP_SECONDS):
            pass
        return future.result()


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that Ctrl-C would not reach."""
    return on_own_thread(function, *args) if _on_main_thread() else function(*args)
