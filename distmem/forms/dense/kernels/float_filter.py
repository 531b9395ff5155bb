"""The float32 filter for `contains`: inside, outside or unsure, by one matrix product.

`search/float_filter.py` derives the band within which a score's sign is in doubt.
"""

import math

import numpy as np

from distmem._types import Array
from distmem.forms.dense.llvm.filtering import raise_tops
from distmem.jit.compiling import loose_kernel
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP
from distmem.jit.llvm.primitives import address, greater, lesser

LEFT = -2  # in place of a row: the query is not answered
AT_ONCE = 16 * QUERIES_AT_ONCE  # points that are scored together, and so share each run of rows
RUN_ENTRIES = 1 << 15  # of a run of rows, which stays in cache for those points


def band_of(
    d: int, atol: float, rtol: float, least_scale: float = 1.0, greatest_scale: float = 1.0, centre_size: float = 0.0
) -> tuple[float, float]:
    """Return the band's slope and base, with 1% to spare on the tolerances. `centre_size` is at least |p*|."""
    relative = 1.01 * (rtol + (d + 16) * 2.0**-50) * greatest_scale
    slope = (d + 4) * 2.0**-22 + relative / least_scale
    return slope, 1.01 * atol * greatest_scale + 2 * relative * centre_size + 1e-30


@loose_kernel
def classify(x: Array, strips: Array, frame: Array, slope: float, base: float, scratch: Array, verdicts: Array) -> int:
    """Write each point's verdict: -1 for inside, 0 for outside, or `LEFT`. Return how many are left.

    `frame` is the centre and the scales. `scratch` is float32, with `d + 2` rows of a multiple of `QUERIES_AT_ONCE`. It
    takes that many points, then their greatest scores, then their bands.
    """
    n, d = x.shape
    step = scratch.shape[1]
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
                scratch[0, place + np.uint64(j)] = y  # the first d rows, taken as one
                total += y * y
            scratch[d, k] = -np.inf
            scratch[d + 1, k] = slope * math.sqrt(total) + base if total < 1e60 else np.inf

        for start in range(0, len(strips), run):
            run_strips = address(strips) + 4 * STRIP * (d + 1) * start
            for k in range(0, count, QUERIES_AT_ONCE):
                points = address(scratch) + 4 * d * k
                tops = address(scratch) + 4 * (d * step + k)
                raise_tops(run_strips, lesser(run, len(strips) - start), d, points, tops)

        # Comparisons are used as numbers here, since a branch on a verdict could not be predicted.
        for k in range(count):
            sure = abs(scratch[d, k]) > scratch[d + 1, k]
            verdicts[np.uint64(first + k)] = -np.int64(scratch[d, k] < 0) if sure else LEFT
            unsure += not sure
    return unsure
