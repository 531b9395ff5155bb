"""The errors that users see."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, row or argument is not usable. The message names it and says what to do."""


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
