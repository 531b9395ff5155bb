"""One float32 product leaves a query a few rows, for float64 to choose from. `FloatFilter`'s file says which."""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.float_filter import LEFT, RUN_ENTRIES
from distmem.forms.dense.kernels.recheck import recheck
from distmem.forms.dense.kernels.records import RTOL, Answers, Queries, Rows
from distmem.forms.dense.llvm.filtering import as_deep, as_soon, surest_depth, surest_rate, write_scores
from distmem.forms.rows.lengths import scaled_norm
from distmem.jit.compiling import inner, kernel, loose_inner
from distmem.jit.llvm.float64_product import FEW, STRIP
from distmem.jit.llvm.primitives import address, count_bits, greater, lesser
from distmem.queries.search import MARGIN, RAY


class Planes(NamedTuple):
    strips: Array  # float32 (strips, d + 1, STRIP): w and -h
    ratios: Array  # float32, for each row of the strips
    picks: Array  # their places in `Rows`
    frame: Array  # the centre and the scales
    most: float  # of the scales


class Band(NamedTuple):
    """A score's sign is in doubt if its size is below `slope |y| + base`."""

    slope: float
    base: float


class ShortlistScratch(NamedTuple):
    points: Array  # float32 (a multiple of FEW, d): y. A ray takes two, its origin and its direction
    bands: Array  # float32; infinite for what is out of range
    scores: Array  # float32 (points, rows of the strips)
    masks: Array  # for each strip


@loose_inner
def _place(x: Array, q: int, factor: float, planes: Planes, space: ShortlistScratch, k: int) -> float:
    """Write a point, or with a `factor` a direction, and return its length."""
    total = 0.0
    weight = 0.0 if factor else 1.0
    factor = factor if factor else 1.0
    for j in range(x.shape[1]):
        y = _offset(x[np.uint64(q), j], weight * planes.frame[0, j], factor) * planes.frame[1, j]
        space.points[np.uint64(k), j] = y
        total += y * y
    return math.sqrt(total) if total < 1e60 else np.inf


@inner
def _offset(x: float, origin: float, factor: float) -> float:
    return (x - origin) * factor  # apart from its caller, so that the subtraction is not reordered


@inner
def _shortlist(kind: int, planes: Planes, space: ShortlistScratch, k: int) -> bool:
    """Fill the masks for the query at k, and say whether they can be trusted."""
    n_strips = len(planes.strips)
    d = space.points.shape[1]
    scores = address(space.scores) + 4 * STRIP * n_strips * k
    others = scores + 4 * STRIP * n_strips if kind == RAY else address(planes.ratios)
    band = space.bands[k]
    other_band = space.bands[k + (kind == RAY)]
    bar = np.float32(0)
    if kind == RAY:
        bar = surest_rate(scores, others, n_strips, band, other_band)
    elif kind == MARGIN:
        bar = surest_depth(scores, others, n_strips, band, band)
    if not (band + other_band < np.inf and abs(bar) < 1e30 and (kind != RAY or bar > 1e-30)):
        return False
    bar = np.float32(bar - (d + 8) * 2.0**-21 * abs(bar))
    for strip in range(n_strips):
        at = 4 * STRIP * strip
        if kind == RAY:
            space.masks[strip] = as_soon(scores + at, others + at, band, other_band, bar)
        else:
            space.masks[strip] = as_deep(scores + at, others + at, band, band, bar)
    return True


@inner
def _choose(rows: Rows, planes: Planes, space: ShortlistScratch, queries: Queries, answers: Answers) -> int:
    """Recheck the masks for the one query, and return its row."""
    answers.value[0] = np.inf
    answers.steps[0] = 0
    answers.done[0] = False
    allowed = 2 * STRIP + len(space.masks)
    if queries.kind == MARGIN:
        answers.scores[0, 0] = np.inf
        answers.ranking[0, 0] = -1
    else:
        answers.row[0] = -1
    for strip in range(len(space.masks)):
        mask = space.masks[strip]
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


@kernel
def answer(
    x: Array,
    v: Array,
    owner: Array,
    rows: Rows,
    planes: Planes,
    band: Band,
    space: ShortlistScratch,
    queries: Queries,
    answers: Answers,
    values: Array,
    facets: Array,
    steps: Array,
) -> int:
    """Write the last three, and return how many queries are left. `queries` and `answers` have room for one."""
    n = len(facets)
    d = x.shape[1]
    kind = queries.kind
    left = 0
    stride = 4 * space.scores.shape[1]
    rays = kind == RAY
    run = greater(1, RUN_ENTRIES // (STRIP * d))
    unit = 1 / planes.most
    each = 1 + rays
    for first in range(0, n, len(space.points) // each):
        count = lesser(len(space.points) // each, n - first)
        for k in range(count):
            length = _place(x, owner[first + k] if rays else first + k, 0.0, planes, space, each * k)
            space.bands[each * k] = band.slope * length + band.base
            if rays:
                length = _place(v, first + k, unit, planes, space, 2 * k + 1)
                space.bands[2 * k + 1] = band.slope * length + 1e-30
        for start in range(0, len(planes.strips), run):
            some = address(planes.strips) + 4 * STRIP * (d + 1) * start
            size = lesser(run, len(planes.strips) - start)
            for k in range(0, each * count, FEW):
                out = address(space.scores) + stride * k + 4 * STRIP * start
                write_scores(some, size, d, address(space.points) + 4 * d * k, rays, out, stride)
        for k in range(count):
            q = np.uint64(first + k)
            origin = owner[first + k] if rays else first + k
            facet = LEFT
            if _shortlist(kind, planes, space, each * k):
                for j in range(d):
                    queries.x[0, j] = x[np.uint64(origin), j]
                for j in range(d if rays else 0):
                    queries.v[0, j] = v[q, j]
                if rays:
                    queries.parallel[0] = scaled_norm(queries.v, 0, queries.tolerances[RTOL])
                facet = _choose(rows, planes, space, queries, answers)
            values[q] = answers.value[0]
            facets[q] = facet
            left = left + (facet == LEFT)
            if rays:
                steps[q] = 0 if answers.done[0] else answers.steps[0]
    return left
