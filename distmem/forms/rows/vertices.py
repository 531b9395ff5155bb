"""The vertices of a polytope with rows, and its exact volume in few dimensions. Each is one task."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.rows.located import Located
from distmem.forms.rows.oracles import Oracles
from distmem.forms.whole import LogVolume
from distmem.geometry.box.sides import open_axis
from distmem.geometry.checker import reach_maxima
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import merge
from distmem.geometry.vertices.cutting import Budget, TooManyError
from distmem.geometry.vertices.listing import Listing, list_vertices, probing_directions
from distmem.geometry.vertices.volume import log_volume

MOST_EXACT_DIMS = 6  # above this, a polytope is mostly cut into more simplices than a walk takes steps
MOST_ROWS_AT_ONCE = 1 << 14  # of more rows, only those that cut off a vertex are looked at
# The most vertices and steps. Beyond them, `vertices` refuses, and `volume` gives up sooner since it can walk instead.
_FOR_VERTICES = Budget(200_000, 4 * 10**9)
_FOR_VOLUME = Budget(50_000, 10**9)
_EXACT = 1e-9  # a smaller error is rounding, and is given as 0


def _listing(location: Location, budget: Budget, oracles: Oracles) -> Listing | None:
    outline = oracles.outline
    form = oracles.form
    if not outline.complete and form.n_rows <= MOST_ROWS_AT_ONCE:
        outline = Outline(oracles.rows(form.all_numbers()), True, outline.center, outline.units)
    elif not outline.complete:  # the rows that prove a maximum in a random direction leave no whole line
        direction = np.random.default_rng(0).standard_normal((1, form.n_dims)) / outline.units
        best = oracles.maximizer.solve(direction)
        proof = oracles.rows(np.unique(best.rows[best.weights != 0]))
        outline = replace(outline, sample=merge(outline.sample or outline.rows, proof))
    return list_vertices(oracles, outline, oracles.flat(location), location.point, budget)


def _checked_vertices(location: Location, oracles: Oracles) -> Array | None:
    """List the vertices. None says that they cannot be told, or that an LP has found one missing."""
    listing = _listing(location, _FOR_VERTICES, oracles)
    if listing is None:
        return None
    directions = probing_directions(listing)
    best = oracles.maximizer.solve(directions)
    return listing.vertices if reach_maxima(listing.vertices, directions, best.value, best.point) else None


def _open_axis(oracles: Oracles) -> int | None:
    return open_axis(oracles.maximizer)


def unbounded_error(polytope: Located[Any], consequence: str) -> InputError:
    """Make the error for an unbounded polytope, which names a coordinate that has no bound."""
    axis = polytope.run("way-out", _open_axis)
    names = polytope.form.header.column_names
    along = "" if axis is None else f" along coordinate {names[axis] if names else axis}"
    return InputError(f"the polytope is unbounded{along}, so {consequence}: add bounds to it")


def find_vertices(polytope: Located[Any]) -> Array:
    """List the vertices, in lexicographic order."""
    polytope.check_affordable("vertices")
    location = polytope.location_and_extent()
    if location.shape == "empty":
        return np.empty((0, polytope.form.n_dims))
    if location.bounded is False:
        raise unbounded_error(polytope, "vertices do not describe it")
    if location.dimension == 0:
        return location.point[None].copy()

    vertices = None
    if location.bounded:
        with polytope.coordinator.job("list the vertices"):
            vertices = polytope.run("vertices", partial(_checked_vertices, location))
    if vertices is None:
        raise InputError(
            "float64 cannot tell the polytope's vertices: name its equalities, or loosen the rows that pinch it"
            + polytope.noise_note()
        )
    return vertices


def _volume_of_simplices(location: Location, oracles: Oracles) -> tuple[float, float] | None:
    try:
        listing = _listing(location, _FOR_VOLUME, oracles)
        return None if listing is None else log_volume(listing, oracles.flat(location), _FOR_VOLUME)
    except TooManyError:
        return None


def exact_volume(polytope: Located[Any]) -> LogVolume | None:
    """Give the volume from the vertices, with the error that rounding may have caused. None if it cannot be had so."""
    location = polytope.location_and_extent()
    if not location.has_points or not location.bounded or not 0 < (location.dimension or 0) <= MOST_EXACT_DIMS:
        return None
    with polytope.coordinator.job("exact volume"):
        volume = polytope.run("volume", partial(_volume_of_simplices, location))
    if volume is None:
        return None
    log, error = volume
    return LogVolume(log, error if error > _EXACT else 0.0, location.dimension) if math.isfinite(log) else None
