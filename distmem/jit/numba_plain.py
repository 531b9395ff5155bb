"""What `numba_internals` offers, by Numba's documented means alone. Each process compiles for itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba import extending, types

_KEPT: dict[str, Any] = {}


def kernel(function: Callable[..., Any], fastmath: Any) -> Any:
    return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)


def inner(function: Callable[..., Any], fastmath: Any) -> Any:
    return extending.register_jitable(error_model="numpy", fastmath=fastmath)(function)


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    if name not in _KEPT:
        _KEPT.setdefault(name, numba.cfunc(types.int64(*args), error_model="numpy")(function))
    return int(_KEPT[name].address)


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    return partial(compiled, *args)
