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
_POINT_DIGITS = 9  # of the box's width: points that agree so far are one


class Sifted(NamedTuple):
    """What sifting found out about some rows, which are given by their numbers."""

    left: Array  # the rows that were not proved clear
    needed: Array  # rows that some point violates alone
    met: Array  # rows that a ray from the centre met first
    directions: Array  # of those rays
    has_large_faces: bool = False  # as in `Lessons`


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

    def _first_met(self, points: Array) -> Array:
        """Return the row that the ray to each point meets first, or -1. Twin rows have one point."""
        shares = np.round((points - self._shape.center) / np.diff(self._shape.box, axis=0), _POINT_DIGITS) + 0.0
        keys = np.ascontiguousarray(shares).view(f"V{8 * points.shape[1]}").ravel()
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        distinct = points[firsts]
        return self._polytope.violated(distinct, _ROUGH * np.abs(distinct), 1)[inverse, 0]

    def _batch(self, rows: RowSet) -> tuple[list[Array], RowSet]:
        """Return the numbers of the rows that cannot be cleared, and the rows that are to be tried again."""
        quick = self._quick
        known = quick.knows(rows.numbers)
        left = [rows.numbers[known]]
        if known.any():
            rows = rows.take(~known)
        clear, within, points = quick.bounds(rows)
        left.append(rows.numbers[within & ~clear])
        rows = rows.take(~within)
        points = points[~within]
        if not len(rows.b):
            return left, rows

        hits = self._first_met(points)
        stuck = (hits < 0) | quick.knows(hits)
        self._learn(hits, points - self._shape.center)
        return [*left, rows.numbers[stuck]], rows.take(~stuck)

    def run(self, rows: RowSet) -> tuple[Array, RowSet]:
        """Return the numbers of the rows that are not cleared, and the rows not looked at, since so many touch P.

        Rows that fail go into the next batch, since a scan for a few points costs nearly as much as one for many.
        """
        left = [np.empty(0, np.int64)]
        again = rows.take(np.s_[:0])
        size = _FIRST_BATCH
        while True:
            if len(self._quick.numbers) > self._most_known:
                size = 0
            batch = RowSet._make(map(np.concatenate, zip(again, rows.take(np.s_[:size]), strict=True)))
            if not len(batch.b):
                return np.concatenate(left), rows
            rows = rows.take(np.s_[size:])
            uncleared, again = self._batch(batch)
            left += uncleared
            # Like rows fail alike, and a failure is dear: go slowly while there are many.
            size = min(2 * size, _LARGEST_BATCH) if len(again.b) <= _FIRST_BATCH else max(size // 2, _FIRST_BATCH)


class Lessons(NamedTuple):
    """What the rows that were sifted before have shown."""

    known: Array  # the numbers of rows that touch P
    most_known: int  # beyond so many of those, LPs with the oracle are quicker
    has_large_faces: bool = False  # bounds on faces took so many rows that those at vertices are quicker


def _quick_bounds(outline: Outline, shape: Shape, lessons: Lessons) -> KnownRows:
    if len(shape.center) > MOST_DIMS_FOR_VERTICES and outline.has_interior and not lessons.has_large_faces:
        return FaceBounds(shape)
    return QuickBounds(shape)


def sift(polytope: Polytope, outline: Outline, shape: Shape, lessons: Lessons, numbers: Array) -> Sifted:
    """Sift the rows with these `numbers`, and return those that are not proved clear of P."""
    known, most_known, _ = lessons
    has_large_faces = False
    rows = polytope.rows(numbers)
    left = [rows.numbers[rows.equal]]
    rows = rows.take(~rows.equal)
    met = np.empty(0, np.int64)
    directions = np.empty((0, len(shape.center)))

    if np.isfinite(shape.box).all():
        quick = _quick_bounds(outline, shape, lessons)
        rows = rows.take(~quick.clear_of_box(rows))
        if len(rows.b) and len(known) <= most_known:
            quick.add(polytope.rows(np.union1d(known, outline.rows.numbers[outline.rows.equal])))
            sieve = _Sieve(polytope, shape, quick, most_known)
            uncleared, rows = sieve.run(rows.take(quick.order(rows)))
            left.append(uncleared)
            met = np.concatenate(sieve.met)
            directions = np.concatenate(sieve.directions)
            has_large_faces = isinstance(quick, FaceBounds) and quick.has_large_faces

    alone = violated_alone(polytope, shape, rows, shape.normals(rows))
    needed = rows.numbers[alone]
    rows = rows.take(~alone)

    verdicts = judge(Maximizer(polytope, outline, shape.box), shape, rows)
    needed = np.concatenate([needed, rows.numbers[verdicts == NEEDED]])
    left += [needed, rows.numbers[verdicts != CLEAR]]
    return Sifted(np.concatenate(left), needed=needed, met=met, directions=directions, has_large_faces=has_large_faces)
