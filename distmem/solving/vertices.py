"""A polytope's vertices, and its exact volume in few dimensions."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.forms.form import PointForm
from distmem.geometry.box.sides import open_axis
from distmem.geometry.checker import reach_maxima
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import merge
from distmem.geometry.vertices.cutting import Budget, TooManyError
from distmem.geometry.vertices.listing import Listing, list_vertices, probing_directions
from distmem.geometry.vertices.volume import log_volume
from distmem.solving.doubts import noise_note
from distmem.solving.locating import find_bounded, find_location
from distmem.solving.reduction import decide_rows
from distmem.solving.spreading import spread

MOST_EXACT_DIMS = 6
_FOR_VERTICES = Budget(200_000, 4 * 10**9)
_FOR_VOLUME = Budget(50_000, 10**9)
_MOST_ROWS_AT_ONCE = 1 << 14  # of more, only those that cut off a vertex are looked at
_EXACT = 1e-9  # a smaller error is rounding, and is given as 0


def _listing(location: Location, budget: Budget, oracles: Oracles) -> Listing | None:
    outline = oracles.outline
    form = oracles.form
    if not outline.complete and form.header.n_rows <= _MOST_ROWS_AT_ONCE:
        rows = oracles.rows(form.numbers_at(np.arange(form.header.n_rows)))
        outline = Outline(rows, True, outline.center, outline.units)
    elif not outline.complete:  # the rows that prove a maximum in a random direction leave no whole line
        best = oracles.maximizer.solve(
            np.random.default_rng(0).standard_normal((1, len(outline.units))) / outline.units
        )
        proof = oracles.rows(np.unique(best.rows[best.weights != 0]))
        outline = replace(outline, sample=merge(outline.sample or outline.rows, proof))
    return list_vertices(oracles, outline, oracles.flat(location), location.point, budget)


def _listed(location: Location, oracles: Oracles) -> Array | None:
    listing = _listing(location, _FOR_VERTICES, oracles)
    if listing is None:
        return None
    directions = probing_directions(listing)
    best = oracles.maximizer.solve(directions)
    return listing.vertices if reach_maxima(listing.vertices, directions, best.value, best.point) else None


def _open_axis(oracles: Oracles) -> int | None:
    return open_axis(oracles.maximizer)


def unbounded_error(coordinator: Coordinator, lack: str) -> InputError:
    names = coordinator.form.header.column_names
    axis = next(spread(coordinator, "way-out", [_open_axis]))
    along = "" if axis is None else f" along coordinate {names[axis] if names else axis}"
    return InputError(f"the polytope is unbounded{along}, so {lack}: add bounds to it")


def _in_order(points: Array) -> Array:
    return np.asarray(points[np.lexsort(points.T[::-1])] + 0.0)


def find_vertices(coordinator: Coordinator) -> Array:
    """In lexicographic order."""
    if isinstance(coordinator.form, PointForm):
        extreme, doubt = decide_rows(coordinator)
        if doubt:
            raise InputError("float64 cannot prove which points are extreme: `reduce` keeps those in doubt")
        return _in_order(extreme.A)
    coordinator.form.check_affordable("vertices")
    if (location := find_bounded(coordinator)).shape == "empty":
        return np.empty((0, coordinator.form.header.n_dims))
    if location.bounded is False:
        raise unbounded_error(coordinator, "vertices do not describe it")
    if location.dimension == 0:
        return location.point[None].copy()
    with Job("list the vertices", None, "", coordinator.runner.client):
        points = next(spread(coordinator, "vertices", [partial(_listed, location)])) if location.bounded else None
    if points is None:
        raise InputError(
            "float64 cannot tell the polytope's vertices: name its equalities, or loosen the rows that pinch it"
            + noise_note(coordinator)
        )
    return points


def _volume(location: Location, oracles: Oracles) -> tuple[float, float] | None:
    with suppress(TooManyError):
        listing = _listing(location, _FOR_VOLUME, oracles)
        found = listing and log_volume(listing, oracles.flat(location), _FOR_VOLUME)
        if found:
            log, error = found
            return log, error if error > _EXACT else 0.0
    return None


def exact_volume(coordinator: Coordinator) -> tuple[float, float] | None:
    """Its logarithm, and the error that rounding may have caused. None where it is not to be had so."""
    location = find_location(coordinator)
    if not location.has_points or location.bounded is False or not 0 < (location.dimension or 0) <= MOST_EXACT_DIMS:
        return None
    with Job("exact volume", None, "", coordinator.runner.client):
        found: tuple[float, float] | None = next(spread(coordinator, "volume", [partial(_volume, location)]))
    return found if found and math.isfinite(found[0]) else None
