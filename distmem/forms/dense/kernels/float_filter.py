"""Inside, outside or unsure, by one float32 matrix product. `forms/dense/search/float_filter.py` derives the band."""

import math

import numpy as np

from distmem._types import Array
from distmem.forms.dense.llvm.filtering import raise_tops
from distmem.jit.compiling import loose_kernel
from distmem.jit.llvm.float64_product import FEW, STRIP
from distmem.jit.llvm.primitives import address, greater, lesser

LEFT = -2  # in place of a row: the query is not answered
AT_ONCE = 16 * FEW  # points
RUN_ENTRIES = 1 << 15  # of rows that stay in cache for those


@loose_kernel
def classify(x: Array, strips: Array, frame: Array, slope: float, base: float, space: Array, facets: Array) -> int:
    """Write -1 for inside, 0 for outside, or LEFT; and return how many are left. `frame` is the centre and the scales.

    `space` is float32, with `d + 2` rows of a multiple of `FEW`. It takes that many points, their tops and their bands.
    """
    (n, d) = x.shape
    step = space.shape[1]
    unsure = 0
    run = greater(1, RUN_ENTRIES // (STRIP * d))
    for first in range(0, n, step):
        count = lesser(step, n - first)
        for k in range(count):
            total = 0.0
            q = np.uint64(first + k)
            place = np.uint64(k * d)
            for j in range(d):
                y = (x[q, j] - frame[0, j]) * frame[1, j]
                space[0, place + np.uint64(j)] = y  # the first d rows, taken as one
                total += y * y
            space[d, k] = -np.inf
            space[d + 1, k] = slope * math.sqrt(total) + base if total < 1e60 else np.inf
        for start in range(0, len(strips), run):
            some = address(strips) + 4 * STRIP * (d + 1) * start
            for k in range(0, count, FEW):
                points = address(space) + 4 * d * k
                tops = address(space) + 4 * (d * step + k)
                raise_tops(some, lesser(run, len(strips) - start), d, points, tops)
        for k in range(count):
            sure = abs(space[d, k]) > space[d + 1, k]
            facets[np.uint64(first + k)] = -np.int64(space[d, k] < 0) if sure else LEFT
            unsure += not sure
    return unsure
