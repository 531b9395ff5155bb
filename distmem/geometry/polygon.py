"""A convex polygon, from the points of it that reach furthest in some directions."""

from collections.abc import Callable

import numpy as np

from distmem._types import TINY, Array

_FLAT_SHARE = 1e-9  # of the polygon's width: a corner that stands out by less is within the contract's accuracy
_ROUNDING = 1e-12  # of a coordinate's size, by which a proved point may be off


def normals(corners: Array) -> Array:
    """Outward, of the side that begins at each corner."""
    steps = np.roll(corners, -1, axis=0) - corners
    return np.column_stack([steps[:, 1], -steps[:, 0]])


def _hull(points: Array, blur: Array) -> Array:
    """Counterclockwise, and without corners that are within `blur` of the line through their neighbours."""

    def stands_out(before: Array, corner: Array, after: Array, blur: Array) -> bool:
        normal = np.array([after[1] - before[1], before[0] - after[0]])
        tip = (corner - before) / scale @ ((corner - after) / scale) > 0  # of a sliver
        return bool(normal @ (corner - before) > np.abs(normal) @ blur or (blur.any() and tip))

    points, ring, scale = np.unique(points, axis=0), list[Array](), np.ptp(points, axis=0) + blur / _FLAT_SHARE + TINY
    for half in (points, points[::-1]):
        chain: list[Array] = []
        for point in half:
            while len(chain) > 1 and not stands_out(chain[-2], chain[-1], point, 0 * blur):
                chain.pop()
            chain.append(point)
        ring += chain[:-1]
    place, kept = 0, 0
    while kept < len(ring) and len(ring) > 1:
        place %= len(ring)
        before, corner, after = ring[place - 1], ring[place], ring[(place + 1) % len(ring)]
        if (np.abs(corner - after) > blur).any() and stands_out(before, corner, after, blur):
            place, kept = place + 1, kept + 1
        else:
            ring, kept = ring[:place] + ring[place + 1 :], 0
    return np.array(ring or points[:1])


def polygon(furthest: Callable[[Array], Array], axes: Array) -> Array:
    """Its corners. Each side of the hull of those so far is pushed outward, until none moves.

    `furthest` takes directions in the plane, and gives points whose products with the two `axes` lie in it.
    """
    first, tried = furthest(np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])), set[bytes]()
    points = first @ axes.T
    blur = _FLAT_SHARE * np.ptp(points, axis=0) + _ROUNDING * np.abs(axes) @ np.abs(first).max(axis=0)
    while True:
        corners = _hull(points, blur)
        sides = [side for side in np.hstack([corners, normals(corners)]) if side.tobytes() not in tried]
        if len(corners) == 1 or not sides:
            return corners + 0.0
        tried.update(side.tobytes() for side in sides)
        starts, outward = np.hsplit(np.array(sides), 2)
        found = furthest(outward) @ axes.T
        points = np.vstack([points, found[np.sum(outward * (found - starts), axis=1) > np.abs(outward) @ blur]])
