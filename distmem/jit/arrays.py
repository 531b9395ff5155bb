"""Allocating arrays for kernels, which allocate nothing themselves."""

import math

import numpy as np

from distmem._types import Array

_CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES
    return buffer[start : start + size].view(dtype).reshape(shape)
