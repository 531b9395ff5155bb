"""The scan's step on VNNI with 256 bits, as in Intel's laptops since Alder Lake.

AVX-512 has the same instruction, otherwise encoded.
"""

from typing import Any

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code


def _runs_on(features: set[str]) -> bool:
    return "+avxvnni" in features or {"+avx512vl", "+avx512vnni"} <= features


def _step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    return code.call("llvm.x86.avx512.vpdpbusd.256", total.type, total, codes, query_quad(code, record, quad, 8))


SET = InstructionSet(name="avx-vnni", runs_on=_runs_on, step=_step, width=8, vectors=2, queries=4)
