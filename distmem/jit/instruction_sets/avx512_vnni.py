"""The scan's step on AVX-512 VNNI, which takes 64 products in one instruction."""

from typing import Any

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code


def _runs_on(features: set[str]) -> bool:
    return {"+avx512f", "+avx512bw", "+avx512vnni"} <= features


def _step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    # LLVM 22 takes bytes here, and upgrades this older signature as it parses.
    return code.call("llvm.x86.avx512.vpdpbusd.512", total.type, total, codes, query_quad(code, record, quad, 16))


SET = InstructionSet(name="avx512-vnni", runs_on=_runs_on, step=_step, width=16, vectors=2, queries=8)
