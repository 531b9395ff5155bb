"""Sifting a bounded P in few dimensions, with all its rows in hand. It takes two calls of one kernel, and no oracle."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import Weights, bounds_in_box, enclosure, room_at
from distmem.geometry.protocol import RowSet, merge
from distmem.geometry.reduction.quick_bounds import QuickBounds
from distmem.geometry.reduction.sift import Sifted
from distmem.geometry.reduction.verdicts import Shape

MOST_DIMS = 32
MOST_VALUES = 1 << 20  # each row that joins costs a pass over all, so past the cache the oracles are quicker
_REACH = 1e3  # times the ellipsoid's: the box in which the search for P's own begins


def _proved_box(known: RowSet, weights: Weights) -> Array | None:
    """From weights on these rows, by their places, that make up -x and x."""
    d = known.A.shape[1]
    used = weights.values * (weights.rows >= 0)
    used[(used < 0) & ~known.equal[weights.rows]] = 0  # the box takes them, if it can
    total = np.bincount(weights.rows.ravel() % len(known.b), used.ravel(), len(known.b))
    if (crude := enclosure(known.take(picks := (total != 0) | known.equal), total[picks])) is None:
        return None
    sides = np.array([np.where(known.equal, known.b, 0), known.b])
    box = np.array([-crude, crude])
    for _ in range(2):  # the first may still owe much to the crude one
        found = bounds_in_box(box, np.vstack([-np.eye(d), np.eye(d)]), known.A, sides, Weights(weights.rows, used))
        box = np.array([np.maximum(box[0], -found[:d]), np.minimum(box[1], found[d:])])
    return box


def sift_at_once(rows: RowSet, shape: Shape) -> tuple[Sifted, Shape] | None:
    """And the shape with its box. None where P is not shown bounded, or needs too many of its rows."""
    d = len(shape.center)
    level = room_at(rows, shape.center) == 0
    known = rows.take(level)
    rows = rows.take(~level)
    reach = _REACH * np.abs(shape.axes).sum(axis=1)
    quick = QuickBounds(shape.within(shape.center + np.array([-reach, reach])))
    quick.add(known)
    if (first := quick.learn(rows, np.vstack([-np.eye(d), np.eye(d)]))) is None or not len(first.joined):
        return None
    in_pool = RowSet(*map(np.concatenate, zip(known, rows.take(first.joined), strict=True)))
    if (box := _proved_box(in_pool, first.weights._replace(rows=np.maximum(first.weights.rows - d, -1)))) is None:
        return None
    quick = QuickBounds(shape := shape.within(box))
    met = rows.numbers[first.joined]
    quick.add(known := merge(in_pool))
    rows = rows.take(~(quick.clear_of_box(rows) | quick.knows(rows.numbers)))
    rows = rows.take(quick.order(rows)) if len(rows.b) else rows
    directions = first.ways
    left = rows.numbers
    if len(rows.b):
        if (second := quick.learn(rows)) is None:
            return None
        quick.add(rows.take(second.joined))
        met = np.append(met, rows.numbers[second.joined])
        directions = np.vstack([directions, second.ways])
        left = rows.numbers[~(quick.proved(rows, second.weights) < rows.b) | quick.knows(rows.numbers)]
    return Sifted(np.union1d(known.numbers, left), left[:0], met, directions), shape
