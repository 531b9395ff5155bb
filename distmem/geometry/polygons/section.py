"""P cut by a plane. That is a polytope in two dimensions, whose corners are proved maxima."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.checker import ROUNDING, Weights
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.noise import noise_of
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.polygons.polygon import Furthest, normals, polygon, proof_terms, weighted_sums
from distmem.geometry.protocol import Polytope, RowSet, merge, tops
from distmem.geometry.scaling import fit_units

WINDOW = 1 << 62  # the number of a window's first row
_OTHER_SIDE = 1 << 61  # added to an equality's number, for the second of the two rows that it is loosened into
_FAINT = 2.0**-40  # of a row: if its part within the plane is less, the plane all but lies in the row
_ACCURACY = 1e-8  # of the section's size: the most by which a faint row's tolerance may move a side
_ROUNDINGS = 2.0**-7
_TOLERATED = 0.5  # shares of a row's tolerance: a few roundings; what `contains` surely allows
_SAME_LENGTH = 1e-4  # a segment whose length loosening changes by a smaller share was not cut short


class UnboundedError(InputError):
    def __init__(self, ray: Array, view: str = "section") -> None:
        x, y = ray / np.abs(ray).max() + 0.0
        super().__init__(f"the {view} is unbounded in the direction ({x:.6g}, {y:.6g}): add bounds to the polytope")
        self._arguments = ray, view

    def __reduce__(self) -> tuple[Any, ...]:
        return UnboundedError, self._arguments


class _EmptyError(Exception):
    """The plane misses the polytope."""


class _UnprovedError(InputError):
    """Some maximum has no proof."""


def _length(segment: Array) -> float:
    return float(np.linalg.norm(segment[1] - segment[0]))


class Section:
    """A `Polytope` whose points y stand for `origin + y @ plane`. A `window` keeps each |y| within those two limits.

    The origin may be off by `doubt`, which gives each row a tolerance. A row that the plane all but lies in always has
    that tolerance, or its noise would cut the section. The others have some only where the plane just touches P.
    """

    def __init__(
        self, polytope: Polytope, origin: Array, plane: Array, doubt: Array, window: Array | None = None
    ) -> None:
        self._polytope = polytope
        self._origin = origin
        self._plane = plane
        self._doubt = doubt
        self._units = np.ones(len(origin))
        self._loosening = 0.0
        self._limiting = RowSet.none(len(origin))  # the faint rows that have proved a side
        self._window = RowSet.none(2)
        if window is not None:
            sides = np.vstack([np.eye(2), -np.eye(2)]), np.tile(window, 2), np.zeros(4, bool)
            self._window = RowSet(WINDOW + np.arange(4), *sides)

    def _within(self, rows: RowSet) -> Array:
        """The rows' parts within the plane."""
        A = rows.A @ self._plane.T
        return np.where(np.abs(A) <= ROUNDING * (np.abs(rows.A) @ np.abs(self._plane).T), 0.0, A)

    def _are_faint(self, rows: RowSet) -> Array:
        """Whether the plane all but lies in each row, in the user's units or in the solver's."""
        within = self._within(rows)
        each = (np.ones(len(self._units)), self._units)
        shares = [tops(within / tops(self._plane / units)) / tops(rows.A * units) for units in each]
        return np.asarray(np.minimum(*shares) <= _FAINT)

    def _give(self, rows: RowSet) -> Array:
        """How far each row is loosened."""
        return np.where(self._are_faint(rows), 1, self._loosening) * (np.abs(rows.A) @ self._doubt)

    def _cut(self, rows: RowSet) -> RowSet:
        A = self._within(rows)
        b = rows.b - rows.A @ self._origin
        give = self._give(rows)
        level = ~A.any(axis=1)
        if (level & (np.where(rows.equal, np.abs(b), -b) > give)).any():
            raise _EmptyError
        split = rows.equal & (give > 0)
        others = RowSet(rows.numbers + _OTHER_SIDE, -A, give - b, ~split).take(split & ~level)
        return merge(RowSet(rows.numbers, A, b + give, rows.equal & ~split).take(~level), others)

    def _uncut(self, numbers: Array) -> RowSet:
        """The polytope's own rows behind these."""
        return self._polytope.rows(np.unique(numbers[numbers < WINDOW] % _OTHER_SIDE))

    def rows(self, numbers: Array) -> RowSet:
        rows = merge(self._cut(self._uncut(numbers)), self._window)
        return rows.take(np.isin(rows.numbers, numbers))

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        x = points @ self._plane
        blur = (uncertainty + 2 * ROUNDING * np.abs(points)) @ np.abs(self._plane)
        return self._polytope.violated(x + self._origin * (not rays), blur + self._doubt * (not rays), count, rays)

    def _drowns_noise(self, points: Array) -> bool:
        """Whether every row is loosened by far more than its noise comes to at these points."""
        outline = self._maximizer.outline
        rows = self._uncut(outline.rows.numbers)
        noise = abs(noise_of(rows._replace(A=self._within(rows)), outline.units))
        return bool((noise @ np.abs(points).max(axis=0) <= self._give(rows) / 8).all())

    def _proved(self, directions: Array) -> Maxima:
        found = self._maximizer.solve(directions)
        if self._loosening and (found.status == UNPROVED).any():
            as_given = self._maximizer.as_given(directions)
            if (as_given.status == OPTIMAL).all() and self._drowns_noise(as_given.point):
                return as_given
        if (found.status == EMPTY).any():
            raise _EmptyError
        if (found.status == UNBOUNDED).any():
            raise UnboundedError(found.point[found.status == UNBOUNDED][0])
        if (found.status != OPTIMAL).any():
            raise _UnprovedError("float64 cannot prove the section's sides: choose a point further inside the polytope")
        return found

    def _furthest(self, directions: Array, closely: bool) -> Furthest:
        found = self._proved(directions)
        if closely:
            self._maximizer.improve(directions, found)
        weights = Weights(found.rows, found.weights)
        used = np.unique(found.rows[found.weights != 0])
        given = self._uncut(used)
        self._limiting = merge(self._limiting, given.take(self._are_faint(given)))
        doubts = 2 * self._give(given) + _ROUNDINGS * (np.abs(given.A) @ self._doubt)
        own = Weights(found.rows % _OTHER_SIDE, np.where(found.rows < WINDOW, found.weights, 0))
        terms = proof_terms(self.rows(used), weights, found.point)
        return Furthest(found.point, found.value, np.abs(found.point), terms, weighted_sums(given, own, doubts))

    def _corners(self, outline: Outline) -> Array:
        rows = merge(self._cut(outline.sample or outline.rows), self._window)
        center = np.linalg.lstsq(self._plane.T, outline.center - self._origin)[0]
        self._maximizer = Maximizer(self, Outline(rows, outline.complete, center, fit_units(rows)))
        self._proved(np.zeros((1, 2)))  # a ray shows no point
        self._limiting = RowSet.none(len(self._origin))
        corners = polygon(self._furthest)
        faint = self._limiting
        reach = np.abs(corners).max(axis=0) + outline.least_side / tops(self._plane / self._units)
        decided = faint.numbers[self._give(faint) > _ACCURACY * (np.abs(self._within(faint)) @ reach)]
        if len(decided):
            raise InputError(
                f"the section is unproved: its plane lies in row {decided[0]} but for noise in place of 0, and that "
                "noise decides a side. Set such entries to 0"
            )
        return corners

    def _attempt(self, outline: Outline, loosening: float) -> Array | None:
        """The corners, with the rows loosened by this share of their tolerance. None if a side is unproved."""
        self._loosening = loosening
        try:
            return self._corners(outline)
        except _EmptyError:
            return np.empty((0, 2))
        except _UnprovedError:
            return None

    def corners(self, outline: Outline) -> Array:
        """`outline` is the whole polytope's."""
        self._units = outline.units
        # Two equalities can be one line within the plane, which their rounding would make two that cross.
        has_two = np.count_nonzero(self._within(outline.rows.take(outline.rows.equal)).any(axis=1)) > 1
        exact = None if has_two else self._attempt(outline, 0.0)
        if exact is not None and len(exact) > 2:
            return exact
        # Where the plane only touches P, rounding can empty the section or cut it short.
        loose = self._attempt(outline, _ROUNDINGS)
        if loose is None or not len(loose):
            loose = self._attempt(outline, _TOLERATED)
        if loose is None:
            raise InputError("float64 cannot prove the section's sides: choose a point further inside the polytope")
        if exact is None or exact.shape != loose.shape:
            return loose
        return exact if len(exact) < 2 or np.allclose(_length(exact), _length(loose), _SAME_LENGTH, 0) else loose

    def sides(self, corners: Array) -> Array:
        """The row of the side that begins at each of its corners."""
        found = self._proved(normals(corners))
        rows = self.rows(np.unique(found.rows[found.weights != 0]))
        sizes = np.abs(rows.A) @ np.ptp(corners, axis=0)
        shares = np.abs(found.weights) * sizes.take(np.searchsorted(rows.numbers, found.rows), mode="clip")
        sides = found.rows[np.arange(len(corners)), shares.argmax(axis=1)]
        return np.where(sides < WINDOW, sides % _OTHER_SIDE, sides)
