"""Rankings as heaps. Each query has a row of values and one of numbers, with its worst entry first."""

import numpy as np

from distmem._types import Array
from distmem.kernels.jit import inner
from distmem.kernels.llvm.primitives import lesser


@inner
def is_worse(value: float, number: int, other: float, other_number: int) -> bool:
    """The least value is best, and ties go by number."""
    return (value > other) | ((value == other) & (number > other_number))


@inner
def replace_worst(values: Array, numbers: Array, q: int, value: float, number: int) -> None:
    row, at, k = np.uint64(q), np.uint64(0), np.uint64(values.shape[1])
    while at + at + np.uint64(1) < k:
        child = at + at + np.uint64(1)
        other = lesser(child + np.uint64(1), k - np.uint64(1))
        child += np.uint64(is_worse(values[row, other], numbers[row, other], values[row, child], numbers[row, child]))
        if not is_worse(values[row, child], numbers[row, child], value, number):
            break
        values[row, at], numbers[row, at], at = values[row, child], numbers[row, child], child
    values[row, at], numbers[row, at] = value, number
