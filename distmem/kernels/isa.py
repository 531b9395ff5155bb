"""Which version of the scan this CPU runs."""

import os
from functools import cache

from numba.core.registry import cpu_target

from distmem._errors import InputError

PORTABLE, AVX2, VNNI = range(3)
NAMES = ("portable", "avx2", "avx512-vnni")
_NEEDS: tuple[set[str], ...] = (set(), {"+avx2"}, {"+avx512f", "+avx512bw", "+avx512vnni"})


@cache
def available() -> tuple[int, ...]:
    """The paths that Numba's target allows, slowest first."""
    features = set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
    return tuple(path for path, needs in enumerate(_NEEDS) if needs <= features)


def chosen() -> int:
    """The fastest path, unless DISTMEM_KERNEL names another."""
    allowed = [NAMES[path] for path in available()]
    name = os.environ.get("DISTMEM_KERNEL") or allowed[-1]
    if name not in allowed:
        raise InputError(f"DISTMEM_KERNEL is {name!r}, but this CPU runs {', '.join(allowed)}: unset it")
    return NAMES.index(name)
