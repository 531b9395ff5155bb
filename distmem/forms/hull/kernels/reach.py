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
from distmem.jit.llvm.float64_product import FEW, STRIP
from distmem.jit.llvm.primitives import address, dot, greater, lesser, lowest_bit, prefetch

_RUN_ENTRIES = 1 << 15  # of strips that stay in cache for every direction
_FAINT = 2.0**-60  # a smaller entry is stored as 0, since products of such are slow. The band covers it
_UNIT, _OFFSET, _LENGTH, _DOUBT, _FLOOR, _BEST = range(6)


class Packed(NamedTuple):
    points: Array  # the user's, in their order
    numbers: Array
    frame: Array  # (2, d): the centre and the spread. A column of spread 0 is constant
    order: Array  # of the points in the strips
    strips: Array  # float32 (strips, d, STRIP)
    lengths: Array  # of each strip's first point


class Asked(NamedTuple):
    directions: Array
    anchors: Array
    without: Array  # a point's number to pass over, or -1
    depth: float  # a point that falls short of the anchor by this share of the way to the centre does not count
    values: Array  # (queries, k)
    numbers: Array


class ReachScratch(NamedTuple):
    z: Array
    terms: Array
    ids: Array
    group: Array
    scores: Array
    masks: Array
    difference: Array


def make_scratch(count: int, d: int) -> ReachScratch:
    group = aligned((d + 1, FEW), np.float32)
    scores = aligned((FEW, STRIP), np.float32)
    z = np.empty((count, d), np.float32)
    terms = np.empty((count, 6))
    return ReachScratch(z, terms, np.arange(count), group, scores, np.empty(FEW, np.int64), np.empty(d))


@loose_kernel
def measure(points: Array, centre: Array, factors: Array, out: Array) -> None:
    for i in range(len(points)):
        total = 0.0
        for j in range(points.shape[1]):
            total += ((points[i, j] - centre[j]) * factors[j]) ** 2
        out[i] = math.sqrt(total)


@kernel
def pack(points: Array, centre: Array, factors: Array, order: Array, strips: Array) -> None:
    """The last point is repeated to fill its strip."""
    n, d = points.shape
    for k in range(len(strips) * STRIP):
        i = np.uint64(order[lesser(k, n - 1)])
        strip = np.uint64(k // STRIP)
        lane = np.uint64(k % STRIP)
        for offset in range(0, lesser(8 * d + 63, 512), 64):
            prefetch(address(points) + 8 * d * order[lesser(k + 8, n - 1)] + offset)
        for j in range(d):
            y = (points[i, j] - centre[j]) * factors[j]
            strips[strip, j, lane] = y if abs(y) > _FAINT else 0.0


@loose_inner
def _prepare(frame: Array, asked: Asked, q: int, space: ReachScratch) -> None:
    d = frame.shape[1]
    unit = 0.0
    offset = 0.0
    size = 0.0
    square = 0.0
    for j in range(d):
        unit = greater(unit, abs(asked.directions[q, j] * frame[1, j]))
        term = asked.directions[q, j] * (frame[0, j] - asked.anchors[q, j])
        offset = offset + term
        size = size + abs(term)
    unit = unit if unit > 0 else 1.0
    for j in range(d):
        z = asked.directions[q, j] * frame[1, j] / unit
        space.z[q, j] = z if abs(z) > _FAINT else 0.0
        square = square + z * z
    best = space.terms[q, _FLOOR] = -asked.depth * abs(offset) if asked.depth < np.inf else -np.inf
    for k in range(asked.values.shape[1]):
        best = greater(best, -asked.values[q, k])
    terms = space.terms
    terms[q, _UNIT] = unit
    terms[q, _OFFSET] = offset
    terms[q, _LENGTH] = unit * math.sqrt(square)
    terms[q, _DOUBT] = (d + 4) * (2.0**-51 * size + 2.0**-50 * unit)
    terms[q, _BEST] = best


@inner
def _band(terms: Array, q: int, d: int, length: float) -> float:
    return (d + 4) * 2.0**-23 * terms[q, _LENGTH] * length + terms[q, _DOUBT]


@inner
def _bar(asked: Asked, terms: Array, q: int, band: float) -> float:
    """The least `unit z.y` that may count."""
    return greater(-asked.values[q, 0], terms[q, _FLOOR]) - band - terms[q, _OFFSET]


@inner
def _offer(packed: Packed, asked: Asked, space: ReachScratch, q: int, place: int, score: float, band: float) -> None:
    terms = space.terms
    d = packed.points.shape[1]
    found = terms[q, _UNIT] * score + terms[q, _OFFSET]
    i = np.uint64(packed.order[place])
    number = packed.numbers[i]
    if number == asked.without[q]:
        return
    if found + band >= terms[q, _BEST]:
        for j in range(d):
            space.difference[j] = packed.points[i, j] - asked.anchors[q, j]
        found = dot(address(space.difference), address(asked.directions) + 8 * d * q, d)
        terms[q, _BEST] = greater(terms[q, _BEST], found)
    if found > terms[q, _FLOOR] and is_worse(asked.values[q, 0], asked.numbers[q, 0], -found, number):
        replace_worst(asked.values, asked.numbers, q, -found, number)


@inner
def _scan(packed: Packed, asked: Asked, space: ReachScratch, low: int, count: int, strip: int, stop: int) -> None:
    """Some strips, for the directions `ids[low : low + count]`."""
    (n, d) = packed.points.shape
    group = space.group
    terms = space.terms
    length = packed.lengths[strip]
    for lane in range(FEW):
        q = space.ids[low + lesser(lane, count - 1)]
        for j in range(d):
            group[j, lane] = space.z[np.uint64(q), j]
        group[d, lane] = _bar(asked, terms, q, _band(terms, q, d, length)) / terms[q, _UNIT] if lane < count else np.inf
    while True:
        strips = address(packed.strips)
        scores = address(space.scores)
        masks = address(space.masks)
        strip = next_strip(strips, d, strip, stop, address(group), scores, masks)
        if strip == stop:
            return
        flagged = 0  # as bits, since a branch for each lane cannot be predicted
        for lane in range(FEW):
            flagged |= (space.masks[lane] != 0) << lane
        while flagged:
            lane = lowest_bit(flagged)
            flagged &= flagged - 1
            q = space.ids[low + lane]
            mask = space.masks[lane] & (1 << lesser(n - STRIP * strip, STRIP)) - 1
            band = _band(terms, q, d, length)
            while mask:
                k = lowest_bit(mask)
                mask &= mask - 1
                _offer(packed, asked, space, q, STRIP * strip + k, space.scores[lane, k], band)
            group[d, lane] = _bar(asked, terms, q, band) / terms[q, _UNIT]
        strip += 1


@kernel
def reach(packed: Packed, asked: Asked, space: ReachScratch, start: int, end: int, count: int) -> int:
    """Rank the strips [start, end) for the directions `ids[:count]`. Return how many of those need later strips."""
    d = packed.points.shape[1]
    ids = space.ids
    terms = space.terms
    for q in range(count if start == 0 else 0):
        _prepare(packed.frame, asked, q, space)
    while start < end and count:
        stop = lesser(end, start + lesser(greater(16, start), greater(8, _RUN_ENTRIES // (STRIP * d))))
        kept = 0
        length = packed.lengths[start]
        for k in range(count):
            q = ids[kept] = ids[k]
            kept += terms[q, _LENGTH] * length >= _bar(asked, terms, q, _band(terms, q, d, length))
        for low in range(0, kept, FEW):
            _scan(packed, asked, space, low, lesser(FEW, kept - low), start, stop)
        start = stop
        count = kept
    return count
