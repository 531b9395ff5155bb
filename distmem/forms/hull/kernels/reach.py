"""Which points reach furthest in each of many directions. The first is exact, and the others are good to float32.

A point p is held as `y = (p - centre) / spread` in float32, the longest first. With `z = u spread / unit`, its reach
beyond an anchor a is

    u.(p - a) = unit z.y + u.(centre - a).

In float32, `z.y` is off by at most `(d + 4) 2^-24 |z| |y|`. The band is twice that, with the float64 rounding of both
sides. A point is passed over only if its score, with the band, is below the k-th best so far. One that could be the
best is worked out in float64, from the user's own values. Once `|z| |y|` is too short, so are all later points.

A ranking is a heap with its worst at the root. It holds minus the reach, since a search's values ascend.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.kernels.loops import next_strip
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner, kernel, loose_inner, loose_kernel
from distmem.jit.heap import is_worse, replace_worst
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP
from distmem.jit.llvm.primitives import address, dot, greater, lesser, lowest_bit, prefetch

_RUN_ENTRIES = 1 << 15  # of strips that stay in cache for every direction
_FAINT = 2.0**-60  # a smaller entry is stored as 0, since products of such are slow. The band covers it
_LEAST_RUN = 8  # strips, however many dimensions there are
_FIRST_RUN = 16  # strips. Runs then double, since directions are dropped only between them
_AHEAD = 8  # points, by which packing fetches ahead
_MOST_AHEAD_BYTES = 512  # of each such point

# The columns of `ReachScratch.terms`, which has a line for each direction.
_UNIT = 0
_OFFSET = 1  # u.(centre - a)
_LENGTH = 2  # unit |z|
_DOUBT = 3  # the band's part for float64
_FLOOR = 4  # the least reach that counts
_BEST = 5  # the greatest reach so far
_N_TERMS = 6


class PackedPoints(NamedTuple):
    """Some points, and their float32 copy that is scanned."""

    points: Array  # the user's, in their order
    numbers: Array
    frame: Array  # (2, d): the centre and the spread. A column of spread 0 is constant
    order: Array  # of the points in the strips
    strips: Array  # float32 (strips, d, STRIP)
    lengths: Array  # of each strip's first point


class ReachQueries(NamedTuple):
    """The directions of a scan, and the rankings so far."""

    directions: Array
    anchors: Array
    without: Array  # a point's number to pass over, or -1
    depth: float  # a point that falls short of the anchor by this share of the way to the centre does not count
    values: Array  # (directions, k): minus the reach of each ranked point
    numbers: Array  # of the ranked points


class ReachScratch(NamedTuple):
    """The working memory of `reach`, which lasts over all the calls of one scan."""

    z: Array  # for each direction
    terms: Array
    ids: Array  # the directions that still need strips come first
    group: Array  # the few directions in hand, as `next_strip` takes them
    scores: Array  # and what it found in one strip
    masks: Array
    difference: Array  # of one point from its anchor


def make_scratch(count: int, d: int) -> ReachScratch:
    """Return the scratch for a scan in so many directions."""
    return ReachScratch(
        z=np.empty((count, d), np.float32),
        terms=np.empty((count, _N_TERMS)),
        ids=np.arange(count),
        group=aligned((d + 1, QUERIES_AT_ONCE), np.float32),
        scores=aligned((QUERIES_AT_ONCE, STRIP), np.float32),
        masks=np.empty(QUERIES_AT_ONCE, np.int64),
        difference=np.empty(d),
    )


@loose_kernel
def measure(points: Array, center: Array, factors: Array, out: Array) -> None:
    """Write each point's `|y|` to `out`."""
    for i in range(len(points)):
        total = 0.0
        for j in range(points.shape[1]):
            total += ((points[i, j] - center[j]) * factors[j]) ** 2
        out[i] = math.sqrt(total)


@kernel
def pack(points: Array, center: Array, factors: Array, order: Array, strips: Array) -> None:
    """Write each point's y to the strips, in this order. The last point is repeated to fill its strip."""
    n, d = points.shape
    for k in range(len(strips) * STRIP):
        i = np.uint64(order[lesser(k, n - 1)])
        strip = np.uint64(k // STRIP)
        lane = np.uint64(k % STRIP)
        for offset in range(0, lesser(8 * d + 63, _MOST_AHEAD_BYTES), 64):
            prefetch(address(points) + 8 * d * order[lesser(k + _AHEAD, n - 1)] + offset)
        for j in range(d):
            y = (points[i, j] - center[j]) * factors[j]
            strips[strip, j, lane] = y if abs(y) > _FAINT else 0.0


@loose_inner
def _prepare(frame: Array, asked: ReachQueries, q: int, scratch: ReachScratch) -> None:
    """Work out the z and the terms of direction q."""
    d = frame.shape[1]
    unit = 0.0
    offset = 0.0
    size = 0.0
    square = 0.0
    for j in range(d):
        unit = greater(unit, abs(asked.directions[q, j] * frame[1, j]))
        term = asked.directions[q, j] * (frame[0, j] - asked.anchors[q, j])
        offset += term
        size += abs(term)

    unit = unit if unit > 0 else 1.0
    for j in range(d):
        z = asked.directions[q, j] * frame[1, j] / unit
        scratch.z[q, j] = z if abs(z) > _FAINT else 0.0
        square += z * z

    floor = -asked.depth * abs(offset) if asked.depth < np.inf else -np.inf
    best = floor
    for k in range(asked.values.shape[1]):
        best = greater(best, -asked.values[q, k])

    terms = scratch.terms
    terms[q, _FLOOR] = floor
    terms[q, _UNIT] = unit
    terms[q, _OFFSET] = offset
    terms[q, _LENGTH] = unit * math.sqrt(square)
    terms[q, _DOUBT] = (d + 4) * (2.0**-51 * size + 2.0**-50 * unit)
    terms[q, _BEST] = best


@inner
def _band(terms: Array, q: int, d: int, length: float) -> float:
    """Return by how much the float32 reach of a point with `|y| <= length` may be off, along direction q."""
    return (d + 4) * 2.0**-23 * terms[q, _LENGTH] * length + terms[q, _DOUBT]


@inner
def _bar(asked: ReachQueries, terms: Array, q: int, band: float) -> float:
    """Return the least `unit z.y` that may count for direction q."""
    return greater(-asked.values[q, 0], terms[q, _FLOOR]) - band - terms[q, _OFFSET]


@inner
def _offer(
    packed: PackedPoints, asked: ReachQueries, scratch: ReachScratch, q: int, place: int, score: float, band: float
) -> None:
    """Put the point at this place of the strips into ranking q, if it belongs there."""
    terms = scratch.terms
    d = packed.points.shape[1]
    value = terms[q, _UNIT] * score + terms[q, _OFFSET]
    i = np.uint64(packed.order[place])
    number = packed.numbers[i]
    if number == asked.without[q]:
        return
    if value + band >= terms[q, _BEST]:
        for j in range(d):
            scratch.difference[j] = packed.points[i, j] - asked.anchors[q, j]
        value = dot(address(scratch.difference), address(asked.directions) + 8 * d * q, d)
        terms[q, _BEST] = greater(terms[q, _BEST], value)
    if value > terms[q, _FLOOR] and is_worse(asked.values[q, 0], asked.numbers[q, 0], -value, number):
        replace_worst(asked.values, asked.numbers, q, -value, number)


@inner
def _scan(
    packed: PackedPoints, asked: ReachQueries, scratch: ReachScratch, low: int, count: int, strip: int, stop: int
) -> None:
    """Rank the strips [strip, stop) for the few directions `ids[low : low + count]`."""
    n, d = packed.points.shape
    group = scratch.group
    terms = scratch.terms
    length = packed.lengths[strip]
    for lane in range(QUERIES_AT_ONCE):
        q = scratch.ids[low + lesser(lane, count - 1)]
        for j in range(d):
            group[j, lane] = scratch.z[np.uint64(q), j]
        group[d, lane] = _bar(asked, terms, q, _band(terms, q, d, length)) / terms[q, _UNIT] if lane < count else np.inf

    while True:
        strips = address(packed.strips)
        scores = address(scratch.scores)
        masks = address(scratch.masks)
        strip = next_strip(strips, d, strip, stop, address(group), scores, masks)
        if strip == stop:
            return

        flagged = 0  # as bits, since a branch for each lane cannot be predicted
        for lane in range(QUERIES_AT_ONCE):
            flagged |= (scratch.masks[lane] != 0) << lane
        while flagged:
            lane = lowest_bit(flagged)
            flagged &= flagged - 1
            q = scratch.ids[low + lane]
            mask = scratch.masks[lane] & ((1 << lesser(n - STRIP * strip, STRIP)) - 1)  # without the repeats
            band = _band(terms, q, d, length)
            while mask:
                k = lowest_bit(mask)
                mask &= mask - 1
                _offer(packed, asked, scratch, q, STRIP * strip + k, scratch.scores[lane, k], band)
            group[d, lane] = _bar(asked, terms, q, band) / terms[q, _UNIT]
        strip += 1


@kernel
def reach(packed: PackedPoints, asked: ReachQueries, scratch: ReachScratch, start: int, end: int, count: int) -> int:
    """Rank the strips [start, end) for the directions `ids[:count]`. Return how many of those need later strips."""
    d = packed.points.shape[1]
    ids = scratch.ids
    terms = scratch.terms
    if start == 0:
        for q in range(count):
            _prepare(packed.frame, asked, q, scratch)

    while start < end and count:
        run = lesser(greater(_FIRST_RUN, start), greater(_LEAST_RUN, _RUN_ENTRIES // (STRIP * d)))
        stop = lesser(end, start + run)
        kept = 0
        length = packed.lengths[start]
        for k in range(count):
            q = ids[k]
            ids[kept] = q
            # A boolean is added, to spare the loop a branch.
            kept += terms[q, _LENGTH] * length >= _bar(asked, terms, q, _band(terms, q, d, length))
        for low in range(0, kept, QUERIES_AT_ONCE):
            _scan(packed, asked, scratch, low, lesser(QUERIES_AT_ONCE, kept - low), start, stop)
        start = stop
        count = kept
    return count
