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
from distmem.geometry.protocol import Polytope
from distmem.geometry.reduction.face_bounds import FaceBounds
from distmem.geometry.reduction.quick_bounds import KnownRows, QuickBounds
from distmem.geometry.reduction.verdicts import Shape, judge, violated_alone
from distmem.geometry.row_set import RowSet

# Rows that are bounded in one call. A large batch shares the call's cost, and a small one learns sooner.
_FIRST_BATCH = 32
_LARGEST_BATCH = 4096
MOST_DIMS_FOR_VERTICES = 32  # beyond which a bound is found on a face, with fewer rows than a vertex takes
_ROUGH = 2.0**-36  # of its values: how far a point of the quick bounds may be off


class Sifted(NamedTuple):
    """What sifting found out about some rows, which are given by their numbers."""

    left: Array  # the rows that were not proved clear
    needed: Array  # rows that some point violates alone
    met: Array  # rows that a ray from the centre met first
    directions: Array  # of those rays


class _Sieve:
    """Clears rows by quick bounds, and learns from each failure another row that touches P."""

    def __init__(self, polytope: Polytope, shape: Shape, quick: KnownRows, most_known: int) -> None:
        self._polytope = polytope
        self._shape = shape
        self._quick = quick
        self._most_known = most_known
        self.met = [np.empty(0, np.int64)]
        self.directions = [np.empty((0, len(shape.center)))]

    def _learn(self, hits: Array, directions: Array) -> None:
        """Add the rows that rays in these directions hit to the known ones."""
        numbers, firsts = np.unique(hits, return_index=True)
        new = (numbers >= 0) & ~self._quick.knows(numbers)
        if new.any():
            self._quick.add(self._polytope.rows(numbers[new]))
            self.met.append(numbers[new])
            self.directions.append(directions[firsts[new]])

    def _batch(self, rows: RowSet) -> tuple[list[Array], int]:
        """Return the numbers of the rows that are not cleared, and how many rows the first bounds failed on."""
        quick = self._quick
        left = []
        failures = []  # in each round
        while len(rows.b):
            known = quick.knows(rows.numbers)
            if known.any():
                left.append(rows.numbers[known])
                rows = rows.take(~known)
            clear, within, points = quick.bounds(rows)
            left.append(rows.numbers[within & ~clear])
            rows = rows.take(~within)
            points = points[~within]
            failures.append(len(rows.b))
            if not len(rows.b):
                break

            hits = self._polytope.violated(points, _ROUGH * np.abs(points), 1)[:, 0]
            stuck = (hits < 0) | quick.knows(hits)
            self._learn(hits, points - self._shape.center)
            left.append(rows.numbers[stuck])
            rows = rows.take(~stuck)
        return left, failures[0]

    def run(self, rows: RowSet) -> tuple[Array, RowSet]:
        """Return the numbers of the rows that are not cleared, and the rows not looked at, since so many touch P."""
        left = [np.empty(0, np.int64)]
        start = 0
        size = _FIRST_BATCH
        while start < len(rows.b) and len(self._quick.numbers) <= self._most_known:
            uncleared, failures = self._batch(rows.take(np.s_[start : start + size]))
            left += uncleared
            start += size
            # Like rows fail alike, and a failure is dear: go slowly while there are many.
            size = min(2 * size, _LARGEST_BATCH) if failures <= _FIRST_BATCH else max(size // 2, _FIRST_BATCH)
        return np.concatenate(left), rows.take(np.s_[start:])


def _quick_bounds(outline: Outline, shape: Shape) -> KnownRows:
    if len(shape.center) > MOST_DIMS_FOR_VERTICES and outline.has_interior:
        return FaceBounds(shape)
    return QuickBounds(shape)


def sift(polytope: Polytope, outline: Outline, shape: Shape, known: Array, most_known: int, numbers: Array) -> Sifted:
    """Sift the rows with these `numbers`, and return those that are not proved clear of P.

    `known` are the numbers of rows that touch P. Beyond `most_known` of those, LPs with the oracle are quicker.
    """
    rows = polytope.rows(numbers)
    left = [rows.numbers[rows.equal]]
    rows = rows.take(~rows.equal)
    met = np.empty(0, np.int64)
    directions = np.empty((0, len(shape.center)))

    if np.isfinite(shape.box).all():
        quick = _quick_bounds(outline, shape)
        rows = rows.take(~quick.clear_of_box(rows))
        if len(rows.b) and len(known) <= most_known:
            quick.add(polytope.rows(np.union1d(known, outline.rows.numbers[outline.rows.equal])))
            sieve = _Sieve(polytope, shape, quick, most_known)
            uncleared, rows = sieve.run(rows.take(quick.order(rows)))
            left.append(uncleared)
            met = np.concatenate(sieve.met)
            directions = np.concatenate(sieve.directions)

    alone = violated_alone(polytope, shape, rows, shape.normals(rows))
    needed = rows.numbers[alone]
    rows = rows.take(~alone)

    verdicts = judge(Maximizer(polytope, outline, shape.box), shape, rows)
    needed = np.concatenate([needed, rows.numbers[verdicts == NEEDED]])
    left += [needed, rows.numbers[verdicts != CLEAR]]
    return Sifted(left=np.concatenate(left), needed=needed, met=met, directions=directions)
