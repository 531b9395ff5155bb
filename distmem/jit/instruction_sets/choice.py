"""Which version of the scan this CPU runs."""

import os
from functools import cache

from llvmlite import binding
from numba import config

from distmem._errors import InputError
from distmem.jit.instruction_sets import arm_sdot, avx2, avx512_vnni, avx_vnni, portable

# Slowest first. A "path" is the place of an instruction set in here.
ALL = (portable.SET, arm_sdot.SET, avx2.SET, avx_vnni.SET, avx512_vnni.SET)
NAMES = tuple(instruction_set.name for instruction_set in ALL)


def features() -> set[str]:
    """Return the features of the CPU that Numba compiles for, such as "+avx2"."""
    configured = getattr(config, "CPU_FEATURES", None)
    if configured is not None:
        return set(configured.split(","))

    try:
        of_host = set(binding.get_host_cpu_features().flatten().split(","))
    except RuntimeError:
        return set()
    if getattr(config, "ENABLE_AVX", True):
        return of_host
    return {feature for feature in of_host if not feature.startswith("+avx")}


@cache
def available() -> tuple[int, ...]:
    """Return the paths that this CPU can run, slowest first."""
    return tuple(path for path, instruction_set in enumerate(ALL) if instruction_set.runs_on(features()))


def chosen() -> int:
    """Return the fastest path, unless DISTMEM_KERNEL names another."""
    name = os.environ.get("DISTMEM_KERNEL")
    if not name:
        return available()[-1]

    allowed = [NAMES[path] for path in available()]
    if name not in allowed:
        raise InputError(f"DISTMEM_KERNEL is {name!r}, but this CPU runs {', '.join(allowed)}: unset it")
    return NAMES.index(name)
