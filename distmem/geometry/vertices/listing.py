"""Listing a bounded polytope's vertices, and having the checker pass them.

Where many rows meet in a vertex, rounding may have moved them apart. They are first taken to meet, which holds as long
as every vertex is clearly on or off every row. Otherwise the rows are taken just as they are, and the vertices that
rounding has split are joined at the end.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import ROUNDING, SLACK, Checker, room_at
from distmem.geometry.flat import Flat
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.reduction.verdicts import rough_shape
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.vertices.cutting import EXACT, LOOSE, ROUNDED, Budget, Corners, Ties, cut
from distmem.geometry.vertices.joining import joined

_NOISE = 2.0**-43  # of both the centre's slack and the row's length: a smaller number may be noise in place of 0
_PROBES_PER_VERTEX = 8  # each probe costs an LP, and is one more chance to notice a missing vertex
_MOST_PROBES = 256
_DEEP = 2.0**-20  # of a row's terms: with less slack at the centre, loose ties could hide a real part of P


class Listing(NamedTuple):
    """The proved vertices of P, and how they were found."""

    vertices: Array
    corners: Corners  # before any were joined
    axes: Array  # of an ellipsoid like P


def _without_noise(rows: RowSet, center: Array, axes: Array) -> RowSet:
    """Return the rows with 0 for each number that is faint beside its row, and hardly moves the row within P."""
    norms = safe_lengths(rows.A)
    unseen = _NOISE * (rows.b - rows.A @ center)
    reach = np.abs(center) + safe_lengths(axes)
    faint = (np.abs(rows.A) <= _NOISE * norms[:, None]) & (np.abs(rows.A) * reach <= unseen[:, None])
    faint_sides = np.abs(rows.b) <= np.minimum(_NOISE * norms, unseen)
    return rows._replace(A=np.where(faint, 0.0, rows.A), b=np.where(faint_sides, 0.0, rows.b))


class _VertexSearch:
    """A search for the vertices. It begins with some of the rows, and adds those that cut off a vertex."""

    def __init__(self, polytope: Polytope, outline: Outline, flat: Flat, center: Array, budget: Budget) -> None:
        self._polytope = polytope
        self._flat = flat
        self._center = center
        self._budget = budget
        self._checker = Checker(polytope, outline.rows, outline.complete)
        self._complete = outline.complete
        self._axes = rough_shape(outline, center, flat).axes
        self.rows = self._varying(outline.sample or outline.rows)

    def _varying(self, rows: RowSet) -> RowSet:
        """Return those of the rows that are not constant on P's flat."""
        rows = rows.take(~np.isin(rows.numbers, self._flat.equalities.numbers))
        return rows.take(self._flat.reduce(rows, self._center).varying)

    def _add_violated(self, corners: Corners) -> bool:
        """Add rows that cut off some of these corners, and say whether there were any."""
        if self._complete:
            return False
        worst = [np.empty(0, np.int64)]
        for rays in (False, True):
            points = corners.points[corners.are_rays == rays]
            if len(points):
                worst.append(self._polytope.violated(points, ROUNDING * np.abs(points), 2, rays).ravel())

        new = np.setdiff1d(np.concatenate(worst), np.append(self.rows.numbers, -1))
        before = len(self.rows.b)
        if len(new):
            self.rows = merge(self.rows, self._varying(self._polytope.rows(new)))
        return len(self.rows.b) > before

    def attempt(self, ties: Ties, clears_noise: bool, joins: bool) -> Listing | None:
        """List the vertices with one rule for ties. Return None if that fails, or the checker refuses them."""
        while True:
            rows = _without_noise(self.rows, self._center, self._axes) if clears_noise else self.rows
            corners = cut(rows, self._flat, self._axes, self._budget, ties)
            if corners is None or not np.isfinite(corners.points).all():
                return None
            if not self._add_violated(corners):
                break
        if corners.are_rays.any():
            return None

        if joins:
            points, owners, places = joined(corners, self._flat.equalities, self._center)
        else:
            points = corners.points
            owners, places = corners.incidence()
        if not self._checker.vertices(points, owners, self.rows, places):
            return None
        return Listing(vertices=np.unique(points + 0.0, axis=0), corners=corners, axes=self._axes)


def list_vertices(polytope: Polytope, outline: Outline, flat: Flat, center: Array, budget: Budget) -> Listing | None:
    """Return the vertices in lexicographic order, or None if they cannot be proved.

    The outline's rows must leave no whole line.
    """
    with np.errstate(all="ignore"):
        search = _VertexSearch(polytope, outline, flat, center, budget)
        room = room_at(search.rows, center)
        if not room.all():  # P is thinner than the rounding that would be forgiven
            return search.attempt(EXACT, clears_noise=False, joins=False)

        is_deep = (room > _DEEP * (np.abs(search.rows.A) @ np.abs(center))).all()
        listing = search.attempt(ROUNDED, clears_noise=True, joins=False)
        if listing is None and is_deep:
            listing = search.attempt(LOOSE, clears_noise=True, joins=False)
        if listing is None:
            listing = search.attempt(EXACT, clears_noise=True, joins=True)
        if listing is None:
            listing = search.attempt(EXACT, clears_noise=False, joins=True)
        return listing


def probing_directions(listing: Listing) -> Array:
    """Return random directions that favour no part of P. The vertices must reach as far as proved maxima in those."""
    count = min(_PROBES_PER_VERTEX * len(listing.vertices), _MOST_PROBES)
    axes = listing.axes
    units = safe_lengths(axes)
    # A coordinate that varies only by rounding gets no part in them.
    units[units <= SLACK / 64 * np.abs(listing.vertices).max(axis=0)] = np.inf
    in_ellipsoid = np.random.default_rng(0).standard_normal((count, axes.shape[1]))
    inverse = np.linalg.pinv(axes / units[:, None], 1e-300)  # with no axis cut off, however thin
    return np.asarray(in_ellipsoid @ inverse / units)
