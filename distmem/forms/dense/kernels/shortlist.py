"""The float32 filter for queries that need a row. One product shortlists a few rows, and float64 chooses among them.

`search/float_filter.py` derives which rows must stay on the shortlist.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float_filter import LEFT, RUN_ENTRIES
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import RTOL, Answers, Queries, RecheckRows
from distmem.forms.dense.llvm.filtering import as_deep, as_soon, surest_depth, surest_rate, write_scores
from distmem.forms.rows.lengths import scaled_norm
from distmem.jit.compiling import inner, kernel, loose_inner
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP
from distmem.jit.llvm.primitives import address, count_bits, greater, lesser
from distmem.queries.search import MARGIN, RAY


class Planes(NamedTuple):
    """The rows in float32, scaled, and relative to a centre."""

    strips: Array  # float32 (strips, d + 1, STRIP): w and -h
    ratios: Array  # float32, for each row of the strips
    picks: Array  # their places in `RecheckRows`
    frame: Array  # the centre and the scales
    greatest_scale: float


class Band(NamedTuple):
    """A score's sign is in doubt if its size is below `slope |y| + base`."""

    slope: float
    base: float


class ShortlistScratch(NamedTuple):
    """Working memory for the queries that are scored at once."""

    points: Array  # float32 (a multiple of QUERIES_AT_ONCE, d): y. A ray takes two, its origin and its direction
    bands: Array  # float32; infinite for what is out of range
    scores: Array  # float32 (points, rows of the strips)
    masks: Array  # for each strip, the bits of its rows on one query's shortlist


@loose_inner
def _write_scaled(x: Array, q: int, factor: float, planes: Planes, scratch: ShortlistScratch, k: int) -> float:
    """Write `x[q]` to `scratch.points[k]` in the filter's units, and return its length, or infinity if that is too
    great.

    With a `factor` of 0 it is a point, from which the centre is taken. Otherwise it is a direction, times that factor.
    """
    total = 0.0
    weight = 0.0 if factor else 1.0
    factor = factor if factor else 1.0
    for j in range(x.shape[1]):
        y = _offset(x[np.uint64(q), j], weight * planes.frame[0, j], factor) * planes.frame[1, j]
        scratch.points[np.uint64(k), j] = y
        total += y * y
    return math.sqrt(total) if total < 1e60 else np.inf


@inner
def _offset(x: float, origin: float, factor: float) -> float:
    """Return `(x - origin) * factor`. This is apart from its loose caller, so that the subtraction is not reordered."""
    return (x - origin) * factor


@inner
def _shortlist(kind: int, planes: Planes, scratch: ShortlistScratch, k: int) -> bool:
    """Write the masks of the rows that may answer the query at `scratch.points[k]`. Say whether they can be trusted."""
    n_strips = len(planes.strips)
    d = scratch.points.shape[1]
    scores = address(scratch.scores) + 4 * STRIP * n_strips * k
    # Beside the scores, a ray has its direction's, which are speeds. A margin has the rows' ratios.
    others = scores + 4 * STRIP * n_strips if kind == RAY else address(planes.ratios)
    band = scratch.bands[k]
    other_band = scratch.bands[k + 1 if kind == RAY else k]
    bar = np.float32(0)
    if kind == RAY:
        bar = surest_rate(scores, others, n_strips, band, other_band)
    elif kind == MARGIN:
        bar = surest_depth(scores, others, n_strips, band, band)
    if not (band + other_band < np.inf and abs(bar) < 1e30 and (kind != RAY or bar > 1e-30)):
        return False

    bar = np.float32(bar - (d + 8) * 2.0**-21 * abs(bar))  # lowered by more than a score's relative error
    for strip in range(n_strips):
        at = 4 * STRIP * strip
        if kind == RAY:
            scratch.masks[strip] = as_soon(scores + at, others + at, band, other_band, bar)
        else:
            scratch.masks[strip] = as_deep(scores + at, others + at, band, band, bar)
    return True


@inner
def _choose(rows: RecheckRows, planes: Planes, scratch: ShortlistScratch, queries: Queries, answers: Answers) -> int:
    """Recheck the shortlist for the one query in `queries`. Return its row, or `LEFT` if too many rows tie."""
    answers.value[0] = np.inf
    answers.steps[0] = 0
    answers.done[0] = False
    allowed = 2 * STRIP + len(scratch.masks)  # rechecks
    if queries.kind == MARGIN:
        answers.scores[0, 0] = np.inf
        answers.ranking[0, 0] = -1
    else:
        answers.row[0] = -1
    for strip in range(len(scratch.masks)):
        mask = scratch.masks[strip]
        if mask:
            recheck(rows, STRIP * strip, mask, planes.picks, False, queries, answers, 0)
            allowed -= count_bits(mask)
            if answers.done[0]:
                break
            if allowed < 0:
                return LEFT
    if queries.kind == RAY and answers.value[0] == 0:  # it stopped before the origin was checked
        return LEFT
    return answers.ranking[0, 0] if queries.kind == MARGIN else answers.row[0]


@inner
def _score(planes: Planes, scratch: ShortlistScratch, n_points: int, d: int, rays: bool) -> None:
    """Write the scores of the first points for every row, taking the rows in runs that stay in cache."""
    stride = 4 * scratch.scores.shape[1]
    run = greater(1, RUN_ENTRIES // (STRIP * d))
    for start in range(0, len(planes.strips), run):
        strips = address(planes.strips) + 4 * STRIP * (d + 1) * start
        size = lesser(run, len(planes.strips) - start)
        for k in range(0, n_points, QUERIES_AT_ONCE):
            out = address(scratch.scores) + stride * k + 4 * STRIP * start
            write_scores(strips, size, d, address(scratch.points) + 4 * d * k, rays, out, stride)


@kernel
def answer(
    x: Array,
    v: Array,
    owner: Array,
    rows: RecheckRows,
    planes: Planes,
    band: Band,
    scratch: ShortlistScratch,
    queries: Queries,
    answers: Answers,
    values: Array,
    found_rows: Array,
    steps: Array,
) -> int:
    """Answer the points x, or the rays from `x[owner]` along v. Return how many are `LEFT`.

    The answers go to `values`, `found_rows` and `steps`. `queries` and `answers` have room for one query at a time.
    """
    n = len(found_rows)
    d = x.shape[1]
    kind = queries.kind
    left = 0
    rays = kind == RAY
    unit = 1 / planes.greatest_scale
    per_query = 2 if rays else 1  # vectors
    for first in range(0, n, len(scratch.points) // per_query):
        count = lesser(len(scratch.points) // per_query, n - first)
        for k in range(count):
            length = _write_scaled(x, owner[first + k] if rays else first + k, 0.0, planes, scratch, per_query * k)
            scratch.bands[per_query * k] = band.slope * length + band.base
            if rays:
                length = _write_scaled(v, first + k, unit, planes, scratch, 2 * k + 1)
                scratch.bands[2 * k + 1] = band.slope * length + 1e-30
        _score(planes, scratch, per_query * count, d, rays)

        for k in range(count):
            q = np.uint64(first + k)
            origin = owner[first + k] if rays else first + k
            row = LEFT
            if _shortlist(kind, planes, scratch, per_query * k):
                for j in range(d):
                    queries.x[0, j] = x[np.uint64(origin), j]
                if rays:
                    for j in range(d):
                        queries.v[0, j] = v[q, j]
                    queries.parallel[0] = scaled_norm(queries.v, 0, queries.tolerances[RTOL])
                row = _choose(rows, planes, scratch, queries, answers)
            values[q] = answers.value[0]
            found_rows[q] = row
            if row == LEFT:
                left += 1
            if rays:
                steps[q] = 0 if answers.done[0] else answers.steps[0]
    return left
