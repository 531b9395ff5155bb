"""The loops of a build that NumPy runs slowly, since rows are short and many."""

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import as_float, as_word, greater

_MAGNITUDE_BITS = 0x7FFFFFFFFFFFFFFF


@kernel
def write_tops(w: Array, out: Array) -> None:
    """Write the greatest magnitude in each row, or NaN if it has any. Magnitudes order as their bits do."""
    for i in range(len(w)):
        bits = 0
        for j in range(w.shape[1]):
            bits = greater(bits, as_word(w[i, j]) & _MAGNITUDE_BITS)
        out[i] = as_float(bits)


@kernel
def sort_by_bucket(hashes: Array, table: int, members: Array, bounds: Array) -> None:
    """Write the rows in the order of their buckets in one table, and where each bucket starts. `bounds` must be 0."""
    n = len(hashes)
    for i in range(n):
        bounds[hashes[i, table]] += 1
    for bucket in range(1, len(bounds)):
        bounds[bucket] += bounds[bucket - 1]
    # Each bucket is filled from its end, which leaves its bound at its start.
    for k in range(n):
        row = n - 1 - k
        bucket = hashes[row, table]
        bounds[bucket] -= 1
        members[np.uint32(bounds[bucket])] = row
