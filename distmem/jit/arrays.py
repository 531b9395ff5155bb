"""Arrays as kernels want them."""

import math

import numpy as np

from distmem._types import Array


def aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
