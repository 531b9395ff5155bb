"""A polytope's vertices, and its exact volume in few dimensions."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.dashboard.progress import Job
from distmem.forms.form import PointForm
from distmem.geometry import vertices
from distmem.geometry.box import open_axis
from distmem.geometry.location import Location
from distmem.geometry.outline import Outline
from distmem.geometry.vertices import Budget, Corners, TooManyError
from distmem.solving.locating import find_bounded, find_location
from distmem.solving.reduction import needed_rows
from distmem.solving.spreading import spread

MOST_EXACT_DIMS = 6
_FOR_VERTICES, _FOR_VOLUME = Budget(200_000, 4 * 10**9), Budget(50_000, 10**9)
_MOST_ROWS_AT_ONCE = 1 << 14  # of more, only those that cut off a vertex are looked at
_EXACT = 1e-9  # a smaller error is rounding, and is given as 0


def _corners(location: Location, budget: Budget, oracles: Oracles) -> Corners | None:
    outline, form = oracles.outline, oracles.form
    if not outline.complete and form.header.n_facets <= _MOST_ROWS_AT_ONCE:
        rows = oracles.rows(form.numbers_at(np.arange(form.header.n_facets)))
        outline = Outline(rows, True, outline.center, outline.units)
    return vertices.find_corners(oracles, outline, oracles.flat(location), location.point, budget)


def _listed(location: Location, oracles: Oracles) -> Array | None:
    if (found := _corners(location, _FOR_VERTICES, oracles)) is None:
        return None
    points = vertices.as_points(found, oracles.flat(location))
    is_whole = vertices.is_whole(points, found.frame.axes, lambda directions: oracles.maximizer.solve(directions).value)
    return points if is_whole else None


def _open_axis(oracles: Oracles) -> int | None:
    return open_axis(oracles.maximizer)


def unbounded_error(coordinator: Coordinator, lack: str) -> InputError:
    names, axis = coordinator.form.header.column_names, next(spread(coordinator, "way-out", [_open_axis]))
    along = "" if axis is None else f" along coordinate {names[axis] if names else axis}"
    return InputError(f"the polytope is unbounded{along}, so {lack}: add bounds to it")


def _in_order(points: Array) -> Array:
    return np.asarray(points[np.lexsort(points.T[::-1])] + 0.0)


def find_vertices(coordinator: Coordinator) -> Array:
    """In lexicographic order."""
    if isinstance(coordinator.form, PointForm):
        return _in_order(needed_rows(coordinator).A)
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
        )
    return _in_order(points)


def _volume(location: Location, oracles: Oracles) -> tuple[float, float] | None:
    with suppress(TooManyError):
        found = _corners(location, _FOR_VOLUME, oracles)
        if found is not None and (log := vertices.log_volume(found, oracles.flat(location), _FOR_VOLUME)) is not None:
            error = found.blur * found.inner.shape[1]
            return log, error * (error > _EXACT)
    return None


def exact_volume(coordinator: Coordinator) -> tuple[float, float] | None:
    """Its logarithm, and the error that rounding may have caused. None where it is not to be had so."""
    location = find_location(coordinator)
    if not location.has_points or location.bounded is False or not 0 < (location.dimension or 0) <= MOST_EXACT_DIMS:
        return None
    with Job("exact volume", None, "", coordinator.runner.client):
        found: tuple[float, float] | None = next(spread(coordinator, "volume", [partial(_volume, location)]))
    return found if found and math.isfinite(found[0]) else None
