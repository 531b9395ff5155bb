"""Wolfe's method (1976): the point that is nearest to a target, in the hull of a pool of points.

The points with positive weights are a corral, as `corral.py` keeps it. The residual is kept orthogonal to Q, and is
never found by subtracting the nearest point from the target. So its direction is right however short it is, and that
makes it the normal of a plane that the checker accepts.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.hull.kernels.corral import (
    FREE,
    MEMBER,
    MOST_PASSES,
    NOISE,
    SHRUNK,
    USELESS,
    CorralScratch,
    add_point,
    fill_pool,
    orthogonalise,
    remove_member,
    weights_in_flat,
)
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater
from distmem.jit.llvm.vectors import absolute_dot, dot

_ROUNDS_PER_POINT = 8  # of the pool, at most, since rounding can make the method cycle
_DIMS_PER_TRY = 12  # scoring the pool costs far more than a step, so one more point is tried for each so many


@inner
def _settle(scratch: CorralScratch, size: int) -> int:
    """Move to the nearest point of the corral's flat, dropping each point whose weight gets to 0. Return `size`."""
    weights = scratch.weights
    steps = scratch.steps
    while True:
        first_goal = weights_in_flat(scratch, size, scratch.f)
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
        remove_member(scratch, size, leaving)
        size -= 1


@inner
def _tidy_residual(scratch: CorralScratch, size: int) -> bool:
    """Make the residual orthogonal to Q again. Say whether it is more than noise."""
    residual = scratch.residual
    length = scratch.Q.shape[1]
    for _ in range(MOST_PASSES):
        before = dot(address(residual), address(residual), length)
        orthogonalise(scratch, size, address(residual), scratch.f)
        if not dot(address(residual), address(residual), length) < SHRUNK * before:
            break
    is_real = False
    for j in range(length):
        is_real |= abs(residual[j]) > NOISE * scratch.ranges[j]
    return is_real


@inner
def _score(scratch: CorralScratch, point: int) -> float:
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
def _descend(scratch: CorralScratch, size: int, n_pool: int, width: int) -> tuple[int, int]:
    """Add points of the pool until none lies beyond the plane. Return the new size, and how many stayed."""
    scores = scratch.scores
    state = scratch.state
    length = scratch.pool.shape[1]
    added = 0
    for _ in range(_ROUNDS_PER_POINT * n_pool):
        if not _tidy_residual(scratch, size) or size + 1 == width:
            break
        noise = 4 * NOISE * absolute_dot(address(scratch.residual), address(scratch.ranges), length)
        for k in range(n_pool):
            scores[k] = _score(scratch, k) if state[k] == FREE else -np.inf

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
            elif add_point(scratch, size, best, NOISE):
                size = _settle(scratch, size + 1)
                if state[best] == MEMBER:
                    added += 1
                else:
                    state[best] = USELESS
        if not tried:
            break
    return size, added


@inner
def _restore_corral(scratch: CorralScratch, weights: Array, q: int, n_old: int) -> int:
    """Build the old corral of target q again, or one of the pool's first point if it had none. Return its `size`."""
    size = 0
    total = weights[q, 0] if n_old else 1.0
    scratch.members[0] = 0
    scratch.weights[0] = total
    scratch.state[0] = MEMBER
    for k in range(1, n_old):
        if add_point(scratch, size, k, NOISE):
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
    scratch: CorralScratch,
) -> None:
    """Replace each target's corral and weights by the best that its pool allows.

    `places` has each corral, padded with -1 as `weights` is with 0, and then the points on offer. Distances are taken
    after multiplying by `scale`. `normals` gets each residual, and `moved` whether there was progress.
    """
    n, width = weights.shape
    for q in range(n):
        n_pool, n_old = fill_pool(scratch, points, scale, targets, places, q, width)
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
