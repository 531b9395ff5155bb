"""AVX-512 VNNI: 64 products in one instruction."""

from typing import Any

from distmem.kernels.instruction_sets.description import InstructionSet
from distmem.kernels.llvm.code import Code, i32, i64
from distmem.kernels.records import TERMS


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    query = c.splat(c.load(i32, record, c.at(i64(4 * TERMS), quad, 4)), 16)
    # LLVM 22 takes bytes here, and upgrades this older signature as it parses.
    return c.call("llvm.x86.avx512.vpdpbusd.512", total.type, total, codes, query)


SET = InstructionSet(
    "avx512-vnni", frozenset({"+avx512f", "+avx512bw", "+avx512vnni"}), _step, width=16, vectors=2, queries=8
)
