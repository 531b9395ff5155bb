"""Two-dimensional views of a polytope."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array, Columns
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.formats.coordinates import Coordinates
from distmem.forms.form import Form, PointForm
from distmem.geometry.checker import ROUNDING, SLACK, Weights, room_at
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, Maxima
from distmem.geometry.polygons.polygon import Furthest, normals, polygon, proof_terms
from distmem.geometry.polygons.section import Section, UnboundedError
from distmem.queries.block import Inputs
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query
from distmem.solving.hulls import with_facets
from distmem.solving.locating import prepared, settle_center
from distmem.solving.spreading import spread

_ROUNDING = 1e-9  # of the greatest: a row with a smaller share in a side's proof does not limit it
_FINE = 2.0**-38  # of the finest length in the rows: the most of atol that a section takes, however small P is


class _NothingError(Exception):
    """The polytope is empty."""


def two_axes(coordinates: Coordinates, axes: Any, what: str = "axes") -> Array:
    """The vectors that give a point's place in the picture. Each axis is a coordinate's name or number, or a vector."""
    if coordinates.count < 2:
        raise InputError("the polytope has 1 dimension, so it has no two-dimensional view")
    vectors = []
    for axis in axes if np.iterable(axes) and not isinstance(axes, str) else ():
        if isinstance(axis, dict):
            vectors.append(np.array(list(axis.values()), float) @ coordinates.axes(list(axis), what))
        elif np.ndim(axis) == 0:
            vectors.append(coordinates.axes([axis], what)[0])
        elif (
            np.shape(axis) == (coordinates.count,) and np.asarray(axis).dtype.kind in "iuf" and np.isfinite(axis).all()
        ):
            vectors.append(np.asarray(axis, float))
        else:
            raise InputError(f"{what} has {axis!r:.60}: a vector needs {coordinates.count} finite numbers")
    if len(vectors) != 2 or np.linalg.matrix_rank([each / (np.abs(each).max() or 1) for each in vectors]) < 2:
        raise InputError(f"{what} is {axes!r:.60}: give two different coordinates, by name or number, or two vectors")
    return np.array(vectors)


def section_through(
    coordinator: Coordinator, origin: Array, plane: Array, window: Array | None = None, blur: Array | float = 0.0
) -> Section:
    """The origin has the tolerance that `contains` would give it, and may be off by `blur` besides."""
    oracles = coordinator.oracles()
    finest = oracles.outline.units * oracles.outline.least_side
    doubt = SLACK * np.abs(origin) + np.minimum(SLACK / np.sqrt(len(origin)), _FINE * finest) + blur
    return Section(oracles, origin, plane, doubt, window)


def facet_blur(form: Form) -> Array | float:
    """How far a point may be off, for the rows of `with_facets`. A hull's are computed, to a share of its ranges."""
    return SLACK * form.extent.ranges if isinstance(form, PointForm) else 0.0


def find_section(coordinator: Coordinator, axes: Array, at: Array) -> Array:
    """Where `at` lies within its plane makes no difference."""
    if coordinator.form.impossible_row() is not None:
        return np.empty((0, 2))
    with Stage("section"):
        listed = with_facets(coordinator)
        settle_center(listed)
        plane = np.linalg.solve(axes @ axes.T, axes)
        origin = at - axes @ at @ plane
        blur = facet_blur(coordinator.form)
        if np.count_nonzero(axes) > 2:  # the subtraction has rounded
            blur = blur + ROUNDING / 4 * (np.abs(axes) @ np.abs(at) @ np.abs(plane))
        return section_through(listed, origin, plane, blur=blur).corners(listed.oracles().outline)


class Shadow(NamedTuple):
    corners: Array
    sides: list[list[int]]  # the inequalities that prove the side from each corner, the weightiest first


def _shadow(query: Query, axes: Array, with_sides: bool, oracles: Oracles) -> Shadow:
    solver = oracles.form.solver(query)
    assert solver is not None

    def proved(directions: Array) -> Columns:
        found = solver(oracles, Inputs(directions @ axes))
        if (found["status"] == UNBOUNDED).any():
            raise UnboundedError(directions[found["status"] == UNBOUNDED][0], "shadow")
        if (found["status"] != OPTIMAL).any():
            raise (_NothingError if found["status"][0] == EMPTY else InputError)(
                "float64 cannot prove the shadow's sides"
            )
        return found

    def furthest(directions: Array, closely: bool) -> Furthest:
        found = proved(directions)
        if closely and query.has_facets:
            oracles.maximizer.improve(
                directions @ axes, Maxima(*(found[name] for name in ("value", "status", "point", "facets", "weights")))
            )
        points = found["point"]
        sizes = np.abs(found["point"]) @ np.abs(axes).T
        terms = np.sum(np.abs(directions) * sizes, axis=1)
        if query.has_facets:
            fetch = oracles.sparse_rows if oracles.form.is_sparse else oracles.rows
            rows = fetch(np.unique(found["facets"][found["weights"] != 0]))
            terms = proof_terms(rows, Weights(found["facets"], found["weights"]), points)
        return Furthest(points @ axes.T, found["value"], sizes, terms)

    try:
        corners = polygon(furthest)
    except _NothingError:
        return Shadow(np.empty((0, 2)), [])
    if not (with_sides and query.has_facets) or len(corners) < 3:
        return Shadow(corners, [[] for _ in corners])
    found = proved(normals(corners))
    sides = []
    rows = oracles.rows(np.unique(found["facets"][found["facets"] >= 0]))
    rooms = dict(zip(rows.numbers.tolist(), room_at(rows, found["point"].mean(axis=0)), strict=True))
    for facets, weights in zip(found["facets"].tolist(), found["weights"], strict=True):
        shares = weights * [rooms.get(facet, 0) for facet in facets]
        sides.append([facets[k] for k in np.argsort(-shares) if shares[k] > _ROUNDING * shares.max()])
    return Shadow(corners, sides)


def find_shadow(coordinator: Coordinator, axes: Array, with_sides: bool = False) -> Shadow:
    with Stage("shadow"):
        task = partial(_shadow, prepared(coordinator, Maximize()), axes, with_sides)
        return next(spread(coordinator, "shadow", [task]))  # type: ignore[no-any-return]
