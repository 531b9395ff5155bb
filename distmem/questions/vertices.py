"""`vertices`, and the centre: the points that describe a polytope."""

from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._progress import Stage
from distmem._summary import Summary
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.tables.writer import check_whole_table, write_points
from distmem.forms.subject import Question, VertexQuestion
from distmem.forms.whole import Answer, Whole
from distmem.questions.points import PointsQuestion

if TYPE_CHECKING:
    from distmem.geometry.vertices.stacks import Simple


class CenterQuestion(Question):
    """The inner point that an index is built about."""

    name = "centre"

    def answer(self, polytope: Whole[Any]) -> Answer:
        return Answer(polytope.center().copy())


class VerticesQuestion(PointsQuestion, VertexQuestion):
    """Each vertex of a bounded polytope, once."""

    name = "vertices"
    noun = "vertices"

    def answer(self, polytope: Whole[Any]) -> Answer:
        with Stage("vertices"):
            return Answer(polytope.vertices())

    def read_off(self, simple: "Simple", coordinates: Coordinates) -> Array:
        return simple.vertices[np.lexsort(simple.vertices.T[::-1])]

    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        check_whole_table(output)
        points = self.answer(polytope).value
        write_points(output, [points], points.shape, self.column_names)
        return self.summary(len(points), f"{len(points):,} vertices")


def vertices(coordinates: Coordinates) -> VerticesQuestion:
    """Make the question of the command `vertices`."""
    return VerticesQuestion(coordinates.shown)
