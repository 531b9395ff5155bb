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
from distmem.jit.compiling import inner, plain_kernel
from distmem.jit.llvm.primitives import count_bits, greater

DONE, TOO_MANY, UNCLEAR = range(3)  # how a kernel ends
N_COUNTS = 5
N_VERTICES, N_EDGES, N_USED, WORK, N_DOUBTS = range(N_COUNTS)  # the places in `Skeleton.counts`
_ROUGH = 1e-12  # of its terms: a slack beyond this has the same sign in plain float64


class Skeleton(NamedTuple):
    """The generators and edges of the cone so far. Each generator lives in a *slot*, which is a line of the arrays."""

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
def _is_zero(skeleton: Skeleton, value: float, terms: float) -> bool:
    """Say whether a sum with these terms counts as 0, and count a doubt if that is unclear."""
    if skeleton.zero * terms < abs(value) <= skeleton.clear * terms:
        skeleton.counts[N_DOUBTS] += 1
    return abs(value) <= skeleton.zero * terms


@inner
def _slack(skeleton: Skeleton, slot: int, row: Array) -> Pair:
    """Return the row's product with a generator, in twice the precision."""
    total = 0.0, 0.0
    for j in range(row.shape[1]):
        if row[0, j] != 0:
            total = add(total, times((row[0, j], row[1, j]), (skeleton.points[slot, j], skeleton.rests[slot, j])))
    return total


@inner
def _count_outside(skeleton: Skeleton, row: Array) -> int:
    """Set `values` to each generator's slack at the row, and return how many are negative."""
    count = 0
    for k in range(skeleton.counts[N_VERTICES]):
        slot = skeleton.slots[k]
        value = 0.0
        terms = 0.0
        for j in range(row.shape[1]):
            value += row[0, j] * skeleton.points[slot, j]
            terms += abs(row[0, j] * skeleton.points[slot, j])
        if abs(value) <= (skeleton.clear + _ROUGH) * terms:
            value = _slack(skeleton, slot, row)[0]
            if _is_zero(skeleton, value, terms):
                value = 0.0
        skeleton.values[slot] = value
        count += value < 0
    return count


@inner
def _meet(skeleton: Skeleton, inside: int, other: int, row: Array, new: int) -> None:
    """Add to `other` the multiple of `inside` that puts it on the row. `new` gets that, with entries below 1."""
    near = _slack(skeleton, inside, row)
    far = _slack(skeleton, other, row)
    scale = math.ldexp(1.0, -math.frexp(greater(near[0], abs(far[0])))[1])
    of_inside = (-scale * far[0], -scale * far[1])
    of_other = (scale * near[0], scale * near[1])

    top = 0.0
    for j in range(row.shape[1]):
        first = times(of_inside, (skeleton.points[inside, j], skeleton.rests[inside, j]))
        second = times(of_other, (skeleton.points[other, j], skeleton.rests[other, j]))
        total = add(first, second)
        if _is_zero(skeleton, total[0], abs(first[0]) + abs(second[0])):
            total = 0.0, 0.0
        skeleton.points[new, j], skeleton.rests[new, j] = total
        top = greater(top, abs(total[0]))

    scale = math.ldexp(1.0, -math.frexp(top)[1])
    for j in range(row.shape[1]):
        skeleton.points[new, j] *= scale
        skeleton.rests[new, j] *= scale


@plain_kernel
def open_cone(skeleton: Skeleton, rows: Array, order: Array, stop: Array) -> int:
    """Turn the axes into generators by elimination. That of `slots[k]` lies on each of the rows but `order[k]`."""
    slots = skeleton.slots
    values = skeleton.values
    for step in range(len(order)):
        row = rows[order[step]]
        best = step
        _count_outside(skeleton, row)
        for k in range(step, len(order)):
            if abs(values[slots[k]]) > abs(values[slots[best]]):
                best = k
        pivot = slots[best]
        slots[best] = slots[step]
        slots[step] = pivot
        if values[pivot] == 0 or stop[0]:
            return UNCLEAR

        if values[pivot] < 0:
            for j in range(row.shape[1]):
                skeleton.points[pivot, j] *= -1
                skeleton.rests[pivot, j] *= -1
        for slot in range(len(order)):
            if slot != pivot and values[slot] != 0:
                _meet(skeleton, pivot, slot, row, slot)
    return DONE


@inner
def _n_shared_rows(masks: Array, one: int, other: int, words: int) -> int:
    total = 0
    for word in range(words):
        total += count_bits(masks[one, word] & masks[other, word])
    return total


@inner
def _has_third(skeleton: Skeleton, size: int, one: int, other: int, words: int) -> bool:
    """Say whether another vertex of the facet lies on every row that these two share."""
    masks = skeleton.masks
    for k in range(size):
        third = skeleton.facet[k]
        if third != one and third != other:
            word = 0
            while word < words and masks[one, word] & masks[other, word] & ~masks[third, word] == 0:
                word += 1
            if word == words:
                skeleton.counts[WORK] -= 2 * k + words
                return True
    skeleton.counts[WORK] -= 2 * size
    return False


@inner
def _join_facet(skeleton: Skeleton, size: int, words: int) -> bool:
    """Add the edges among the `size` vertices of the new facet. Return whether there was room."""
    masks = skeleton.masks
    counts = skeleton.counts
    k = skeleton.dimension
    counts[WORK] -= size * size // 2 * (words // 2 + 2)
    for first in range(size):
        one = skeleton.facet[first]
        is_simple = _n_shared_rows(masks, one, one, words) == k
        if counts[WORK] < 0 or counts[N_EDGES] + size > len(skeleton.edges):
            return False
        for second in range(first):
            other = skeleton.facet[second]
            if _n_shared_rows(masks, one, other, words) < k - 1:
                continue
            if is_simple or not _has_third(skeleton, size, one, other, words):
                skeleton.edges[counts[N_EDGES], 0] = one
                skeleton.edges[counts[N_EDGES], 1] = other
                counts[N_EDGES] += 1
    return True


@inner
def _cut_edges(skeleton: Skeleton, row: Array, words: int) -> bool:
    """Keep the edges with an end inside, and give those that cross a new vertex. Return whether there was room."""
    values = skeleton.values
    counts = skeleton.counts
    kept = 0
    for k in range(counts[N_EDGES]):
        inside = np.int64(skeleton.edges[k, 0])
        other = np.int64(skeleton.edges[k, 1])
        if values[inside] <= 0:
            inside, other = other, inside
        if values[inside] > 0:
            if values[other] < 0:
                if counts[N_VERTICES] == len(values):
                    return False
                new = skeleton.slots[counts[N_VERTICES]]
                _meet(skeleton, inside, other, row, new)
                for word in range(words):
                    skeleton.masks[new, word] = skeleton.masks[inside, word] & skeleton.masks[other, word]
                values[new] = 0.0
                other = new
                counts[N_VERTICES] += 1
            skeleton.edges[kept, 0] = inside
            skeleton.edges[kept, 1] = other
            kept += 1
    counts[N_EDGES] = kept
    return True


@inner
def _drop_outside(skeleton: Skeleton, bit: int) -> int:
    """Free the slots of the generators outside the row in hand. Give those on it this bit, and return their number."""
    slots = skeleton.slots
    size = 0
    kept = 0
    for k in range(skeleton.counts[N_VERTICES]):
        slot = slots[k]
        if skeleton.values[slot] >= 0:
            slots[k] = slots[kept]
            slots[kept] = slot
            kept += 1
        if skeleton.values[slot] == 0:
            skeleton.masks[slot, bit // 64] |= 1 << (bit % 64)
            skeleton.facet[size] = slot
            size += 1
    skeleton.counts[N_VERTICES] = kept
    return size


@plain_kernel
def cut_all(skeleton: Skeleton, rows: Array, order: Array, stop: Array) -> int:
    """Keep the part of the cone where none of these rows has a negative slack. Return how that ended."""
    counts = skeleton.counts
    for row in order:
        n_outside = _count_outside(skeleton, rows[row])
        if counts[N_DOUBTS]:
            return UNCLEAR
        if n_outside == 0:
            continue

        bit = counts[N_USED]
        if bit == len(skeleton.used):  # rounding has let a row of the basis cut again
            return UNCLEAR
        words = bit // 64 + 1
        if bit % 64 == 0:  # a new word of the masks comes into use
            for k in range(counts[N_VERTICES]):
                skeleton.masks[skeleton.slots[k], words - 1] = 0
        counts[WORK] -= counts[N_EDGES]
        if stop[0] or not _cut_edges(skeleton, rows[row], words):
            return TOO_MANY

        size = _drop_outside(skeleton, bit)
        skeleton.used[bit] = row
        counts[N_USED] = bit + 1
        if not _join_facet(skeleton, size, words):
            return TOO_MANY
    return UNCLEAR if counts[N_DOUBTS] else DONE


@plain_kernel
def evaluate(skeleton: Skeleton, rows: Array, out: Array) -> None:
    """Write each row's product with each generator in use. A point's is divided by its t."""
    last = skeleton.points.shape[1] - 1
    for k in range(skeleton.counts[N_VERTICES]):
        slot = skeleton.slots[k]
        is_point = skeleton.points[slot, last] > 0
        t = (skeleton.points[slot, last], skeleton.rests[slot, last]) if is_point else (1.0, 0.0)
        for i in range(len(rows)):
            out[k, i] = quotient(_slack(skeleton, slot, rows[i]), t)
