"""Kernels that divide directions by powers of two before a search, so that no product overflows, and undo that."""

import math

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import as_float, as_word, greater


@inner
def top_pattern(v: Array, i: int) -> int:
    """The bits of a row's greatest magnitude. Magnitudes order as those do, and an integer maximum vectorises."""
    pattern = 0
    for j in range(v.shape[1]):
        pattern = greater(pattern, as_word(v[i, j]) & 0x7FFFFFFFFFFFFFFF)
    return pattern


@kernel
def normalise(v: Array, valid: Array, out: Array, exponents: Array) -> None:
    """Divide each valid direction by the power of two that brings its greatest entry into [1/2, 1)."""
    for i in range(v.shape[0]):
        pattern = top_pattern(v, i)
        valid[i] &= 0 < pattern < 0x7FF0000000000000
        exponent = exponents[i] = math.frexp(as_float(pattern))[1] if valid[i] else 0
        if abs(exponent) < 1000:
            factor = as_float(1023 - exponent << 52)
            for j in range(v.shape[1]):
                out[i, j] = v[i, j] * factor
        else:
            for j in range(v.shape[1]):
                out[i, j] = math.ldexp(v[i, j], -exponent)


@kernel
def end_rays(
    value: Array, facet: Array, steps: Array, exponents: Array, t: Array, status: Array, steps_out: Array
) -> None:
    """Undo `normalise`, and give each ray its `RayStatus`: 1 for having no row, plus 2 for having no t."""
    for i in range(len(t)):
        status[i] = (facet[i] < 0) + 2 * (value[i] != value[i])
        steps_out[i] = 0 if status[i] else steps[i]
        exponent = exponents[i]
        scaled = value[i] * as_float(1023 - exponent << 52) if abs(exponent) < 1000 else math.ldexp(value[i], -exponent)
        t[i] = scaled + 0.0
