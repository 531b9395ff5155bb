"""Clarkson's method, for rows that are all at hand: a bound that is too high shows a row that the pool lacks."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.basis import Basis, BasisScratch, express, invert
from distmem.geometry.lp.kernels.pricing import EXTRA_LINES, LOWER, TILE, Listed, Pool, enlist
from distmem.geometry.lp.kernels.simplex import LOW_ENOUGH, VERTEX, Settings, Task, iterate
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import absolute_dot, dot

_BEYOND = 1 + 1e-9  # a gauge that is clearly outside


class Candidates(NamedTuple):
    """Rows `A x <= upper` that may join the pool, whose first d rows are a box about 0."""

    A: Array
    upper: Array
    rooms: Array  # at the centre; inf once a row has joined, or is known to be clear
    center: Array
    joined: Array  # in order
    ways: Array  # from the centre, which met those first
    counts: Array  # of the pool's rows, and of those that joined


@kernel
def _first_met(rows: Candidates, way: Array) -> int:
    found = -1
    most = _BEYOND
    width = rows.A.shape[1]
    for i in range(len(rows.A)):
        if rows.rooms[i] < np.inf:
            speed = dot(address(rows.A) + 8 * width * i, address(way), width)
            if speed > most * rows.rooms[i]:
                found = i
                most = speed / rows.rooms[i]
    return found


@kernel
def _join(pool: Pool, listed: Listed, rows: Candidates, row: int, spare: Array, pair: bool) -> None:
    """Its lower side comes from the box. To `pair` is to take better ones for it and its nearest opposite."""
    new = rows.counts[0]
    width = rows.A.shape[1]
    d = listed.tiles.shape[1] - EXTRA_LINES
    for j in range(width):
        pool.A[new, j] = rows.A[row, j]
        spare[j] = pool.upper[j] if j < d else 0.0
    line = address(pool.A[new])
    partner = new
    best = 0.0
    pool.upper[new] = rows.upper[row]
    pool.lower[new] = -absolute_dot(line, address(spare), width)
    pool.priority[new] = 1 / rows.rooms[row]
    rows.rooms[row] = np.inf
    for other in range(d, new if pair else d):
        cosine = dot(line, address(pool.A[other]), width) / np.sqrt(
            dot(address(pool.A[other]), address(pool.A[other]), width)
        )
        if cosine < best:
            partner = other
            best = cosine
    if partner != new:
        ratio = np.sqrt(dot(line, line, width) / dot(address(pool.A[partner]), address(pool.A[partner]), width))
        rest = 0.0
        for j in range(d):
            rest += abs(pool.A[new, j] + ratio * pool.A[partner, j]) * spare[j]
        pool.lower[new] = max(pool.lower[new], -ratio * pool.upper[partner] - rest)
        pool.lower[partner] = max(pool.lower[partner], -(pool.upper[new] + rest) / ratio)
        listed.tiles[partner // TILE, d + EXTRA_LINES + LOWER, partner % TILE] = pool.lower[partner]
    rows.joined[rows.counts[1]], rows.counts[0], rows.counts[1] = row, new + 1, rows.counts[1] + 1
    enlist(pool, listed, new)


@kernel
def bound_and_learn(
    pool: Pool,
    listed: Listed,
    core: Listed,
    basis: Basis,
    space: BasisScratch,
    settings: Settings,
    rows: Candidates,
    C: Array,
    enough: Array,
    ends: Basis,
    stop: Array,
) -> bool:
    """As `simplex.bound_rows`. The whole pool is listed, in order. Returns whether it had room enough.

    Where C is the rows themselves, one that is cleared or has joined is passed over from then on.
    """
    (d, width) = basis.edges.shape
    age = 0
    own = address(C) == address(rows.A)
    for q in range(len(C)):
        while not (own and rows.rooms[q] == np.inf):
            if age > 30 * d:
                invert(pool, basis, space, settings.least_pivot / 100)
                age = 0
            express(basis.edges, address(C[q]), basis.weights)
            state, _, _, count = iterate(
                pool,
                listed,
                core,
                basis,
                space,
                Task(C[q], rows.center, enough[q], np.int64(-1), stop, q < 0),
                settings,
            )
            age += count
            for i in range(d):
                ends.rows[q, i] = basis.rows[i]
                ends.weights[q, i] = basis.weights[i]
            if state != VERTEX:
                if own and state == LOW_ENOUGH:
                    rows.rooms[q] = np.inf
                    break
                age = 31 * d
                for i in range(d):
                    basis.rows[i] = i
                break
            way = rows.ways[rows.counts[1]]
            for j in range(width):
                way[j] = basis.point[j] - rows.center[j]
            row = _first_met(rows, way)
            if row < 0:
                break
            if rows.counts[1] + 1 == len(rows.joined):
                return False
            _join(pool, listed, rows, row, space.change, own)
    return True
