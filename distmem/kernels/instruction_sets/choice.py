"""Which version of the scan this CPU runs."""

import os
from functools import cache

from numba.core.registry import cpu_target

from distmem._errors import InputError
from distmem.kernels.instruction_sets import avx2, avx512_vnni, portable

ALL = (portable.SET, avx2.SET, avx512_vnni.SET)  # slowest first. A "path" is a place in here
NAMES = tuple(each.name for each in ALL)


@cache
def available() -> tuple[int, ...]:
    """The paths that Numba's target allows."""
    features = set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
    return tuple(path for path, each in enumerate(ALL) if each.features <= features)


def chosen() -> int:
    """The fastest path, unless DISTMEM_KERNEL names another."""
    allowed = [NAMES[path] for path in available()]
    name = os.environ.get("DISTMEM_KERNEL") or allowed[-1]
    if name not in allowed:
        raise InputError(f"DISTMEM_KERNEL is {name!r}, but this CPU runs {', '.join(allowed)}: unset it")
    return NAMES.index(name)
