"""Saying what is going on. Long work runs within a named `Stage`, and a thread shows the open stages, stuck or not."""

import logging
import math
import os
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Self

LINE_SECONDS = 10.0  # between a log's lines
_DRAW_SECONDS = 0.25
_QUICK_SECONDS = 2.0  # a Python call that ends sooner shows nothing
_BAR_CELLS = 12
_MOST_SHOWN = 3


def printable(text: object) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _public(name: str) -> str:
    """Logs are shared, and the dashboard has no login, so a URL loses its password and its signature."""
    name = re.sub(r"(https?://[^?\s]*)\?\S*", r"\1", re.sub(r"(?<=://)[^/\s]*@", "", name))
    return name.encode(errors="backslashreplace").decode()  # a file's name need not be UTF-8


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))


def _is_watched() -> bool:
    with suppress(Exception):
        return _is_notebook() or sys.stderr.isatty()
    return False


class Display:
    """`how` is "draw", for one line that is redrawn; "print", for a line now and then; or "log", for the logger."""

    def __init__(self, how: str, delay: float = 0.0, is_command: bool = False) -> None:
        self.is_command = is_command
        self.how = how
        self.delay = delay
        self.stages = list[Stage]()
        self._start = time.monotonic()
        self._drawn = 0
        self._lock = threading.RLock()
        self._closed = threading.Event()

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):  # the work matters more than its progress
            sys.stderr.write(text)
            sys.stderr.flush()

    def clear(self) -> None:
        with self._lock:
            if self._drawn:
                self._write(f"\r{' ' * self._drawn}\r")
            self._drawn = 0

    def say(self, text: str, is_news: bool = False) -> None:
        with self._lock:
            self.clear()
            if self.how == "log" and not (is_news and self.is_command):
                logging.getLogger("distmem").info("%s", text)
            else:
                self._write(f"{text}\n")

    def show(self) -> None:
        with self._lock:
            seconds = time.monotonic() - self._start
            stages = list(self.stages)
            texts = list(dict.fromkeys(printable(stage.describe(self.how == "draw")) for stage in stages))
            if not texts or seconds < self.delay:
                return self.clear()
            texts = texts[-_MOST_SHOWN:]
            if self.how != "draw":
                return self.say(f"{clock(seconds)} {' > '.join(texts)}")
            width = 200 if _is_notebook() else shutil.get_terminal_size().columns - 1
            while len(line := f"{clock(seconds)} {' > '.join(texts)}") > width and len(texts) > 1:
                del texts[0]
            self._write(f"\r{line[:width].ljust(self._drawn)}")
            self._drawn = min(len(line), width)

    def _beat(self) -> None:
        while not self._closed.wait(_DRAW_SECONDS if self.how == "draw" else LINE_SECONDS):
            self.show()

    @contextmanager
    def running(self) -> Iterator[Self]:
        heart = threading.Thread(target=self._beat, name="distmem-progress", daemon=True)
        token = display.set(self)
        heart.start()
        try:
            yield self
        finally:
            self._closed.set()
            heart.join()
            self.clear()
            with suppress(ValueError):  # a generator may be closed from elsewhere
                display.reset(token)


display: ContextVar[Display | None] = ContextVar("display", default=None)


def choose_display(is_command: bool, may_draw: bool = True) -> Display:
    """A library keeps out of its program's standard error, unless a person is watching that."""
    wanted = os.environ.get("DISTMEM_PROGRESS")
    process = sys.modules.get("multiprocessing")
    in_front = threading.current_thread() is threading.main_thread() and not (process and process.parent_process())
    if wanted == "0" or not (is_command or wanted == "1" or (in_front and _is_watched())):
        return Display("log", 0, is_command)
    return Display("draw" if may_draw and _is_watched() else "print", 0 if is_command else _QUICK_SECONDS, is_command)


class Stage:
    """A context in which some long work is named, and counts what it has done. A `slow` one is shown at once."""

    def __init__(self, name: str, total: int | None = None, unit: str = "", slow: bool = False) -> None:
        self.name = _public(name)
        self.total = total
        self.unit = unit
        self._slow = slow
        self.done = self.resumed = 0  # `resumed` of the `done` were done by an earlier run
        self._start = time.monotonic()
        self._end = math.inf
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._display = shown = display.get() or self._exits.enter_context(choose_display(False).running())
        shown.stages.append(self)
        shown.delay *= not self._slow
        if shown.how == "draw" and not shown.delay and len(shown.stages) <= 2:
            shown.show()
        return self

    def __exit__(self, *_: object) -> None:
        self._end = time.monotonic()
        self._display.stages.remove(self)
        self._exits.close()

    @property
    def seconds(self) -> float:
        return min(time.monotonic(), self._end) - self._start

    def advance(self, count: int, resumed: bool = False) -> None:
        self.done += count
        self.resumed += count * resumed

    def describe(self, with_bar: bool) -> str:
        if not self.unit:
            return self.name
        if not self.total:
            return f"{self.name}: {self.done:,} {self.unit}"
        cells = min(_BAR_CELLS * self.done // self.total, _BAR_CELLS)
        fresh = self.done - self.resumed
        bar = f"[{'#' * cells:<{_BAR_CELLS}}] " * with_bar
        left = f", {clock(self.seconds * (self.total - self.done) / fresh)} left" if fresh > 0 else ""
        return f"{self.name}: {bar}{self.done:,} of {self.total:,} {self.unit}{left}"


@contextmanager
def unwatched() -> Iterator[None]:
    """For stages that are too many and too short to show."""
    token = display.set(Display("log"))
    try:
        yield
    finally:
        display.reset(token)


def say(text: str) -> None:
    """A line that stays, for whoever follows the work."""
    (display.get() or choose_display(False)).say(printable(text), is_news=True)


@contextmanager
def progress(name: str, *, redraw: bool = True) -> Iterator[Callable[[], None]]:
    """Show the progress of the calls within on standard error, as a command does, even if that is a log.

    Args:
        name: What each line begins with.
        redraw: At a terminal, keep to one line. Otherwise print a line every ten seconds.

    Yields:
        A function that clears the line, to call before printing.
    """
    with choose_display(True, redraw).running() as shown, Stage(name):
        yield shown.clear
