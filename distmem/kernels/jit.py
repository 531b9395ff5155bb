"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.ccallback import CFunc

from distmem.kernels.cache import KernelCache


def _compiler(**extra: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        # Without the runtime, passing arrays between kernels costs no reference counting.
        options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, **extra}
        compiled: Any = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # nowhere to write a cache: compile in each process
            compiled._cache = KernelCache(function)
        return compiled

    return decorate


def compiled_function(function: Callable[..., Any], name: str, signature: Any) -> Any:
    """A function with C's calling convention. `name` must tell it from every other with the same code."""
    function.__name__ = function.__qualname__ = name
    options = {"nopython": True, "error_model": "numpy", "_nrt": False}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    compiled.compile()
    return compiled


def with_arguments(compiled: Any, *args: Any) -> Callable[[], Any]:
    """For a call that is repeated: looking at the arguments' types takes longer than a small kernel does."""
    return partial(compiled.compile(tuple(map(numba.typeof, args))), *args)


_LOOSE = {"reassoc", "nsz", "contract"}

kernel = _compiler()
# Called from other kernels only. A call would copy every array's header, which costs more than a recheck.
inner = _compiler(no_cpython_wrapper=True, forceinline=True)
# For bounds, whose safety margins cover any order of summation. Never for answers.
loose_kernel = _compiler(fastmath=_LOOSE)
loose_inner = _compiler(fastmath=_LOOSE, no_cpython_wrapper=True, forceinline=True)
