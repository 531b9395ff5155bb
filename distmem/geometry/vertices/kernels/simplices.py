"""A polytope cut into simplices: each face is a cone from its first vertex over those of its facets that lack it."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import lowest_bit


class Faces(NamedTuple):
    """A chain of faces, one for each level, from the polytope down to a vertex."""

    vertices: Array  # (k + 1, all): each face's vertices come first in its line
    sizes: Array  # how many vertices each face has
    common: Array  # (k + 1, words): as bits, the rows that all of a face lies on
    left: Array  # and the rows that may give further facets of it
    matrix: Array  # (k, k): scratch for a determinant


@inner
def _enter_face(faces: Faces, masks: Array, level: int) -> None:
    """Set `common` and `left` for the face at this level, from its vertices."""
    for word in range(masks.shape[1]):
        common = -1
        on_any = 0
        for k in range(faces.sizes[level]):
            common &= masks[faces.vertices[level, k], word]
            on_any |= masks[faces.vertices[level, k], word]
        faces.common[level, word] = common
        faces.left[level, word] = on_any & ~masks[faces.vertices[level, 0], word]


@inner
def _determinant(points: Array, faces: Faces) -> float:
    """Return k! times the volume of the simplex of each face's first vertex, by elimination."""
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
        if product == 0:
            continue
        for i in range(j + 1, k):
            factor = matrix[i, j] / matrix[j, j]
            for other in range(j + 1, k):
                matrix[i, other] -= factor * matrix[j, other]
    return abs(product)


@inner
def _take_facet(faces: Faces, masks: Array, level: int, word: int, bit: int) -> int:
    """Copy to the next level the face's vertices that lie on the row with this bit. Return how many they are."""
    size = 0
    for place in range(faces.sizes[level]):
        faces.vertices[level + 1, size] = faces.vertices[level, place]
        size += masks[faces.vertices[level, place], word] & bit != 0  # a boolean, to spare the hot loop a branch
    faces.sizes[level + 1] = size
    return size


@inner
def _is_repeat(faces: Faces, level: int, word: int, bit: int) -> bool:
    """Say whether a row before the one with this bit gives the same facet of the face at this level."""
    earlier = faces.common[level + 1, word] & ~faces.common[level, word] & (bit - 1)
    for other in range(word):
        earlier |= faces.common[level + 1, other] & ~faces.common[level, other]
    return earlier != 0


@kernel
def sum_simplices(points: Array, masks: Array, faces: Faces, work: int, stop: Array) -> float:
    """Return k! times the volume of the first face, or nan if that takes more than this `work`."""
    k = points.shape[1]
    level = 0
    total = 0.0
    words = masks.shape[1]
    _enter_face(faces, masks, 0)
    while level >= 0:
        word = 0
        while word < words and faces.left[level, word] == 0:
            word += 1
        if word == words:
            level -= 1
            continue

        bit = 1 << lowest_bit(faces.left[level, word])
        faces.left[level, word] ^= bit
        size = _take_facet(faces, masks, level, word, bit)
        work -= faces.sizes[level] + (size + 2) * words
        if work < 0 or stop[0]:
            return np.nan
        if size < k - level:  # too few vertices for a facet
            continue

        _enter_face(faces, masks, level + 1)
        if _is_repeat(faces, level, word, bit):
            continue
        if level + 1 == k:
            total += _determinant(points, faces)
            work -= k * k * k // 3
        else:
            level += 1
    return total
