"""Checks on the numbers that users pass as settings. Each names the setting, and says what would do."""

import math
from numbers import Integral, Real

from distmem._errors import InputError


def check_number(
    name: str, value: object, valid: str, low: float = 0, high: float = math.inf, closed: bool = False
) -> float:
    """Give `value` as a float, if it lies between `low` and `high`. With `closed`, it may equal `low`.

    `valid` says in words what is allowed, for the error.
    """
    if isinstance(value, Real) and (low < float(value) < high or (closed and value == low)):
        return float(value)
    raise InputError(f"{name} is {value!r}: give {valid}")


def check_whole(name: str, value: object, least: int) -> int:
    """Give `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}: give a whole number, {least} or more")
    return int(value)


def check_optional_whole(name: str, value: object, least: int) -> int | None:
    """Check a whole number that may also be left as None."""
    return None if value is None else check_whole(name, value, least)
