"""What is being asked. Importing this compiles nothing."""

import math
from dataclasses import asdict, dataclass
from enum import IntEnum
from numbers import Real
from typing import Any

from distmem._errors import InputError


class RayStatus(IntEnum):
    """How a ray ended."""

    HIT = 0
    UNBOUNDED = 1
    ORIGIN_OUTSIDE = 2
    INVALID = 3


SOLVED = ("maximize", "project")  # these are built on the oracles; the shards answer the others themselves


def check_number(
    name: str, value: object, valid: str, low: float = 0, high: float = math.inf, closed: bool = False
) -> float:
    """`value` as a float, if it lies between `low` (included when `closed`) and `high`."""
    if (type(value) is float or isinstance(value, Real)) and (low < float(value) < high or (closed and value == low)):
        return float(value)
    raise InputError(f"{name} is {value!r}: give {valid}")


@dataclass(frozen=True)
class Question:
    kind: str
    atol: float = 1e-12
    rtol: float = 1e-12
    assume_inside: bool = False
    mark_invalid: bool = False
    probes: int = 0  # 0 is the exact path
    eps: float = 0.1
    k: int = 1  # the length of a ranking
    parallel: tuple[float, ...] = ()  # if given, a row blocks a ray when `a.v > |a|.parallel`
    hasty: bool = False  # as in `geometry.protocol.Polytope.violated`

    def __post_init__(self) -> None:
        for name in ("atol", "rtol"):
            value = check_number(name, getattr(self, name), "a finite number, 0 or more", closed=True)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "eps", check_number("eps", self.eps, "a finite number above 0"))

    def settings(self) -> dict[str, Any]:
        """What a batch must share with an earlier one to resume it, as results format 1 records it."""
        settings = {name: value for name, value in asdict(self).items() if name not in ("parallel", "hasty")}
        return {name: value for name, value in settings.items() if (name, value) != ("k", 1)}

    def result_types(self, n_dims: int) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The type of each result, and its shape for one query."""
        real, whole, ends, d = "float64", "int64", (2,) if self.kind == "chord" else (), (n_dims,)
        if self.kind in ("shoot", "chord"):
            return {"t": (real, ends), "facet": (whole, ends), "status": ("int8", ends), "steps": (whole, ends)}
        if self.kind == "maximize":
            proof = {"facets": (whole, d), "weights": (real, d)}
            return {"value": (real, ()), "point": (real, d), "status": ("int8", ()), **proof}
        if self.kind == "project":
            return {"distance": (real, ()), "point": (real, d)}
        if self.kind == "contains":
            return {"inside": ("bool", ()), "facet": (whole, ())}
        ranks = () if self.kind == "margin" else (self.k,)
        return {"distance": (real, ranks), "facet": (whole, ranks)}
