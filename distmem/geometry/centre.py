"""Finding p*, and with it whether P is full-dimensional, flat or empty.

The work is done on a small set of rows. A pass over all the rows then adds those that the point comes too near, until
there are none. Newton's method usually finds a point that is strictly inside, which is its own proof. Where it finds
none, linear programmes decide.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry import barrier
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.flat import Flat, opposite_pairs
from distmem.geometry.interior import relative_interior
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import RowPasses, RowSet, depths, merge, safe_lengths
from distmem.geometry.scaling import fit_units

_MOST_ROUNDS = 200


class Found(NamedTuple):
    location: Location
    flat: Flat
    rows: RowSet  # the working set, with the equalities


def strictly_inside(rows: RowSet, point: Array, floors: Array | float = 0) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((rows.b - rows.A @ point > np.abs(rows.A) @ (1e-12 * np.abs(point) + floors)).all())


def well_inside(sample: RowSet, nearest: RowSet, point: Array) -> tuple[bool, bool]:
    """Whether no facet is much nearer than most, and the reflections lie evenly about the point.

    And whether they prove P bounded.
    """
    if not strictly_inside(nearest, point) or not strictly_inside(sample, point):
        return False, False
    if not len(sample.b):
        return True, False
    norms, n = safe_lengths(sample.A), len(sample.b)
    A, slack = sample.A / norms[:, None], (sample.b - sample.A @ point) / norms
    if depths(nearest, point, np.ones(len(point))).min() < 0.01 * np.median(slack):
        return False, False
    imbalance, bounded = barrier.imbalance(A, slack)  # sampling alone makes it about d
    return imbalance <= 0.05 * n + min(2 * len(point), 0.05 * n), bounded


def _centre_in(flat: Flat, rows: RowSet, start: Array, trusted: bool) -> barrier.Centring:
    """The weighted analytic centre. Unless the flat is `trusted`, a slack that its rounding explains is none."""
    A, b, varying = flat.reduce(rows, start)
    if not len(b):
        return barrier.Centring(start, True, flat.dimension == 0)
    rows = rows.take(varying)
    if not strictly_inside(rows, start):
        start = flat.project(start + flat.lift(barrier.least_squares(A, b)))
        A, b, _ = flat.reduce(rows, start)
    rounding = 1e-11 * (np.abs(rows.A) @ np.abs(start)) / safe_lengths(rows.A * flat.units)
    # Planes through the start give no scale, nor do bounds such as 1e30, which stand for none.
    apart = b[np.abs(b) > rounding]
    near = apart[np.abs(apart) < 1e15] if (np.abs(apart) < 1e15).any() else apart
    scale = barrier.typical(near, 0.75) if len(near) else max(1.0, 1e-4 * np.abs(start / flat.units).max())
    weights = np.ones(len(b))
    result = barrier.analytic_centre(A, b, weights, 30 * scale, rounding)
    for _ in range(4 if A.size * A.shape[1] < 1e9 and result.inside else 0):
        slack = b - A @ result.point
        if not (slack > 0).all():
            break
        weights = barrier.reweigh(A, slack, weights)
        better = barrier.analytic_centre(A, slack, weights, 30 * scale, rounding)
        if better.inside:
            result = barrier.Centring(result.point + better.point, True, result.bounded or better.bounded)
    point = flat.project(start + flat.lift(result.point))
    floors = 0 if trusted or flat.basis is None else 1e-12 * np.abs(point / flat.units).max() * flat.units
    return barrier.Centring(point, result.inside and strictly_inside(rows, point, floors), result.bounded)


def _located(flat: Flat, rows: RowSet, point: Array, bounded: bool) -> Found:
    hidden = np.setdiff1d(flat.equalities.numbers, rows.numbers[rows.equal])
    shape = "full" if flat.basis is None else "flat"
    return Found(Location(shape, point, flat.dimension, hidden, bounded or None), flat, rows)


def _locate_in(rows: RowSet, units: Array, start: Array, flat: Flat | None) -> Found:
    """Solve the working set alone. `flat` is what fewer rows have shown."""
    outline = Outline(rows, True, start, units)
    if flat is not None or not (outline.suits_highs and rows.equal.any()):  # such models nearly always hide some
        flat = flat or Flat(rows.take(rows.equal | opposite_pairs(rows)), units)
        others = rows.take(~np.isin(rows.numbers, flat.equalities.numbers))
        point, inside, bounded = _centre_in(flat, others, flat.project(start), trusted=False)
        if inside and flat.basis is not None:
            floors = outline.floors(2.0**-43, point / units)
            constant = others.take(~flat.reduce(others, point)[2])
            inside = (
                not flat.misses(point, floors)
                and ArrayPolytope(constant).violated(point[None], (2.0**-43 * np.abs(point) + floors * units)[None], 1)[
                    0, 0
                ]
                < 0
            )
        if inside:
            return _located(flat, rows, point, bounded)

    verdict, proved, numbers = relative_interior(outline)
    if verdict != "found":
        return Found(Location(verdict, start, None, numbers), Flat(RowSet.none(len(units)), units), rows)
    tight = rows.equal | np.isin(rows.numbers, numbers)
    flat = Flat(rows.take(tight), units)
    for begin in (proved, start):
        point, inside, bounded = _centre_in(flat, rows.take(~tight), flat.project(begin), trusted=True)
        spreads = 2.0**-42 * np.abs(point) + 2 * units * outline.floors(2.0**-33, point / units)
        if inside and ArrayPolytope(rows).violated(point[None], spreads[None], 1)[0, 0] < 0:
            return _located(flat, rows, point, bounded)
    return _located(flat, rows, proved, False)


def batch_size(n_dims: int) -> int:
    """How many rows a pass adds."""
    return max(2 * n_dims, 64)


def locate(rows: RowSet, start: Array, passes: RowPasses) -> Found:
    """`rows` has every equality, and a sample of the inequalities."""
    units, flat, point = fit_units(rows), None, start
    for turn in range(_MOST_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = _locate_in(rows, units, point, flat)
        if not found.location.has_points:
            return found
        flat, point = found.flat, found.location.point
        extra = passes.nearest(point, flat.axes, batch_size(len(start)), rows.numbers)
        if not len(extra.b):
            return found
        known = depths(rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), point, flat.axes)
        rows, near = merge(rows, extra), depths(extra, point, flat.axes).min()
        # The first rows that are added undo most of the sample's bias, however near they are.
        if turn > 0 and near >= 0.5 * known[known > -np.inf].min(initial=np.inf) and strictly_inside(extra, point):
            return found._replace(rows=rows)
    return found._replace(location=Location("unknown", point, None, rows.numbers[:0]))
