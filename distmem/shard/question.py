"""What is being asked. Importing this compiles nothing."""

import math
from dataclasses import dataclass
from enum import IntEnum
from numbers import Real

from distmem._errors import InputError


class RayStatus(IntEnum):
    """How a ray ended."""

    HIT = 0
    UNBOUNDED = 1
    ORIGIN_OUTSIDE = 2
    INVALID = 3


RESULT_TYPES = {
    "contains": {"inside": "bool", "facet": "int64"},
    "margin": {"distance": "float64", "facet": "int64"},
    "shoot": {"t": "float64", "facet": "int64", "status": "int8", "steps": "int64"},
}
RESULT_TYPES["chord"] = RESULT_TYPES["shoot"]


def check_number(
    name: str, value: object, valid: str, low: float = 0, high: float = math.inf, closed: bool = False
) -> float:
    """`value` as a float, if it lies between `low` (included when `closed`) and `high`."""
    if isinstance(value, Real) and (low < float(value) < high or (closed and value == low)):
        return float(value)
    raise InputError(f"{name} is {value!r}: give {valid}")


@dataclass(frozen=True)
class Question:
    kind: str  # a key of RESULT_TYPES
    atol: float = 1e-12
    rtol: float = 1e-12
    assume_inside: bool = False
    mark_invalid: bool = False
    probes: int = 0  # 0 is the exact path
    eps: float = 0.1

    def __post_init__(self) -> None:
        for name in ("atol", "rtol"):
            value = check_number(name, getattr(self, name), "a finite number, 0 or more", closed=True)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "eps", check_number("eps", self.eps, "a finite number above 0"))
