"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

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


_LOOSE = {"reassoc", "nsz", "contract"}

kernel = _compiler()
# Called from other kernels only. A call would copy every array's header, which costs more than a recheck.
inner = _compiler(no_cpython_wrapper=True, forceinline=True)
# For bounds, whose safety margins cover any order of summation. Never for answers.
loose_kernel = _compiler(fastmath=_LOOSE)
loose_inner = _compiler(fastmath=_LOOSE, no_cpython_wrapper=True, forceinline=True)
