"""A polytope with rows, cut by a plane: the exact `section`, and the slice that `plot` draws."""

from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.rows.located import Located
from distmem.forms.rows.noise import naming_noise
from distmem.forms.rows.oracles import Oracles
from distmem.forms.whole import Polygon
from distmem.geometry.checker import ROUNDING, SLACK
from distmem.geometry.polygons.section import Section, UnboundedError
from distmem.queries.contains import Contains
from distmem.queries.shoot import Shoot

_FINE = 2.0**-38  # of the finest length in the rows: the most of atol that a section takes, however small P is
_TYPED = 1e-9  # how far outside a point may be that a person has typed
_PLANE_ROUNDING = 1e-14  # of a direction's greatest entry: a smaller one is left by the pseudo-inverse in place of 0
_FARTHEST = 1e5  # times its width at the origin: an open slice's corners are looked for within that


def _cut(oracles: Oracles, origin: Array, plane: Array, blur: Array | float, window: Array | None = None) -> Section:
    """The origin has the tolerance that `contains` would give it, and may be off by `blur` besides."""
    finest = oracles.outline.units * oracles.outline.least_side
    doubt = SLACK * np.abs(origin) + np.minimum(SLACK / np.sqrt(len(origin)), _FINE * finest) + blur
    return Section(oracles, origin, plane, doubt, window)


def _plane_of(axes: Array) -> Array:
    """Give the two shortest directions of which each moves one axis by 1, and leaves the other."""
    return np.linalg.solve(axes @ axes.T, axes)


def find_section(polytope: Located[Any], axes: Array, at: Array, blur: Array | float) -> Array:
    """Give the section's corners. Where `at` lies within its plane makes no difference."""
    if polytope.form.impossible_row() is not None:
        return np.empty((0, 2))
    polytope.settle_center()
    oracles = polytope.oracles()
    plane = _plane_of(axes)
    origin = at - axes @ at @ plane
    if np.count_nonzero(axes) > 2:  # the subtraction has rounded
        blur = blur + ROUNDING / 4 * (np.abs(axes) @ np.abs(at) @ np.abs(plane))
    with naming_noise(oracles):
        return _cut(oracles, origin, plane, blur).corners(oracles.outline)


def _slice_origin(polytope: Located[Any], at: Any) -> Array:
    center = polytope.center()
    origin = center if at is None else np.array(at, float)
    if origin.shape != center.shape or not np.isfinite(origin).all():
        raise InputError(f"--at is {at!r}: give {len(center)} finite numbers, one for each dimension")
    verdict, _ = polytope.coordinator.answer(Contains(_TYPED, _TYPED), origin[None])
    if verdict["inside"][0]:
        return origin
    if at is None:  # the user chose a centre outside
        return polytope.location().point
    raise InputError(f"--at {at} violates row {verdict['facet'][0]}: give a point inside")


def _slice_plane(polytope: Located[Any], axes: Array) -> Array:
    """Give two directions that each move one axis by 1. The other coordinates move as little as equalities allow."""
    location = polytope.location()
    if location.shape != "flat":
        return _plane_of(axes)
    basis = polytope.oracles().flat(location).orthonormal
    if basis is None or np.linalg.matrix_rank(axes @ basis, tol=_TYPED) < 2:
        raise InputError("the equalities fix one of these coordinates, or tie the two together: choose other --axes")
    plane = (basis @ np.linalg.pinv(axes @ basis)).T
    is_real = np.abs(plane) > _PLANE_ROUNDING * np.abs(plane).max(axis=1, keepdims=True)
    return np.where(is_real, plane, 0.0)


def _window(oracles: Oracles, origin: Array, plane: Array, blur: Array | float) -> Array:
    """Give how far from the origin, along each axis, an open slice is drawn: somewhat beyond its last corner."""
    origins = np.broadcast_to(origin, (4, len(origin)))
    t = oracles.ask(Shoot(assume_inside=True), origins, np.vstack([plane, -plane]))["t"].reshape(2, 2)
    widths = np.where(np.isfinite(t), t, 0).sum(axis=0)
    widths = np.where(widths > 0, widths, widths.max() or 1.0)

    corners = _cut(oracles, origin, plane, blur, _FARTHEST * widths).corners(oracles.outline)
    distances = np.abs(corners / widths).max(axis=1)
    last_real = distances[distances < 0.99 * _FARTHEST].max(initial=0)  # the others are on that far window
    return np.asarray(widths * max(1.5, 1.25 * last_real))


def find_slice(polytope: Located[Any], axes: Array, at: Any, blur: Array | float) -> tuple[Polygon, Array]:
    """Give the slice through a point inside, by default the centre, and that point's place in the picture."""
    origin = _slice_origin(polytope, at)
    plane = _slice_plane(polytope, axes)
    oracles = polytope.oracles()
    cut = partial(_cut, oracles, origin, plane, blur)
    with naming_noise(oracles):
        try:
            section = cut()
            corners = section.corners(oracles.outline)
        except UnboundedError:
            section = cut(_window(oracles, origin, plane, blur))
            corners = section.corners(oracles.outline)
    if len(corners) < 3:
        raise InputError("this slice only touches the polytope: give a point further inside with --at")
    place = axes @ origin
    return Polygon(corners + place, [[row] for row in section.sides(corners).tolist()]), place
