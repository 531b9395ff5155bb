"""The one way in which kernels are compiled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import xxhash

# Numba notices edits to a kernel's own file only, not to the kernels that it calls.
# With this in their names, no release runs code that was cached by another.
_SOURCES = xxhash.xxh32_hexdigest(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))


def _compiler(**extra: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_SOURCES}"
        # Without the runtime, passing arrays between kernels costs no reference counting.
        options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, **extra}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # nowhere to write a cache: compile in each process
            return numba.njit(**options)(function)

    return decorate


_LOOSE = {"reassoc", "nsz", "contract"}

kernel = _compiler()
# Called from other kernels only. A call would copy every array's header, which costs more than a recheck.
inner = _compiler(no_cpython_wrapper=True, forceinline=True)
# For bounds, whose safety margins cover any order of summation. Never for answers.
loose_kernel = _compiler(fastmath=_LOOSE)
loose_inner = _compiler(fastmath=_LOOSE, no_cpython_wrapper=True, forceinline=True)
