"""Wolfe's method (1976): the point that is nearest to a target, in the hull of a pool of points.

The *corral* is a set of affinely independent points with positive weights. Their differences from the first are kept
as `R^T Q`, with orthonormal rows in Q. The target's own difference is `f Q + residual`.

The residual is kept orthogonal to Q, and is never found by subtracting the nearest point from the target. So its
direction is right however short it is, and that makes it the normal of a plane that the checker accepts.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.hull.kernels.loops import rotate
from distmem.jit.arrays import aligned
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser
from distmem.jit.llvm.vectors import WIDTH, absolute_dot, add_multiple, dot, padded

_NOISE = 2.0**-48  # of the columns' ranges
_SHRUNK = 0.1  # of a squared length: after such cancellation, orthogonalise again


class WolfeScratch(NamedTuple):
    pool: Array  # differences from its first point, scaled
    Q: Array
    R: Array
    f: Array
    residual: Array
    ranges: Array  # scaled
    weights: Array
    members: Array  # places in the pool
    steps: Array  # as long as a row of R
    scores: Array
    state: Array  # of each point of the pool: free, a member, or of no use


_FREE, _MEMBER, _USELESS = range(3)


def make_scratch(n_pool: int, width: int, ranges: Array) -> WolfeScratch:
    length = padded(len(ranges))
    row = padded(width) + WIDTH
    arrays = [aligned(shape, np.float64) for shape in ((n_pool, length), (width, length), (width, row), (row,))]
    for array in arrays:
        array[...] = 0
    vectors = np.zeros(length), np.append(ranges, np.zeros(length - len(ranges))), np.zeros(width + 1)
    members = np.zeros(width + 1, np.int64)
    state = np.zeros(n_pool, np.int8)
    return WolfeScratch(*arrays, *vectors, members, np.zeros(row), np.zeros(n_pool), state)  # type: ignore[call-arg]


@inner
def _orthogonalise(space: WolfeScratch, size: int, vector: int, out: Array) -> None:
    """Take the rows of Q out of the vector at this address, and add how much of each to `out`."""
    length = space.Q.shape[1]
    Q = address(space.Q)
    for low in range(0, size, 4):  # a few at a time, which keeps the pipeline full and the rows in cache
        a = low
        b = lesser(low + 1, size - 1)
        c = lesser(low + 2, size - 1)
        d = lesser(low + 3, size - 1)
        found = (
            dot(Q + 8 * length * a, vector, length),
            dot(Q + 8 * length * b, vector, length),
            dot(Q + 8 * length * c, vector, length),
            dot(Q + 8 * length * d, vector, length),
        )
        for k in range(lesser(4, size - low)):
            add_multiple(vector, -found[k], Q + 8 * length * (low + k), length)
            out[low + k] += found[k]


@inner
def _add(space: WolfeScratch, size: int, point: int) -> bool:
    """Put a point after the corral's `size + 1`, with no weight; unless they span it."""
    pool = space.pool
    Q = space.Q
    R = space.R
    column = space.steps
    length = space.Q.shape[1]
    new = address(Q) + 8 * length * size
    row = np.uint64(size)
    base = np.uint64(space.members[0])
    for j in range(length):
        Q[row, j] = pool[np.uint64(point), j] - pool[base, j]
    for i in range(size):
        column[i] = 0.0
    square = dot(new, new, length)
    for _ in range(4):
        _orthogonalise(space, size, new, column)
        before = square
        square = dot(new, new, length)
        if not square < _SHRUNK * before:
            break
    is_new = False
    for j in range(length):
        is_new |= abs(Q[row, j]) > _NOISE * space.ranges[j]
    if not (is_new and square > 1e-290):
        space.state[point] = _USELESS
        return False
    for i in range(size):
        R[i, size] = column[i]
    for j in range(size // WIDTH * WIDTH, size):
        R[row, j] = 0.0
    R[row, row] = math.sqrt(square)
    factor = 1 / R[row, row]
    for j in range(length):
        Q[row, j] *= factor
    space.f[size] = dot(new, address(space.residual), length)
    add_multiple(address(space.residual), -space.f[size], new, length)
    space.members[size + 1] = point
    space.weights[size + 1] = 0.0
    space.state[point] = _MEMBER
    return True


@inner
def _remove(space: WolfeScratch, size: int, member: int) -> None:
    Q = space.Q
    R = space.R
    f = space.f
    length = space.Q.shape[1]
    row = space.R.shape[1]
    space.state[space.members[member]] = _FREE
    for k in range(member, size):
        space.members[k] = space.members[k + 1]
        space.weights[k] = space.weights[k + 1]
    if member == 0:  # differences are now taken from the second point
        f[0] -= R[0, 0]
        for j in range(1, size):
            R[0, j] -= R[0, 0]
    gone = greater(member - 1, 0)
    for i in range(size):
        start = np.uint64(i * row + greater(gone, i - 1))
        for j in range(size - 1 - greater(gone, i - 1)):
            R[0, start + np.uint64(j)] = R[0, start + np.uint64(j + 1)]
    for i in range(gone, size - 1):
        norm = math.sqrt(R[i, i] ** 2 + R[i + 1, i] ** 2)
        low = i // WIDTH * WIDTH
        cosine = R[i, i] / norm
        sine = R[i + 1, i] / norm
        at = address(R) + 8 * (i * row + low)
        for j in range(low, i):
            R[i + 1, j] = 0.0
        rotate(at, at + 8 * row, cosine, sine, (size - low + WIDTH - 1) // WIDTH * WIDTH)
        rotate(address(Q) + 8 * length * i, address(Q) + 8 * length * (i + 1), cosine, sine, length)
        R[i + 1, i], f[i], f[i + 1] = 0.0, cosine * f[i] + sine * f[i + 1], cosine * f[i + 1] - sine * f[i]
    add_multiple(address(space.residual), f[size - 1], address(Q) + 8 * length * (size - 1), length)


@inner
def _settle(space: WolfeScratch, size: int) -> int:
    """Move towards the nearest point of the corral's flat, and drop each point whose weight gets to 0."""
    R = space.R
    weights = space.weights
    steps = space.steps
    row = space.R.shape[1]
    while True:
        end = (size + WIDTH - 1) // WIDTH * WIDTH
        rest = 1.0
        for j in range(end):
            steps[j] = 0.0
        for i in range(size - 1, -1, -1):
            low = (i // WIDTH + 1) * WIDTH
            total = space.f[i]
            total -= dot(address(R) + 8 * (i * row + low), address(steps) + 8 * low, end - low)
            for j in range(low - 1, i, -1):
                total -= R[np.uint64(i), np.uint64(j)] * steps[np.uint64(j)]
            steps[i] = total / R[i, i]
            rest -= steps[i]
        share = 1.0
        first = -1
        for k in range(size + 1):
            goal = steps[k - 1] if k else rest
            if not goal > 0:
                limit = weights[k] / (weights[k] - goal) if weights[k] > 0 else 0.0
                share, first = (limit, k) if not limit > share else (share, first)
        for k in range(size + 1 if share > 0 else 0):
            goal = steps[k - 1] if k else rest
            weights[k] = goal if first < 0 else greater(weights[k] + share * (goal - weights[k]), 0.0)
        if first < 0:
            return size
        _remove(space, size, first)
        size -= 1


@inner
def _tidy(space: WolfeScratch, size: int) -> bool:
    """Make the residual orthogonal to Q again. Say whether it is more than noise."""
    residual = space.residual
    length = space.Q.shape[1]
    for _ in range(4):
        before = dot(address(residual), address(residual), length)
        _orthogonalise(space, size, address(residual), space.f)
        if not dot(address(residual), address(residual), length) < _SHRUNK * before:
            break
    over = False
    for j in range(length):
        over |= abs(residual[j]) > _NOISE * space.ranges[j]
    return over


@inner
def _score(space: WolfeScratch, point: int) -> float:
    length = space.pool.shape[1]
    return dot(address(space.pool) + 8 * length * point, address(space.residual), length)


@inner
def _descend(space: WolfeScratch, size: int, n_pool: int, width: int) -> tuple[int, int]:
    """Add points of the pool until none lies beyond the plane. Return the new size, and how many stayed."""
    scores = space.scores
    state = space.state
    length = space.pool.shape[1]
    added = 0
    for _ in range(8 * n_pool):  # rounding can make it cycle
        if not _tidy(space, size) or size + 1 == width:
            break
        noise = 4 * _NOISE * absolute_dot(address(space.residual), address(space.ranges), length)
        for k in range(n_pool):
            scores[k] = _score(space, k) if state[k] == _FREE else -np.inf
        tried = 0
        # Scoring the pool costs far more than a step, so the best few are taken in turn.
        while tried <= length // 12 and size + 1 < width:
            best = 0
            most = -np.inf
            for k in range(n_pool):
                best, most = (k, scores[k]) if scores[k] > most else (best, most)
            if most == -np.inf:
                break
            scores[best] = -np.inf
            tried = tried + 1
            if not _score(space, best) - _score(space, space.members[0]) > noise:
                if tried == 1:
                    return size, added
            elif _add(space, size, best):
                size = _settle(space, size + 1)
                added += state[best] == _MEMBER
                state[best] = _MEMBER if state[best] == _MEMBER else _USELESS
        if not tried:
            break
    return size, added


@kernel
def improve(
    points: Array,
    scale: Array,
    targets: Array,
    places: Array,
    weights: Array,
    normals: Array,
    moved: Array,
    space: WolfeScratch,
) -> None:
    """For each target, `places` has its corral, padded with -1 as `weights` is with 0; then the points on offer.

    The corral and its weights are replaced by better ones. Distances are taken after multiplying by `scale`.
    """
    (n, width) = weights.shape
    d = points.shape[1]
    pool = space.pool
    for q in range(n):
        n_pool = 0
        n_old = 0
        first = np.uint64(0)
        for k in range(places.shape[1]):
            if places[q, k] >= 0:
                i = np.uint64(places[q, k])
                row = np.uint64(n_pool)
                places[q, n_pool] = places[q, k]
                space.state[n_pool] = _FREE
                first = first if n_pool else i
                for j in range(d):
                    pool[row, j] = (points[i, j] - points[first, j]) * scale[j]
                n_pool = n_pool + 1
                n_old = n_old + (k < width)
        for j in range(d):
            space.residual[j] = (targets[q, j] - points[first, j]) * scale[j]
        size = 0
        total = weights[q, 0] if n_old else 1.0
        space.members[0] = 0
        space.weights[0] = total
        space.state[0] = _MEMBER
        for k in range(1, n_old):
            if _add(space, size, k):
                size = size + 1
                total = total + weights[q, k]
                space.weights[size] = weights[q, k]
        for k in range(size + 1):
            space.weights[k] /= total
        size, added = _descend(space, _settle(space, size), n_pool, width)
        for k in range(size + 1):
            space.members[k] = places[q, space.members[k]]
        for k in range(width):
            places[q, k], weights[q, k] = (space.members[k], space.weights[k]) if k <= size else (-1, 0.0)
        for j in range(d):
            normals[q, j] = space.residual[j]
        moved[q] = added > 0 or not n_old
