"""Dropping the rows that stay clear of P. They can all go at once, so ranges of rows are sifted side by side.

This is Clarkson's method, in batches. A row is bounded over the few rows that are known to touch P. If that does not
clear it, the ray from the centre to its LP's solution meets another such row.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import CLEAR, NEEDED
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet
from distmem.geometry.reduction.face_bounds import FaceBounds
from distmem.geometry.reduction.quick_bounds import KnownRows, QuickBounds
from distmem.geometry.reduction.verdicts import Shape, judge, violated_alone

_FIRST_BATCH = 32
_LARGEST_BATCH = 4096
_MOST_DIMS_FOR_VERTICES = 32
_ROUGH = 2.0**-36  # how far a point of the quick bounds may be off


class Sifted(NamedTuple):
    left: Array  # the rows that were not proved clear
    needed: Array  # rows that some point violates alone
    met: Array  # rows that a ray from the centre met first
    directions: Array  # of those rays


class _Clarkson:
    def __init__(self, polytope: Polytope, shape: Shape, quick: KnownRows, most_known: int) -> None:
        self._polytope = polytope
        self._shape = shape
        self._quick = quick
        self._most_known = most_known
        self.met = [np.empty(0, np.int64)]
        self.directions = [np.empty((0, len(shape.center)))]

    def _learn(self, hits: Array, directions: Array) -> None:
        numbers, firsts = np.unique(hits, return_index=True)
        new = (numbers >= 0) & ~self._quick.knows(numbers)
        if new.any():
            self._quick.add(self._polytope.rows(numbers[new]))
            self.met.append(numbers[new])
            self.directions.append(directions[firsts[new]])

    def _batch(self, rows: RowSet) -> tuple[list[Array], int]:
        """The rows that are not cleared, and how many the first bounds failed on."""
        quick = self._quick
        left = []
        failures = None
        while len(rows.b):
            if (known := quick.knows(rows.numbers)).any():
                left.append(rows.numbers[known])
                rows = rows.take(~known)
            clear, within, points = quick.bounds(rows)
            left.append(rows.numbers[within & ~clear])
            rows = rows.take(~within)
            points = points[~within]
            failures = len(rows.b) if failures is None else failures
            if not len(rows.b):
                break
            hits = self._polytope.violated(points, _ROUGH * np.abs(points), 1)[:, 0]
            stuck = (hits < 0) | quick.knows(hits)
            self._learn(hits, points - self._shape.center)
            left.append(rows.numbers[stuck])
            rows = rows.take(~stuck)
        return left, failures or 0

    def run(self, rows: RowSet) -> tuple[Array, RowSet]:
        """The rows that are not cleared, and those not looked at, because so many rows touch P."""
        left = [np.empty(0, np.int64)]
        start = 0
        size = _FIRST_BATCH
        while start < len(rows.b) and len(self._quick.numbers) <= self._most_known:
            more, failures = self._batch(rows.take(np.s_[start : start + size]))
            left = left + more
            start = start + size
            # Like rows fail alike, and a failure is dear: go slowly while there are many.
            size = min(2 * size, _LARGEST_BATCH) if failures <= _FIRST_BATCH else max(size // 2, _FIRST_BATCH)
        return np.concatenate(left), rows.take(np.s_[start:])


def sift(polytope: Polytope, outline: Outline, shape: Shape, known: Array, most_known: int, numbers: Array) -> Sifted:
    """Sift the rows with these numbers. Beyond `most_known` rows that touch P, the oracle is quicker."""
    rows = polytope.rows(numbers)
    left = [rows.numbers[rows.equal]]
    rows = rows.take(~rows.equal)
    met = np.empty(0, np.int64)
    directions = np.empty((0, len(shape.center)))
    if np.isfinite(shape.box).all():
        quick = (FaceBounds if len(shape.center) > _MOST_DIMS_FOR_VERTICES and outline.has_interior else QuickBounds)(
            shape
        )
        rows = rows.take(~quick.clear_of_box(rows))
        if len(rows.b) and len(known) <= most_known:
            quick.add(polytope.rows(np.union1d(known, outline.rows.numbers[outline.rows.equal])))
            clarkson = _Clarkson(polytope, shape, quick, most_known)
            uncleared, rows = clarkson.run(rows.take(quick.order(rows)))
            left.append(uncleared)
            met = np.concatenate(clarkson.met)
            directions = np.concatenate(clarkson.directions)

    alone = violated_alone(polytope, shape, rows, shape.normals(rows))[0]
    needed = rows.numbers[alone]
    rows = rows.take(~alone)
    verdicts = judge(Maximizer(polytope, outline, shape.box), shape, rows)
    needed = np.concatenate([needed, rows.numbers[verdicts == NEEDED]])
    return Sifted(np.concatenate([*left, needed, rows.numbers[verdicts != CLEAR]]), needed, met, directions)
