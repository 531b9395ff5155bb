"""The loop that parts the outages that matter to a line from those that do not. `pairs.py` has the terms."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.lanes import LANES
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import greater, lesser

_CANCELLED = 1e-4  # of its terms: a squared norm below this has lost too many digits, and is worked out afresh
# What is remembered of the pairs that are not taken: the range of their squared norms, and their greatest weight.
REST_LOW, REST_HIGH, REST_WEIGHT = range(3)


class Failures(NamedTuple):
    """The lines that may fail, with an entry for each in every array."""

    lines: Array
    factors: Array  # from the failed line's flow under another line's transfer, to the share that the other takes
    norms: Array  # of the failed line's row
    weights: Array  # a flow that the failed line seldom exceeds


class TakenPairs(NamedTuple):
    """The pairs that the sieve has taken for the line in each lane."""

    counts: Array  # (LANES,)
    failed: Array  # (LANES, outages), as are the next two
    shares: Array
    norms: Array  # -1 where cancelled
    rest: Array  # (3, LANES), by `REST_LOW`, `REST_HIGH` and `REST_WEIGHT`


@kernel
def sieve(
    failures: Failures, lines: Array, norms: Array, least: Array, flows: Array, gram: Array, out: TakenPairs
) -> None:
    """Take the pairs whose weight reaches `least`, or whose norm is cancelled.

    Each lane has a line, the norm of its row, and its own `least`. `flows` has the flows under the line's transfer, and
    `gram` the products of its row with every line's.
    """
    for lane in range(LANES):
        out.counts[lane] = 0
        out.rest[REST_WEIGHT, lane] = -np.inf
        out.rest[REST_LOW, lane] = np.inf
        out.rest[REST_HIGH, lane] = 0

    for k in range(len(failures.lines)):
        failed = np.uint64(failures.lines[k])  # unsigned, so that indexing needs no test for negative places
        factor = failures.factors[k]
        weight = failures.weights[k]
        for lane in range(len(lines)):
            share = flows[failed, lane] * factor
            share = share if abs(share) > TRACE else 0.0
            terms = norms[lane] ** 2 + (share * failures.norms[k]) ** 2
            # A row of zeros has only noise in `gram`. The boolean removes that without a branch in this hot loop.
            square = terms + 2 * share * gram[failed, lane] * (failures.norms[k] > 0)
            cancelled = square < _CANCELLED * terms
            if lines[lane] == failures.lines[k]:
                continue
            if cancelled or abs(share) * weight >= least[lane]:
                at = out.counts[lane]
                out.failed[lane, at] = failed
                out.shares[lane, at] = share
                out.counts[lane] = at + 1
                out.norms[lane, at] = -1.0 if cancelled else np.sqrt(square)
            else:
                out.rest[REST_WEIGHT, lane] = greater(out.rest[REST_WEIGHT, lane], abs(share) * weight)
                out.rest[REST_LOW, lane] = lesser(out.rest[REST_LOW, lane], square)
                out.rest[REST_HIGH, lane] = greater(out.rest[REST_HIGH, lane], square)
