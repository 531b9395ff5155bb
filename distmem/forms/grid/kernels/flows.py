"""Sparse products and triangular solves, and sorting the outages that matter to a line from those that do not."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.lanes import LANES, ROW, combine_rows
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser

TRACE = 1e-12  # of a MW for each MW: a sensitivity or a share below this is what a solve leaves in place of 0
CANCELLED = 1e-4  # of its terms: a squared norm below this has lost too many digits, and is worked out afresh
REST_LOW, REST_HIGH, REST = range(3)  # of the pairs that are not taken: the range of squared norms, the greatest weight


class Program(NamedTuple):
    """Rows that are made in turn, each a sum of rows. So one may use those before it."""

    targets: Array
    starts: Array
    sources: Array  # int32
    values: Array


@inner
def run_inline(program: Program, rows: Array, out: Array) -> None:
    for k in range(len(program.targets)):
        start = program.starts[k]
        places = address(program.sources) + 4 * start
        values = address(program.values) + 8 * start
        combine_rows(
            address(out) + ROW * program.targets[k], address(rows), places, values, program.starts[k + 1] - start
        )


@kernel
def run(program: Program, rows: Array, out: Array) -> None:
    run_inline(program, rows, out)


class Failures(NamedTuple):
    """Of each outage."""

    lines: Array
    factors: Array  # from the failed line's flow under another line's transfer, to the share that the other takes
    norms: Array
    weights: Array  # a flow that the failed line seldom exceeds


class Taken(NamedTuple):
    """Pairs of a line and an outage, with a row for each lane."""

    counts: Array
    failed: Array
    shares: Array
    norms: Array  # -1 where cancelled
    rest: Array  # (3, LANES)


@kernel
def sieve(failures: Failures, lines: Array, norms: Array, least: Array, flows: Array, gram: Array, out: Taken) -> None:
    """Take the pairs whose weight reaches `least`, or whose norm is cancelled.

    A lane has a line, its norm, the flows under its transfer, and the products of its row with every line's.
    """
    for lane in range(LANES):
        out.counts[lane] = 0
        out.rest[REST, lane] = -np.inf
        out.rest[REST_LOW, lane] = np.inf
        out.rest[REST_HIGH, lane] = 0
    for k in range(len(failures.lines)):
        failed = np.uint64(failures.lines[k])
        factor = failures.factors[k]
        weight = failures.weights[k]
        for lane in range(len(lines)):
            share = flows[failed, lane] * factor
            share = share if abs(share) > TRACE else 0.0
            terms = norms[lane] ** 2 + (share * failures.norms[k]) ** 2
            square = terms + 2 * share * gram[failed, lane] * (failures.norms[k] > 0)
            cancelled = square < CANCELLED * terms
            if lines[lane] == failures.lines[k]:
                continue
            if cancelled or abs(share) * weight >= least[lane]:
                at = out.counts[lane]
                out.failed[lane, at] = failed
                out.shares[lane, at] = share
                out.counts[lane] = at + 1
                out.norms[lane, at] = -1.0 if cancelled else np.sqrt(square)
            else:
                out.rest[REST, lane] = greater(out.rest[REST, lane], abs(share) * weight)
                out.rest[REST_LOW, lane] = lesser(out.rest[REST_LOW, lane], square)
                out.rest[REST_HIGH, lane] = greater(out.rest[REST_HIGH, lane], square)
