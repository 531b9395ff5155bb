"""Clarkson's method, for rows that are all at hand: a bound that is too high shows a row that the pool lacks."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.basis import Basis, BasisScratch, express, invert
from distmem.geometry.lp.kernels.pricing import EXTRA_LINES, LOWER, TILE, Listed, Pool, enlist
from distmem.geometry.lp.kernels.simplex import LOW_ENOUGH, VERTEX, SimplexSettings, Task, iterate
from distmem.jit.compiling import inner, kernel, plain_kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import absolute_dot, dot

_BEYOND = 1 + 1e-9  # a gauge that is clearly outside
_STEPS_PER_INVERSION = 30  # for each dimension. The basis is then inverted afresh, since updates gather rounding
N_POOL, N_JOINED = range(2)  # the places in `Candidates.counts`


class Candidates(NamedTuple):
    """Rows `A x <= upper` that may join the pool, whose first d rows are a box about 0."""

    A: Array
    upper: Array
    rooms: Array  # at the centre; inf once a row has joined, or is known to be clear
    center: Array
    joined: Array  # the places of the rows that have joined, in order
    ways: Array  # the rays from the centre that met those rows first
    counts: Array  # of the pool's rows, and of the rows that joined


@kernel
def _first_met(rows: Candidates, way: Array) -> int:
    """Return the place of the first row that the ray from the centre meets, clearly before its end; or -1."""
    first = -1
    most = _BEYOND
    width = rows.A.shape[1]
    for i in range(len(rows.A)):
        if rows.rooms[i] < np.inf:
            speed = dot(address(rows.A) + 8 * width * i, address(way), width)
            if speed > most * rows.rooms[i]:
                first = i
                most = speed / rows.rooms[i]
    return first


@inner
def _pair_with_opposite(pool: Pool, listed: Listed, new: int, half_widths: Array) -> None:
    """Raise the lower sides of the pool's newest row and of its nearest opposite, each from the other's upper side."""
    width = pool.A.shape[1]
    d = listed.tiles.shape[1] - EXTRA_LINES
    line = address(pool.A[new])
    partner = new
    least_cosine = 0.0
    for other in range(d, new):
        other_line = address(pool.A[other])
        cosine = dot(line, other_line, width) / np.sqrt(dot(other_line, other_line, width))
        if cosine < least_cosine:
            partner = other
            least_cosine = cosine
    if partner == new:
        return

    partner_line = address(pool.A[partner])
    ratio = np.sqrt(dot(line, line, width) / dot(partner_line, partner_line, width))
    remainder = 0.0  # the most that the box lets the two rows differ from opposites
    for j in range(d):
        remainder += abs(pool.A[new, j] + ratio * pool.A[partner, j]) * half_widths[j]
    pool.lower[new] = max(pool.lower[new], -ratio * pool.upper[partner] - remainder)
    pool.lower[partner] = max(pool.lower[partner], -(pool.upper[new] + remainder) / ratio)
    listed.tiles[partner // TILE, d + EXTRA_LINES + LOWER, partner % TILE] = pool.lower[partner]


@kernel
def _join(pool: Pool, listed: Listed, rows: Candidates, row: int, half_widths: Array, pair: bool) -> None:
    """Add a candidate to the pool, with a lower side from the box, or with `pair` from its nearest opposite.

    `half_widths` is scratch.
    """
    new = rows.counts[N_POOL]
    width = rows.A.shape[1]
    d = listed.tiles.shape[1] - EXTRA_LINES
    for j in range(width):
        pool.A[new, j] = rows.A[row, j]
        half_widths[j] = pool.upper[j] if j < d else 0.0
    pool.upper[new] = rows.upper[row]
    pool.lower[new] = -absolute_dot(address(pool.A[new]), address(half_widths), width)
    pool.priority[new] = 1 / rows.rooms[row]
    if pair:
        _pair_with_opposite(pool, listed, new, half_widths)

    rows.rooms[row] = np.inf
    rows.joined[rows.counts[N_JOINED]] = row
    rows.counts[N_POOL] += 1
    rows.counts[N_JOINED] += 1
    enlist(pool, listed, new)


@plain_kernel
def bound_and_learn(
    pool: Pool,
    listed: Listed,
    core: Listed,
    basis: Basis,
    scratch: BasisScratch,
    settings: SimplexSettings,
    rows: Candidates,
    C: Array,
    enough: Array,
    ends: Basis,
    stop: Array,
) -> bool:
    """Bound each objective in C until its bound is `enough`, and let rows join the pool where that helps.

    The rows and weights of each bound go to `ends`. The whole pool must be listed, in order. Where C is the candidates
    themselves, one that is cleared or has joined is passed over from then on. Return whether the pool had room enough.
    """
    d, width = basis.edges.shape
    age = 0  # steps since the basis was inverted
    bounds_rows = address(C) == address(rows.A)
    for q in range(len(C)):
        while not (bounds_rows and rows.rooms[q] == np.inf):
            if age > _STEPS_PER_INVERSION * d:
                invert(pool, basis, scratch, settings.least_pivot / 100)
                age = 0
            express(basis.edges, address(C[q]), basis.weights)
            seen = q < 0  # never. A literal False would be a type of its own, and compile `iterate` again
            task = Task(C[q], rows.center, enough[q], np.int64(-1), stop, seen)
            state, _, _, n_steps = iterate(pool, listed, core, basis, scratch, task, settings)
            age += n_steps
            for i in range(d):
                ends.rows[q, i] = basis.rows[i]
                ends.weights[q, i] = basis.weights[i]

            if bounds_rows and state == LOW_ENOUGH:
                rows.rooms[q] = np.inf
                break
            if state != VERTEX:  # the next objective starts from the axes
                age = (_STEPS_PER_INVERSION + 1) * d
                for i in range(d):
                    basis.rows[i] = i
                break

            way = rows.ways[rows.counts[N_JOINED]]
            for j in range(width):
                way[j] = basis.point[j] - rows.center[j]
            row = _first_met(rows, way)
            if row < 0:
                break
            if rows.counts[N_JOINED] + 1 == len(rows.joined):
                return False
            _join(pool, listed, rows, row, scratch.change, bounds_rows)
    return True
