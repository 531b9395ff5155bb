"""Showing what is going on. Long work runs within a named `Stage`, and a thread shows the open stages, stuck or not."""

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
from typing import Literal, Self

from distmem._flags import in_python

LINE_SECONDS = 10.0  # between a log's lines
DRAW_SECONDS = 0.25  # between redraws of a terminal's line
QUICK_SECONDS = 2.0  # a Python call that ends sooner shows nothing
_BAR_CELLS = 12  # few, to leave the line's width to the names
_MOST_SHOWN = 3  # of the open stages, only the innermost are named
_MOST_DRAWN_AT_ONCE = 2  # stages that lie deeper come and go too often, and wait for the next redraw
_NOTEBOOK_COLUMNS = 200  # a notebook does not say how wide it is


def printable(text: object) -> str:
    """Return the text with control characters escaped. Names come from files, and must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def clock(seconds: float) -> str:
    """Return a duration as hours, minutes and seconds, such as 0:01:05."""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def without_secrets(name: str) -> str:
    """Take the password and the signature out of any URL, since logs are shared and the dashboard has no login."""
    name = re.sub(r"(?<=://)[^/\s]*@", "", name)
    name = re.sub(r"(https?://[^?\s]*)\?\S*", r"\1", name)
    return name.encode(errors="backslashreplace").decode()  # a file's name need not be UTF-8


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))


def _is_watched() -> bool:
    """Say whether standard error goes to a person, at a terminal or in a notebook."""
    with suppress(Exception):
        return _is_notebook() or sys.stderr.isatty()
    return False


def _is_in_front() -> bool:
    """Say whether this is the main thread of a program's main process."""
    multiprocessing = sys.modules.get("multiprocessing")
    is_child = multiprocessing is not None and multiprocessing.parent_process() is not None
    return threading.current_thread() is threading.main_thread() and not is_child


def _write(text: str) -> None:
    with suppress(OSError, ValueError, AttributeError):  # the work matters more than its progress
        sys.stderr.write(text)
        sys.stderr.flush()


class Display:
    """Shows the open stages of one call or command.

    `how` is "draw", for one line that is redrawn; "print", for a line now and then; or "log", for the logger.
    """

    def __init__(self, how: Literal["draw", "print", "log"], delay: float = 0.0, is_command: bool = False) -> None:
        self.how = how
        self.delay = delay  # seconds before anything is shown
        self.is_command = is_command
        self.stages: list[Stage] = []  # outermost first
        self._start = time.monotonic()
        self._drawn = 0  # characters of the line that is on the screen
        self._lock = threading.RLock()
        self._closed = threading.Event()

    def clear(self) -> None:
        """Wipe the drawn line, if there is one."""
        with self._lock:
            if self._drawn:
                _write(f"\r{' ' * self._drawn}\r")
            self._drawn = 0

    def say(self, text: str, is_news: bool = False) -> None:
        """Give a line that stays. A command prints news even where its progress is turned off."""
        with self._lock:
            self.clear()
            if self.how == "log" and not (is_news and self.is_command):
                logging.getLogger("distmem").info("%s", text)
            else:
                _write(f"{text}\n")

    def show(self) -> None:
        """Show the time so far and the innermost stages."""
        with self._lock:
            seconds = time.monotonic() - self._start
            texts = [printable(stage.describe(with_bar=self.how == "draw")) for stage in self.stages.copy()]
            texts = list(dict.fromkeys(texts))[-_MOST_SHOWN:]  # several threads may be at the same stage
            if not texts or seconds < self.delay:
                self.clear()
            elif self.how == "draw":
                self._draw(seconds, texts)
            else:
                self.say(_line(seconds, texts))

    def _draw(self, seconds: float, texts: list[str]) -> None:
        """Write over the drawn line, leaving out outer stages until the rest fit."""
        width = _NOTEBOOK_COLUMNS if _is_notebook() else shutil.get_terminal_size().columns - 1
        while len(texts) > 1 and len(_line(seconds, texts)) > width:
            texts = texts[1:]
        line = _line(seconds, texts)[:width]
        _write(f"\r{line.ljust(self._drawn)}")
        self._drawn = len(line)

    def _keep_showing(self) -> None:
        while not self._closed.wait(DRAW_SECONDS if self.how == "draw" else LINE_SECONDS):
            self.show()

    @contextmanager
    def running(self) -> Iterator[Self]:
        """Make this the current display, and keep it up to date from a thread, until the context ends."""
        thread = threading.Thread(target=self._keep_showing, name="distmem-progress", daemon=True)
        token = current_display.set(self)
        thread.start()
        try:
            yield self
        finally:
            self._closed.set()
            thread.join()
            self.clear()
            with suppress(ValueError):  # a generator may be closed from elsewhere
                current_display.reset(token)


def _line(seconds: float, texts: list[str]) -> str:
    return f"{clock(seconds)} {' > '.join(texts)}"


current_display: ContextVar[Display | None] = ContextVar("display", default=None)


def _choose_display(is_command: bool, may_draw: bool = True) -> Display:
    """Return a new display. A library keeps out of its program's standard error, unless a person is watching that."""
    setting = os.environ.get("DISTMEM_PROGRESS")
    is_wanted = is_command or setting == "1" or (_is_in_front() and _is_watched())
    if setting == "0" or not is_wanted:
        return Display("log", is_command=is_command)
    delay = 0 if is_command else QUICK_SECONDS
    return Display("draw" if may_draw and _is_watched() else "print", delay=delay, is_command=is_command)


class Stage:
    """A context in which some long work is named, and counts what it has done. A `slow` one is shown at once.

    `store` names the store that the work is on. By default it is that of the stage around this one.
    """

    def __init__(
        self, name: str, total: int | None = None, unit: str = "", slow: bool = False, store: str = ""
    ) -> None:
        self.name = without_secrets(name)
        self.store = without_secrets(store)
        self.total = total
        self.unit = unit  # what is counted, such as "rows"; without one, only the name is shown
        self.done = 0
        self.resumed = 0  # how many of those were done by an earlier run
        self._slow = slow
        self._start = time.monotonic()
        self._end = math.inf
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        display = current_display.get()
        if display is None:
            display = self._exits.enter_context(_choose_display(is_command=False).running())
        self._display = display
        self.store = self.store or "".join(outer.store for outer in display.stages[-1:])
        display.stages.append(self)

        if self._slow:
            display.delay = 0
        if display.how == "draw" and not display.delay and len(display.stages) <= _MOST_DRAWN_AT_ONCE:
            display.show()
        return self

    def __exit__(self, *_: object) -> None:
        self._end = time.monotonic()
        self._display.stages.remove(self)
        self._exits.close()

    @property
    def seconds(self) -> float:
        """The time that the stage has taken so far, or in all once it has ended."""
        return min(time.monotonic(), self._end) - self._start

    def advance(self, count: int, resumed: bool = False) -> None:
        """Count more units as done. With `resumed`, an earlier run did them, so they say nothing of the pace."""
        self.done += count
        if resumed:
            self.resumed += count

    def describe(self, with_bar: bool) -> str:
        """Return the stage's name, with its count and the time left where those are known."""
        if not self.unit:
            return self.name
        if not self.total:
            return f"{self.name}: {self.done:,} {self.unit}"

        cells = min(_BAR_CELLS * self.done // self.total, _BAR_CELLS)
        bar = f"[{'#' * cells:<{_BAR_CELLS}}] " if with_bar else ""
        fresh = self.done - self.resumed
        left = f", {clock(self.seconds * (self.total - self.done) / fresh)} left" if fresh > 0 else ""
        return f"{self.name}: {bar}{self.done:,} of {self.total:,} {self.unit}{left}"


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide the stages within, where they are too many and too short to show."""
    token = current_display.set(Display("log"))
    try:
        yield
    finally:
        current_display.reset(token)


def for_caller(message: str) -> str:
    """Word a message with flags within a command, and otherwise with the names of Python's options."""
    display = current_display.get()
    return message if display is not None and display.is_command else in_python(message)


def say(text: str) -> None:
    """Give a line that stays, for whoever follows the work."""
    display = current_display.get() or _choose_display(is_command=False)
    display.say(printable(for_caller(text)), is_news=True)


@contextmanager
def progress(name: str, *, redraw: bool = True) -> Iterator[Callable[[], None]]:
    """Show the progress of the calls within on standard error, as a command does, even if that is a log.

    Args:
        name: What each line begins with.
        redraw: At a terminal, keep to one line. Otherwise print a line every ten seconds.

    Yields:
        A function that clears the line, to call before printing.
    """
    with _choose_display(is_command=True, may_draw=redraw).running() as display, Stage(name):
        yield display.clear
