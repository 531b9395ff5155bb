"""VNNI on 256 bits, as in Intel's laptops since Alder Lake. AVX-512 has the same instruction, otherwise encoded."""

from typing import Any

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code


def _runs_on(has: set[str]) -> bool:
    return "+avxvnni" in has or {"+avx512vl", "+avx512vnni"} <= has


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    return c.call("llvm.x86.avx512.vpdpbusd.256", total.type, total, codes, query_quad(c, record, quad, 8))


SET = InstructionSet("avx-vnni", _runs_on, _step, width=8, vectors=2, queries=4)
