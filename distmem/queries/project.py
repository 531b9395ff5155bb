"""Which point of the polytope is nearest to this one?"""

from typing import ClassVar, Self

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem._warnings import abridged_numbers, warn
from distmem.geometry.location import Location
from distmem.queries.query import Column, Solved


class Project(Solved):
    """The nearest point of the polytope to each point, and its Euclidean distance."""

    name = "project"
    passes = 3
    unproved_warning: ClassVar[str] = "no nearest point could be proved in float64 for point {}: the result is nan"

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"distance": Column("float64"), "point": Column("float64", (n_dims,), in_table="coordinates")}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["distance"] == 0, "moved": columns["distance"] > 0}

    def about(self, location: Location) -> Self:
        if location.shape == "empty":
            raise InputError("the polytope is empty, so no point is nearest: `reduce` finds the rows that conflict")
        return super().about(location)

    def warn(self, columns: Columns, first: int) -> None:
        failed = first + np.flatnonzero(np.isnan(columns["distance"]))
        if len(failed):
            warn(self.unproved_warning.format(abridged_numbers(failed)))
