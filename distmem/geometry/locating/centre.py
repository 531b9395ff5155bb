"""Finding a centre, and with it whether P is full-dimensional, flat or empty.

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
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.noise import SHALLOW, first_noise, has_faint_entries, readings, share_of_room
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Passes
from distmem.geometry.row_set import RowSet, depths, merge
from distmem.geometry.scaling import fit_units

_MOST_ROUNDS = 200  # passes over the rows, after which the shape is unknown
_THROUGH = 1e-11  # of its terms: a row that is so near to the start passes through it
_FIRST_STEP = 1e-4  # of the start's size, where no row gives a scale. It stands well clear of rounding
_WIDE = 1e-6  # of its ends' terms: a width that no rounding explains
_REACH = 30  # times the nearer rows' distance: about how far the centre may go, where P is unbounded
_REWEIGHINGS = 4  # more would give a deeper centre, at the cost of a Newton's method reading
_MOST_WORK_TO_REWEIGH = 1e9  # products in one Newton step
_NEAR_ENOUGH = 0.5  # of the least depth so far: new rows that are no nearer leave the centre where it is

# A given point will do unless it fails these. Stricter values would give deeper centres, and search for more of them.
_LEAST_DEPTH = 0.01  # of the median distance to a row
_MOST_IMBALANCE = 0.05  # for reading row of the sample

# Some rows, and weights on them that may prove P bounded.
Cancelling = tuple[RowSet, Array]


class Centred(NamedTuple):
    """The outcome of a search for the centre, with what later steps can reuse."""

    location: Location
    flat: Flat
    rows: RowSet  # the working set, with the equalities
    cancelling: Cancelling | None = None


def _strictly_inside(rows: RowSet, point: Array) -> bool:
    """Whether the point has room within every row, beyond rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((checker.room_at(rows, point) > 0).all())


def well_inside(sample: RowSet, nearest: RowSet, point: Array) -> tuple[bool, bool]:
    """Whether a point will do as the centre, and whether the sample then proves P bounded.

    It will do if no row is much nearer than most, and the reflections lie evenly about it. `nearest` are the rows that
    are nearest to it.
    """
    if not _strictly_inside(nearest, point) or not _strictly_inside(sample, point):
        return False, False
    if not len(sample.b):
        return True, False

    norms = safe_lengths(sample.A)
    n = len(sample.b)
    A = sample.A / norms[:, None]
    slack = (sample.b - sample.A @ point) / norms
    if depths(nearest, point, np.ones(len(point))).min() < _LEAST_DEPTH * np.median(slack):
        return False, False
    imbalance, weights = barrier.imbalance(A, slack)  # sampling alone makes it about d
    if imbalance > _MOST_IMBALANCE * n + min(2 * len(point), _MOST_IMBALANCE * n):
        return False, False
    if weights is None or has_faint_entries(sample.A):
        return True, False
    return True, checker.enclosure(sample, weights / norms) is not None


def _reweighted_centre(A: Array, b: Array, reach: float, rounding: Array) -> barrier.Centring:
    """The analytic centre; then, where that is cheap, again with weights under which redundant rows count little."""
    weights = np.ones(len(b))
    centring = barrier.analytic_centre(A, b, weights, reach, rounding)
    if not centring.inside or A.size * A.shape[1] >= _MOST_WORK_TO_REWEIGH:
        return centring

    point = centring.point
    cancelling = centring.cancelling
    for _ in range(_REWEIGHINGS):
        slack = b - A @ point
        if not (slack > 0).all():
            break
        weights = barrier.reweigh(A, slack, weights)
        better = barrier.analytic_centre(A, slack, weights, reach, rounding)
        if better.inside:
            point = point + better.point
            cancelling = better.cancelling if cancelling is None else cancelling
    return barrier.Centring(point, inside=True, cancelling=cancelling)


def _centre_in(flat: Flat, rows: RowSet, start: Array) -> tuple[Array, Cancelling | None] | None:
    """The weighted analytic centre within a flat, with any weights that make the rows cancel.

    The answer is None if Newton's method finds no centre.
    """
    A, b, varying, factors = flat.reduce(rows, start)
    if not len(b):
        return start, None
    rows = rows.take(varying)
    if not _strictly_inside(rows, start):
        start = flat.project(start + flat.lift(barrier.least_squares(A, b)))
        b = (rows.b - rows.A @ start) * factors

    rounding = _THROUGH * (np.abs(rows.A) @ np.abs(start)) * factors
    apart = np.abs(b[np.abs(b) > rounding])  # planes through the start give no scale
    scale = barrier.near_scale(apart) if len(apart) else max(1.0, _FIRST_STEP * np.abs(start / flat.units).max())
    centring = _reweighted_centre(A, b, _REACH * scale, rounding)
    if not centring.inside:
        return None
    centre = flat.project(start + flat.lift(centring.point))
    return centre, None if centring.cancelling is None else (rows, centring.cancelling * factors)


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
    return bool(Checker(ArrayPolytope(rows), rows, complete=True).holds(point[None])[0])


def _located(flat: Flat, rows: RowSet, point: Array, cancelling: Cancelling | None) -> Centred:
    """The outcome for a P that spans this flat, and has this point inside."""
    location = Location(
        shape="full" if flat.basis is None else "flat",
        point=point,
        dimension=flat.dimension,
        rows=np.setdiff1d(flat.equalities.numbers, rows.numbers[rows.equal]),
        repeats=tuple(flat.repeats),
    )
    return Centred(location, flat, rows, cancelling)


def _extends(outline: Outline, direction: Array) -> bool:
    """Whether P, as LPs see it, has any width along this direction. Noise narrows it only by a proof."""
    ends = Maximizer(ArrayPolytope(outline.rows), outline).solve(np.array([direction, -direction]))
    return not ends.value.sum() <= _WIDE * (np.abs(ends.point) @ np.abs(direction)).sum()


def _locate_in(rows: RowSet, units: Array, start: Array, flat: Flat | None) -> Centred:
    """Locate the polytope of the working set alone. `flat` is what fewer rows have shown."""
    outline = Outline(rows=rows, complete=True, center=start, units=units)
    extends = partial(_extends, outline)
    # Newton's method goes first, except on a sparse model with equalities, which nearly always hides more.
    if flat is not None or not (outline.suits_highs and rows.equal.any()):
        flat = flat or Flat(rows.take(rows.equal | opposite_pairs(rows)), units, extends=extends)
        centre = _centre_in(flat, rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), flat.project(start))
        if centre is not None and _is_inner(flat, rows, centre[0], trusted=False):
            return _located(flat, rows, *centre)

    verdict, proved, numbers = relative_interior(outline)
    if verdict != "found":
        location = Location(shape=verdict, point=start, dimension=None, rows=numbers)
        return Centred(location, Flat(RowSet.none(len(units)), units), rows)

    tight = rows.equal | np.isin(rows.numbers, numbers)
    flat = Flat(rows.take(tight), units, extends=extends)
    for begin in (proved, start):
        centre = _centre_in(flat, rows.take(~tight), flat.project(begin))
        if centre is not None and _is_inner(flat, rows, centre[0], trusted=True):
            return _located(flat, rows, *centre)
    if checker.is_too_far(rows, proved):
        return Centred(Location.unknown(start), flat, rows)
    return _located(flat, rows, proved, None)


def _is_bounded(found: Centred) -> bool:
    """Whether P is proved bounded by what is at hand, with no LP."""
    flat = found.flat
    if not flat.dimension or np.isfinite(checker.stated_box(found.rows)).all():
        return True
    if found.cancelling is None:
        return False
    rows, weights = found.cancelling
    spanning = flat.equalities.take(np.searchsorted(flat.equalities.numbers, flat.spanning))
    spanning = spanning._replace(equal=np.ones(len(spanning.b), bool))
    together = RowSet._make(np.concatenate(fields) for fields in zip(rows, spanning, strict=True))
    on_equalities = flat.weights(-(weights @ rows.A)[None])
    return checker.enclosure(together, np.append(weights, on_equalities)) is not None


def _checked(found: Centred) -> Centred:
    """The outcome once the checker has seen its flat, and whether it is bounded. A flat that fails makes it unknown."""
    location = found.location
    flat = found.flat
    equalities = flat.equalities.take(~np.isin(flat.equalities.numbers, flat.repeats))
    if flat.basis is not None and not checker.spans(equalities, flat.spanning, flat.solved, flat.inverse(), flat.axes):
        return found._replace(location=Location.unknown(location.point))
    return found._replace(location=replace(location, bounded=True if _is_bounded(found) else None))


def _unless_noise_decides(found: Centred) -> Centred:
    """The outcome, made unknown if the rows have another shape without their noise, or with it loud."""
    location = found.location
    rows = found.rows
    units = found.flat.units
    if location.shape == "unknown" or first_noise(rows, units) is None:
        return found
    if not location.has_points or share_of_room(rows, units, location.point, np.abs(location.point) + units) > SHALLOW:
        for reading in readings(rows, units):
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                other = _locate_in(reading, units, location.point, None).location
            if (other.shape, other.dimension) != (location.shape, location.dimension):
                return found._replace(location=Location.unknown(location.point))
    return found._replace(location=replace(location, bounded=None))  # noise may be what closes it


def batch_size(n_dims: int) -> int:
    """How many rows a pass adds."""
    return max(2 * n_dims, 64)


def locate(rows: RowSet, start: Array, passes: Passes) -> Centred:
    """Find P's shape, and a centre, by a search from `start`. `rows` has every equality, and some inequalities."""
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
        least_known = known[known > -np.inf].min(initial=np.inf)
        # The first rows that are added undo most of the sample's bias, however near they are.
        if turn > 0 and near >= _NEAR_ENOUGH * least_known and _strictly_inside(extra, point):
            return _unless_noise_decides(_checked(found._replace(rows=rows)))
    return found._replace(location=Location.unknown(point))
