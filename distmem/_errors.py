"""The errors that users see, and helpers for their messages."""

import importlib
from types import ModuleType

from distmem._flags import in_python

_MOST_NAMES = 10  # in one message


class InputError(ValueError):
    """A file, row or argument is not usable. The message names it and says what to do."""

    @property
    def for_command(self) -> str:
        """The message as a command gives it, with flags where it otherwise has the names of Python's options."""
        return str(self.args[0]) if self.args else ""

    def __str__(self) -> str:
        return in_python(self.for_command)


class NotFiniteError(InputError):
    """A value is NaN or infinite. It carries its place, so that a caller who knows the file can name the line."""

    def __init__(self, message: str, what: str, row: int, column: int | None, value: float) -> None:
        super().__init__(message, what, row, column, value)  # all of them, so that it can be pickled
        self.what = what
        self.row = row
        self.column = column
        self.value = value


class StoreError(Exception):
    """A store is missing, unfinished, damaged, replaced, or from a newer release."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f'{purpose} needs {package}: run pip install {package}, or pip install ".[{extra}]" in a clone of distmem'
        ) from error


def abridged(names: list[str], count: int | None = None) -> str:
    """Join the first few names for a message, and say how many more there are of `count`, by default all in `names`."""
    shown = ", ".join(names[:_MOST_NAMES])
    n_more = (count or len(names)) - _MOST_NAMES
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown
