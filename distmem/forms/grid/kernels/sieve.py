"""The loop that parts the contingencies that matter to a line from those that do not. `pairs.py` has the terms."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.lanes import LANES
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import greater, lesser

CANCELLED = 1e-4  # of its terms: a squared norm below this has lost too many digits, and is worked out afresh
# What is remembered of the pairs that are not taken: the range of their squared norms, and their greatest weight.
REST_LOW, REST_HIGH, REST_WEIGHT = range(3)


class Candidates(NamedTuple):
    """The contingencies, as `Failures` has them, and what is known of the flows that drive them."""

    codes: Array
    n_terms: Array
    first_terms: Array
    first_grams: Array
    grams: Array
    drivers: Array
    norms: Array  # of each flow's row
    weights: Array  # what each flow seldom exceeds


class LinesInHand(NamedTuple):
    """The line in each lane."""

    norms: Array  # of its row
    least: Array  # the weight from which its pairs are taken
    shares: Array  # of each term on it; NaN where it is idle
    gram: Array  # the products of its row with every flow's


class TakenPairs(NamedTuple):
    """The pairs that the sieve has taken for the line in each lane."""

    counts: Array  # (LANES,)
    failed: Array  # (LANES, contingencies), as are the next two
    shares: Array  # for a compound contingency, the pair's weight
    norms: Array  # -1 where cancelled
    rest: Array  # (3, LANES), by `REST_LOW`, `REST_HIGH` and `REST_WEIGHT`


@inner
def without_noise(share: float) -> float:
    """Return a share, or 0 if it is only a solve's rounding."""
    return 0.0 if abs(share) <= TRACE else share


@inner
def _sort_out(
    out: TakenPairs, lane: int, code: int, share: float, weight: float, least: float, square: float, terms: float
) -> None:
    """Take a pair, or add it to the rest. `square` is its row's squared norm, and `terms` the size of that sum."""
    cancelled = square < CANCELLED * terms
    if cancelled or weight >= least:
        at = out.counts[lane]
        out.failed[lane, at] = code
        out.shares[lane, at] = share
        out.counts[lane] = at + 1
        out.norms[lane, at] = -1.0 if cancelled else np.sqrt(square)
    elif weight == weight:  # or else the line is idle
        out.rest[REST_WEIGHT, lane] = greater(out.rest[REST_WEIGHT, lane], weight)
        out.rest[REST_LOW, lane] = lesser(out.rest[REST_LOW, lane], square)
        out.rest[REST_HIGH, lane] = greater(out.rest[REST_HIGH, lane], square)


@inner
def _sieve_single(known: Candidates, failed: int, lines: LinesInHand, out: TakenPairs) -> None:
    line = np.uint64(failed)  # unsigned, so that indexing needs no test for negative places
    norm = known.norms[line]
    weight = known.weights[line]
    for lane in range(len(lines.norms)):
        share = without_noise(lines.shares[line, lane])
        terms = lines.norms[lane] ** 2 + (share * norm) ** 2
        # A row of zeros has only noise in `gram`. The boolean removes that without a branch in this hot loop.
        square = terms + 2 * share * lines.gram[line, lane] * (norm > 0)
        _sort_out(out, lane, failed, share, abs(share) * weight, lines.least[lane], square, terms)


@inner
def _sieve_compound(known: Candidates, code: int, lines: LinesInHand, out: TakenPairs) -> None:
    first = known.first_terms[code]
    count = known.n_terms[code]
    for lane in range(len(lines.norms)):
        weight = 0.0
        terms = lines.norms[lane] ** 2
        crossed = 0.0
        for term in range(count):
            driver = known.drivers[first + term]
            share = without_noise(lines.shares[first + term, lane])
            lines.shares[first + term, lane] = share
            weight += abs(share) * known.weights[driver]
            terms += (share * known.norms[driver]) ** 2
            product = lines.gram[driver, lane] if known.norms[driver] > 0 else 0.0
            for earlier in range(term):
                gram = known.grams[known.first_grams[code] + count * term + earlier]
                product += lines.shares[first + earlier, lane] * gram
            crossed += share * product
        _sort_out(out, lane, code, weight, weight, lines.least[lane], terms + 2 * crossed, terms)


@kernel
def sieve(known: Candidates, lines: LinesInHand, out: TakenPairs) -> None:
    """Take the pairs whose weight reaches their line's `least`, or whose norm is cancelled."""
    for lane in range(LANES):
        out.counts[lane] = 0
        out.rest[REST_WEIGHT, lane] = -np.inf
        out.rest[REST_LOW, lane] = np.inf
        out.rest[REST_HIGH, lane] = 0

    for code in known.codes:
        if known.n_terms[code]:
            _sieve_compound(known, code, lines, out)
        else:
            _sieve_single(known, code, lines, out)
