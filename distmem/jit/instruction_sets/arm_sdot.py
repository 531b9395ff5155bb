"""The scan's step on ARM's dot product of signed bytes, as in Apple's and Graviton's cores."""

import ctypes
import platform
import sys
from typing import Any

from llvmlite import binding, ir

from distmem.jit.instruction_sets.description import SIGN_BITS, InstructionSet, query_quad
from distmem.jit.llvm.code import Code, i32

# Linux's names: the entry that lists the CPU's capabilities, and its bit for this instruction.
_AT_HWCAP = 16
_HWCAP_ASIMDDP = 1 << 20


def _runs_on(features: set[str]) -> bool:
    """Ask the system for the instruction, since Numba's features leave `+dotprod` out even where the CPU has it."""
    if platform.machine().lower() not in ("arm64", "aarch64"):
        return False
    if sys.platform == "linux":
        return bool(ctypes.CDLL(None).getauxval(ctypes.c_ulong(_AT_HWCAP)) & _HWCAP_ASIMDDP)
    return sys.platform == "darwin" or "+dotprod" in features


def _step(code: Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    signed = code.b.xor(codes, code.splat(i32(SIGN_BITS), 4))
    query = query_quad(code, record, quad, 4)
    # In assembly, since LLVM's intrinsic needs the feature that Numba leaves out.
    binding.initialize_native_asmparser()  # without which LLVM aborts the process
    text = ".arch_extension dotprod\nsdot $0.4s, $1.16b, $2.16b"
    kind = ir.FunctionType(total.type, [total.type] * 3)
    return code.b.asm(kind, text, "=w,w,w,0", [signed, query, total], side_effect=False)


SET = InstructionSet(name="arm-sdot", runs_on=_runs_on, step=_step, width=4, vectors=4, queries=4, offset=0)
