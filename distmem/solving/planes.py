"""Two-dimensional views of a polytope."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.coordinates import Coordinates
from distmem.geometry.checker import SLACK
from distmem.geometry.section import Section
from distmem.queries.margin import Margin
from distmem.solving.locating import find_center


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


def section_through(coordinator: Coordinator, origin: Array, plane: Array, window: Array | None = None) -> Section:
    """An origin that is inside only by the tolerance of `contains` counts as inside."""
    margin = Margin()
    columns = coordinator.answer(margin, origin[None])[0]
    excess = 0 if margin.violations(columns, origin[None]).any() else max(-columns["distance"][0], 0)
    return Section(coordinator.oracles(), origin, plane, SLACK * np.abs(origin) + 2 * excess, window)


def find_section(coordinator: Coordinator, axes: Array, at: Array) -> Array:
    if coordinator.form.impossible_row() is not None:
        return np.empty((0, 2))
    with Stage("section"):
        find_center(coordinator)
        section = section_through(coordinator, at, np.linalg.solve(axes @ axes.T, axes))
        return section.corners(coordinator.oracles().outline) + axes @ at
