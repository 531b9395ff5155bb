"""Residuals of a sparse system in twice the precision, for refining another solver's answer."""

from distmem._types import Array
from distmem.jit.compiling import inner, kernel


@inner
def _high_half(value: float) -> float:
    """Dekker's split: products of two halves round nothing."""
    scaled = 134217729.0 * value
    return scaled - (scaled - value)


@kernel
def subtract_products(starts: Array, columns: Array, entries: Array, x: Array, out: Array) -> None:
    """`out -= A x`, for A in compressed rows (Ogita, Rump and Oishi's Dot2)."""
    for i in range(len(out)):
        high = out[i]
        low = 0.0
        for k in range(starts[i], starts[i + 1]):
            left = -entries[k]
            right = x[columns[k]]
            if right != 0:
                product = left * right
                a = _high_half(left)
                b = _high_half(right)
                low += ((a * b - product) + a * (right - b) + (left - a) * b) + (left - a) * (right - b)
                total = high + product
                taken = total - high
                low += (high - (total - taken)) + (product - taken)
                high = total
        out[i] = high + low
