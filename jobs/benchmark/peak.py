"""The most int8 operations that one core can do: the scan's own step, on registers alone."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from distmem.jit.instruction_sets import choice
from jobs.measure import THREADS, timed

_SUMS, _TURNS = 14, 50_000_000
LANES = {"avx2": 8, "avx512-vnni": 16}  # of 32 bits, which take four products each


def _step(b: Any, total: Any, codes: Any) -> Any:
    words = total.type
    if words.count == 16:
        kind, name = ir.FunctionType(words, [words] * 3), "llvm.x86.avx512.vpdpbusd.512"
        return b.call(cgutils.get_or_insert_function(b.module, kind, name), [total, codes, codes])
    octets, shorts = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)
    kind, name = ir.FunctionType(shorts, [octets] * 2), "llvm.x86.avx2.pmadd.ub.sw"
    # The sum is a factor too, so that the product cannot be moved out of the loop.
    factors = [b.bitcast(side, octets) for side in (total, codes)]
    pairs = b.call(cgutils.get_or_insert_function(b.module, kind, name), factors)
    return b.bitcast(b.add(b.bitcast(total, shorts), pairs), words)


def _lanes() -> int:
    return LANES[choice.NAMES[choice.chosen()]]


@intrinsic
def _spin(_: Any, count: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        words = ir.VectorType(ir.IntType(32), lanes := _lanes())
        sums = [cgutils.alloca_once_value(b, ir.Constant(words, [k + 1] * lanes)) for k in range(_SUMS)]
        codes = ir.Constant(words, [0x01020304 * (k + 1) for k in range(lanes)])
        with cgutils.for_range(b, args[0]):
            for total in sums:
                b.store(_step(b, b.load(total), codes), total)
        result = b.load(sums[0])
        for total in sums[1:]:
            result = b.xor(result, b.load(total))
        return b.extract_element(result, ir.IntType(32)(0))

    return types.int32(types.int64), generate


@numba.njit(nogil=True)
def _run(count: int) -> int:
    return _spin(count)


def at_peak(operations: float) -> None:
    """Do so many operations, shared between the threads."""
    turns = round(operations / (8 * _lanes() * _SUMS * THREADS))
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(_run, [turns] * THREADS))


def peak_rate() -> float:
    _run(1)
    return 8 * _lanes() * _SUMS * _TURNS / timed(_run, _TURNS)[1]
