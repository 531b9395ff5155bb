"""Finding p*, and with it whether P is full-dimensional, flat or empty.

The work is done on a small set of rows. A pass over all the rows then adds those that the point comes too near, until
there are none. Newton's method usually finds a point that is strictly inside, which is its own proof. Where it finds
none, LPs decide. The checker has the last word on the point, the flat and the bounds.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry import checker
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import Checker
from distmem.geometry.flat import Flat, opposite_pairs
from distmem.geometry.locating import barrier
from distmem.geometry.locating.interior import relative_interior
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.noise import SHALLOW, first_noise, has_faint_entries, readings, share_of_room
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Passes, RowSet, depths, merge, safe_lengths
from distmem.geometry.scaling import fit_units

_MOST_ROUNDS = 200
_THROUGH = 1e-11  # of its terms: a row that is so near to the start passes through it
_FIRST_STEP = 1e-4  # of the start's size, where no row gives a scale. It stands well clear of rounding
_WIDE = 1e-6  # of its ends' terms: a width that no rounding explains


class Found(NamedTuple):
    location: Location
    flat: Flat
    rows: RowSet  # the working set, with the equalities
    cancelling: tuple[RowSet, Array] | None = None  # rows, and weights on them that may prove P bounded


def strictly_inside(rows: RowSet, point: Array) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((checker.room_at(rows, point) > 0).all())


def well_inside(sample: RowSet, nearest: RowSet, point: Array) -> tuple[bool, bool]:
    """Whether no facet is much nearer than most, and the reflections lie evenly about the point.

    And whether they prove P bounded.
    """
    if not strictly_inside(nearest, point) or not strictly_inside(sample, point):
        return False, False
    if not len(sample.b):
        return True, False
    norms = safe_lengths(sample.A)
    n = len(sample.b)
    A = sample.A / norms[:, None]
    slack = (sample.b - sample.A @ point) / norms
    if depths(nearest, point, np.ones(len(point))).min() < 0.01 * np.median(slack):
        return False, False
    imbalance, weights = barrier.imbalance(A, slack)  # sampling alone makes it about d
    if imbalance > 0.05 * n + min(2 * len(point), 0.05 * n):
        return False, False
    if weights is None or has_faint_entries(sample.A):
        return True, False
    return True, checker.enclosure(sample, weights / norms) is not None


def _centre_in(flat: Flat, rows: RowSet, start: Array) -> tuple[Array, tuple[RowSet, Array] | None] | None:
    """The weighted analytic centre, if Newton's method finds it; and what `Found.cancelling` holds."""
    A, b, varying, factors = flat.reduce(rows, start)
    if not len(b):
        return start, None
    rows = rows.take(varying)
    if not strictly_inside(rows, start):
        start = flat.project(start + flat.lift(barrier.least_squares(A, b)))
        b = (rows.b - rows.A @ start) * factors
    rounding = _THROUGH * (np.abs(rows.A) @ np.abs(start)) * factors
    apart = np.abs(b[np.abs(b) > rounding])  # planes through the start give no scale
    scale = barrier.near_scale(apart) if len(apart) else max(1.0, _FIRST_STEP * np.abs(start / flat.units).max())
    weights = np.ones(len(b))
    point, inside, cancelling = barrier.analytic_centre(A, b, weights, 30 * scale, rounding)
    if not inside:
        return None
    for _ in range(4 if A.size * A.shape[1] < 1e9 else 0):
        slack = b - A @ point
        if not (slack > 0).all():
            break
        weights = barrier.reweigh(A, slack, weights)
        if (better := barrier.analytic_centre(A, slack, weights, 30 * scale, rounding)).inside:
            point = point + better.point
            cancelling = better.cancelling if cancelling is None else cancelling
    return flat.project(start + flat.lift(point)), None if cancelling is None else (rows, cancelling * factors)


def _is_inner(flat: Flat, rows: RowSet, point: Array, trusted: bool) -> bool:
    """Whether the point holds every row, and has room at those that vary on the flat.

    Unless the flat is `trusted`, room that the rounding of a solved coordinate could explain is none.
    """
    sizes = np.abs(point)
    if flat.basis is not None and not trusted:
        sizes = sizes + np.abs(flat.axes) @ np.abs(point / flat.units)[flat.free]
    has_room = rows.b - rows.A @ point > checker.SLACK * (np.abs(rows.A) @ sizes)
    pinched = rows.take(~has_room & ~np.isin(rows.numbers, flat.equalities.numbers))
    if flat.reduce(pinched, point).varying.any() or checker.is_too_far(rows, point):
        return False
    return bool(Checker(ArrayPolytope(rows), rows, True).holds(point[None])[0])


def _located(flat: Flat, rows: RowSet, point: Array, cancelling: tuple[RowSet, Array] | None) -> Found:
    hidden = np.setdiff1d(flat.equalities.numbers, rows.numbers[rows.equal])
    shape = "full" if flat.basis is None else "flat"
    return Found(Location(shape, point, flat.dimension, hidden, None, tuple(flat.repeats)), flat, rows, cancelling)


def _extends(outline: Outline, _: int, direction: Array) -> bool:
    """Whether P, as LPs see it, has any width along this direction. Noise narrows it only by a proof."""
    found = Maximizer(ArrayPolytope(outline.rows), outline).solve(np.array([direction, -direction]))
    return not found.value.sum() <= _WIDE * (np.abs(found.point) @ np.abs(direction)).sum()


def _locate_in(rows: RowSet, units: Array, start: Array, flat: Flat | None) -> Found:
    """Solve the working set alone. `flat` is what fewer rows have shown."""
    outline = Outline(rows, True, start, units)
    if flat is not None or not (outline.suits_highs and rows.equal.any()):  # such models nearly always hide some
        flat = flat or Flat(rows.take(rows.equal | opposite_pairs(rows)), units, (), partial(_extends, outline))
        centre = _centre_in(flat, rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), flat.project(start))
        if centre is not None and _is_inner(flat, rows, centre[0], trusted=False):
            return _located(flat, rows, *centre)

    verdict, proved, numbers = relative_interior(outline)
    if verdict != "found":
        return Found(Location(verdict, start, None, numbers), Flat(RowSet.none(len(units)), units), rows)
    tight = rows.equal | np.isin(rows.numbers, numbers)
    flat = Flat(rows.take(tight), units, (), partial(_extends, outline))
    for begin in (proved, start):
        centre = _centre_in(flat, rows.take(~tight), flat.project(begin))
        if centre is not None and _is_inner(flat, rows, centre[0], trusted=True):
            return _located(flat, rows, *centre)
    if checker.is_too_far(rows, proved):
        return Found(Location("unknown", start, None, numbers[:0]), flat, rows)
    return _located(flat, rows, proved, None)


def _is_bounded(found: Found) -> bool:
    """Whether that is proved by what is at hand."""
    flat = found.flat
    if not flat.dimension or np.isfinite(checker.stated_box(found.rows)).all():
        return True
    if found.cancelling is None:
        return False
    rows, weights = found.cancelling
    spanning = flat.equalities.take(np.searchsorted(flat.equalities.numbers, flat.spanning))
    every = RowSet(
        *map(np.concatenate, zip(rows, spanning._replace(equal=np.ones(len(spanning.b), bool)), strict=True))
    )
    return checker.enclosure(every, np.append(weights, flat.weights(-(weights @ rows.A)[None]))) is not None


def _checked(found: Found) -> Found:
    location = found.location
    flat = found.flat
    equalities = flat.equalities.take(~np.isin(flat.equalities.numbers, flat.repeats))
    if flat.basis is not None and not checker.spans(equalities, flat.spanning, flat.solved, flat.inverse(), flat.axes):
        return found._replace(location=Location("unknown", location.point, None, location.rows[:0]))
    return found._replace(location=replace(location, bounded=_is_bounded(found) or None))


def _unless_noise_decides(found: Found) -> Found:
    """The shape is unknown if the rows have another without their noise, or with it loud."""
    location = found.location
    rows = found.rows
    units = found.flat.units
    if location.shape == "unknown" or first_noise(rows, units) is None:
        return found
    if not location.has_points or share_of_room(rows, units, location.point, np.abs(location.point) + units) > SHALLOW:
        for each in readings(rows, units):
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                other = _locate_in(each, units, location.point, None).location
            if (other.shape, other.dimension) != (location.shape, location.dimension):
                return found._replace(location=Location("unknown", location.point, None, rows.numbers[:0]))
    return found._replace(location=replace(location, bounded=None))  # noise may be what closes it


def batch_size(n_dims: int) -> int:
    """How many rows a pass adds."""
    return max(2 * n_dims, 64)


def locate(rows: RowSet, start: Array, passes: Passes) -> Found:
    """`rows` has every equality, and a sample of the inequalities."""
    units = fit_units(rows)
    flat = None
    point = start
    for turn in range(_MOST_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = _locate_in(rows, units, point, flat)
        if not found.location.has_points:
            return _unless_noise_decides(found)
        flat = found.flat
        point = found.location.point
        extra = passes.nearest(point, flat.axes, batch_size(len(start)), rows.numbers)
        if not len(extra.b):
            return _unless_noise_decides(_checked(found))
        known = depths(rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), point, flat.axes)
        rows = merge(rows, extra)
        near = depths(extra, point, flat.axes).min()
        # The first rows that are added undo most of the sample's bias, however near they are.
        if turn > 0 and near >= 0.5 * known[known > -np.inf].min(initial=np.inf) and strictly_inside(extra, point):
            return _unless_noise_decides(_checked(found._replace(rows=rows)))
    return found._replace(location=Location("unknown", point, None, rows.numbers[:0]))
