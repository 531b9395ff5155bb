"""A polytope cut into simplices: each face is a cone from its first vertex over those of its facets that lack it."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import lowest_bit


class Faces(NamedTuple):
    """A chain of them, from the polytope down to a vertex."""

    vertices: Array  # (k + 1, all)
    sizes: Array
    common: Array  # (k + 1, words): the rows that all of a face lies on
    left: Array  # and those that may give further facets of it
    matrix: Array  # (k, k)


@inner
def _open(faces: Faces, masks: Array, level: int) -> None:
    for w in range(masks.shape[1]):
        common = -1
        some = 0
        for k in range(faces.sizes[level]):
            common = common & masks[faces.vertices[level, k], w]
            some = some | masks[faces.vertices[level, k], w]
        faces.common[level, w] = common
        faces.left[level, w] = some & ~masks[faces.vertices[level, 0], w]


@inner
def _determinant(points: Array, faces: Faces) -> float:
    matrix = faces.matrix
    k = points.shape[1]
    product = 1.0
    for i in range(k):
        for j in range(k):
            matrix[i, j] = points[faces.vertices[i, 0], j] - points[faces.vertices[k, 0], j]
    for j in range(k):
        pivot = j
        for i in range(j + 1, k):
            pivot = i if abs(matrix[i, j]) > abs(matrix[pivot, j]) else pivot
        for other in range(j, k):
            matrix[j, other], matrix[pivot, other] = matrix[pivot, other], matrix[j, other]
        product *= matrix[j, j]
        for i in range(j + 1, k if product != 0 else 0):
            factor = matrix[i, j] / matrix[j, j]
            for other in range(j + 1, k):
                matrix[i, other] -= factor * matrix[j, other]
    return abs(product)


@kernel
def sum_simplices(points: Array, masks: Array, faces: Faces, work: int, stop: Array) -> float:
    """k! times the volume of the first face; nan if that takes more than this `work`."""
    k = points.shape[1]
    level = 0
    total = 0.0
    words = masks.shape[1]
    _open(faces, masks, 0)
    while level >= 0:
        w = 0
        while w < words and faces.left[level, w] == 0:
            w += 1
        if w == words:
            level -= 1
            continue
        bit = 1 << lowest_bit(faces.left[level, w])
        size = 0
        faces.left[level, w] ^= bit
        for place in range(faces.sizes[level]):
            faces.vertices[level + 1, size] = faces.vertices[level, place]
            size += masks[faces.vertices[level, place], w] & bit != 0
        faces.sizes[level + 1], work = size, work - faces.sizes[level] - (size + 2) * words
        if work < 0 or stop[0]:
            return np.nan
        if size < k - level:
            continue
        _open(faces, masks, level + 1)
        earlier = faces.common[level + 1, w] & ~faces.common[level, w] & (bit - 1)  # rows that give the same facet
        for other in range(w):
            earlier |= faces.common[level + 1, other] & ~faces.common[level, other]
        if earlier == 0 and level + 1 == k:
            total = total + _determinant(points, faces)
            work = work - k * k * k // 3
        elif earlier == 0:
            level += 1
    return total
