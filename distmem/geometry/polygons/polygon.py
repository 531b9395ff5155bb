"""Finding the corners of a convex polygon, given a way to ask for its proved maxima in any directions.

Each corner has a *blur*, which is how far it may be off along each axis. The blur comes from the terms of the corner's
own proof, and a corner that only blur sets off from its neighbours is dropped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._errors import InputError
from distmem._types import TINY, Array
from distmem.geometry.checker import LAST_BITS, ROUNDING, SLACK, Weights
from distmem.geometry.row_set import RowSet

_AXES = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
_FAN = 64  # directions that are tried at once, which spares many rounds
_FLAT_SHARE = 1e-9  # of the polygon's width: the most that is put down to a solver's precision
_ERROR_SHARE = 1 / 64  # of an axis's width: the most error that it takes, unless its rounding is more
_MOST_BLURS = 16  # by which a side may fall short of its maximum, since corners are dropped one after another
_FAR = 1e4  # times its width: a polygon that is further from 0 is solved closely
_DAMPING = 2.0**20  # times an axis's blur: a shorter step along it says little of which way a side runs


class Furthest(NamedTuple):
    """The polygon's furthest points in some directions, with what is known of their accuracy."""

    points: Array  # (directions, 2)
    values: Array  # the proved maxima
    sizes: Array  # (directions, 2): the terms of each point's two values
    terms: Array  # of each proof, at its point
    doubts: Array | float = 0.0  # how far each maximum may be off besides


class _Corner(NamedTuple):
    """A point of the polygon, and how far it may be off along each axis."""

    x: float
    y: float
    blur_x: float
    blur_y: float

    @property
    def position(self) -> tuple[float, float]:
        """The point without its blur."""
        return self.x, self.y


class _Frame(NamedTuple):
    """The size of the polygon's box, and the blur that follows from it along each axis."""

    widths: Array
    least_blur: Array  # along an axis whose whole width is rounding, that rounding; else 0
    most_error: Array  # without this limit, the error along a very thin polygon's normal could be all of its length


def weighted_sums(rows: RowSet, weights: Weights, sizes: Any) -> Any:
    """Return, for each proof, the sum of `|weight| * size` over its rows. `sizes` has a line for each of `rows`."""
    proofs, columns = np.nonzero(weights.values)
    places = np.searchsorted(rows.numbers, weights.rows[proofs, columns])
    shape = (len(weights.values), len(rows.b))
    return sparse.csr_array((np.abs(weights.values[proofs, columns]), (proofs, places)), shape) @ sizes


def proof_terms(rows: RowSet, weights: Weights, points: Array) -> Array:
    """Return `|w| |A| |x|` for each proof. `rows` must include every row that has a weight."""
    return np.asarray((weighted_sums(rows, weights, abs(rows.A)) * np.abs(points)).sum(axis=1))


def normals(corners: Array) -> Array:
    """Return the outward normal of the side that begins at each corner. The corners run counterclockwise."""
    steps = np.roll(corners, -1, axis=0) - corners
    return np.column_stack([steps[:, 1], -steps[:, 0]])


def _errors(directions: Array, furthest: Furthest) -> Array:
    """Return how far each point may be off along its direction, besides the rounding of its own two values."""
    misses = np.abs(furthest.values - np.sum(directions * furthest.points, axis=1))
    other_terms = np.maximum(furthest.terms - np.sum(np.abs(directions) * furthest.sizes, axis=1), 0)
    return np.asarray(ROUNDING * other_terms + furthest.doubts + 2 * misses)


def _blurred(directions: Array, furthest: Furthest, frame: _Frame) -> list[_Corner]:
    """Return the furthest points with their blurs.

    A proof bounds its point's error along its direction. Each axis takes a part, as far as it counts there.
    """
    widths = frame.widths
    spans = np.abs(directions) * widths
    total = spans.sum(axis=1, keepdims=True) + TINY
    shares = 2 * (spans / total) * widths / total

    solving = np.minimum(SLACK * furthest.terms[:, None] * shares, _FLAT_SHARE * widths)
    noise = np.minimum(ROUNDING * widths, SLACK / 4)  # in place of a 0, and within the atol of `contains`
    errors = np.minimum(_errors(directions, furthest)[:, None] * shares, frame.most_error)
    blurs = errors + LAST_BITS * furthest.sizes + solving + noise + frame.least_blur
    return list(map(_Corner._make, np.hstack([furthest.points, blurs]).tolist()))


def _turn(before: _Corner, corner: _Corner, after: _Corner) -> float:
    """Return twice the triangle's area, which is positive for a turn to the left."""
    return (corner.x - before.x) * (after.y - corner.y) - (corner.y - before.y) * (after.x - corner.x)


def _doubt(before: _Corner, corner: _Corner, after: _Corner) -> float:
    """Return how much of the `_turn` of three corners their blur could explain."""
    triples = [(before, corner, after), (corner, after, before), (after, before, corner)]
    return sum(one.blur_x * abs(left.y - right.y) + one.blur_y * abs(left.x - right.x) for one, left, right in triples)


def _are_apart(one: _Corner, other: _Corner) -> bool:
    return abs(one.x - other.x) > one.blur_x + other.blur_x or abs(one.y - other.y) > one.blur_y + other.blur_y


def _reversal(there: float, back: float, blur: float) -> float:
    """Return a number that is positive if a corner is beyond both its neighbours along an axis, by these steps."""
    unit = abs(there) + abs(back) + _DAMPING * blur + TINY
    return (there / unit) * (back / unit)


def _is_tip(before: _Corner, corner: _Corner, after: _Corner) -> bool:
    """Say whether the way doubles back at the corner, as at the end of a sliver."""
    along_x = _reversal(corner.x - before.x, corner.x - after.x, before.blur_x + corner.blur_x + after.blur_x)
    along_y = _reversal(corner.y - before.y, corner.y - after.y, before.blur_y + corner.blur_y + after.blur_y)
    return along_x + along_y > 0


def _stands_out(before: _Corner, corner: _Corner, after: _Corner) -> bool:
    """Say whether more than blur sets the corner off from the side between its neighbours."""
    if not (_are_apart(corner, before) and _are_apart(corner, after)):
        return False
    return _turn(before, corner, after) > _doubt(before, corner, after) or _is_tip(before, corner, after)


def _distinct(points: list[_Corner]) -> list[_Corner]:
    """Return the points in order, each position once and with its greatest blurs."""
    by_position: dict[tuple[float, float], _Corner] = {}
    for point in points:
        earlier = by_position.get(point.position, point)
        by_position[point.position] = _Corner._make(map(max, point, earlier))
    return sorted(by_position.values())


def _half_hull(ordered: list[_Corner]) -> list[_Corner]:
    """Return the chain of left turns from the first of these sorted points up to, but without, the last."""
    chain: list[_Corner] = []
    for point in ordered:
        while len(chain) > 1 and _turn(chain[-2], chain[-1], point) <= 0:
            chain.pop()
        chain.append(point)
    return chain[:-1]


def _hull(points: list[_Corner]) -> list[_Corner]:
    """Return the corners of the points' hull that stand out, counterclockwise."""
    ordered = _distinct(points)
    ring = _half_hull(ordered) + _half_hull(ordered[::-1])

    place = 0
    n_kept = 0  # since the last corner was dropped
    while n_kept < len(ring) and len(ring) > 1:
        place %= len(ring)
        if _stands_out(ring[place - 1], ring[place], ring[(place + 1) % len(ring)]):
            place += 1
            n_kept += 1
        else:
            del ring[place]
            n_kept = 0
    return ring or ordered[:1]


def _push_sides(points: list[_Corner], furthest_corners: Callable[[Array], list[_Corner]]) -> Array:
    """Add the furthest point beyond each side of the points' hull, until every side is proved. Return the corners."""
    beyond: dict[tuple[tuple[float, float], ...], _Corner] = {}  # by the ends of each side that has been tried
    while True:
        ring = _hull(points)
        corners = np.array(ring)[:, :2] + 0.0  # which turns -0 into 0
        sides = list(zip(ring, ring[1:] + ring[:1], strict=True)) if len(ring) > 1 else []
        untried = [k for k, (start, end) in enumerate(sides) if (start.position, end.position) not in beyond]
        if not untried:
            break
        for k, point in zip(untried, furthest_corners(normals(corners)[untried]), strict=True):
            start, end = sides[k]
            beyond[start.position, end.position] = point
            if point.position in (start.position, end.position) or _turn(start, point, end) > _doubt(start, point, end):
                points.append(point)

    for start, end in sides:
        point = beyond[start.position, end.position]
        if _turn(start, point, end) > _MOST_BLURS * _doubt(start, point, end):
            raise InputError("float64 cannot prove the polygon's sides: its corners are too close beside their size")
    return corners


def polygon(furthest: Callable[[Array, bool], Furthest]) -> Array:
    """Return the corners of a convex polygon, counterclockwise. Each side is proved by its own maximum.

    `furthest` takes directions, and whether to solve them closely. A polygon that is small beside its distance from 0
    needs that, since a maximum is otherwise good only beside that distance.
    """
    box = furthest(_AXES, False)
    rounding = _errors(_AXES, box).reshape(2, 2).sum(axis=0) + 2 * LAST_BITS * box.sizes.max(axis=0)
    widths = np.ptp(box.points, axis=0) + rounding
    is_level = box.values.reshape(2, 2).sum(axis=0) <= rounding
    frame = _Frame(
        widths=widths, least_blur=np.where(is_level, widths, 0), most_error=np.maximum(_ERROR_SHARE * widths, rounding)
    )
    closely = bool((~is_level & (box.sizes.max(axis=0) > _FAR * widths)).any())

    def furthest_corners(directions: Array) -> list[_Corner]:
        return _blurred(directions, furthest(directions, closely), frame)

    points = _blurred(_AXES, box, frame)
    if not is_level.any():
        turns = np.exp(2j * np.pi * (np.arange(_FAN) + 0.5) / _FAN)
        points += furthest_corners(np.column_stack([turns.real, turns.imag]) / widths)
    return _push_sides(points, furthest_corners)
