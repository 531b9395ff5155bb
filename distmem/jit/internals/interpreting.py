"""Running a kernel's own source in Python, for work that is too small to repay the compiler.

The function is copied with other constants and globals, so that it gives the compiled kernel's bits. Its numbers
become NumPy's, which wrap around and divide by zero as machine code does. Its intrinsics are compiled one by one.
"""

import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

Compile = Callable[[Callable[..., Any]], Any]  # makes a kernel of a function
_NUMPY_TYPES: dict[type, Any] = {int: np.int64, float: np.float64}


def _as_numpy(value: Any) -> Any:
    """Return a Python int or float as NumPy's, and any other value as it is."""
    kind = _NUMPY_TYPES.get(type(value))
    return value if kind is None else kind(value)


@cache
def _callable(intrinsic: Any, compile_kernel: Compile) -> Callable[..., Any]:
    """Return a function by which Python can call an intrinsic."""

    def call(*args: Any) -> Any:
        return intrinsic(*args)

    # The cache tells kernels apart by these two. Intrinsics that one function makes differ only in their global names.
    call.__module__ = intrinsic._defn.__module__
    call.__name__ = next(name for name, value in intrinsic._defn.__globals__.items() if value is intrinsic)
    compiled = compile_kernel(call)
    return lambda *args: _as_numpy(compiled(*args))


def _for_python(value: Any, compile_kernel: Compile) -> Any:
    """Return what stands for one of a kernel's globals in its copy."""
    if isinstance(value, _Intrinsic):
        return _callable(value, compile_kernel)
    if isinstance(value, Dispatcher):
        return _copy(value.py_func, compile_kernel)
    if isinstance(value, FunctionType):
        return _copy(value, compile_kernel)
    return np if value is math else _as_numpy(value)


@cache
def _copy(function: Any, compile_kernel: Compile) -> Callable[..., Any]:
    code = function.__code__
    known = function.__globals__
    names = {name: _for_python(known[name], compile_kernel) for name in code.co_names if name in known}
    return FunctionType(code.replace(co_consts=tuple(map(_as_numpy, code.co_consts))), names)


def interpret(function: Callable[..., Any], compile_kernel: Compile, *args: Any) -> Any:
    """Do in Python what the compiled function would do."""
    with np.errstate(all="ignore"):
        return _copy(function, compile_kernel)(*map(_as_numpy, args))
