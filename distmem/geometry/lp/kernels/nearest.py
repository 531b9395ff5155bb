"""Goldfarb and Idnani's dual method, for the point nearest to a target over rows `a.x <= upper` of about length 1.

The point is always the nearest one on the planes of some active rows, whose weights are positive. Each step brings in
a row that it violates, and lets go of those whose weights reach 0 on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.addresses import row_address
from distmem.geometry.lp.kernels.pricing import Listed, Pool, price, restart, save
from distmem.jit.compiling import inner, kernel, plain_kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import add_multiple, dot, padded

_ORTHOGONALISATIONS = 3  # at most. Another is needed only while one takes off more than half of the length
_CLEARLY_NEW = 1e-10  # what the active rows leave of a row of length 1 is no rounding, if it is longer
_ROUNDING = 1e-13  # of a sum's terms, or of a rate near 1: what may be left in place of 0
_PRECISION = 2.0**-47  # of a row's terms: a few roundings, and far within what the checker forgives a point
_LEEWAY_GROWTH = 4  # a point that still violates a row after polishing is allowed this much more rounding
_MOST_LEEWAY = 1e4  # with more, it is not rounding that keeps the point outside
_STEPS = 1000  # a problem is given up after so many, in case rounding has made it cycle
_STEPS_PER_DIM = 50  # are added to those
_POLISH_PERIOD = 20  # steps, and two more for each dimension, after which the rounding so far is taken out


class Active(NamedTuple):
    """For each problem, its point and its active rows, which are `triangle @ frame`."""

    counts: Array  # of the active rows
    rows: Array  # places in the pool
    weights: Array
    frame: Array  # orthonormal rows
    triangle: Array  # lower triangular
    points: Array
    targets: Array
    listed: Array  # the rows of its short list
    n_listed: Array


def start(targets: Array, n_frames: int, list_length: int) -> Active:
    """Problems whose points are their targets, with no row active. Those that are solved in turn may share a frame."""
    count, d = targets.shape
    width = padded(d)
    points = np.zeros((count, width))
    points[:, :d] = targets
    return Active(
        counts=np.zeros(count, np.int64),
        rows=np.zeros((count, d), np.int64),
        weights=np.zeros((count, width)),
        frame=np.empty((n_frames, d, width)),
        triangle=np.empty((n_frames, d, width)),
        points=points,
        targets=points.copy(),
        listed=np.zeros((count, list_length), np.int64),
        n_listed=np.zeros(count, np.int64),
    )


class NearestSettings(NamedTuple):
    """How exact each problem's answer must be, and when to stop."""

    floors: Array  # by which each point may be off
    without: Array  # for each, a row to leave out, or -1
    enough: Array  # for each: stop once the weights bound `target.x` by this, where every `|x_j| <= 1`
    turned: bool  # in such coordinates, every entry of a row has the rounding of its greatest
    most_rows: int  # a problem that rests on more is given up


@inner
def _factors(active: Active, q: int) -> tuple[Array, Array]:
    """The frame and the triangle of problem q."""
    return active.frame[q % len(active.frame)], active.triangle[q % len(active.frame)]


@kernel
def _drop(active: Active, q: int, slot: int) -> None:
    """Let go of the active row in this slot."""
    frame, triangle = _factors(active, q)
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
    for _ in range(_ORTHOGONALISATIONS):
        before = dot(address(rest), address(rest), width)
        for i in range(count):
            part = dot(row_address(frame, i), address(rest), width)
            add_multiple(address(rest), -part, row_address(frame, i), width)
            along[i] += part
        if dot(address(rest), address(rest), width) > 0.25 * before:
            break
    length = math.sqrt(dot(address(rest), address(rest), width))
    if count == len(frame):
        return 0.0
    if length > _CLEARLY_NEW:
        return length
    if turned:
        return 0.0
    for j in range(width):  # coordinate by coordinate, since their units may differ widely
        terms = abs(row[j])
        for i in range(count):
            terms += abs(along[i] * frame[i, j])
        if abs(rest[j]) > _ROUNDING * terms:
            return length
    return 0.0


@kernel
def _weights_on_rows(triangle: Array, count: int, along: Array, rates: Array) -> None:
    """Turn coordinates `along` the frame into weights on the active rows, which are written into `rates`."""
    for i in range(count):
        rates[i] = along[i]
    for i in range(count - 1, -1, -1):
        rates[i] /= triangle[i, i]
        for k in range(i):
            rates[k] -= rates[i] * triangle[i, k]


@kernel
def _enter(pool: Pool, active: Active, q: int, row: int, scratch: Array, turned: bool) -> bool:
    """Move the point onto a violated row, and make that active. Say whether the row could be met."""
    frame, triangle = _factors(active, q)
    weights = active.weights[q]
    x = active.points[q]
    along = scratch[0]
    rest = scratch[1]
    rates = scratch[2]
    width = len(x)
    weight = 0.0
    while True:
        count = active.counts[q]
        length = _split(frame, count, pool.A[row], along, rest, turned)
        excess = dot(row_address(pool.A, row), address(x), width) - pool.upper[row]
        slot = -1
        step = max(excess, 0.0) / (length * length) if length > 0 else np.inf
        _weights_on_rows(triangle, count, along, rates)
        for i in range(count - 1, -1, -1):
            if rates[i] > (_ROUNDING if length == 0 else 0.0) and weights[i] < step * rates[i]:
                slot = i
                step = weights[i] / rates[i]
        if step == np.inf:
            return False
        add_multiple(address(x), -step * (1.0 if length > 0 else 0.0), address(rest), width)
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
def _polish(pool: Pool, active: Active, q: int, scratch: Array) -> None:
    """Take out the rounding of a long way: the weights must lead to the target, and the point lie on the planes."""
    frame, triangle = _factors(active, q)
    x = active.points[q]
    weights = active.weights[q]
    width = pool.A.shape[1]
    count = active.counts[q]
    moves = scratch[0]
    rates = scratch[1]
    way = scratch[2]
    for _ in range(2):
        for j in range(width):
            way[j] = active.targets[q, j] - x[j]
        for i in range(count):
            add_multiple(address(way), -weights[i], row_address(pool.A, active.rows[q, i]), width)
        for i in range(count):
            moves[i] = dot(row_address(frame, i), address(way), width)
        _weights_on_rows(triangle, count, moves, rates)
        for i in range(count):
            weights[i] = max(weights[i] + rates[i], 0.0)
        for i in range(active.counts[q]):
            row = active.rows[q, i]
            moves[i] = pool.upper[row] - dot(row_address(pool.A, row), address(x), width)
            for k in range(i):
                moves[i] -= triangle[i, k] * moves[k]
            moves[i] /= triangle[i, i]
        for i in range(active.counts[q]):
            add_multiple(address(x), moves[i], row_address(frame, i), width)


@kernel
def _solve(
    pool: Pool,
    short: Listed,
    core: Listed,
    active: Active,
    q: int,
    settings: NearestSettings,
    scratch: Array,
    stop: Array,
) -> None:
    """Bring in violated rows until problem q has none, its bound is low enough, or it is given up."""
    d = active.frame.shape[1]
    spread = scratch[3]
    x = active.points[q]
    polished = False
    leeway = 1.0
    period = _POLISH_PERIOD + 2 * d
    for turn in range(_STEPS + _STEPS_PER_DIM * d):
        if stop[0] or active.counts[q] > settings.most_rows:
            break
        bound = 0.0
        for j in range(d):
            spread[j] = leeway * (_PRECISION * abs(x[j]) + settings.floors[q, j])
            bound += (active.targets[q, j] - x[j]) * x[j] + abs(x[j])
        row = -1
        if not -np.inf < bound <= settings.enough[q]:
            row, _ = price(pool, short, core, x, spread, False, settings.without[q], 0.0)

        may_enter = row >= 0 and turn % period < period - 1
        for i in range(active.counts[q]):
            may_enter &= active.rows[q, i] != row
        if may_enter and _enter(pool, active, q, row, scratch, settings.turned):
            polished = False
        elif not polished:
            _polish(pool, active, q, scratch)
            polished = True
        elif row < 0 or leeway > _MOST_LEEWAY:
            break
        else:
            leeway *= _LEEWAY_GROWTH


@plain_kernel
def advance(
    pool: Pool,
    short: Listed,
    core: Listed,
    active: Active,
    settings: NearestSettings,
    scratch: Array,
    ids: Array,
    stop: Array,
) -> None:
    """Solve these problems on the rows that they know, as far as rounding allows. `scratch` has four vectors."""
    for k in range(len(ids)):
        q = ids[k]
        restart(pool, short, active.listed[q], active.n_listed[q])
        _solve(pool, short, core, active, q, settings, scratch, stop)
        active.n_listed[q] = save(short, active.listed[q])


@kernel
def in_turn(
    pool: Pool, short: Listed, core: Listed, active: Active, settings: NearestSettings, scratch: Array, stop: Array
) -> None:
    """Solve each problem, with the short list that the one before left. They may share one frame and triangle."""
    for q in range(len(active.counts)):
        _solve(pool, short, core, active, q, settings, scratch, stop)
