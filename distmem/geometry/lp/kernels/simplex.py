"""The dual simplex method, for the most of `c.x` over rows `lower <= a.x <= upper`.

The weights always prove a bound, and each step lowers it by bringing in a row that the point violates. There is no
artificial box. While a weight rests on a side that is infinite, the point is a direction, and only rows that block
it come in. If none does, it is a ray.

Steps are rough, on the explicit inverse. Whatever ends a problem, or pivots on a small number, is done again closely.
"""

from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels.addresses import row_address
from distmem.geometry.lp.kernels.basis import Basis, BasisScratch, express, invert, solve_closely
from distmem.geometry.lp.kernels.pivoting import fresh_nudge, leaving_slot, pivot, slope
from distmem.geometry.lp.kernels.pricing import Listed, Pool, price, restart, save
from distmem.jit.compiling import inner, kernel, plain_kernel
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import add_multiple, combine, dot

# How a problem stands: not begun; at a vertex, or on a ray, that the listed rows allow; with its bound low
# enough; shown to have no point; or given up.
NEW, VERTEX, RAY, LOW_ENOUGH, CONFLICT, STUCK = range(6)


_ROUGH_SPREAD = 1e-11  # of a point's greatest coordinate: how far off a rough step may leave each of them
_FAINT_VIOLATION = 1e-10  # of a point's greatest coordinate: a violation that may be only rounding
_RISKY_SLOPE = 1e-8  # a pivot on less loses half the digits, so it is worked out closely
_ON_FINITE_SIDE = (
    1e-3  # of `least_weight`: a weight on a finite side makes no ray, so only a far smaller one is dropped
)
_SPARE_INVERSIONS = 20  # a problem that needs this many more fresh inverses than it has dimensions is given up
_ROUGH_STEPS = 500  # after so many steps, rounding may be what keeps a problem going, so the rest are close
_ROUGH_STEPS_PER_DIM = 80  # are added to those
_STEPS_PER_INVERSE = 30  # for each dimension. More would save inversions, and let more rounding build up in the edges


class SimplexSettings(NamedTuple):
    """How the method treats rounding, and when it stops."""

    precision: float  # a point's spread is `precision |x| + noise max|x|`
    noise: float
    clear_weights: float  # the share of the rows' numbers that counts as rounding, whose effects are taken out
    clear_points: float  # the same share, for points
    least_weight: float  # below which a weight on an infinite side is 0; an objective's greatest entry is about 1
    least_pivot: float  # a smaller one is passed over, where there are others
    shrink: float  # the caller moves a point by this share of the way to the centre
    most_steps: int  # in one round
    rough: bool  # the caller makes a proof of its own, so nothing need be close
    partial: bool  # there are more rows, which the caller looks at before a violation as small as rounding is mended


class Task(NamedTuple):
    """One problem: what to maximise, and when to stop."""

    objective: Array
    anchor: Array  # a coordinate that no row holds stays at this point's
    enough: float  # stop at a bound that is no higher
    without: Any  # a row to leave out, or -1
    stop: Array  # its entry turns true when the answer is no longer wanted
    seen: Any  # whether the caller has already looked at the point that it starts from


class ProblemBatch(NamedTuple):
    """Some problems, with what is kept of each from one round to the next. See `Task` for what they ask."""

    objectives: Array
    enough: Array
    without: Array
    states: Array
    listed: Array  # the rows of each problem's short list
    n_listed: Array
    culprits: Array  # in a conflict, the row outside the basis, and its weight
    culprit_weights: Array
    anchors: Array


@inner
def _side_without_weight(pool: Pool, row: int, anchor: Array, d: int) -> tuple[float, float]:
    """A finite side for a row to rest on, and its value there. A row that has none gets the side 0."""
    if pool.upper[row] < np.inf:
        return 1.0, pool.upper[row]
    if pool.lower[row] != -np.inf:
        return -1.0, pool.lower[row]
    return 0.0, anchor[row] if row < d else 0.0


@kernel
def _choose_sides(pool: Pool, basis: Basis, least_weight: float, anchor: Array, values: Array) -> bool:
    """Give each row the side that its weight needs, and write their values. Say if the point is a direction."""
    d = len(basis.rows)
    ray = False
    for i in range(d):
        row = basis.rows[i]
        is_finite = abs(pool.upper[row] if basis.weights[i] > 0 else pool.lower[row]) < np.inf
        if abs(basis.weights[i]) <= least_weight * (_ON_FINITE_SIDE if is_finite else 1.0):
            basis.weights[i] = 0.0

        weight = basis.weights[i]
        leaning = weight if weight != 0 else basis.sides[i]
        side = 1.0 if leaning >= 0 else -1.0
        value = pool.upper[row] if side > 0 else pool.lower[row]
        if weight == 0 and not abs(value) < np.inf:
            side, value = _side_without_weight(pool, row, anchor, d)
        basis.sides[i] = side
        values[i] = value
        ray |= not abs(value) < np.inf

    if ray:
        for i in range(d):
            values[i] = 0.0 if abs(values[i]) < np.inf else basis.sides[i]
    return ray


@inner
def _find_point(
    pool: Pool, basis: Basis, scratch: BasisScratch, task: Task, settings: SimplexSettings, close: bool
) -> tuple[bool, bool]:
    """Work out the basis's point. Say whether the inverse was good enough, and whether the point is a direction."""
    d, width = basis.edges.shape
    accurate = True
    if close:
        accurate = solve_closely(pool, basis, scratch, task.objective, True, settings.clear_weights, basis.weights)
    ray = _choose_sides(pool, basis, settings.least_weight, task.anchor, scratch.values)
    if close:
        accurate &= solve_closely(pool, basis, scratch, scratch.values, False, settings.clear_points, basis.point)
    else:
        combine(address(basis.point), address(scratch.values), d, address(basis.edges), width)
    return accurate, ray


@inner
def _state_at_point(basis: Basis, task: Task, ray: bool) -> int:
    """How the problem stands if no row is brought in."""
    if ray:
        return RAY
    bound = dot(address(task.objective), address(basis.point), basis.edges.shape[1])
    return LOW_ENOUGH if bound <= task.enough else VERTEX


@inner
def _write_spread(basis: Basis, settings: SimplexSettings, close: bool, spread: Array) -> float:
    """Write how far off each coordinate of the point may be. Return the size of its greatest coordinate."""
    d = len(basis.edges)
    x = basis.point
    top = 0.0
    for j in range(d):
        top = max(top, abs(x[j]))
    for j in range(d):
        spread[j] = settings.precision * abs(x[j]) + settings.noise * top if close else _ROUGH_SPREAD * top
    return top


@inner
def _express_entering(
    pool: Pool, basis: Basis, scratch: BasisScratch, settings: SimplexSettings, row: int, close: bool
) -> bool:
    """Write a row in terms of the basis's rows, into `scratch.column`. Say whether the inverse was good enough."""
    if close:
        return solve_closely(pool, basis, scratch, pool.A[row], True, settings.clear_weights, scratch.column)
    express(basis.edges, row_address(pool.A, row), scratch.column)
    return True


@inner
def _choose_leaving(
    pool: Pool,
    basis: Basis,
    scratch: BasisScratch,
    settings: SimplexSettings,
    row: int,
    excess: float,
    ray: bool,
    close: bool,
) -> int:
    """The slot that the entering row should take, or -1."""
    if not close:
        for i in range(len(basis.edges)):
            if basis.rows[i] == row:  # only rounding can make one of the basis's own rows look violated
                return -1
    # Passing over a tiny pivot leaves a tiny weight of the wrong sign, which later steps mend with sound ones.
    slot = leaving_slot(pool, basis, scratch, excess, ray, settings.least_pivot)
    if slot < 0 and close:
        slot = leaving_slot(pool, basis, scratch, excess, ray, 0.0)
    return slot


@inner
def _invert_afresh(pool: Pool, basis: Basis, scratch: BasisScratch, settings: SimplexSettings) -> None:
    """Work out the edges again. It allows far smaller pivots than a step, so as to keep the rows that steps chose."""
    invert(pool, basis, scratch, settings.least_pivot / 100)


@kernel
def iterate(
    pool: Pool, short: Listed, core: Listed, basis: Basis, scratch: BasisScratch, task: Task, settings: SimplexSettings
) -> tuple[int, int, float, int]:
    """Take simplex steps from this basis, until no listed row is violated or the problem ends in another way.

    Return how the problem stands, the culprit of a conflict with its sign, and the number of steps.
    """
    d = len(basis.edges)
    close = False  # whether this turn is worked out to the last bits
    just_inverted = False
    moved = not task.seen  # whether the point is clearly another than the caller last saw
    n_steps = 0
    n_inversions = 0
    for i in range(d):
        scratch.nudges[i] = fresh_nudge(i)

    while n_steps < settings.most_steps and n_inversions < _SPARE_INVERSIONS + d and not task.stop[0]:
        accurate, ray = _find_point(pool, basis, scratch, task, settings, close)
        state = _state_at_point(basis, task, ray)

        # The row that the point violates most is to enter.
        row = -1
        excess = 0.0
        top = 0.0
        if accurate and state != LOW_ENOUGH:
            top = _write_spread(basis, settings, close, scratch.spread)
            least_score = 0.0 if ray else settings.shrink / 2
            row, excess = price(pool, short, core, basis.point, scratch.spread, ray, task.without, least_score)
        if row < 0 and accurate and (close or settings.rough):
            return state, -1, 0.0, n_steps

        # Another row is to leave.
        slot = -1
        if row >= 0:
            if close and moved and settings.partial and abs(excess) <= _FAINT_VIOLATION * top:
                return state, -1, 0.0, n_steps
            moved |= abs(excess) > _FAINT_VIOLATION * top
            accurate = _express_entering(pool, basis, scratch, settings, row, close)
            slot = _choose_leaving(pool, basis, scratch, settings, row, excess, ray, close)
        risky = slot < 0 or slope(basis, scratch.column, slot) < _RISKY_SLOPE

        # Take the step, unless the turn must be done again: on a fresh inverse, or closely.
        if not accurate:
            if just_inverted:
                break
            _invert_afresh(pool, basis, scratch, settings)
            just_inverted = True
            n_inversions += 1
        elif close and slot < 0:
            state = STUCK if ray else CONFLICT
            return state, row, np.sign(excess), n_steps
        elif risky and not close:
            close = True
        else:
            pivot(basis, scratch, slot, row, np.sign(excess), n_steps)
            n_steps += 1
            close = risky or n_steps > _ROUGH_STEPS + _ROUGH_STEPS_PER_DIM * d
            just_inverted = False
    return STUCK, -1, 0.0, n_steps


@plain_kernel
def advance(
    pool: Pool,
    short: Listed,
    core: Listed,
    problems: ProblemBatch,
    bases: Basis,
    scratch: BasisScratch,
    settings: SimplexSettings,
    ids: Array,
    stop: Array,
) -> None:
    """Solve the problems `ids` on the rows that they know. Each field of `bases` has an entry for each problem."""
    width = pool.A.shape[1]
    for k in range(len(ids)):
        if stop[0]:
            break
        q = ids[k]
        basis = Basis(bases.rows[q], bases.edges[q], bases.sides[q], bases.weights[q], bases.point[q])
        objective = problems.objectives[q]
        is_begun = problems.states[q] != NEW
        if not is_begun:
            _invert_afresh(pool, basis, scratch, settings)
            express(basis.edges, address(objective), basis.weights)
        restart(pool, short, problems.listed[q], problems.n_listed[q])

        task = Task(objective, problems.anchors[q], problems.enough[q], problems.without[q], stop, is_begun)
        state, culprit, sign, _ = iterate(pool, short, core, basis, scratch, task, settings)
        problems.states[q] = state
        problems.culprits[q] = culprit
        problems.culprit_weights[q] = sign
        if state == CONFLICT:
            for j in range(width):
                basis.weights[j] = 0.0
            add_multiple(address(basis.weights), -sign, address(scratch.column), width)
        problems.n_listed[q] = save(short, problems.listed[q])


@kernel
def bound_rows(
    pool: Pool,
    short: Listed,
    core: Listed,
    basis: Basis,
    scratch: BasisScratch,
    settings: SimplexSettings,
    C: Array,
    enough: Array,
    ends: Basis,
    stop: Array,
) -> None:
    """Lower each objective's bound, no further than `enough`. Each starts from the basis of the one before.

    Every row must have two sides, so that any basis gives a bound. `ends` gets the rows, weights and point of each.
    """
    d, width = basis.edges.shape
    age = 0  # of the inverse, in steps
    for q in range(len(C)):
        objective = C[q]
        if age > _STEPS_PER_INVERSE * d:
            _invert_afresh(pool, basis, scratch, settings)
            age = 0
        express(basis.edges, address(objective), basis.weights)

        # No anchor is used. Plain literals have types of their own, for which `iterate` would be compiled again.
        task = Task(objective, objective, enough[q], np.int64(-1), stop, np.bool_(False))
        state, _, _, n_steps = iterate(pool, short, core, basis, scratch, task, settings)
        age += n_steps

        for j in range(width):
            ends.point[q, j] = basis.point[j]
        for i in range(d):
            ends.rows[q, i] = basis.rows[i]
            ends.weights[q, i] = basis.weights[i]
        if state >= CONFLICT or not abs(dot(address(objective), address(basis.point), width)) < np.inf:
            age = (_STEPS_PER_INVERSE + 1) * d  # the next objective starts afresh, from the axes
            for i in range(d):
                basis.rows[i] = i
