"""Deciding among the rows that touch P. Here the order matters, since two rows may each imply the other."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import IN_DOUBT, NEEDED, TOUCHES, Checker, Weights, room_at
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import EMPTY, OPTIMAL
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import RowSet, safe_lengths
from distmem.geometry.reduction.verdicts import Shape, judge, violated_alone

# Calls some functions side by side, and gives their results in order.
Parallel = Callable[[Iterable[Callable[[], Array]]], Iterator[Array]]
_ROWS_PER_TASK = 512
_ALIKE = 1e-10  # rows whose keys are so close are tried as twins. The checker decides


def _maximizer(rows: RowSet, center: Array, box: Array | None = None) -> Maximizer:
    return Maximizer(ArrayPolytope(rows), Outline.of_all(rows, center), box)


def first_twins(rows: RowSet, shape: Shape) -> Array:
    """For each row, the place of the first that is proved to imply it, as a multiple of it. Rows are in order."""
    room = room_at(rows, shape.center)
    firsts = np.arange(len(rows.b))
    usable = np.flatnonzero(room > 0)
    keys = rows.A[usable] @ (shape.axes @ np.random.default_rng(0).standard_normal(shape.axes.shape[1])) / room[usable]
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > _ALIKE)
    if len(starts):
        leaders = usable[np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))]
        twins = usable[order][usable[order] != leaders]
        leaders = leaders[usable[order] != leaders]
        sizes = safe_lengths(rows.A)
        weights = Weights(rows.numbers[leaders, None], (sizes[twins] / sizes[leaders])[:, None])
        check = Checker(ArrayPolytope(rows), rows, True, shape.box)
        same = check.implied(rows.take(twins), shape.center, None, weights) <= TOUCHES
        firsts[twins[same]] = leaders[same]
    return firsts


def _judge(against: RowSet, shape: Shape, rows: RowSet, leave_out: bool) -> Array:
    return judge(_maximizer(against, shape.center, shape.box), shape, rows, leave_out, early=True)


def _judge_all(against: RowSet, shape: Shape, rows: RowSet, leave_out: bool, parallel: Parallel) -> Array:
    parts = (rows.take(np.s_[k : k + _ROWS_PER_TASK]) for k in range(0, len(rows.b), _ROWS_PER_TASK))
    tasks = (partial(_judge, against, shape, part, leave_out) for part in parts)
    return np.concatenate([np.empty(0, np.int8), *parallel(tasks)])


def _alone(against: RowSet, shape: Shape, rows: RowSet, directions: Array) -> Array:
    polytope = ArrayPolytope(against, shape.center)
    step = max(1, (1 << 20) // len(against.b))
    parts = (np.s_[k : k + step] for k in range(0, len(rows.b), step))
    return np.concatenate([violated_alone(polytope, shape, rows.take(part), directions[part])[0] for part in parts])


def settle(
    rows: RowSet, shape: Shape, needed: Array, hints: tuple[Array, Array], parallel: Parallel
) -> tuple[Array, Array]:
    """The numbers of the rows to keep, and of those among them that stay only for want of a proof.

    `rows` describe P, and `needed` masks those proved so. `hints` are rows, and directions that may meet them first.
    """
    firsts = first_twins(rows, shape)
    directions = shape.normals(rows)
    hinted = np.isin(hints[0], rows.numbers)
    directions[firsts[np.searchsorted(rows.numbers, hints[0][hinted])]] = hints[1][hinted]
    distinct = firsts == np.arange(len(firsts))
    rows = rows.take(distinct)
    needed = needed[distinct]
    directions = directions[distinct]

    open_ = np.flatnonzero(~needed)
    parts = (open_[k : k + 4 * _ROWS_PER_TASK] for k in range(0, len(open_), 4 * _ROWS_PER_TASK))
    tasks = (partial(_alone, rows, shape, rows.take(part), directions[part]) for part in parts)
    needed[open_] = np.concatenate([np.empty(0, bool), *parallel(tasks)])
    if needed.all():
        return rows.numbers, rows.numbers[:0]

    if not Outline(rows, True, shape.center, shape.center).suits_highs:
        needed[~needed] = _judge_all(rows, shape, rows.take(~needed), True, parallel) == NEEDED
        # Rows that the needed ones imply can all go at once.
        kept = needed.copy()
        kept[~needed] = _judge_all(rows.take(needed), shape, rows.take(~needed), False, parallel) > TOUCHES
        rows = rows.take(kept)
        needed = needed[kept]
    verdicts = next(parallel([partial(_one_by_one, rows, shape, needed)]))
    return rows.numbers[verdicts > TOUCHES], rows.numbers[verdicts == IN_DOUBT]


def _one_by_one(rows: RowSet, shape: Shape, needed: Array) -> Array:
    """From the last to the first, so that the first of those that say the same is the one that stays."""
    verdicts = np.full(len(needed), NEEDED)
    maximizer = _maximizer(rows, shape.center, shape.box)
    for k in np.flatnonzero(~needed)[::-1]:
        verdicts[k] = judge(maximizer, shape, rows.take(np.s_[k : k + 1]), early=True)[0]
        if verdicts[k] <= TOUCHES:
            maximizer.remove(int(rows.numbers[k]))
    return verdicts


def irreducible(conflict: RowSet) -> tuple[Array, Array]:
    """As `settle`, for rows that have no point: without any one of those that are kept, the rest have."""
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
            doubtful += [number] * int(status != OPTIMAL)
    return np.array(kept[::-1], np.int64), np.array(doubtful[::-1], np.int64)
