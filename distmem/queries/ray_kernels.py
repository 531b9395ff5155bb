"""Kernels that divide directions by powers of two before a search, so that no product overflows, and undo that."""

import math

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import as_float, as_word, greater

HIT, UNBOUNDED, ORIGIN_OUTSIDE = range(3)  # as in `RayStatus`
_MAGNITUDE_BITS = 0x7FFFFFFFFFFFFFFF
_INFINITY_BITS = 0x7FF0000000000000
_MOST_PLAIN_EXPONENT = 1000  # within this, the power of two is a normal float64, and one product does for `ldexp`


@inner
def _greatest_magnitude_bits(v: Array, i: int) -> int:
    """Magnitudes order as their bits do, and a maximum of integers vectorises."""
    bits = 0
    for j in range(v.shape[1]):
        bits = greater(bits, as_word(v[i, j]) & _MAGNITUDE_BITS)
    return bits


@inner
def _inverse_power_of_two(exponent: int) -> float:
    return as_float((1023 - exponent) << 52)


@kernel
def normalise(v: Array, valid: Array, out: Array, exponents: Array) -> None:
    """Divide each direction by the power of two that brings its greatest entry into [1/2, 1).

    A direction that is 0, or not finite, loses its mark in `valid`.
    """
    for i in range(v.shape[0]):
        bits = _greatest_magnitude_bits(v, i)
        valid[i] &= 0 < bits < _INFINITY_BITS
        exponent = math.frexp(as_float(bits))[1] if valid[i] else 0
        exponents[i] = exponent
        if abs(exponent) < _MOST_PLAIN_EXPONENT:
            factor = _inverse_power_of_two(exponent)
            for j in range(v.shape[1]):
                out[i, j] = v[i, j] * factor
        else:
            for j in range(v.shape[1]):
                out[i, j] = math.ldexp(v[i, j], -exponent)


@kernel
def end_rays(value: Array, steps: Array, exponents: Array, t: Array, status: Array, steps_out: Array) -> None:
    """Write each ray's t in the units of the user's direction, its status, and its steps if it hit a row."""
    for i in range(len(t)):
        steps_out[i] = 0
        if value[i] < math.inf:
            status[i] = HIT
            steps_out[i] = steps[i]
        elif value[i] == math.inf:
            status[i] = UNBOUNDED
        else:
            status[i] = ORIGIN_OUTSIDE
        if abs(exponents[i]) < _MOST_PLAIN_EXPONENT:
            length = value[i] * _inverse_power_of_two(exponents[i])
        else:
            length = math.ldexp(value[i], -exponents[i])
        t[i] = length + 0.0  # turns -0.0 into 0.0
