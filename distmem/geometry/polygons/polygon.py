"""A convex polygon, from proved maxima in some directions. Each corner is judged by its own proof's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._errors import InputError
from distmem._types import TINY, Array
from distmem.geometry.checker import LAST_BITS, ROUNDING, SLACK, Weights
from distmem.geometry.protocol import RowSet

_FLAT_SHARE = 1e-9  # of the polygon's width: the most that is put down to a solver's precision
_FAN = 64  # directions that are tried at once, which spares many rounds
_AXES = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
_MOST_BLURS = 16  # by which a side may fall short of its maximum, since corners are dropped one after another
_FAR = 1e4  # times its width: a polygon that is further from 0 is solved closely
_DAMPING = 2.0**20  # times an axis's blur: a shorter step along it says little of which way a side runs


class Furthest(NamedTuple):
    """The answers for some directions in the plane."""

    points: Array  # (q, 2)
    values: Array  # proved maxima
    sizes: Array  # (q, 2): the terms of each point's two values
    terms: Array  # of each proof, at its point
    doubts: Array | float = 0.0  # how far each maximum may be off besides


class _Corner(NamedTuple):
    x: float
    y: float
    blur_x: float  # how far it may be off
    blur_y: float


class _Frame(NamedTuple):
    """The polygon's box."""

    widths: Array
    level: Array  # along an axis whose whole width is rounding, that rounding; else 0
    most: Array  # that an axis takes of an error. Beside a very thin polygon's normal, it could be all of its length


def weighted_sums(rows: RowSet, weights: Weights, sizes: Any) -> Any:
    """For each proof, the sum of `|weight| * size` over its rows. `sizes` has a line for each of `rows`."""
    owners, places = np.nonzero(weights.values)
    at = np.searchsorted(rows.numbers, weights.rows[owners, places])
    shape = len(weights.values), len(rows.b)
    return sparse.csr_array((np.abs(weights.values[owners, places]), (owners, at)), shape) @ sizes


def proof_terms(rows: RowSet, weights: Weights, points: Array) -> Array:
    """`|w| |A| |x|` for each proof. `rows` has all that have a weight."""
    return np.asarray((weighted_sums(rows, weights, abs(rows.A)) * np.abs(points)).sum(axis=1))


def normals(corners: Array) -> Array:
    """Outward, of the side that begins at each corner."""
    steps = np.roll(corners, -1, axis=0) - corners
    return np.column_stack([steps[:, 1], -steps[:, 0]])


def _errors(directions: Array, found: Furthest) -> Array:
    """How far each point is known to be off along its direction, besides the rounding of its own two values."""
    misses = np.abs(found.values - np.sum(directions * found.points, axis=1))
    others = np.maximum(found.terms - np.sum(np.abs(directions) * found.sizes, axis=1), 0)
    return np.asarray(ROUNDING * others + found.doubts + 2 * misses)


def _blurred(directions: Array, found: Furthest, frame: _Frame) -> list[_Corner]:
    """A proof bounds its point's error along its direction. Each axis takes a part, as far as it counts there."""
    widths = frame.widths
    spans = np.abs(directions) * widths
    total = spans.sum(axis=1, keepdims=True) + TINY
    shares = 2 * (spans / total) * widths / total
    solving = np.minimum(SLACK * found.terms[:, None] * shares, _FLAT_SHARE * widths)
    noise = np.minimum(ROUNDING * widths, SLACK / 4)  # in place of a 0, and within the atol of `contains`
    errors = np.minimum(_errors(directions, found)[:, None] * shares, frame.most)
    blurs = errors + LAST_BITS * found.sizes + solving + noise + frame.level
    return list(map(_Corner._make, np.hstack([found.points, blurs]).tolist()))


def _turn(before: _Corner, corner: _Corner, after: _Corner) -> float:
    """Twice the triangle's area; positive for a turn to the left."""
    return (corner.x - before.x) * (after.y - corner.y) - (corner.y - before.y) * (after.x - corner.x)


def _doubt(before: _Corner, corner: _Corner, after: _Corner) -> float:
    """How much of their turn the blur could explain."""
    triples = (before, corner, after), (corner, after, before), (after, before, corner)
    return sum(one.blur_x * abs(left.y - right.y) + one.blur_y * abs(left.x - right.x) for one, left, right in triples)


def _are_apart(one: _Corner, other: _Corner) -> bool:
    return abs(one.x - other.x) > one.blur_x + other.blur_x or abs(one.y - other.y) > one.blur_y + other.blur_y


def _is_tip(before: _Corner, corner: _Corner, after: _Corner) -> bool:
    """Whether the way doubles back, as at the end of a sliver."""
    total = 0.0
    for axis in range(2):
        there = corner[axis] - before[axis]
        back = corner[axis] - after[axis]
        unit = abs(there) + abs(back) + _DAMPING * (before[axis + 2] + corner[axis + 2] + after[axis + 2]) + TINY
        total += (there / unit) * (back / unit)
    return total > 0


def _stands_out(before: _Corner, corner: _Corner, after: _Corner) -> bool:
    if not (_are_apart(corner, before) and _are_apart(corner, after)):
        return False
    return _turn(before, corner, after) > _doubt(before, corner, after) or _is_tip(before, corner, after)


def _hull(points: list[_Corner]) -> list[_Corner]:
    """Counterclockwise, and without the corners that only blur sets off from the line through their neighbours."""
    distinct: dict[tuple[float, ...], _Corner] = {}
    for point in points:
        distinct[point[:2]] = _Corner(*map(max, point, distinct.get(point[:2], point)))
    ordered = sorted(distinct.values())
    ring: list[_Corner] = []
    for half in (ordered, ordered[::-1]):
        chain: list[_Corner] = []
        for point in half:
            while len(chain) > 1 and _turn(chain[-2], chain[-1], point) <= 0:
                chain.pop()
            chain.append(point)
        ring += chain[:-1]
    place = 0
    kept = 0
    while kept < len(ring) and len(ring) > 1:
        place %= len(ring)
        if _stands_out(ring[place - 1], ring[place], ring[(place + 1) % len(ring)]):
            place = place + 1
            kept = kept + 1
        else:
            del ring[place]
            kept = 0
    return ring or ordered[:1]


def polygon(furthest: Callable[[Array, bool], Furthest]) -> Array:
    """Its corners. Each side of the hull of those so far is pushed outward, until its own maximum proves it.

    `furthest` takes directions, and whether to solve them closely. A polygon that is small beside its distance from 0
    needs that, since a maximum is otherwise good only beside that distance.
    """
    first = furthest(_AXES, False)
    rounding = _errors(_AXES, first).reshape(2, 2).sum(axis=0) + 2 * LAST_BITS * first.sizes.max(axis=0)
    widths = np.ptp(first.points, axis=0) + rounding
    is_level = first.values.reshape(2, 2).sum(axis=0) <= rounding
    frame = _Frame(widths, np.where(is_level, widths, 0), np.maximum(widths / 64, rounding))
    closely = bool((~is_level & (first.sizes.max(axis=0) > _FAR * widths)).any())
    points = _blurred(_AXES, first, frame)
    if not is_level.any():
        turns = np.exp(2j * np.pi * (np.arange(_FAN) + 0.5) / _FAN)
        directions = np.column_stack([turns.real, turns.imag]) / frame.widths
        points += _blurred(directions, furthest(directions, closely), frame)
    beyond: dict[tuple[float, ...], _Corner] = {}  # the furthest point, by the ends of each side that has been tried
    while True:
        ring = _hull(points)
        corners = np.array(ring)[:, :2] + 0.0
        sides = list(zip(ring, ring[1:] + ring[:1], strict=True)) if len(ring) > 1 else []
        new = [k for k, (start, end) in enumerate(sides) if start[:2] + end[:2] not in beyond]
        if not new:
            break
        outward = normals(corners)[new]
        for k, point in zip(new, _blurred(outward, furthest(outward, closely), frame), strict=True):
            start, end = sides[k]
            beyond[start[:2] + end[:2]] = point
            if point[:2] in (start[:2], end[:2]) or _turn(start, point, end) > _doubt(start, point, end):
                points.append(point)
    for start, end in sides:
        point = beyond[start[:2] + end[:2]]
        if _turn(start, point, end) > _MOST_BLURS * _doubt(start, point, end):
            raise InputError("float64 cannot prove the polygon's sides: its corners are too close beside their size")
    return corners
