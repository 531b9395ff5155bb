"""Sifting the rows of a bounded P in few dimensions, with all of them in hand.

It takes no oracle, and two calls of one kernel: the first finds P's box, and the second bounds each row.
"""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import Weights, bounds_in_box, enclosure, room_at
from distmem.geometry.reduction.quick_bounds import Learnt, QuickBounds
from distmem.geometry.reduction.sift import Sifted
from distmem.geometry.reduction.verdicts import Shape
from distmem.geometry.row_set import RowSet, merge

MOST_DIMS = 32  # beyond which `sift` no longer bounds rows at vertices either
MOST_VALUES = 1 << 20  # each row that joins costs a pass over all, so past the cache the oracles are quicker
_REACH = 1e3  # times the ellipsoid's: the box in which the search for P's own begins


def _axis_objectives(d: int) -> Array:
    """Return -x and then x for each coordinate, whose maxima give the box."""
    return np.vstack([-np.eye(d), np.eye(d)])


def _proved_box(known: RowSet, weights: Weights) -> Array | None:
    """Return the box that weights for the `_axis_objectives` prove, or None. They name rows by their places."""
    d = known.A.shape[1]
    used = weights.values * (weights.rows >= 0)  # a mask, since -1 stands for no row
    used[(used < 0) & ~known.equal[weights.rows]] = 0  # the box takes them, if it can
    total = np.bincount(weights.rows.ravel() % len(known.b), used.ravel(), len(known.b))
    picks = (total != 0) | known.equal
    crude = enclosure(known.take(picks), total[picks])
    if crude is None:
        return None

    sides = np.array([np.where(known.equal, known.b, 0), known.b])
    box = np.array([-crude, crude])
    for _ in range(2):  # the first may still owe much to the crude one
        bounds = bounds_in_box(box, _axis_objectives(d), known.A, sides, Weights(weights.rows, used))
        box = np.array([np.maximum(box[0], -bounds[:d]), np.minimum(box[1], bounds[d:])])
    return box


def _learn_box(known: RowSet, rows: RowSet, shape: Shape) -> tuple[Array, RowSet, Learnt] | None:
    """Return P's proved box, the known rows with those that it needed, and how those were met; or None."""
    d = len(shape.center)
    reach = _REACH * np.abs(shape.axes).sum(axis=1)
    quick = QuickBounds(shape.within(shape.center + np.array([-reach, reach])))
    quick.add(known)
    learnt = quick.learn(rows, _axis_objectives(d))
    if learnt is None or not len(learnt.joined):
        return None

    in_pool = RowSet._make(map(np.concatenate, zip(known, rows.take(learnt.joined), strict=True)))
    places = np.maximum(learnt.weights.rows - d, -1)  # the pool begins with d axes
    box = _proved_box(in_pool, learnt.weights._replace(rows=places))
    return None if box is None else (box, merge(in_pool), learnt)


def sift_at_once(rows: RowSet, shape: Shape) -> tuple[Sifted, Shape] | None:
    """Return what is left of all P's rows, and the shape with its box.

    Return None if P is not shown to be bounded, or needs too many of its rows.
    """
    is_tight = room_at(rows, shape.center) == 0
    tight = rows.take(is_tight)
    rows = rows.take(~is_tight)
    boxed = _learn_box(tight, rows, shape)
    if boxed is None:
        return None
    box, known, for_box = boxed
    met = rows.numbers[for_box.joined]
    directions = for_box.ways

    shape = shape.within(box)
    quick = QuickBounds(shape)
    quick.add(known)
    rows = rows.take(~(quick.clear_of_box(rows) | quick.knows(rows.numbers)))
    left = rows.numbers
    if len(rows.b):
        rows = rows.take(quick.order(rows))
        learnt = quick.learn(rows)
        if learnt is None:
            return None
        quick.add(rows.take(learnt.joined))
        met = np.append(met, rows.numbers[learnt.joined])
        directions = np.vstack([directions, learnt.ways])
        is_clear = quick.proved(rows, learnt.weights) < rows.b
        left = rows.numbers[~is_clear | quick.knows(rows.numbers)]
    return Sifted(left=np.union1d(known.numbers, left), needed=left[:0], met=met, directions=directions), shape
