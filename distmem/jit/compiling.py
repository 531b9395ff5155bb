"""The decorators with which every kernel is compiled by Numba."""

import ctypes
import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types

from distmem.jit import numba_plain

# LLVM may regroup sums, ignore the sign of zero, and fuse a product with a sum. It must still heed NaN and infinity.
_LOOSE = {"reassoc", "nsz", "contract"}


def _doubled(number: int) -> int:
    return 2 * number


def _fill_last_column(given: tuple[Any, int]) -> None:
    table, least = given
    for i in range(len(table)):
        table[i, -1] = max(_doubled(table[i][0]), least)


def _try_out(backend: Any) -> None:
    """Compile and run a tiny function in each of a backend's ways, and raise if any goes wrong."""
    backend.inner(_doubled, False)
    address = backend.c_function("distmem_try", _doubled, (types.int64,))
    doubled_in_c = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address)

    fill = backend.kernel(_fill_last_column, False, plain=True)
    tables = np.array([[[1, 0], [4, 0]]] * 2, np.int64)
    backend.with_arguments(fill, (tables[0], 3))()
    fill.in_python((tables[1], 3))
    if (tables != [[1, 3], [4, 8]]).any() or doubled_in_c(21) != 42:
        raise ArithmeticError("a wrong result")


def _choose_backend() -> Any:
    """Return the module `internals.backend` if it works, which no later Numba promises, and else `numba_plain`."""
    if os.environ.get("DISTMEM_PLAIN_NUMBA"):
        return numba_plain
    try:
        backend = importlib.import_module("distmem.jit.internals.backend")
        _try_out(backend)
    except Exception as error:
        warnings.warn(
            f"distmem cannot use its own compile cache with Numba {numba.__version__} ({error!r:.200}). Answers are "
            "the same, but every process compiles anew, which takes minutes: upgrade distmem, or use an older Numba",
            stacklevel=2,
        )
        return numba_plain
    return backend


_BACKEND = _choose_backend()


def kernel(function: Callable[..., Any], fastmath: Any = False) -> Any:
    """Compile a function for Python to call. It releases the GIL, and must not allocate."""
    return _BACKEND.kernel(function, fastmath)


def plain_kernel(function: Callable[..., Any]) -> Any:
    """Make a kernel that is not compiled until it gets real work. Before that Python runs it, to the same bits.

    It and all that it calls must compute in float64 and int64 alone, and none may be loose. Small arguments must mean
    little work. `tests/jit/test_interpreting.py` compares the two ways, and must reach it.
    """
    return _BACKEND.kernel(function, False, plain=True)


def inner(function: Callable[..., Any], fastmath: Any = False) -> Any:
    """Compile a function for kernels to call, with arguments by position.

    It is always inlined: a real call would copy every array's header, which costs more than rechecking a row.
    """
    return _BACKEND.inner(function, fastmath)


# These are for bounds, whose safety margins cover any order of summation, and never for answers.
loose_kernel = partial(kernel, fastmath=_LOOSE)
loose_inner = partial(inner, fastmath=_LOOSE)


def c_function(name: str, function: Callable[..., int], args: tuple[Any, ...]) -> int:
    """Compile `function` for these types with C's calling convention, and return its address.

    `name` must tell it from every other such function.
    """
    return int(_BACKEND.c_function(f"distmem_{name}", function, args))


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """Bind a kernel to its arguments, and return a function that calls it.

    This is for a call that is repeated: looking at the arguments' types takes longer than a small kernel does.
    """
    return _BACKEND.with_arguments(compiled, *args)
