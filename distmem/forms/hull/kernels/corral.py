"""A *corral*: affinely independent points of a pool, with weights. Wolfe's method and the envelope both keep one.

The points' differences from the first are kept as `R^T Q`, with orthonormal rows in Q. The target's own difference is
`f Q + residual`.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.kernels.loops import rotate
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import address, greater, lesser
from distmem.jit.llvm.vectors import WIDTH, add_multiple, dot, padded

NOISE = 2.0**-48  # of the columns' ranges: a smaller difference is rounding
SHRUNK = 0.1  # of a squared length: after such cancellation, orthogonalise again
MOST_PASSES = 4  # of orthogonalising, since a vector that Q spans would shrink for ever
_LEAST_SQUARE = 1e-290  # of a new row of Q, clear of underflow
FREE, MEMBER, USELESS = range(3)  # the states of a point of the pool


class CorralScratch(NamedTuple):
    """The pool and the corral of the target in hand. A corral of `size + 1` points has `size` rows in Q."""

    pool: Array  # differences from its first point, scaled
    Q: Array
    R: Array
    f: Array
    residual: Array
    ranges: Array  # of the columns, scaled
    weights: Array  # of the corral's points
    members: Array  # their places in the pool
    steps: Array  # as long as a row of R
    scores: Array  # how far each point of the pool reaches along the residual
    state: Array  # of each point of the pool


def _aligned_zeros(*shape: int) -> Array:
    array = aligned(shape, np.float64)
    array[...] = 0
    return array


def make_scratch(n_pool: int, width: int, ranges: Array) -> CorralScratch:
    """Return the scratch for pools of `n_pool` points and corrals of `width`, in columns with these scaled ranges."""
    length = padded(len(ranges))
    row_length = padded(width) + WIDTH
    return CorralScratch(
        pool=_aligned_zeros(n_pool, length),
        Q=_aligned_zeros(width, length),
        R=_aligned_zeros(width, row_length),
        f=_aligned_zeros(row_length),
        residual=np.zeros(length),
        ranges=np.append(ranges, np.zeros(length - len(ranges))),
        weights=np.zeros(width + 1),
        members=np.zeros(width + 1, np.int64),
        steps=np.zeros(row_length),
        scores=np.zeros(n_pool),
        state=np.zeros(n_pool, np.int8),
    )


@inner
def _whole_vectors(length: int) -> int:
    """Round a length up to a multiple of `WIDTH`."""
    return (length + WIDTH - 1) // WIDTH * WIDTH


@inner
def orthogonalise(scratch: CorralScratch, size: int, vector: int, out: Array) -> None:
    """Take the rows of Q out of the vector at this address, and add how much of each to `out`."""
    length = scratch.Q.shape[1]
    Q = address(scratch.Q)
    last = size - 1
    for low in range(0, size, 4):  # a few at a time, which keeps the pipeline full and the rows in cache
        products = (
            dot(Q + 8 * length * low, vector, length),
            dot(Q + 8 * length * lesser(low + 1, last), vector, length),
            dot(Q + 8 * length * lesser(low + 2, last), vector, length),
            dot(Q + 8 * length * lesser(low + 3, last), vector, length),
        )
        for k in range(lesser(4, size - low)):
            add_multiple(vector, -products[k], Q + 8 * length * (low + k), length)
            out[low + k] += products[k]


@inner
def add_point(scratch: CorralScratch, size: int, point: int, noise: float) -> bool:
    """Add a point of the pool to the corral with no weight, and say whether it was added.

    It is not, if the corral spans it but for the share `noise` of each range. `steps` then has its products with Q.
    """
    pool = scratch.pool
    Q = scratch.Q
    R = scratch.R
    column = scratch.steps
    length = scratch.Q.shape[1]
    new = address(Q) + 8 * length * size
    row = np.uint64(size)
    base = np.uint64(scratch.members[0])
    for j in range(length):
        Q[row, j] = pool[np.uint64(point), j] - pool[base, j]
    for i in range(size):
        column[i] = 0.0

    square = dot(new, new, length)
    for _ in range(MOST_PASSES):
        orthogonalise(scratch, size, new, column)
        before = square
        square = dot(new, new, length)
        if not square < SHRUNK * before:
            break
    is_new = False
    for j in range(length):
        is_new |= abs(Q[row, j]) > noise * scratch.ranges[j]
    if not (is_new and square > _LEAST_SQUARE):
        scratch.state[point] = USELESS
        return False

    for i in range(size):
        R[i, size] = column[i]
    for j in range(size // WIDTH * WIDTH, size):
        R[row, j] = 0.0
    R[row, row] = math.sqrt(square)
    factor = 1 / R[row, row]
    for j in range(length):
        Q[row, j] *= factor

    scratch.f[size] = dot(new, address(scratch.residual), length)
    add_multiple(address(scratch.residual), -scratch.f[size], new, length)
    scratch.members[size + 1] = point
    scratch.weights[size + 1] = 0.0
    scratch.state[point] = MEMBER
    return True


@inner
def remove_member(scratch: CorralScratch, size: int, member: int) -> None:
    """Take a point out of the corral, and make R triangular again by rotations."""
    Q = scratch.Q
    R = scratch.R
    f = scratch.f
    length = scratch.Q.shape[1]
    row_length = scratch.R.shape[1]
    scratch.state[scratch.members[member]] = FREE
    for k in range(member, size):
        scratch.members[k] = scratch.members[k + 1]
        scratch.weights[k] = scratch.weights[k + 1]
    if member == 0:  # differences are now taken from the second point
        f[0] -= R[0, 0]
        for j in range(1, size):
            R[0, j] -= R[0, 0]

    # The later columns move left, over the one that has gone. R is indexed here as one long row.
    gone = greater(member - 1, 0)
    for i in range(size):
        start = np.uint64(i * row_length + greater(gone, i - 1))
        for j in range(size - 1 - greater(gone, i - 1)):
            R[0, start + np.uint64(j)] = R[0, start + np.uint64(j + 1)]

    for i in range(gone, size - 1):
        norm = math.sqrt(R[i, i] ** 2 + R[i + 1, i] ** 2)
        low = i // WIDTH * WIDTH
        cosine = R[i, i] / norm
        sine = R[i + 1, i] / norm
        at = address(R) + 8 * (i * row_length + low)
        for j in range(low, i):
            R[i + 1, j] = 0.0
        rotate(at, at + 8 * row_length, cosine, sine, _whole_vectors(size - low))
        rotate(address(Q) + 8 * length * i, address(Q) + 8 * length * (i + 1), cosine, sine, length)
        R[i + 1, i] = 0.0
        f[i], f[i + 1] = cosine * f[i] + sine * f[i + 1], cosine * f[i + 1] - sine * f[i]
    add_multiple(address(scratch.residual), f[size - 1], address(Q) + 8 * length * (size - 1), length)


@inner
def weights_in_flat(scratch: CorralScratch, size: int, products: Array) -> float:
    """Find the weights of the point of the corral's flat that has these products with Q.

    Return the first weight, and put the others in `steps`.
    """
    R = scratch.R
    steps = scratch.steps
    row_length = scratch.R.shape[1]
    end = _whole_vectors(size)
    first_weight = 1.0
    for j in range(end):
        steps[j] = 0.0
    for i in range(size - 1, -1, -1):
        low = (i // WIDTH + 1) * WIDTH
        total = products[i]
        total -= dot(address(R) + 8 * (i * row_length + low), address(steps) + 8 * low, end - low)
        for j in range(low - 1, i, -1):
            total -= R[np.uint64(i), np.uint64(j)] * steps[np.uint64(j)]
        steps[i] = total / R[i, i]
        first_weight -= steps[i]
    return first_weight


@inner
def fill_pool(
    scratch: CorralScratch, points: Array, scale: Array, targets: Array, places: Array, q: int, width: int
) -> tuple[int, int]:
    """Load the points and the residual of target q, and close the gaps in its `places`.

    Return the size of the pool, and how many of its first points are the old corral.
    """
    d = points.shape[1]
    n_pool = 0
    n_old = 0
    first = np.uint64(0)
    for k in range(places.shape[1]):
        if places[q, k] >= 0:
            i = np.uint64(places[q, k])
            if n_pool == 0:
                first = i
            places[q, n_pool] = places[q, k]
            scratch.state[n_pool] = FREE
            for j in range(d):
                scratch.pool[np.uint64(n_pool), j] = (points[i, j] - points[first, j]) * scale[j]
            n_pool += 1
            if k < width:
                n_old += 1
    for j in range(d):
        scratch.residual[j] = (targets[q, j] - points[first, j]) * scale[j]
    return n_pool, n_old
