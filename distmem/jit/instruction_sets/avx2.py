"""AVX2, which multiplies bytes in pairs. Widening each product would cost as much again, so sums stay in 16 bits."""

from typing import Any

from llvmlite import ir

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code, Vector, i8, i16

_OCTETS = Vector(i8, 32)
_SHORTS = Vector(i16, 16)


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    # Queries have 7 bits on this path: 2 * 255 * 63 fits int16, so the pairs cannot saturate.
    factors = (c.b.bitcast(side, _OCTETS) for side in (codes, query_quad(c, record, quad, 8)))
    pairs = c.call("llvm.x86.avx2.pmadd.ub.sw", _SHORTS, *factors)
    summed = c.b.add(c.b.bitcast(total, _SHORTS), pairs)
    # The compiler cannot see through this, and so cannot regroup the sums into more than the registers hold.
    return c.b.bitcast(c.b.asm(ir.FunctionType(_SHORTS, [_SHORTS]), "", "=x,0", [summed], False), total.type)


def _widen(c: Code, total: Any) -> Any:
    return c.call("llvm.x86.avx2.pmadd.wd", total.type, c.b.bitcast(total, _SHORTS), ir.Constant(_SHORTS, [1] * 16))


SET = InstructionSet(
    "avx2", lambda has: "+avx2" in has, _step, width=8, vectors=2, queries=4, top_code=63, offset=0, widen=_widen
)
