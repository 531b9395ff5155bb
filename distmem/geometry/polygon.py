"""A convex polygon, from the points of it that reach furthest in some directions."""

from collections.abc import Callable

import numpy as np

from distmem._types import TINY, Array

_FLAT_SHARE = 1e-9  # of the polygon's width: a corner that stands out by less is within the contract's accuracy
_ROUNDING = 1e-12  # of a coordinate's size, by which a proved point may be off
_FAN = 64  # directions that are tried at once, which spares many rounds
_Point = tuple[float, float]


def normals(corners: Array) -> Array:
    """Outward, of the side that begins at each corner."""
    steps = np.roll(corners, -1, axis=0) - corners
    return np.column_stack([steps[:, 1], -steps[:, 0]])


def _hull(points: Array, blur: Array) -> Array:
    """Counterclockwise, and without corners that are within `blur` of the line through their neighbours."""
    (bx, by), (sx, sy) = blur.tolist(), (np.ptp(points, axis=0) + blur / _FLAT_SHARE + TINY).tolist()

    def stands_out(before: _Point, corner: _Point, after: _Point, blurred: bool) -> bool:
        nx, ny, dx, dy = after[1] - before[1], before[0] - after[0], corner[0] - before[0], corner[1] - before[1]
        if not blurred:
            return nx * dx + ny * dy > 0
        is_tip = dx / sx * ((corner[0] - after[0]) / sx) + dy / sy * ((corner[1] - after[1]) / sy) > 0  # of a sliver
        return nx * dx + ny * dy > abs(nx) * bx + abs(ny) * by or is_tip

    ordered, ring = sorted({(x, y) for x, y in points.tolist()}), list[_Point]()
    for half in (ordered, ordered[::-1]):
        chain: list[_Point] = []
        for point in half:
            while len(chain) > 1 and not stands_out(chain[-2], chain[-1], point, False):
                chain.pop()
            chain.append(point)
        ring += chain[:-1]
    place, kept = 0, 0
    while kept < len(ring) and len(ring) > 1:
        place %= len(ring)
        before, corner, after = ring[place - 1], ring[place], ring[(place + 1) % len(ring)]
        is_apart = abs(corner[0] - after[0]) > bx or abs(corner[1] - after[1]) > by
        if is_apart and stands_out(before, corner, after, True):
            place, kept = place + 1, kept + 1
        else:
            ring, kept = ring[:place] + ring[place + 1 :], 0
    return np.array(ring or ordered[:1])


def polygon(furthest: Callable[[Array], Array], axes: Array) -> Array:
    """Its corners. Each side of the hull of those so far is pushed outward, until none moves.

    `furthest` takes directions in the plane, and gives points whose products with the two `axes` lie in it.
    """
    first, tried = furthest(np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])), set[bytes]()
    points = first @ axes.T
    blur = _FLAT_SHARE * np.ptp(points, axis=0) + _ROUNDING * np.abs(axes) @ np.abs(first).max(axis=0)
    if ((widths := np.ptp(points, axis=0)) > blur).all():
        turns = np.exp(2j * np.pi * (np.arange(_FAN) + 0.5) / _FAN)
        points = np.vstack([points, furthest(np.column_stack([turns.real, turns.imag]) / widths) @ axes.T])
    while True:
        corners = _hull(points, blur)
        sides = [side for side in np.hstack([corners, normals(corners)]) if side.tobytes() not in tried]
        if len(corners) == 1 or not sides:
            return corners + 0.0
        tried.update(side.tobytes() for side in sides)
        starts, outward = np.hsplit(np.array(sides), 2)
        found = furthest(outward) @ axes.T
        points = np.vstack([points, found[np.sum(outward * (found - starts), axis=1) > np.abs(outward) @ blur]])
