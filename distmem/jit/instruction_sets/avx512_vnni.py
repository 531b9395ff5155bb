"""AVX-512 VNNI: 64 products in one instruction."""

from typing import Any

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    # LLVM 22 takes bytes here, and upgrades this older signature as it parses.
    return c.call("llvm.x86.avx512.vpdpbusd.512", total.type, total, codes, query_quad(c, record, quad, 16))


SET = InstructionSet(
    "avx512-vnni", lambda has: {"+avx512f", "+avx512bw", "+avx512vnni"} <= has, _step, width=16, vectors=2, queries=8
)
