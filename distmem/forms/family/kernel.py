"""The compiled loops that search many small polytopes, each for its own queries.

In both, member m has the queries `ids[starts[m]:starts[m + 1]]`.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float64_product import ProductScratch, scan_inline
from distmem.forms.dense.kernels.float_filter import classify
from distmem.forms.dense.kernels.prefetching import prefetch_bytes
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import Answers, Queries, RecheckRows
from distmem.jit.compiling import kernel
from distmem.jit.llvm.float64_product import STRIP
from distmem.jit.llvm.primitives import address, dot, greater, lesser

_LEAST_TO_PACK = 3  # queries, to repay packing a member's rows for the product. Fewer try each row alone
_ROWS_PER_MASK = 32  # that one call of `recheck` tries
_STRIPS_AHEAD = 2  # that are asked for at once. More would stall the points' own fetches
_SURELY = 1 + 1e-6  # covers the rounding of a point's length, and of a row's distance in float32
_UNDERFLOW = 1e-30  # and this covers their underflow


@kernel
def scan_members(
    rows: RecheckRows,
    picks: Array,
    firsts: Array,
    are_equalities: bool,
    starts: Array,
    ids: Array,
    queries: Queries,
    answers: Answers,
    scratch: ProductScratch,
    open_ids: Array,
) -> None:
    """Search the rows at `picks[firsts[m]:firsts[m + 1]]` for member m's queries, and update `answers`.

    `open_ids` is scratch.
    """
    for member in range(len(firsts) - 1):
        places = picks[firsts[member] : firsts[member + 1]]
        if not len(places):
            continue
        count = 0
        for k in range(starts[member], starts[member + 1]):
            open_ids[count] = ids[k]
            count += not answers.done[ids[k]]  # with no branch, since no CPU could predict it

        if count >= _LEAST_TO_PACK:
            scan_inline(rows, places, are_equalities, queries, answers, open_ids[:count], scratch, 0.0)
            continue
        for k in range(count):
            for first in range(0, len(places), _ROWS_PER_MASK):
                mask = (1 << lesser(_ROWS_PER_MASK, len(places) - first)) - 1
                recheck(rows, first, mask, places, are_equalities, queries, answers, np.int64(open_ids[k]))


class Screen(NamedTuple):
    """What `classify` takes besides the rows, and room for the points that it is given at once."""

    frame: Array
    slope: float
    base: float
    scratch: Array
    points: Array


@kernel
def classify_members(
    strips: Array, firsts: Array, starts: Array, ids: Array, x: Array, screen: Screen, verdicts: Array
) -> None:
    """Put member m's points through the float32 filter of `strips[firsts[m]:firsts[m + 1]]`.

    The verdict on `x[ids[k]]` goes to `verdicts[k]`. A member's rows must ascend in their distance from 0, so that
    those beyond the reach of the points can be left out.
    """
    step, d = screen.points.shape
    strip_bytes = 4 * STRIP * (d + 1)
    for member in range(len(firsts) - 1):
        ahead = firsts[member + 1]  # the next member's strips are fetched too, a few at a time
        for first in range(starts[member], starts[member + 1], step):
            count = lesser(step, starts[member + 1] - first)
            square = 0.0
            for k in range(count):
                q = np.uint64(ids[first + k])
                for j in range(d):
                    screen.points[np.uint64(k), np.uint64(j)] = x[q, np.uint64(j)]
                point = address(x) + 8 * d * ids[first + k]
                square = greater(square, dot(point, point, d))
                # The points lie anywhere in the block, so later ones are fetched while these are scored.
                prefetch_bytes(address(x) + 8 * d * ids[lesser(first + 2 * step + k, len(ids) - 1)], 8 * d)

            reach = _SURELY * math.sqrt(square) + _UNDERFLOW
            stop = firsts[member]
            while stop < firsts[member + 1] and -strips[stop, d, 0] <= reach:
                stop += 1
            if ahead - firsts[member + 1] < stop - firsts[member]:
                prefetch_bytes(address(strips) + strip_bytes * ahead, _STRIPS_AHEAD * strip_bytes)
                ahead += _STRIPS_AHEAD
            near = strips[firsts[member] : stop]
            out = verdicts[first : first + count]
            classify(screen.points[:count], near, screen.frame, screen.slope, screen.base, screen.scratch, out)
