"""The scan's step on any CPU: it widens the same codes to float32."""

from typing import Any

from distmem.jit.instruction_sets.description import SIGN_BITS, InstructionSet
from distmem.jit.instruction_sets.layout import TERMS
from distmem.jit.llvm.code import Code, f32, i32, i64


def _step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    def constant(value: int) -> Any:
        return code.splat(i32(value), total.type.count)

    signed = code.b.xor(codes, constant(SIGN_BITS))
    for k in range(4):
        # Shifting byte k to the top of its word and back extends its sign.
        row_codes = code.b.ashr(code.b.shl(signed, constant(24 - 8 * k)), constant(24))
        query = code.load(f32, record, code.at(i64(4 * (TERMS + k)), quad, 16))
        total = code.fma(code.b.sitofp(row_codes, total.type), code.splat(query, total.type.count), total)
    return total


SET = InstructionSet(
    name="portable", runs_on=lambda _: True, step=_step, width=16, vectors=1, queries=4, offset=0, float_codes=True
)
