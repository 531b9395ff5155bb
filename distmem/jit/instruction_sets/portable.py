"""Any CPU: the same codes, widened to float32."""

from typing import Any

from distmem.jit.instruction_sets.description import InstructionSet
from distmem.jit.instruction_sets.layout import TERMS
from distmem.jit.llvm.code import Code, f32, i32, i64


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    def constant(value: int) -> Any:
        return c.splat(i32(value), total.type.count)

    signed = c.b.xor(codes, constant(0x80808080))
    for k in range(4):
        code = c.b.ashr(c.b.shl(signed, constant(24 - 8 * k)), constant(24))
        query = c.load(f32, record, c.at(i64(4 * (TERMS + k)), quad, 16))
        total = c.fma(c.b.sitofp(code, total.type), c.splat(query, total.type.count), total)
    return total


SET = InstructionSet("portable", lambda _: True, _step, width=16, vectors=1, queries=4, offset=0, float_codes=True)
