"""What the questions share whose answer is a list of points."""

import numpy as np

from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.formats.names import distinct_keys
from distmem.forms.subject import TabledQuestion


class PointsQuestion(TabledQuestion):
    """Its answer has a row for each point, and its table a column for each of their coordinates."""

    noun: str  # for the points, in a summary
    lack = "the polytope is empty"  # why there can be none

    def __init__(self, column_names: list[str]) -> None:
        self.column_names = column_names

    def table(self, value: Array | None) -> Columns:
        points = np.empty((0, len(self.column_names))) if value is None else value
        return dict(zip(distinct_keys(self.column_names, (), False), np.ascontiguousarray(points.T), strict=True))

    def counts(self, values: list[Array | None]) -> dict[str, int]:
        lengths = [0 if points is None else len(points) for points in values]
        return {self.noun: sum(lengths), "with_none": lengths.count(0)}

    def summary(self, count: int, counted: str) -> Summary:
        """Make the summary for one polytope."""
        return Summary({self.noun: count}, counted if count else f"{counted}: {self.lack}")
