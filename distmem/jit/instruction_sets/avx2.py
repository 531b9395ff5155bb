"""The scan's step on AVX2, which multiplies bytes in pairs.

Widening each product would cost as much again, so sums stay in 16 bits.
"""

from typing import Any

from llvmlite import ir

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code, Vector, i8, i16

_OCTETS = Vector(i8, 32)
_SHORTS = Vector(i16, 16)


def _runs_on(features: set[str]) -> bool:
    return "+avx2" in features


def _step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    # Queries have 7 bits on this path: 2 * 255 * 63 fits int16, so the pairs cannot saturate.
    query = query_quad(code, record, quad, 8)
    pairs = code.call(
        "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, code.b.bitcast(codes, _OCTETS), code.b.bitcast(query, _OCTETS)
    )
    summed = code.b.add(code.b.bitcast(total, _SHORTS), pairs)
    # The compiler cannot see through empty assembly, and so cannot regroup the sums into more than the registers hold.
    opaque = code.b.asm(ir.FunctionType(_SHORTS, [_SHORTS]), "", "=x,0", [summed], side_effect=False)
    return code.b.bitcast(opaque, total.type)


def _widen(code: Code, total: Any) -> Any:
    """Add each pair of 16-bit sums into one of 32 bits."""
    return code.call(
        "llvm.x86.avx2.pmadd.wd", total.type, code.b.bitcast(total, _SHORTS), ir.Constant(_SHORTS, [1] * 16)
    )


SET = InstructionSet(
    name="avx2", runs_on=_runs_on, step=_step, width=8, vectors=2, queries=4, top_code=63, offset=0, widen=_widen
)
