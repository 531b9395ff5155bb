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

from distmem._progress import current_display

THREAD_NAME = "distmem-task"
_PATIENCE_SECONDS = 1.5  # after Ctrl-C, for a thread that is where it cannot look, such as in the compiler
_NAP_SECONDS = 0.1  # Python sleeps through a Ctrl-C that comes just as it begins to wait, so no wait is longer


class StoppedError(Exception):
    """Ends a task that is no longer wanted. No caller sees it."""


class StopSignal:
    """The signal that tells some tasks to stop, and the tasks that they have started too."""

    def __init__(self) -> None:
        self.is_set = False
        self.flags: dict[int, Any] = {}  # the arrays that compiled loops look at, by their `id`
        self.inner: set[StopSignal] = set()  # the signals of the tasks that these tasks have started

    def set(self) -> None:
        """Tell the tasks to stop."""
        self.is_set = True
        for flags in list(self.flags.values()):
            flags[:] = True
        for stop in list(self.inner):
            stop.set()

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function as one of this signal's tasks, and return its result."""
        token = _current.set(self)
        try:
            check_stop()
            return function(*args)
        finally:
            _current.reset(token)


_current: ContextVar[StopSignal | None] = ContextVar("stop", default=None)


def check_stop() -> None:
    """Raise `StoppedError` if the current task has been told to stop."""
    stop = _current.get()
    if stop is not None and stop.is_set:
        raise StoppedError


@contextmanager
def flagging(flags: Any) -> Iterator[None]:
    """Set all of `flags` if the task is told to stop, for a compiled loop that ends once they are all true.

    The context then raises `StoppedError`, so what the loop has worked out is never used.
    """
    stop = _current.get() or StopSignal()
    stop.flags[id(flags)] = flags
    try:
        check_stop()
        yield
        check_stop()
    finally:
        del stop.flags[id(flags)]


@contextmanager
def task_threads(count: int) -> Iterator[tuple[ThreadPoolExecutor, StopSignal]]:
    """Yield a new pool of threads and its stop signal. A failure sets that, so that no task outlives it for long."""
    pool = ThreadPoolExecutor(count, THREAD_NAME, initializer=current_display.set, initargs=(current_display.get(),))
    stop = StopSignal()
    outer = _current.get() or StopSignal()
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
    """Wait for a thread's or Dask's future, and say whether it is done.

    This does not wait by `result`: a fetch that times out can break a client's later ones.
    """
    with suppress(TimeoutError):
        future.exception(timeout=seconds)
    return bool(future.done())


def on_own_thread(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function on a short-lived thread that no one else uses, so that what it leaves there goes too."""
    if threading.current_thread().name.startswith(THREAD_NAME):
        return function(*args)
    with task_threads(1) as (pool, stop):
        future = pool.submit(stop.run, function, *args)
        while not done_within(future, _NAP_SECONDS):
            pass
        return future.result()


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that does not heed Ctrl-C itself, so that Ctrl-C still ends the wait for it."""
    if threading.current_thread() is threading.main_thread():
        return on_own_thread(function, *args)
    return function(*args)
