"""Goldfarb and Idnani's dual method, for the point nearest to a target over rows `a.x <= upper` of about length 1.

The point is always the nearest one on the planes of some active rows, whose weights are positive. Each step brings in
a row that it violates, and lets go of those whose weights reach 0 on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.pricing import Listed, Pool, price, restart, save
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import add_multiple, dot, padded


class Active(NamedTuple):
    """For each problem, its active rows, which are `triangle @ frame`."""

    counts: Array
    rows: Array
    weights: Array
    frame: Array  # orthonormal rows
    triangle: Array  # lower triangular
    points: Array
    targets: Array
    listed: Array  # the rows of its short list
    n_listed: Array


def start(targets: Array, n_frames: int, list_length: int) -> Active:
    """With no row active."""
    (count, d) = targets.shape
    width = padded(targets.shape[1])
    weights, points, goals = np.zeros((3, count, width))
    points[:, :d] = goals[:, :d] = targets
    counts, n_listed = np.zeros((2, count), np.int64)
    rows, listed = (np.zeros((count, length), np.int64) for length in (d, list_length))
    frames, triangles = (np.empty((n_frames, d, width)) for _ in range(2))
    return Active(counts, rows, weights, frames, triangles, points, goals, listed, n_listed)


class Settings(NamedTuple):
    floors: Array  # by which each point may be off
    without: Array  # for each, a row to leave out, or -1
    enough: Array  # for each: stop once the weights bound `target.x` by this, where every `|x_j| <= 1`
    turned: bool  # in such coordinates, every entry of a row has the rounding of its greatest
    most_rows: int  # a problem that rests on more is given up


@inner
def _factors(active: Active, q: int) -> tuple[Array, Array]:
    return active.frame[q % len(active.frame)], active.triangle[q % len(active.frame)]


@kernel
def _drop(active: Active, q: int, slot: int) -> None:
    (frame, triangle) = _factors(active, q)
    count = active.counts[q] - 1
    for i in range(slot, count):
        active.rows[q, i] = active.rows[q, i + 1]
        active.weights[q, i] = active.weights[q, i + 1]
        for j in range(i + 2):
            triangle[i, j] = triangle[i + 1, j]
    for i in range(slot, count):  # Givens rotations make it triangular again
        length = math.hypot(triangle[i, i], triangle[i, i + 1])
        cos = triangle[i, i] / length
        sin = triangle[i, i + 1] / length
        for k in range(i, count):
            left = triangle[k, i]
            right = triangle[k, i + 1]
            triangle[k, i] = cos * left + sin * right
            triangle[k, i + 1] = cos * right - sin * left
        for j in range(frame.shape[1]):
            left = frame[i, j]
            right = frame[i + 1, j]
            frame[i, j] = cos * left + sin * right
            frame[i + 1, j] = cos * right - sin * left
    active.counts[q] = count
    active.weights[q, count] = 0.0


@kernel
def _split(frame: Array, count: int, row: Array, along: Array, rest: Array, turned: bool) -> float:
    """Split a row into its coordinates in the frame and the rest, whose length is returned: 0 if it is noise."""
    width = frame.shape[1]
    for j in range(width):
        rest[j] = row[j]
        along[j] = 0.0
    for _ in range(3):
        before = dot(address(rest), address(rest), width)
        for i in range(count):
            part = dot(address(frame) + 8 * width * i, address(rest), width)
            add_multiple(address(rest), -part, address(frame) + 8 * width * i, width)
            along[i] += part
        if dot(address(rest), address(rest), width) > 0.25 * before:
            break
    length = math.sqrt(dot(address(rest), address(rest), width))
    if count == len(frame) or length > 1e-10:
        return length * (count < len(frame))
    for j in range(0 if turned else width):  # coordinate by coordinate, since their units may differ widely
        terms = abs(row[j])
        for i in range(count):
            terms += abs(along[i] * frame[i, j])
        if abs(rest[j]) > 1e-13 * terms:
            return length
    return 0.0


@kernel
def _in_rows(triangle: Array, count: int, along: Array, rates: Array) -> None:
    """From coordinates in the frame to weights on the rows."""
    for i in range(count):
        rates[i] = along[i]
    for i in range(count - 1, -1, -1):
        rates[i] /= triangle[i, i]
        for k in range(i):
            rates[k] -= rates[i] * triangle[i, k]


@kernel
def _enter(pool: Pool, active: Active, q: int, row: int, space: Array, turned: bool) -> bool:
    """Say whether the row could be met."""
    (frame, triangle) = _factors(active, q)
    weights = active.weights[q]
    x = active.points[q]
    along = space[0]
    rest = space[1]
    rates = space[2]
    width = len(x)
    weight = 0.0
    while True:
        count = active.counts[q]
        length = _split(frame, count, pool.A[row], along, rest, turned)
        excess = dot(address(pool.A) + 8 * width * row, address(x), width) - pool.upper[row]
        slot = -1
        step = max(excess, 0.0) / length**2 if length > 0 else np.inf
        _in_rows(triangle, count, along, rates)
        for i in range(count - 1, -1, -1):
            if rates[i] > (1e-13 if length == 0 else 0.0) and weights[i] < step * rates[i]:
                slot = i
                step = weights[i] / rates[i]
        if step == np.inf:
            return False
        add_multiple(address(x), -step * (length > 0), address(rest), width)
        for i in range(count):
            weights[i] = max(weights[i] - step * rates[i], 0.0)
        weight += step
        if slot < 0:
            for j in range(width):
                frame[count, j] = rest[j] / length
                triangle[count, j] = along[j]
            triangle[count, count] = length
            weights[count] = weight
            active.rows[q, count] = row
            active.counts[q] += 1
            return True
        _drop(active, q, slot)


@kernel
def _polish(pool: Pool, active: Active, q: int, space: Array) -> None:
    """Take out the rounding of a long way: the weights must lead to the target, and the point lie on the planes."""
    (frame, triangle) = _factors(active, q)
    x = active.points[q]
    weights = active.weights[q]
    width = pool.A.shape[1]
    count = active.counts[q]
    moves = space[0]
    rates = space[1]
    way = space[2]
    for _ in range(2):
        for j in range(width):
            way[j] = active.targets[q, j] - x[j]
        for i in range(count):
            add_multiple(address(way), -weights[i], address(pool.A) + 8 * width * active.rows[q, i], width)
        for i in range(count):
            moves[i] = dot(address(frame) + 8 * width * i, address(way), width)
        _in_rows(triangle, count, moves, rates)
        for i in range(count):
            weights[i] = max(weights[i] + rates[i], 0.0)
        for i in range(active.counts[q]):
            row = active.rows[q, i]
            moves[i] = pool.upper[row] - dot(address(pool.A) + 8 * width * row, address(x), width)
            for k in range(i):
                moves[i] -= triangle[i, k] * moves[k]
            moves[i] /= triangle[i, i]
        for i in range(active.counts[q]):
            add_multiple(address(x), moves[i], address(frame) + 8 * width * i, width)


@kernel
def _solve(
    pool: Pool, short: Listed, core: Listed, active: Active, q: int, settings: Settings, space: Array, stop: Array
) -> None:
    d = active.frame.shape[1]
    spread = space[3]
    x = active.points[q]
    polished = False
    slack = 1.0
    for count in range(1000 + 50 * d):
        if stop[0] or active.counts[q] > settings.most_rows:
            break
        bound = 0.0
        for j in range(d):
            spread[j] = slack * (2.0**-47 * abs(x[j]) + settings.floors[q, j])
            bound += (active.targets[q, j] - x[j]) * x[j] + abs(x[j])
        row = -1
        if not -np.inf < bound <= settings.enough[q]:
            row, _ = price(pool, short, core, x, spread, False, settings.without[q], 0.0)
        known = row < 0
        for i in range(active.counts[q]):
            known |= active.rows[q, i] == row
        if not known and count % (20 + 2 * d) < 19 + 2 * d and _enter(pool, active, q, row, space, settings.turned):
            polished = False
        elif not polished:
            _polish(pool, active, q, space)
            polished = True
        elif row < 0 or slack > 1e4:
            break
        else:
            slack *= 4


@kernel
def advance(
    pool: Pool, short: Listed, core: Listed, active: Active, settings: Settings, space: Array, ids: Array, stop: Array
) -> None:
    """Solve these problems on the rows that they know, as far as rounding allows. `space` has four vectors."""
    for k in range(len(ids)):
        q = ids[k]
        restart(pool, short, active.listed[q], active.n_listed[q])
        _solve(pool, short, core, active, q, settings, space, stop)
        active.n_listed[q] = save(short, active.listed[q])


@kernel
def in_turn(
    pool: Pool, short: Listed, core: Listed, active: Active, settings: Settings, space: Array, stop: Array
) -> None:
    """Solve each problem, with the short list that the one before left. They may share one frame and triangle."""
    for q in range(len(active.counts)):
        _solve(pool, short, core, active, q, settings, space, stop)
