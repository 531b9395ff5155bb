"""Warnings about results that are missing."""

import inspect
import warnings

from distmem._errors import abridged
from distmem._progress import for_caller
from distmem._types import Array


def warn(message: str) -> None:
    """Warn, if there is a message, and blame the line of the user's program that called distmem."""
    if not message:
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "distmem":
        frame = frame.f_back
        level += 1
    warnings.warn(for_caller(message), stacklevel=level)


def abridged_numbers(numbers: Array) -> str:
    """List the first few of these numbers, and count the rest."""
    return abridged([str(number) for number in numbers[:11]], len(numbers))
