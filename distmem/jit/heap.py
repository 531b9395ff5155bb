"""Keeping the k best entries for each query, in a heap whose worst entry is first.

An entry is a value and a number. Each query has its heap in one line of `values` and the same line of `numbers`.
"""

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import lesser


@inner
def is_worse(value: float, number: int, other: float, other_number: int) -> bool:
    """Say whether the first entry ranks after the other. The least value is best, and then the least number."""
    return (value > other) | ((value == other) & (number > other_number))


@inner
def replace_worst(values: Array, numbers: Array, query: int, value: float, number: int) -> None:
    """Put an entry in place of the query's worst one, and sift it down the heap."""
    # Unsigned indices spare Numba its test for negative ones.
    heap = np.uint64(query)
    at = np.uint64(0)
    k = np.uint64(values.shape[1])
    while at + at + np.uint64(1) < k:
        child = at + at + np.uint64(1)
        right = lesser(child + np.uint64(1), k - np.uint64(1))
        right_is_worse = is_worse(values[heap, right], numbers[heap, right], values[heap, child], numbers[heap, child])
        child += np.uint64(right_is_worse)  # added, since a branch here could not be predicted
        if not is_worse(values[heap, child], numbers[heap, child], value, number):
            break
        values[heap, at] = values[heap, child]
        numbers[heap, at] = numbers[heap, child]
        at = child
    values[heap, at] = value
    numbers[heap, at] = number
