"""Residuals of a sparse system in twice the precision, for refining another solver's answer."""

from distmem._types import Array
from distmem.jit.compiling import inner, kernel

_SPLITTER = 2.0**27 + 1  # splits the 53 bits of a float64 into two halves


@inner
def _high_half(value: float) -> float:
    """The leading half of a value's bits, by Dekker's split. Products of two halves round nothing."""
    scaled = _SPLITTER * value
    return scaled - (scaled - value)


@kernel
def subtract_products(starts: Array, columns: Array, entries: Array, x: Array, out: Array) -> None:
    """Subtract `A x` from `out`, for A in compressed rows (Ogita, Rump and Oishi's Dot2)."""
    for i in range(len(out)):
        high = out[i]
        low = 0.0
        for k in range(starts[i], starts[i + 1]):
            left = -entries[k]
            right = x[columns[k]]
            if right != 0:
                product = left * right
                left_high = _high_half(left)
                left_low = left - left_high
                right_high = _high_half(right)
                right_low = right - right_high
                error = (left_high * right_high - product) + left_high * right_low + left_low * right_high
                low += error + left_low * right_low

                total = high + product
                taken = total - high
                low += (high - (total - taken)) + (product - taken)
                high = total
        out[i] = high + low
