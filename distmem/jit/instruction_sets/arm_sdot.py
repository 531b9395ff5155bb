"""ARM's dot product of signed bytes, as in Apple's and Graviton's cores."""

import ctypes
import platform
import sys
from typing import Any

from llvmlite import binding, ir

from distmem.jit.instruction_sets.description import InstructionSet, query_quad
from distmem.jit.llvm.code import Code, i32

_AT_HWCAP = 16
_HWCAP_ASIMDDP = 1 << 20


def _runs_on(has: set[str]) -> bool:
    """Numba's features leave `+dotprod` out even where the CPU has it, so the system is asked."""
    if platform.machine().lower() not in ("arm64", "aarch64"):
        return False
    if sys.platform == "linux":
        return bool(ctypes.CDLL(None).getauxval(ctypes.c_ulong(_AT_HWCAP)) & _HWCAP_ASIMDDP)
    return sys.platform == "darwin" or "+dotprod" in has


def _step(c: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    signed = c.b.xor(codes, c.splat(i32(0x80808080), 4))
    query = query_quad(c, record, quad, 4)
    # In assembly, since LLVM's intrinsic needs the feature that Numba leaves out.
    binding.initialize_native_asmparser()  # without which LLVM aborts the process
    text = ".arch_extension dotprod\nsdot $0.4s, $1.16b, $2.16b"
    kind = ir.FunctionType(total.type, [total.type] * 3)
    return c.b.asm(kind, text, "=w,w,w,0", [signed, query, total], side_effect=False)


SET = InstructionSet("arm-sdot", _runs_on, _step, width=4, vectors=4, queries=4, offset=0)
