"""The section of a polytope P by a plane. It is a polytope in two dimensions, whose corners are proved maxima."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.checker import ROUNDING, Weights
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.matrices import tops
from distmem.geometry.noise import noise_of
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.polygons.polygon import Furthest, normals, polygon, proof_terms, weighted_sums
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import fit_units

WINDOW = 1 << 62  # the number of a window's first row
_OTHER_SIDE = 1 << 61  # added to an equality's number, for the second of the two rows that it is loosened into
_FAINT = 2.0**-40  # of a row: if its part within the plane is less, the plane all but lies in the row
_ACCURACY = 1e-8  # of the section's size: the most by which a faint row's tolerance may move a side
_FEW_ROUNDINGS = 2.0**-7  # the share of a row's tolerance that a few roundings come to
_TOLERATED = 0.5  # the share of a row's tolerance that `contains` surely allows
_DROWNED = 1 / 8  # of a row's loosening: noise that comes to no more decides nothing
_SAME_LENGTH = 1e-4  # a segment whose length loosening changes by a smaller share was not cut short
_UNPROVED_SIDES = "float64 cannot prove the section's sides: choose a point further inside the polytope"


class UnboundedError(InputError):
    """A section or a shadow, as `view` says, has no end in the direction of `ray`."""

    def __init__(self, ray: Array, view: str = "section") -> None:
        x, y = ray / np.abs(ray).max() + 0.0
        super().__init__(f"the {view} is unbounded in the direction ({x:.6g}, {y:.6g}): add bounds to the polytope")
        self._arguments = ray, view

    def __reduce__(self) -> tuple[Any, ...]:
        return UnboundedError, self._arguments


class _EmptyError(Exception):
    """The plane misses the polytope."""


class UnprovedError(InputError):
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
        self._loosening = 0.0  # the share of their tolerance that the rows get, unless they are faint
        self._limiting = RowSet.none(len(origin))  # the faint rows that have proved a side
        self._window = RowSet.none(2)
        if window is not None:
            self._window = RowSet(
                numbers=WINDOW + np.arange(4),
                A=np.vstack([np.eye(2), -np.eye(2)]),
                b=np.tile(window, 2),
                equal=np.zeros(4, bool),
            )

    def _in_plane(self, rows: RowSet) -> Array:
        """Return the rows' parts within the plane, with 0 where they are only rounding."""
        A = rows.A @ self._plane.T
        return np.where(np.abs(A) <= ROUNDING * (np.abs(rows.A) @ np.abs(self._plane).T), 0.0, A)

    def _are_faint(self, rows: RowSet) -> Array:
        """Say whether the plane all but lies in each row, in the user's units or in the solver's."""
        in_plane = self._in_plane(rows)

        def share_in(units: Array) -> Array:
            return tops(in_plane / tops(self._plane / units)) / tops(rows.A * units)

        return np.asarray(np.minimum(share_in(np.ones(len(self._units))), share_in(self._units)) <= _FAINT)

    def _give(self, rows: RowSet) -> Array:
        """Return how far each row is loosened."""
        return np.where(self._are_faint(rows), 1, self._loosening) * (np.abs(rows.A) @ self._doubt)

    def _cut(self, rows: RowSet) -> RowSet:
        """Turn rows of P into rows of the section. A loosened equality becomes two, and a constant row is dropped."""
        A = self._in_plane(rows)
        b = rows.b - rows.A @ self._origin
        give = self._give(rows)
        is_constant = ~A.any(axis=1)
        if (is_constant & (np.where(rows.equal, np.abs(b), -b) > give)).any():
            raise _EmptyError

        is_split = rows.equal & (give > 0)
        upper = RowSet(numbers=rows.numbers, A=A, b=b + give, equal=rows.equal & ~is_split)
        lower = RowSet(numbers=rows.numbers + _OTHER_SIDE, A=-A, b=give - b, equal=~is_split)
        return merge(upper.take(~is_constant), lower.take(is_split & ~is_constant))

    def _rows_behind(self, numbers: Array) -> RowSet:
        """Return the rows of P from which the section's rows with these numbers were cut."""
        return self._polytope.rows(np.unique(numbers[numbers < WINDOW] % _OTHER_SIDE))

    def rows(self, numbers: Array) -> RowSet:
        """Return the section's rows with these numbers."""
        rows = merge(self._cut(self._rows_behind(numbers)), self._window)
        return rows.take(np.isin(rows.numbers, numbers))

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """Return up to `count` rows that each point of the plane violates, by asking P's own oracle."""
        x = points @ self._plane
        blur = (uncertainty + 2 * ROUNDING * np.abs(points)) @ np.abs(self._plane)
        if not rays:
            x = x + self._origin
            blur = blur + self._doubt
        return self._polytope.violated(x, blur, count, rays)

    def _drowns_noise(self, points: Array) -> bool:
        """Say whether every row is loosened by far more than its noise comes to at these points."""
        outline = self._maximizer.outline
        rows = self._rows_behind(outline.rows.numbers)
        noise = abs(noise_of(rows._replace(A=self._in_plane(rows)), outline.units))
        return bool((noise @ np.abs(points).max(axis=0) <= _DROWNED * self._give(rows)).all())

    def _proved(self, directions: Array) -> Maxima:
        """Return a proved maximum in each direction, or raise the error that says why there is none."""
        maxima = self._maximizer.solve(directions)
        if self._loosening and (maxima.status == UNPROVED).any():
            as_given = self._maximizer.as_given(directions)
            if (as_given.status == OPTIMAL).all() and self._drowns_noise(as_given.point):
                return as_given
        if (maxima.status == EMPTY).any():
            raise _EmptyError
        if (maxima.status == UNBOUNDED).any():
            raise UnboundedError(maxima.point[maxima.status == UNBOUNDED][0])
        if (maxima.status != OPTIMAL).any():
            raise UnprovedError(_UNPROVED_SIDES)
        return maxima

    def _furthest(self, directions: Array, closely: bool) -> Furthest:
        """Answer the questions of `polygon`, and note the faint rows that the proofs rest on."""
        maxima = self._proved(directions)
        if closely:
            self._maximizer.improve(directions, maxima)

        used = np.unique(maxima.rows[maxima.weights != 0])
        originals = self._rows_behind(used)
        self._limiting = merge(self._limiting, originals.take(self._are_faint(originals)))

        row_doubts = 2 * self._give(originals) + _FEW_ROUNDINGS * (np.abs(originals.A) @ self._doubt)
        on_originals = Weights(maxima.rows % _OTHER_SIDE, np.where(maxima.rows < WINDOW, maxima.weights, 0))
        return Furthest(
            points=maxima.point,
            values=maxima.value,
            sizes=np.abs(maxima.point),
            terms=proof_terms(self.rows(used), Weights(maxima.rows, maxima.weights), maxima.point),
            doubts=weighted_sums(originals, on_originals, row_doubts),
        )

    def _corners(self, outline: Outline) -> Array:
        """Return the corners at the present loosening. Refuse them if noise in a faint row decides a side."""
        rows = merge(self._cut(outline.sample or outline.rows), self._window)
        center = np.linalg.lstsq(self._plane.T, outline.center - self._origin)[0]
        in_plane = Outline(rows=rows, complete=outline.complete, center=center, units=fit_units(rows))
        self._maximizer = Maximizer(self, in_plane)
        self._proved(np.zeros((1, 2)))  # a ray would not show that the section has a point
        self._limiting = RowSet.none(len(self._origin))
        corners = polygon(self._furthest)

        faint = self._limiting
        reach = np.abs(corners).max(axis=0) + outline.least_side / tops(self._plane / self._units)
        decided = faint.numbers[self._give(faint) > _ACCURACY * (np.abs(self._in_plane(faint)) @ reach)]
        if len(decided):
            raise InputError(
                f"the section is unproved: its plane lies in row {decided[0]} but for noise in place of 0, and that "
                "noise decides a side. Set such entries to 0"
            )
        return corners

    def _attempt(self, outline: Outline, loosening: float) -> Array | None:
        """Return the corners with the rows loosened by this share of their tolerance, or None without a proof."""
        self._loosening = loosening
        try:
            return self._corners(outline)
        except _EmptyError:
            return np.empty((0, 2))
        except UnprovedError:
            return None

    def corners(self, outline: Outline) -> Array:
        """Return the section's corners, counterclockwise: none if the plane misses P. `outline` is that of all P."""
        self._units = outline.units
        # Two equalities can be one line within the plane, which their rounding would make two that cross.
        n_lines = np.count_nonzero(self._in_plane(outline.rows.take(outline.rows.equal)).any(axis=1))
        exact = None if n_lines > 1 else self._attempt(outline, 0.0)
        if exact is not None and len(exact) > 2:
            return exact

        # Where the plane only touches P, rounding can empty the section or cut it short.
        loose = self._attempt(outline, _FEW_ROUNDINGS)
        if loose is None or not len(loose):
            loose = self._attempt(outline, _TOLERATED)
        if loose is None:
            raise UnprovedError(_UNPROVED_SIDES)
        if exact is None or exact.shape != loose.shape:
            return loose
        if len(exact) < 2 or np.allclose(_length(exact), _length(loose), rtol=_SAME_LENGTH, atol=0):
            return exact
        return loose

    def sides(self, corners: Array) -> Array:
        """Return the number of the row whose side begins at each corner: the one that counts most in its proof."""
        maxima = self._proved(normals(corners))
        rows = self.rows(np.unique(maxima.rows[maxima.weights != 0]))
        sizes = np.abs(rows.A) @ np.ptp(corners, axis=0)
        shares = np.abs(maxima.weights) * sizes.take(np.searchsorted(rows.numbers, maxima.rows), mode="clip")
        sides = maxima.rows[np.arange(len(corners)), shares.argmax(axis=1)]
        return np.where(sides < WINDOW, sides % _OTHER_SIDE, sides)
