"""Motzkin's double description: a simplex that holds everything is cut by each row in turn.

A vertex's mask has a bit for each row that it lies on. Only rows that have cut something get a bit. A vertex is kept in
twice the precision of float64, so that all decisions on it agree with each other.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.kernels.jit import inner, kernel
from distmem.kernels.llvm.primitives import count_bits

DONE, TOO_MANY, UNCLEAR = range(3)
N_VERTICES, N_EDGES, N_USED, WORK = range(4)
_GREY = 1024  # times a row's tolerance: a vertex within this is neither clearly on the row, nor clearly off it
Pair = tuple[float, float]  # a number, and what rounding left of it


class Skeleton(NamedTuple):
    points: Array  # (slots, k)
    rests: Array  # their further digits
    masks: Array  # int64 (slots, words)
    slots: Array  # those in use come first
    edges: Array  # pairs of slots
    used: Array  # the row of each bit
    counts: Array  # by the names above. WORK is what may still be spent
    values: Array  # each slot's slack at the row in hand, roughly; 0 on it
    facet: Array  # the slots on that row


@inner
def _add(x: Pair, y: Pair) -> Pair:
    total = x[0] + y[0]
    taken = total - x[0]
    rest = (x[0] - (total - taken)) + (y[0] - taken) + x[1] + y[1]
    return total + rest, rest - (total + rest - total)


@inner
def _halves(x: float) -> Pair:
    high = 134217729.0 * x
    high -= high - x
    return high, x - high


@inner
def _times(x: Pair, y: Pair) -> Pair:
    """Dekker's product."""
    a, b, product = _halves(x[0]), _halves(y[0]), x[0] * y[0]
    rest = a[0] * b[0] - product + a[0] * b[1] + a[1] * b[0] + a[1] * b[1]
    return product, rest + x[0] * y[1] + x[1] * y[0]


@inner
def _slack(body: Skeleton, slot: int, row: Array, nudge: float) -> Pair:
    total = 1.0, nudge
    for j in range(len(row)):
        total = _add(total, _times((-row[j], 0.0), (body.points[slot, j], body.rests[slot, j])))
    return total


@inner
def _meet(body: Skeleton, inside: int, outside: int, row: Array, nudge: float, new: int) -> None:
    """Put a vertex where an edge crosses the row."""
    near, far = _slack(body, inside, row, nudge), _slack(body, outside, row, nudge)
    whole = _add(near, (-far[0], -far[1]))
    rough = near[0] / whole[0]
    share = rough, _add(near, _times((-rough, 0.0), whole))[0] / whole[0]
    for j in range(len(row)):
        start = body.points[inside, j], body.rests[inside, j]
        step = _add((body.points[outside, j], body.rests[outside, j]), (-start[0], -start[1]))
        body.points[new, j], body.rests[new, j] = _add(start, _times(share, step))


@inner
def _shared(masks: Array, one: int, other: int, words: int) -> int:
    total = 0
    for w in range(words):
        total += count_bits(masks[one, w] & masks[other, w])
    return total


@inner
def _has_third(body: Skeleton, size: int, one: int, other: int, words: int) -> bool:
    """Whether another vertex of the facet lies on every row that these two share."""
    masks = body.masks
    for k in range(size):
        third, w = body.facet[k], 0 if body.facet[k] != one and body.facet[k] != other else words + 1
        while w < words and masks[one, w] & masks[other, w] & ~masks[third, w] == 0:
            w += 1
        if w == words:
            body.counts[WORK] -= 2 * k + words
            return True
    body.counts[WORK] -= 2 * size
    return False


@inner
def _join_facet(body: Skeleton, size: int, words: int) -> bool:
    """Add the edges within the new facet. Returns whether there was room."""
    masks, counts, k = body.masks, body.counts, body.points.shape[1]
    counts[WORK] -= size * size // 2 * (words // 2 + 2)
    for first in range(size):
        one = body.facet[first]
        is_simple = _shared(masks, one, one, words) == k
        if counts[WORK] < 0 or counts[N_EDGES] + size > len(body.edges):
            return False
        for second in range(first):
            other = body.facet[second]
            if _shared(masks, one, other, words) >= k - 1 and (
                is_simple or not _has_third(body, size, one, other, words)
            ):
                body.edges[counts[N_EDGES], 0], body.edges[counts[N_EDGES], 1] = one, other
                counts[N_EDGES] += 1
    return True


@inner
def _cut_edges(body: Skeleton, row: Array, nudge: float, words: int) -> bool:
    """Keep the edges with an end inside, and give those that cross a new vertex. Returns whether there was room."""
    values, counts, kept = body.values, body.counts, 0
    for k in range(counts[N_EDGES]):
        inside, other = np.int64(body.edges[k, 0]), np.int64(body.edges[k, 1])
        if values[inside] <= 0:
            inside, other = other, inside
        if values[inside] > 0:
            if values[other] < 0:
                if counts[N_VERTICES] == len(values):
                    return False
                new = body.slots[counts[N_VERTICES]]
                _meet(body, inside, other, row, nudge, new)
                for w in range(words):
                    body.masks[new, w] = body.masks[inside, w] & body.masks[other, w]
                values[new], other, counts[N_VERTICES] = 0.0, new, counts[N_VERTICES] + 1
            body.edges[kept, 0], body.edges[kept, 1], kept = inside, other, kept + 1
    counts[N_EDGES] = kept
    return True


@inner
def _count_outside(body: Skeleton, row: Array, nudge: float, tolerance: float) -> int:
    """Set the values. Gives -1 if one is not clear."""
    count = 0
    for k in range(body.counts[N_VERTICES]):
        slot, value, terms = body.slots[k], 1.0, 1.0
        for j in range(len(row)):
            value, terms = value - row[j] * body.points[slot, j], terms + abs(row[j] * body.points[slot, j])
        if abs(value) <= (_GREY * tolerance + 1e-12) * terms:
            value = _slack(body, slot, row, nudge)[0]
            if tolerance * terms < abs(value) <= _GREY * tolerance * terms:
                return -1
            value *= abs(value) > tolerance * terms
        body.values[slot], count = value, count + (value < 0)
    return count


@kernel
def cut_all(body: Skeleton, rows: Array, order: Array, nudges: Array, tolerances: Array, stop: Array) -> int:
    """Keep the points with `rows @ y <= 1 + nudges`. A tolerance is a share of the terms."""
    values, slots, counts = body.values, body.slots, body.counts
    for row in order:
        n_outside = _count_outside(body, rows[row], nudges[row], tolerances[row])
        if n_outside < 0:
            return UNCLEAR
        if n_outside == 0:
            continue
        bit, size, kept = counts[N_USED], 0, 0
        words, counts[WORK] = bit // 64 + 1, counts[WORK] - counts[N_EDGES]
        for k in range(counts[N_VERTICES] if bit % 64 == 0 else 0):
            body.masks[slots[k], words - 1] = 0
        if stop[0] or not _cut_edges(body, rows[row], nudges[row], words):
            return TOO_MANY
        for k in range(counts[N_VERTICES]):
            slot = slots[k]
            if values[slot] >= 0:
                slots[k], slots[kept], kept = slots[kept], slot, kept + 1
            if values[slot] == 0:
                body.masks[slot, words - 1] |= 1 << bit % 64
                body.facet[size], size = slot, size + 1
        body.used[bit], counts[N_USED], counts[N_VERTICES] = row, bit + 1, kept
        if not _join_facet(body, size, words):
            return TOO_MANY
    return DONE
