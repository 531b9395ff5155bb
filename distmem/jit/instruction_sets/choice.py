"""Which version of the scan this CPU runs."""

import os
from functools import cache

from llvmlite import binding
from numba import config

from distmem._errors import InputError
from distmem.jit.instruction_sets import arm_sdot, avx2, avx512_vnni, avx_vnni, portable

# Slowest first. A "path" is a place in here.
ALL = (portable.SET, arm_sdot.SET, avx2.SET, avx_vnni.SET, avx512_vnni.SET)
NAMES = tuple(each.name for each in ALL)


def features() -> set[str]:
    """Of the CPU that Numba compiles for."""
    if (named := getattr(config, "CPU_FEATURES", None)) is not None:
        return set(named.split(","))
    try:
        found = binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:
        return set()
    return {feature for feature in found if getattr(config, "ENABLE_AVX", True) or not feature.startswith("+avx")}


@cache
def available() -> tuple[int, ...]:
    return tuple(path for path, each in enumerate(ALL) if each.runs_on(features()))


def chosen() -> int:
    """The fastest path, unless DISTMEM_KERNEL names another."""
    if not (name := os.environ.get("DISTMEM_KERNEL")):
        return available()[-1]
    allowed = [NAMES[path] for path in available()]
    if name not in allowed:
        raise InputError(f"DISTMEM_KERNEL is {name!r}, but this CPU runs {', '.join(allowed)}: unset it")
    return NAMES.index(name)
