"""`shadow` and `section`: two-dimensional views of a polytope, as the corners of a polygon."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.tables.writer import check_whole_table, write_points
from distmem.forms.whole import Answer, Whole
from distmem.questions.points import PointsQuestion


def _axis(coordinates: Coordinates, given: Any) -> Array:
    if isinstance(given, dict):
        return np.asarray(np.array(list(given.values()), float) @ coordinates.axes(list(given), "--axes"))
    if np.ndim(given) == 0:
        return np.asarray(coordinates.axes([given], "--axes")[0])
    vector = np.asarray(given)
    if vector.shape != (coordinates.count,) or vector.dtype.kind not in "iuf" or not np.isfinite(vector).all():
        raise InputError(f"--axes has {given!r:.60}: a vector needs {coordinates.count} finite numbers")
    return vector.astype(float)


def two_axes(coordinates: Coordinates, axes: Any) -> Array:
    """Give the two vectors whose products with a point are its place in the picture.

    Each axis is a coordinate's name or number, a vector, or weights by name. Text such as "FR,DE" names both.
    """
    if coordinates.count < 2:
        raise InputError("the polytope has 1 dimension, so it has no two-dimensional view")
    axes = coordinates.listed(axes)
    is_list = np.iterable(axes) and not isinstance(axes, str)
    vectors = [_axis(coordinates, axis) for axis in axes] if is_list else []
    if len(vectors) != 2 or np.linalg.matrix_rank([vector / (np.abs(vector).max() or 1) for vector in vectors]) < 2:
        raise InputError(f"--axes is {axes!r:.60}: give two different coordinates, by name or number, or two vectors")
    return np.array(vectors)


class ShadowQuestion(PointsQuestion):
    """The polytope as it is seen along two axes."""

    name = "shadow"
    noun = "corners"

    def __init__(self, coordinates: Coordinates, axes: Any) -> None:
        self._axes = two_axes(coordinates, axes)
        super().__init__([coordinates.name_of(axis) for axis in self._axes])

    def answer(self, polytope: Whole[Any]) -> Answer:
        with Stage("shadow"):
            return Answer(polytope.shadow(self._axes).corners)

    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        check_whole_table(output)
        corners = self.answer(polytope).value
        write_points(output, [corners], corners.shape, self.column_names)
        return self.summary(len(corners), plural(len(corners), "corner"))


class SectionQuestion(ShadowQuestion):
    """The polytope cut by the plane of two axes through a point, which is by default its centre."""

    name = "section"
    lack = "the plane misses the polytope"

    def __init__(self, coordinates: Coordinates, axes: Any, at: Array | None) -> None:
        super().__init__(coordinates, axes)
        self._at = at

    def answer(self, polytope: Whole[Any]) -> Answer:
        with Stage("section"):
            return Answer(polytope.section(self._axes, polytope.center() if self._at is None else self._at))


def shadow(coordinates: Coordinates, *, axes: Any = (0, 1)) -> ShadowQuestion:
    """Make the question of the command `shadow`."""
    return ShadowQuestion(coordinates, axes)


def section(coordinates: Coordinates, *, axes: Any = (0, 1), at: Any = None) -> SectionQuestion:
    """Make the question for a section. `at` is one point in the polytope's coordinates."""
    return SectionQuestion(coordinates, axes, at)
