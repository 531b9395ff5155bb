"""A two-dimensional slice through P, traced by rays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distmem._types import Array

# From one point of the plane, along directions in it: each ray's t and facet.
Shoot = Callable[[Array, Array], tuple[Array, Array]]

_MOST_RAYS = 50_000
_HALVINGS = 44  # take the gap between two rays down to the rounding of an angle
# In units of the slice's width along each axis:
_CLOSE = 1e-7
_ENDLESS = 1e10
_LEAST_WINDOW = 1.5


class Section(NamedTuple):
    """Points around the slice, in the plane's coordinates, and the row that each lies on."""

    points: Array
    facets: Array  # -1 where the slice is open, and cut off
    closed: bool

    def sides(self) -> Array:
        """The rows that bound the slice, longest side first. A row that only touches a corner is no side."""
        widths = np.maximum(np.ptp(self.points, axis=0), 1e-300)
        steps = np.linalg.norm(np.diff(self.points, axis=0) / widths, axis=1)
        along = (self.facets[:-1] == self.facets[1:]) & (self.facets[1:] >= 0)
        rows, which = np.unique(self.facets[1:][along], return_inverse=True)
        lengths = np.bincount(which, steps[along], len(rows))
        return rows[np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > 10 * _CLOSE)]]


def _towards(angles: Array) -> Array:
    """Directions that end on the unit square, so that a limit on t cuts out a window."""
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return circle / np.abs(circle).max(axis=1, keepdims=True)


class _Fan:
    """Rays from one point, in the order of their angles."""

    def __init__(self, shoot: Shoot, start: Array) -> None:
        reaches = shoot(start, np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]]))[0].reshape(2, 2)
        spans = np.where(np.isfinite(reaches), reaches, 0).sum(axis=1)
        self.spans = np.where(spans > 0, spans, spans.max() or 1.0)
        self._shoot = lambda angles: shoot(start, _towards(angles) * self.spans)
        self.angles = np.linspace(0, 2 * np.pi, 721)
        self.t, self.facets = self._shoot(self.angles)

    def ends(self, limit: float) -> tuple[Array, Array]:
        points = _towards(self.angles) * np.minimum(self.t, limit)[:, None]
        return points, np.where(self.t > limit, -1, self.facets)

    def _merge_twins(self, limit: float) -> None:
        """Rows that meet the plane in one line take turns as rounding has it. The first stands for them all."""
        points, facets = self.ends(limit)
        steps = np.diff(points, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        turns = np.abs(steps[:-1, 0] * steps[1:, 1] - steps[:-1, 1] * steps[1:, 0])
        onward = np.sum(steps[:-1] * steps[1:], axis=1)  # negative around the tip of a spike
        straight = (turns < 1e-9 * onward) & (np.minimum(lengths[:-1], lengths[1:]) > _CLOSE)
        pairs = np.column_stack([facets[1:-2], facets[2:-1]])[straight[:-1] & straight[1:]]
        pairs = np.sort(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs.min(axis=1) >= 0)], axis=1)
        for first, other in np.unique(pairs, axis=0)[::-1]:
            self.facets = np.where(self.facets == other, first, self.facets)

    def refine(self, limit: float) -> Array:
        """Between rays that end on different rows lies a corner, or a short side: close in. Gives the corners' t."""
        for halving in range(_HALVINGS + 1):
            self._merge_twins(limit)
            points, facets = self.ends(limit)
            changes = facets[:-1] != facets[1:]
            apart = np.abs(np.diff(points, axis=0)).max(axis=1) > _CLOSE
            gaps = np.flatnonzero(changes & apart)
            if not len(gaps) or len(self.angles) + len(gaps) > _MOST_RAYS or halving == _HALVINGS:
                break
            middles = (self.angles[gaps] + self.angles[gaps + 1]) / 2
            t, facets = self._shoot(middles)
            self.angles = np.insert(self.angles, gaps + 1, middles)
            self.t, self.facets = np.insert(self.t, gaps + 1, t), np.insert(self.facets, gaps + 1, facets)
        return self.t[:-1][changes & (facets[:-1] >= 0) & (facets[1:] >= 0)]


def _trace_from(shoot: Shoot, start: Array) -> tuple[Section, float]:
    fan, limit = _Fan(shoot, start), _ENDLESS
    corners = fan.refine(limit)
    closed = bool(fan.t.max() <= limit)
    if not closed:
        limit = max(_LEAST_WINDOW, 1.25 * corners.max(initial=0))
        fan.refine(limit)
    points, facets = fan.ends(limit)
    return Section(start + points * fan.spans, facets, closed), float(fan.t.min())


def trace(shoot: Shoot) -> Section:
    """The slice around the plane's point (0, 0), which is in P. An open slice is cut off beyond its last corner."""
    section, nearest = _trace_from(shoot, np.zeros(2))
    if nearest < 1e-4:  # a side that passes through the rays' origin cannot be seen from there
        section = _trace_from(shoot, section.points.mean(axis=0))[0]
    return section
