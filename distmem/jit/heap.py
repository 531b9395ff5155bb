"""Rankings as heaps. Each query has a row of values and one of numbers, with its worst entry first."""

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import lesser


@inner
def is_worse(value: float, number: int, other: float, other_number: int) -> bool:
    """The least value is best, and ties go by number."""
    return (value > other) | ((value == other) & (number > other_number))


@inner
def replace_worst(values: Array, numbers: Array, q: int, value: float, number: int) -> None:
    row = np.uint64(q)
    at = np.uint64(0)
    k = np.uint64(values.shape[1])
    while at + at + np.uint64(1) < k:
        child = at + at + np.uint64(1)
        other = lesser(child + np.uint64(1), k - np.uint64(1))
        child += np.uint64(is_worse(values[row, other], numbers[row, other], values[row, child], numbers[row, child]))
        if not is_worse(values[row, child], numbers[row, child], value, number):
            break
        values[row, at] = values[row, child]
        numbers[row, at] = numbers[row, child]
        at = child
    values[row, at] = value
    numbers[row, at] = number
