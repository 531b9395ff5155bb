"""The most int8 operations that one core can do: AVX-512 VNNI on registers alone."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from distmem.kernels.instruction_sets import choice
from jobs.measure import timed

_SUMS = 16


@intrinsic
def _spin(_: Any, count: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        words = ir.VectorType(ir.IntType(32), 16)
        kind = ir.FunctionType(words, [words] * 3)
        step = cgutils.get_or_insert_function(b.module, kind, "llvm.x86.avx512.vpdpbusd.512")
        sums = [cgutils.alloca_once_value(b, ir.Constant(words, [k] * 16)) for k in range(_SUMS)]
        codes = ir.Constant(words, [0x01020304 * (k + 1) for k in range(16)])
        with cgutils.for_range(b, args[0]):
            for total in sums:
                b.store(b.call(step, [b.load(total), codes, codes]), total)
        result = b.load(sums[0])
        for total in sums[1:]:
            result = b.xor(result, b.load(total))
        return b.extract_element(result, ir.IntType(32)(0))

    return types.int32(types.int64), generate


@numba.njit
def _run(count: int) -> int:
    return _spin(count)


def peak_rate() -> float:
    if choice.NAMES.index("avx512-vnni") not in choice.available():
        return float("nan")
    _run(1)
    return 128 * _SUMS * 50_000_000 / timed(_run, 50_000_000)[1]
