"""The dual simplex method, for the most of `c.x` over rows `lower <= a.x <= upper`.

The weights always prove a bound, and each step lowers it by bringing in a row that the point violates. There is no
artificial box. While a weight rests on a side that is infinite, the point is a direction, and only rows that block
it come in. If none does, it is a ray.

Steps are rough, on the explicit inverse. Whatever ends a problem, or pivots on a small number, is done again closely.
"""

from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.basis import Basis, BasisScratch, exchange, express, invert, solve_closely
from distmem.geometry.lp.kernels.pricing import Listed, Pool, price, restart, save
from distmem.jit.compiling import kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import add_multiple, combine, dot

# How a problem stands: not begun; at a vertex, or on a ray, that the listed rows allow; with its bound low
# enough; shown to have no point; or given up.
NEW, VERTEX, RAY, LOW_ENOUGH, CONFLICT, STUCK = range(6)


class Settings(NamedTuple):
    precision: float  # a point's spread is `precision |x| + noise max|x|`
    noise: float
    clear_weights: float  # the share of the rows' numbers that counts as rounding, whose effects are taken out
    clear_points: float
    least_weight: float  # below which a weight on an infinite side is 0; an objective's greatest entry is about 1
    least_pivot: float
    shrink: float  # the caller moves a point by this share of the way to the centre
    most_steps: int  # in one round
    rough: bool  # the caller makes a proof of its own, so nothing need be close
    partial: bool  # there are more rows, which the caller looks at before a violation as small as rounding is mended


class Task(NamedTuple):
    """One problem."""

    objective: Array
    anchor: Array  # a coordinate that no row holds stays at this point's
    enough: float  # stop at a bound that is no higher
    without: Any  # a row to leave out, or -1
    stop: Array  # its entry turns true when the answer is no longer wanted
    seen: bool  # by the caller: the point that it starts from


class Problems(NamedTuple):
    """A batch, with what is kept of each problem from one round to the next."""

    objectives: Array
    enough: Array
    without: Array
    states: Array
    listed: Array  # the rows of its short list
    n_listed: Array
    culprits: Array  # in a conflict, the row outside the basis, and its weight
    culprit_weights: Array
    anchors: Array


@kernel
def _place(pool: Pool, basis: Basis, least_weight: float, anchor: Array, values: Array) -> bool:
    """Give each row the side that its weight needs, and write their values. Say if the point is a direction."""
    ray = False
    for i in range(len(basis.rows)):
        row = basis.rows[i]
        weight = basis.weights[i]
        far = not abs(pool.upper[row] if weight > 0 else pool.lower[row]) < np.inf
        if abs(weight) <= least_weight * (1.0 if far else 1e-3):
            weight = basis.weights[i] = 0.0
        side = 1.0 if (weight or basis.sides[i]) >= 0 else -1.0
        value = pool.upper[row] if side > 0 else pool.lower[row]
        if weight == 0 and not abs(value) < np.inf:
            side, value = (1.0, pool.upper[row]) if pool.upper[row] < np.inf else (-1.0, pool.lower[row])
            if value == -np.inf:
                side = 0.0
                value = anchor[row] if row < len(basis.rows) else 0.0
        basis.sides[i] = side
        values[i] = value
        ray |= not abs(value) < np.inf
    for i in range(len(basis.rows) if ray else 0):
        values[i] = 0.0 if abs(values[i]) < np.inf else basis.sides[i]
    return ray


@kernel
def _slope(basis: Basis, column: Array, slot: int) -> float:
    """About the cosine between the entering row and an edge. A step on a small one leaves a poor basis."""
    edge = address(basis.edges[slot])
    width = basis.edges.shape[1]
    return abs(column[slot]) / np.sqrt(dot(edge, edge, width))


@kernel
def _leaving(pool: Pool, basis: Basis, space: BasisScratch, excess: float, ray: bool, least: float) -> int:
    """The slot whose weight reaches 0 first, of those with a slope above `least`, or -1.

    A row with two sides changes side instead, while that pays.
    """
    column = space.column
    sides = basis.sides
    nudges = space.nudges
    sign = np.sign(excess)
    left = abs(excess)
    while True:
        slot = -1
        best = np.inf
        rank = np.inf
        for i in range(len(basis.rows)):
            rate = sign * sides[i] * column[i] if sides[i] != 0 else abs(column[i])
            if rate > 0 and abs(basis.weights[i]) <= best * rate * (1 + 1e-12):
                row = basis.rows[i]
                ratio = abs(basis.weights[i]) / rate
                order = (1e-4 if sides[i] == 0 else nudges[i] if ratio == 0 else 1.0) / rate
                if pool.lower[row] != pool.upper[row] and (ratio < best * (1 - 1e-12) or order < rank):
                    slot, best, rank = (i, ratio, order) if _slope(basis, column, i) > least else (slot, best, rank)
        if slot < 0:
            return slot
        span = pool.upper[basis.rows[slot]] - pool.lower[basis.rows[slot]]
        left -= abs(column[slot]) * (0.0 if ray and span < np.inf else span)
        if not left > 1e-9 * abs(excess):
            return slot
        sides[slot] = -sides[slot]


@kernel
def _step(basis: Basis, space: BasisScratch, slot: int, row: int, sign: float, count: int) -> None:
    column = space.column
    weights = basis.weights
    nudges = space.nudges
    weight = weights[slot] / column[slot]
    nudge = nudges[slot] / abs(column[slot])
    for i in range(len(basis.rows)):
        old = weights[i]
        weights[i] -= weight * column[i]
        if abs(weights[i]) <= 1e-11 * abs(old):
            weights[i] = 0.0
        if weight == 0 and basis.sides[slot] != 0:
            nudges[i] -= nudge * sign * basis.sides[i] * column[i]
        if not 1e-6 < nudges[i] < 1e6:
            nudges[i] = 1 + (0.618034 * (i + 7 * count)) % 1
    weights[slot] = weight
    basis.sides[slot] = sign
    nudges[slot] = nudge if weight == 0 else 1.0
    exchange(basis, slot, row, column)


@kernel
def iterate(
    pool: Pool, short: Listed, core: Listed, basis: Basis, space: BasisScratch, task: Task, settings: Settings
) -> tuple[int, int, float, int]:
    """Return how the problem stands, the culprit of a conflict with its sign, and the number of steps."""
    d, width = basis.edges.shape
    x = basis.point
    column = space.column
    spread = space.spread
    close = False
    fresh = False
    moved = not task.seen
    count = 0
    retries = 0
    for i in range(d):
        space.nudges[i] = 1 + (0.618034 * i) % 1
    while count < settings.most_steps and retries < 20 + d and not task.stop[0]:
        good = not close or solve_closely(
            pool, basis, space, task.objective, True, settings.clear_weights, basis.weights
        )
        ray = _place(pool, basis, settings.least_weight, task.anchor, space.values)
        if close:
            good &= solve_closely(pool, basis, space, space.values, False, settings.clear_points, x)
        else:
            combine(address(x), address(space.values), d, address(basis.edges), width)
        row = -1
        excess = 0.0
        top = 0.0
        state = RAY if ray else VERTEX
        if not ray and dot(address(task.objective), address(x), width) <= task.enough:
            state = LOW_ENOUGH
        elif good:
            for j in range(d):
                top = max(top, abs(x[j]))
            for j in range(d):
                spread[j] = settings.precision * abs(x[j]) + settings.noise * top
                spread[j] = spread[j] if close else 1e-11 * top
            row, excess = price(pool, short, core, x, spread, ray, task.without, 0.0 if ray else settings.shrink / 2)
        if row < 0 and good and (close or settings.rough):
            return state, -1, 0.0, count
        if row >= 0 and close and moved and settings.partial and abs(excess) <= 1e-10 * top:
            return state, -1, 0.0, count
        moved |= row >= 0 and abs(excess) > 1e-10 * top

        slot = -1
        if row >= 0:
            usable = True
            if close:
                good = solve_closely(pool, basis, space, pool.A[row], True, settings.clear_weights, column)
            else:
                express(basis.edges, address(pool.A) + 8 * width * row, column)
                for i in range(d):
                    usable &= basis.rows[i] != row  # only rounding can make one of the basis's own rows look violated
            # Passing over a tiny pivot leaves a tiny weight of the wrong sign, which later steps mend with sound ones.
            if usable:
                slot = _leaving(pool, basis, space, excess, ray, settings.least_pivot)
            if slot < 0 and close:
                slot = _leaving(pool, basis, space, excess, ray, 0.0)
        risky = slot < 0 or _slope(basis, column, slot) < 1e-8
        if not good:
            if fresh:
                break
            invert(pool, basis, space, settings.least_pivot / 100)
            fresh = True
            retries = retries + 1
        elif close and slot < 0:
            return STUCK if ray else CONFLICT, row, np.sign(excess), count
        elif risky and not close:
            close = True
        else:
            _step(basis, space, slot, row, np.sign(excess), count)
            count += 1
            close = risky or count > 500 + 80 * d
            fresh = False
    return STUCK, -1, 0.0, count


@kernel
def advance(
    pool: Pool,
    short: Listed,
    core: Listed,
    problems: Problems,
    bases: Basis,
    space: BasisScratch,
    settings: Settings,
    ids: Array,
    stop: Array,
) -> None:
    """Solve these problems on the rows that they know. `bases` has a first axis more than one basis has."""
    width = pool.A.shape[1]
    for k in range(len(ids)):
        if stop[0]:
            break
        q = ids[k]
        basis = Basis(bases.rows[q], bases.edges[q], bases.sides[q], bases.weights[q], bases.point[q])
        objective = problems.objectives[q]
        if problems.states[q] == NEW:
            invert(pool, basis, space, settings.least_pivot / 100)
            express(basis.edges, address(objective), basis.weights)
        restart(pool, short, problems.listed[q], problems.n_listed[q])
        task = Task(
            objective, problems.anchors[q], problems.enough[q], problems.without[q], stop, problems.states[q] != NEW
        )
        state, culprit, sign, _ = iterate(pool, short, core, basis, space, task, settings)
        problems.states[q] = state
        problems.culprits[q] = culprit
        problems.culprit_weights[q] = sign
        if state == CONFLICT:
            for j in range(width):
                basis.weights[j] = 0.0
            add_multiple(address(basis.weights), -sign, address(space.column), width)
        problems.n_listed[q] = save(short, problems.listed[q])


@kernel
def bound_rows(
    pool: Pool,
    short: Listed,
    core: Listed,
    basis: Basis,
    space: BasisScratch,
    settings: Settings,
    C: Array,
    enough: Array,
    ends: Basis,
    stop: Array,
) -> None:
    """Lower each objective's bound, no further than `enough`. Each starts from the basis of the one before.

    Every row must have two sides, so that any basis gives a bound. `ends` gets the rows, weights and point of each.
    """
    d, width = basis.edges.shape
    age = 0
    for q in range(len(C)):
        objective = C[q]
        if age > 30 * d:
            invert(pool, basis, space, settings.least_pivot / 100)
            age = 0
        express(basis.edges, address(objective), basis.weights)
        task = Task(objective, objective, enough[q], np.int64(-1), stop, q < 0)  # no anchor is used
        state, _, _, count = iterate(pool, short, core, basis, space, task, settings)
        age += count
        for j in range(width):
            ends.point[q, j] = basis.point[j]
        for i in range(d):
            ends.rows[q, i] = basis.rows[i]
            ends.weights[q, i] = basis.weights[i]
        if state >= CONFLICT or not abs(dot(address(objective), address(basis.point), width)) < np.inf:
            age = 31 * d
            for i in range(d):
                basis.rows[i] = i
