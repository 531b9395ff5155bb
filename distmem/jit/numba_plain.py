"""The fallback for `internals.backend`, by Numba's documented means alone. Each process compiles for itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba import extending, types

_C_FUNCTIONS: dict[str, Any] = {}  # an address is good only while its function lives


def kernel(function: Callable[..., Any], fastmath: Any, plain: bool = False) -> Any:
    """Compile a function for Python to call, without the GIL. A plain one is compiled like any other."""
    return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)


def inner(function: Callable[..., Any], fastmath: Any) -> Any:
    """Let kernels call a function."""
    return extending.register_jitable(error_model="numpy", fastmath=fastmath)(function)


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    """Return the address of `function`, compiled once for these types with C's calling convention."""
    if name not in _C_FUNCTIONS:
        _C_FUNCTIONS.setdefault(name, numba.cfunc(types.int64(*args), error_model="numpy")(function))
    return int(_C_FUNCTIONS[name].address)


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """Return a function that calls a kernel with these arguments."""
    return partial(compiled, *args)
