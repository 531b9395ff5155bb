"""Motzkin's double description, on a cone: each row in turn cuts the edges that cross it.

A ray's mask has a bit for each row that it lies on. Only rows that have cut something get a bit.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.kernels.jit import inner, kernel
from distmem.kernels.llvm.primitives import count_bits

DONE, TOO_MANY, NO_INTERIOR = range(3)
N_RAYS, N_EDGES, N_USED, WORK = range(4)


class Cone(NamedTuple):
    rays: Array  # of length 1, by slot
    masks: Array  # int64 (slots, words)
    slots: Array  # those in use come first
    edges: Array  # pairs of slots
    used: Array  # the row of each bit
    counts: Array  # by the names above. WORK is what may still be spent
    values: Array  # each slot's, at the row in hand; 0 on it
    facet: Array  # the slots on that row


@inner
def _shared(masks: Array, one: int, other: int, words: int) -> int:
    total = 0
    for w in range(words):
        total += count_bits(masks[one, w] & masks[other, w])
    return total


@inner
def _has_third(cone: Cone, size: int, one: int, other: int, words: int) -> bool:
    """Whether another ray of the facet lies on every row that these two share."""
    masks = cone.masks
    for k in range(size):
        third, missing = cone.facet[k], 0
        for w in range(words):
            missing |= masks[one, w] & masks[other, w] & ~masks[third, w]
        if missing == 0 and third != one and third != other:
            cone.counts[WORK] -= k * words
            return True
    cone.counts[WORK] -= size * words
    return False


@inner
def _join_facet(cone: Cone, size: int, words: int) -> bool:
    """Add the edges within the new facet. Returns whether there was room."""
    masks, counts, m = cone.masks, cone.counts, cone.rays.shape[1]
    counts[WORK] -= size * size // 2 * words
    for first in range(size):
        one = cone.facet[first]
        is_simple = _shared(masks, one, one, words) == m - 1
        if counts[WORK] < 0 or counts[N_EDGES] + size > len(cone.edges):
            return False
        for second in range(first):
            other = cone.facet[second]
            if _shared(masks, one, other, words) >= m - 2 and (
                is_simple or not _has_third(cone, size, one, other, words)
            ):
                cone.edges[counts[N_EDGES], 0], cone.edges[counts[N_EDGES], 1] = one, other
                counts[N_EDGES] += 1
    return True


@inner
def _cut_edges(cone: Cone, words: int) -> bool:
    """Keep the edges with an end inside, and give those that cross a new ray. Returns whether there was room."""
    rays, values, counts, kept = cone.rays, cone.values, cone.counts, 0
    for k in range(counts[N_EDGES]):
        inside, other = np.int64(cone.edges[k, 0]), np.int64(cone.edges[k, 1])
        if values[inside] < values[other]:
            inside, other = other, inside
        if values[inside] > 0:
            if values[other] < 0:
                if counts[N_RAYS] == len(rays):
                    return False
                new, square = cone.slots[counts[N_RAYS]], 0.0
                for j in range(rays.shape[1]):
                    rays[new, j] = values[inside] * rays[other, j] - values[other] * rays[inside, j]
                    square += rays[new, j] ** 2
                for j in range(rays.shape[1]):
                    rays[new, j] /= np.sqrt(square)
                for w in range(words):
                    cone.masks[new, w] = cone.masks[inside, w] & cone.masks[other, w]
                values[new], other, counts[N_RAYS] = 0.0, new, counts[N_RAYS] + 1
            cone.edges[kept, 0], cone.edges[kept, 1], kept = inside, other, kept + 1
    counts[N_EDGES] = kept
    return True


@kernel
def cut_all(cone: Cone, rows: Array, order: Array, tolerances: Array, stop: Array) -> int:
    """Keep the rays with `rows @ ray >= 0`. One that is within a row's tolerance lies on it."""
    rays, values, slots, counts = cone.rays, cone.values, cone.slots, cone.counts
    for row in order:
        n_inside, n_outside = 0, 0
        for k in range(counts[N_RAYS]):
            slot, value = slots[k], 0.0
            for j in range(rays.shape[1]):
                value += rows[row, j] * rays[slot, j]
            values[slot] = value if abs(value) > tolerances[row] else 0.0
            n_inside, n_outside = n_inside + (values[slot] > 0), n_outside + (values[slot] < 0)
        if n_outside == 0:
            continue
        if n_inside == 0:
            return NO_INTERIOR
        bit, size, kept = counts[N_USED], 0, 0
        words, counts[WORK] = bit // 64 + 1, counts[WORK] - counts[N_EDGES]
        for k in range(counts[N_RAYS] if bit % 64 == 0 else 0):
            cone.masks[slots[k], words - 1] = 0
        if stop[0] or not _cut_edges(cone, words):
            return TOO_MANY
        for k in range(counts[N_RAYS]):
            slot = slots[k]
            if values[slot] >= 0:
                slots[k], slots[kept], kept = slots[kept], slot, kept + 1
            if values[slot] == 0:
                cone.masks[slot, words - 1] |= 1 << bit % 64
                cone.facet[size], size = slot, size + 1
        cone.used[bit], counts[N_USED], counts[N_RAYS] = row, bit + 1, kept
        if not _join_facet(cone, size, words):
            return TOO_MANY
    return DONE
