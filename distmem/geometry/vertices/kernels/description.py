"""Motzkin's double description: a cone that holds everything is cut by each row in turn.

A *generator* `(x, t)` stands for the point `x / t`, or with `t = 0` for the direction x. A row is `(-a, b)`, so its
product with a generator is a slack. These are the user's own numbers, and a slack is compared only with its own terms.
So no size of the polytope as a whole comes into any decision.

A generator's mask has a bit for each row that it lies on. Only rows that have cut something get a bit. Generators are
kept in twice the precision of float64, so that all decisions agree with each other. A row's further digits are the
second line of its array.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.vertices.kernels.pairs import Pair, add, quotient, times
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import count_bits, greater

DONE, TOO_MANY, UNCLEAR = range(3)
N_VERTICES, N_EDGES, N_USED, WORK, N_DOUBTS = range(5)
_ROUGH = 1e-12  # of its terms: a slack beyond this has the same sign in plain float64


class Skeleton(NamedTuple):
    points: Array  # (slots, d + 1): the generators
    rests: Array  # their further digits
    masks: Array  # int64 (slots, words)
    slots: Array  # those in use come first
    edges: Array  # pairs of slots
    used: Array  # the row of each bit
    counts: Array  # by the names above. WORK is what may still be spent
    values: Array  # each slot's slack at the row in hand, roughly; 0 on it
    facet: Array  # the slots on that row
    dimension: int  # of the flat that the equalities leave
    zero: float  # a sum that is at most this share of its terms is 0
    clear: float  # and one that is above this share is not. Any between is counted in N_DOUBTS


@inner
def _is_zero(body: Skeleton, value: float, terms: float) -> bool:
    if body.zero * terms < abs(value) <= body.clear * terms:
        body.counts[N_DOUBTS] += 1
    return abs(value) <= body.zero * terms


@inner
def _slack(body: Skeleton, slot: int, row: Array) -> Pair:
    total = 0.0, 0.0
    for j in range(row.shape[1]):
        if row[0, j] != 0:
            total = add(total, times((row[0, j], row[1, j]), (body.points[slot, j], body.rests[slot, j])))
    return total


@inner
def _count_outside(body: Skeleton, row: Array) -> int:
    """Set the values."""
    count = 0
    for k in range(body.counts[N_VERTICES]):
        slot = body.slots[k]
        value = 0.0
        terms = 0.0
        for j in range(row.shape[1]):
            value += row[0, j] * body.points[slot, j]
            terms += abs(row[0, j] * body.points[slot, j])
        if abs(value) <= (body.clear + _ROUGH) * terms:
            value = _slack(body, slot, row)[0]
            if _is_zero(body, value, terms):
                value = 0.0
        body.values[slot] = value
        count += value < 0
    return count


@inner
def _meet(body: Skeleton, inside: int, other: int, row: Array, new: int) -> None:
    """Add to `other` the multiple of `inside` that puts it on the row. `new` gets that, with entries below 1."""
    near = _slack(body, inside, row)
    far = _slack(body, other, row)
    scale = math.ldexp(1.0, -math.frexp(greater(near[0], abs(far[0])))[1])
    of_inside = (-scale * far[0], -scale * far[1])
    of_other = (scale * near[0], scale * near[1])
    top = 0.0
    for j in range(row.shape[1]):
        first = times(of_inside, (body.points[inside, j], body.rests[inside, j]))
        second = times(of_other, (body.points[other, j], body.rests[other, j]))
        total = add(first, second)
        if _is_zero(body, total[0], abs(first[0]) + abs(second[0])):
            total = 0.0, 0.0
        body.points[new, j], body.rests[new, j] = total
        top = greater(top, abs(total[0]))
    scale = math.ldexp(1.0, -math.frexp(top)[1])
    for j in range(row.shape[1]):
        body.points[new, j] *= scale
        body.rests[new, j] *= scale


@kernel
def open_cone(body: Skeleton, rows: Array, order: Array, stop: Array) -> int:
    """Turn the axes into generators by elimination. That of `slots[k]` lies on each of the rows but `order[k]`."""
    slots = body.slots
    values = body.values
    for step in range(len(order)):
        row = rows[order[step]]
        best = step
        _count_outside(body, row)
        for k in range(step, len(order)):
            if abs(values[slots[k]]) > abs(values[slots[best]]):
                best = k
        pivot = slots[best]
        slots[best] = slots[step]
        slots[step] = pivot
        if values[pivot] == 0 or stop[0]:
            return UNCLEAR
        for j in range(row.shape[1] if values[pivot] < 0 else 0):
            body.points[pivot, j] *= -1
            body.rests[pivot, j] *= -1
        for slot in range(len(order)):
            if slot != pivot and values[slot] != 0:
                _meet(body, pivot, slot, row, slot)
    return DONE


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
        third = body.facet[k]
        w = 0 if body.facet[k] != one and body.facet[k] != other else words + 1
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
    masks = body.masks
    counts = body.counts
    k = body.dimension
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
                body.edges[counts[N_EDGES], 0] = one
                body.edges[counts[N_EDGES], 1] = other
                counts[N_EDGES] += 1
    return True


@inner
def _cut_edges(body: Skeleton, row: Array, words: int) -> bool:
    """Keep the edges with an end inside, and give those that cross a new vertex. Returns whether there was room."""
    values = body.values
    counts = body.counts
    kept = 0
    for k in range(counts[N_EDGES]):
        inside = np.int64(body.edges[k, 0])
        other = np.int64(body.edges[k, 1])
        if values[inside] <= 0:
            inside, other = other, inside
        if values[inside] > 0:
            if values[other] < 0:
                if counts[N_VERTICES] == len(values):
                    return False
                new = body.slots[counts[N_VERTICES]]
                _meet(body, inside, other, row, new)
                for w in range(words):
                    body.masks[new, w] = body.masks[inside, w] & body.masks[other, w]
                values[new] = 0.0
                other = new
                counts[N_VERTICES] = counts[N_VERTICES] + 1
            body.edges[kept, 0] = inside
            body.edges[kept, 1] = other
            kept = kept + 1
    counts[N_EDGES] = kept
    return True


@kernel
def cut_all(body: Skeleton, rows: Array, order: Array, stop: Array) -> int:
    """Keep the part of the cone where none of these rows has a negative slack."""
    values = body.values
    slots = body.slots
    counts = body.counts
    for row in order:
        n_outside = _count_outside(body, rows[row])
        if counts[N_DOUBTS]:
            return UNCLEAR
        if n_outside == 0:
            continue
        bit = counts[N_USED]
        size = 0
        kept = 0
        words = bit // 64 + 1
        counts[WORK] = counts[WORK] - counts[N_EDGES]
        for k in range(counts[N_VERTICES] if bit % 64 == 0 else 0):
            body.masks[slots[k], words - 1] = 0
        if stop[0] or not _cut_edges(body, rows[row], words):
            return TOO_MANY
        for k in range(counts[N_VERTICES]):
            slot = slots[k]
            if values[slot] >= 0:
                slots[k] = slots[kept]
                slots[kept] = slot
                kept = kept + 1
            if values[slot] == 0:
                body.masks[slot, words - 1] |= 1 << bit % 64
                body.facet[size] = slot
                size = size + 1
        body.used[bit] = row
        counts[N_USED] = bit + 1
        counts[N_VERTICES] = kept
        if not _join_facet(body, size, words):
            return TOO_MANY
    return UNCLEAR if counts[N_DOUBTS] else DONE


@kernel
def evaluate(body: Skeleton, rows: Array, out: Array) -> None:
    """Write each row's product with each generator in use. A point's is divided by its t."""
    last = body.points.shape[1] - 1
    for k in range(body.counts[N_VERTICES]):
        slot = body.slots[k]
        t = (body.points[slot, last], body.rests[slot, last]) if body.points[slot, last] > 0 else (1.0, 0.0)
        for i in range(len(rows)):
            out[k, i] = quotient(_slack(body, slot, rows[i]), t)
