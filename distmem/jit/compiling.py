"""The one way in which kernels are compiled."""

import ctypes
import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba import types

from distmem.jit import numba_plain

_LOOSE = {"reassoc", "nsz", "contract"}


def _doubled(number: int) -> int:
    return 2 * number


def _plus_one(number: int) -> int:
    return _doubled(number) + 1


def _choose() -> Any:
    """Numba's private parts if they all work, which no later release of it promises."""
    if os.environ.get("DISTMEM_PLAIN_NUMBA"):
        return numba_plain
    try:
        way = importlib.import_module("distmem.jit.numba_internals")
        way.inner(_doubled, False)
        in_c = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(way.c_function("distmem_try", _doubled, (types.int64,)))
        if (way.with_arguments(way.kernel(_plus_one, False), 20)(), in_c(21)) != (41, 42):
            raise ArithmeticError("a wrong result")
    except Exception as error:
        warnings.warn(
            f"distmem cannot use its own compile cache with Numba {numba.__version__} ({error!r:.200}). Answers are "
            "the same, but every process compiles anew, which takes minutes: upgrade distmem, or use an older Numba",
            stacklevel=2,
        )
        return numba_plain
    return way


_WAY = _choose()


def kernel(function: Callable[..., Any], fastmath: Any = False) -> Any:
    """For Python to call. It releases the GIL, and must not allocate."""
    return _WAY.kernel(function, fastmath)


def inner(function: Callable[..., Any], fastmath: Any = False) -> Any:
    """For kernels to call, by position. A real call would copy every array's header, at more than a recheck's cost."""
    return _WAY.inner(function, fastmath)


# For bounds, whose safety margins cover any order of summation. Never for answers.
loose_kernel = partial(kernel, fastmath=_LOOSE)
loose_inner = partial(inner, fastmath=_LOOSE)


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    """The address of `function` with C's calling convention, for these types. `name` must tell it from every other."""
    return int(_WAY.c_function(f"distmem_{name}", function, args))


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """For a call that is repeated: looking at the arguments' types takes longer than a small kernel does."""
    return _WAY.with_arguments(compiled, *args)
