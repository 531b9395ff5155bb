"""Deciding among the rows that touch P. Here the order matters, since two rows may each imply the other."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import IN_DOUBT, NEEDED, TOUCHES, Checker, Weights, room_at
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.optima import EMPTY, OPTIMAL
from distmem.geometry.outline import Outline
from distmem.geometry.reduction.verdicts import Shape, judge, violated_alone
from distmem.geometry.row_set import RowSet

# Calls some functions side by side, and gives their results in order.
Parallel = Callable[[Iterable[Callable[[], Array]]], Iterator[Array]]
_ROWS_PER_TASK = 512  # that need an LP each. More would share a solver's start, but spread less evenly
_RAYS_PER_TASK = 4 * _ROWS_PER_TASK  # a ray is cheaper than an LP
_MOST_VALUES = 1 << 20  # in a table of points by rows
_ALIKE = 1e-10  # rows whose keys are so close are tried as twins. The checker decides


def _maximizer(rows: RowSet, center: Array, box: Array | None = None) -> Maximizer:
    return Maximizer(ArrayPolytope(rows), Outline.of_all(rows, center), box)


def _slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))


def _first_twins(rows: RowSet, shape: Shape) -> Array:
    """Return for each row the place of the first that is proved to be a multiple of it. The rows must be in order."""
    room = room_at(rows, shape.center)
    firsts = np.arange(len(rows.b))
    usable = np.flatnonzero(room > 0)

    # Twins have the same gauge at any point, so sorting by that of a random one brings them together.
    way = shape.axes @ np.random.default_rng(0).standard_normal(shape.axes.shape[1])
    keys = rows.A[usable] @ way / room[usable]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > _ALIKE)
    if not len(starts):
        return firsts
    leaders = usable[np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))]
    follows = usable[order] != leaders
    twins = usable[order][follows]
    leaders = leaders[follows]

    sizes = safe_lengths(rows.A)
    weights = Weights(rows.numbers[leaders, None], (sizes[twins] / sizes[leaders])[:, None])
    checker = Checker(ArrayPolytope(rows), rows, True, shape.box)
    is_implied = checker.implied(rows.take(twins), shape.center, None, weights) <= TOUCHES
    firsts[twins[is_implied]] = leaders[is_implied]
    return firsts


def _judge(against: RowSet, shape: Shape, rows: RowSet, leave_out: bool) -> Array:
    return judge(_maximizer(against, shape.center, shape.box), shape, rows, leave_out, early=True)


def _judge_all(against: RowSet, shape: Shape, rows: RowSet, parallel: Parallel, leave_out: bool) -> Array:
    """Return a verdict on each row, from LPs over the rows `against` that run side by side."""
    parts = _slices(len(rows.b), _ROWS_PER_TASK)
    tasks = (partial(_judge, against, shape, rows.take(part), leave_out) for part in parts)
    return np.concatenate([np.empty(0, np.int8), *parallel(tasks)])


def _needed_by_rays(against: RowSet, shape: Shape, rows: RowSet, directions: Array) -> Array:
    """Return a mask of the rows that a point on their ray from the centre violates alone."""
    polytope = ArrayPolytope(against, shape.center)
    parts = _slices(len(rows.b), max(1, _MOST_VALUES // len(against.b)))
    return np.concatenate([violated_alone(polytope, shape, rows.take(part), directions[part]) for part in parts])


def settle(
    rows: RowSet, shape: Shape, needed: Array, hints: tuple[Array, Array], parallel: Parallel
) -> tuple[Array, Array]:
    """Return the numbers of the rows to keep, and of those among them that stay only for want of a proof.

    `rows` describe P, and `needed` masks those already proved to be needed. `hints` are the numbers of some rows, and
    directions from the centre that may meet them first.
    """
    firsts = _first_twins(rows, shape)
    directions = shape.normals(rows)
    hinted_numbers, hinted_directions = hints
    is_here = np.isin(hinted_numbers, rows.numbers)
    directions[firsts[np.searchsorted(rows.numbers, hinted_numbers[is_here])]] = hinted_directions[is_here]

    distinct = firsts == np.arange(len(firsts))
    rows = rows.take(distinct)
    needed = needed[distinct]
    directions = directions[distinct]

    undecided = np.flatnonzero(~needed)
    parts = (undecided[part] for part in _slices(len(undecided), _RAYS_PER_TASK))
    tasks = (partial(_needed_by_rays, rows, shape, rows.take(part), directions[part]) for part in parts)
    needed[undecided] = np.concatenate([np.empty(0, bool), *parallel(tasks)])
    if needed.all():
        return rows.numbers, rows.numbers[:0]

    # `suits_highs` only counts the units, so the centre can stand in for them.
    if not Outline(rows=rows, complete=True, center=shape.center, units=shape.center).suits_highs:
        needed[~needed] = _judge_all(rows, shape, rows.take(~needed), parallel, leave_out=True) == NEEDED
        # Rows that the needed ones imply can all go at once.
        kept = needed.copy()
        kept[~needed] = _judge_all(rows.take(needed), shape, rows.take(~needed), parallel, leave_out=False) > TOUCHES
        rows = rows.take(kept)
        needed = needed[kept]

    verdicts = next(parallel([partial(_one_by_one, rows, shape, needed)]))
    return rows.numbers[verdicts > TOUCHES], rows.numbers[verdicts == IN_DOUBT]


def _one_by_one(rows: RowSet, shape: Shape, needed: Array) -> Array:
    """Return a verdict on each row, and drop each implied row before the next is judged.

    It goes from the last to the first, so that the first of the rows that say the same is the one that stays.
    """
    verdicts = np.full(len(needed), NEEDED)
    maximizer = _maximizer(rows, shape.center, shape.box)
    for k in np.flatnonzero(~needed)[::-1]:
        verdicts[k] = judge(maximizer, shape, rows.take(np.s_[k : k + 1]), early=True)[0]
        if verdicts[k] <= TOUCHES:
            maximizer.remove(int(rows.numbers[k]))
    return verdicts


def irreducible(conflict: RowSet) -> tuple[Array, Array]:
    """Thin out rows that no point satisfies, until none can go without ending the conflict.

    Return the numbers of the rows to keep, and of those among them that stay only for want of a proof.
    """
    zeros = np.zeros((1, conflict.A.shape[1]))
    kept = []
    doubtful = []
    maximizer = _maximizer(conflict, zeros[0])
    for number in conflict.numbers[::-1]:
        status = maximizer.solve(zeros, without=np.array([number])).status[0]
        if status == EMPTY:
            maximizer.remove(int(number))
        else:
            kept.append(number)
            if status != OPTIMAL:
                doubtful.append(number)
    return np.array(kept[::-1], np.int64), np.array(doubtful[::-1], np.int64)
