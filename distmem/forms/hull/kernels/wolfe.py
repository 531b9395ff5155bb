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

_NOISE = 2.0**-48  # of the columns' ranges: a smaller difference is rounding
_SHRUNK = 0.1  # of a squared length: after such cancellation, orthogonalise again
_MOST_PASSES = 4  # of orthogonalising, since a vector that Q spans would shrink for ever
_LEAST_SQUARE = 1e-290  # of a new row of Q, clear of underflow
_ROUNDS_PER_POINT = 8  # of the pool, at most, since rounding can make the method cycle
_DIMS_PER_TRY = 12  # scoring the pool costs far more than a step, so one more point is tried for each so many
_FREE, _MEMBER, _USELESS = range(3)  # the states of a point of the pool


class WolfeScratch(NamedTuple):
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


def make_scratch(n_pool: int, width: int, ranges: Array) -> WolfeScratch:
    """Return the scratch for pools of `n_pool` points and corrals of `width`, in columns with these scaled ranges."""
    length = padded(len(ranges))
    row_length = padded(width) + WIDTH
    return WolfeScratch(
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
def _orthogonalise(scratch: WolfeScratch, size: int, vector: int, out: Array) -> None:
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
def _add(scratch: WolfeScratch, size: int, point: int) -> bool:
    """Add a point of the pool to the corral with no weight, unless the corral spans it. Say whether it was added."""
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
    for _ in range(_MOST_PASSES):
        _orthogonalise(scratch, size, new, column)
        before = square
        square = dot(new, new, length)
        if not square < _SHRUNK * before:
            break
    is_new = False
    for j in range(length):
        is_new |= abs(Q[row, j]) > _NOISE * scratch.ranges[j]
    if not (is_new and square > _LEAST_SQUARE):
        scratch.state[point] = _USELESS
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
    scratch.state[point] = _MEMBER
    return True


@inner
def _remove(scratch: WolfeScratch, size: int, member: int) -> None:
    """Take a point out of the corral, and make R triangular again by rotations."""
    Q = scratch.Q
    R = scratch.R
    f = scratch.f
    length = scratch.Q.shape[1]
    row_length = scratch.R.shape[1]
    scratch.state[scratch.members[member]] = _FREE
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
def _nearest_in_flat(scratch: WolfeScratch, size: int) -> float:
    """Find the weights of the nearest point of the corral's flat. Return the first, and put the others in `steps`."""
    R = scratch.R
    steps = scratch.steps
    row_length = scratch.R.shape[1]
    end = _whole_vectors(size)
    first_weight = 1.0
    for j in range(end):
        steps[j] = 0.0
    for i in range(size - 1, -1, -1):
        low = (i // WIDTH + 1) * WIDTH
        total = scratch.f[i]
        total -= dot(address(R) + 8 * (i * row_length + low), address(steps) + 8 * low, end - low)
        for j in range(low - 1, i, -1):
            total -= R[np.uint64(i), np.uint64(j)] * steps[np.uint64(j)]
        steps[i] = total / R[i, i]
        first_weight -= steps[i]
    return first_weight


@inner
def _settle(scratch: WolfeScratch, size: int) -> int:
    """Move to the nearest point of the corral's flat, dropping each point whose weight gets to 0. Return `size`."""
    weights = scratch.weights
    steps = scratch.steps
    while True:
        first_goal = _nearest_in_flat(scratch, size)
        share = 1.0  # of the way there
        leaving = -1
        for k in range(size + 1):
            goal = steps[k - 1] if k else first_goal
            if not goal > 0:
                limit = weights[k] / (weights[k] - goal) if weights[k] > 0 else 0.0
                if not limit > share:
                    share = limit
                    leaving = k

        if share > 0:
            for k in range(size + 1):
                goal = steps[k - 1] if k else first_goal
                weights[k] = goal if leaving < 0 else greater(weights[k] + share * (goal - weights[k]), 0.0)
        if leaving < 0:
            return size
        _remove(scratch, size, leaving)
        size -= 1


@inner
def _tidy_residual(scratch: WolfeScratch, size: int) -> bool:
    """Make the residual orthogonal to Q again. Say whether it is more than noise."""
    residual = scratch.residual
    length = scratch.Q.shape[1]
    for _ in range(_MOST_PASSES):
        before = dot(address(residual), address(residual), length)
        _orthogonalise(scratch, size, address(residual), scratch.f)
        if not dot(address(residual), address(residual), length) < _SHRUNK * before:
            break
    is_real = False
    for j in range(length):
        is_real |= abs(residual[j]) > _NOISE * scratch.ranges[j]
    return is_real


@inner
def _score(scratch: WolfeScratch, point: int) -> float:
    """Return how far a point of the pool reaches along the residual."""
    length = scratch.pool.shape[1]
    return dot(address(scratch.pool) + 8 * length * point, address(scratch.residual), length)


@inner
def _best_scored(scores: Array, n_pool: int) -> int:
    """Return the place of the greatest score, or -1 if all are -inf."""
    best = -1
    most = -np.inf
    for k in range(n_pool):
        score = scores[k]
        if score > most:
            best = k
            most = score
    return best


@inner
def _descend(scratch: WolfeScratch, size: int, n_pool: int, width: int) -> tuple[int, int]:
    """Add points of the pool until none lies beyond the plane. Return the new size, and how many stayed."""
    scores = scratch.scores
    state = scratch.state
    length = scratch.pool.shape[1]
    added = 0
    for _ in range(_ROUNDS_PER_POINT * n_pool):
        if not _tidy_residual(scratch, size) or size + 1 == width:
            break
        noise = 4 * _NOISE * absolute_dot(address(scratch.residual), address(scratch.ranges), length)
        for k in range(n_pool):
            scores[k] = _score(scratch, k) if state[k] == _FREE else -np.inf

        tried = 0
        while tried <= length // _DIMS_PER_TRY and size + 1 < width:
            best = _best_scored(scores, n_pool)
            if best < 0:
                break
            scores[best] = -np.inf
            tried += 1
            if not _score(scratch, best) - _score(scratch, scratch.members[0]) > noise:
                if tried == 1:
                    return size, added
            elif _add(scratch, size, best):
                size = _settle(scratch, size + 1)
                if state[best] == _MEMBER:
                    added += 1
                else:
                    state[best] = _USELESS
        if not tried:
            break
    return size, added


@inner
def _fill_pool(
    scratch: WolfeScratch, points: Array, scale: Array, targets: Array, places: Array, q: int, width: int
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
            scratch.state[n_pool] = _FREE
            for j in range(d):
                scratch.pool[np.uint64(n_pool), j] = (points[i, j] - points[first, j]) * scale[j]
            n_pool += 1
            if k < width:
                n_old += 1
    for j in range(d):
        scratch.residual[j] = (targets[q, j] - points[first, j]) * scale[j]
    return n_pool, n_old


@inner
def _restore_corral(scratch: WolfeScratch, weights: Array, q: int, n_old: int) -> int:
    """Build the old corral of target q again, or one of the pool's first point if it had none. Return its `size`."""
    size = 0
    total = weights[q, 0] if n_old else 1.0
    scratch.members[0] = 0
    scratch.weights[0] = total
    scratch.state[0] = _MEMBER
    for k in range(1, n_old):
        if _add(scratch, size, k):
            size += 1
            total += weights[q, k]
            scratch.weights[size] = weights[q, k]
    for k in range(size + 1):
        scratch.weights[k] /= total
    return size


@kernel
def improve(
    points: Array,
    scale: Array,
    targets: Array,
    places: Array,
    weights: Array,
    normals: Array,
    moved: Array,
    scratch: WolfeScratch,
) -> None:
    """Replace each target's corral and weights by the best that its pool allows.

    `places` has each corral, padded with -1 as `weights` is with 0, and then the points on offer. Distances are taken
    after multiplying by `scale`. `normals` gets each residual, and `moved` whether there was progress.
    """
    n, width = weights.shape
    for q in range(n):
        n_pool, n_old = _fill_pool(scratch, points, scale, targets, places, q, width)
        size = _restore_corral(scratch, weights, q, n_old)
        size = _settle(scratch, size)
        size, added = _descend(scratch, size, n_pool, width)

        for k in range(size + 1):
            scratch.members[k] = places[q, scratch.members[k]]
        for k in range(width):
            places[q, k] = scratch.members[k] if k <= size else -1
            weights[q, k] = scratch.weights[k] if k <= size else 0.0
        for j in range(points.shape[1]):
            normals[q, j] = scratch.residual[j]
        moved[q] = added > 0 or not n_old
