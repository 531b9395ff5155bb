"""The errors that users see."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, row or argument is not usable. The message names it and says what to do."""


class NotFiniteError(InputError):
    """Found far from the file. Whoever knows where the row came from can say so."""

    def __init__(self, message: str, what: str, row: int, column: int | None, value: float) -> None:
        super().__init__(message, what, row, column, value)
        self.what = what
        self.row = row
        self.column = column
        self.value = value

    def __str__(self) -> str:
        return str(self.args[0])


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
    """The first few of `count` names, for a message."""
    more = (count or len(names)) - 10
    return ", ".join(names[:10]) + (f" and {more:,} more" if more > 0 else "")
