"""AVX2, which multiplies bytes in pairs."""

from typing import Any

from llvmlite import ir

from distmem.kernels.instruction_sets.description import InstructionSet
from distmem.kernels.llvm.code import Code, Vector, i8, i16, i32, i64
from distmem.kernels.records import TERMS


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    query = c.splat(c.load(i32, record, c.at(i64(4 * TERMS), quad, 4)), 8)
    octets, shorts = Vector(i8, 32), Vector(i16, 16)
    # Queries have 7 bits on this path: 2 * 255 * 63 fits int16, so the pairs cannot saturate.
    pairs = c.call("llvm.x86.avx2.pmadd.ub.sw", shorts, c.b.bitcast(codes, octets), c.b.bitcast(query, octets))
    return c.b.add(total, c.call("llvm.x86.avx2.pmadd.wd", total.type, pairs, ir.Constant(shorts, [1] * 16)))


SET = InstructionSet("avx2", frozenset({"+avx2"}), _step, width=8, vectors=2, queries=4, top_code=63)
