"""Which point of the polytope is nearest to this one?"""

import warnings
from typing import TYPE_CHECKING, Self

import numpy as np

from distmem._errors import InputError, abridged
from distmem._types import Array, Columns
from distmem.geometry.location import Location
from distmem.queries.block import Inputs
from distmem.queries.contains import Inside
from distmem.queries.query import Column, Solved

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles


class Project(Solved):
    name = "project"
    passes = 3

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"distance": Column("float64"), "point": Column("float64", (n_dims,), in_table="coordinates")}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["distance"] == 0, "moved": columns["distance"] > 0}

    def about(self, location: Location) -> Self:
        if location.shape == "empty":
            raise InputError("the polytope is empty, so no point is nearest: `reduce` finds the rows that conflict")
        return super().about(location)

    def solve(self, oracles: "Oracles", inputs: Inputs) -> Columns:
        from distmem.geometry.project import Projector
        from distmem.geometry.protocol import safe_lengths

        x = inputs.x
        location = self.location
        points = x.copy()
        outside = ~oracles.ask(Inside(self.atol, self.rtol), x)["inside"]
        if not location.dimension:
            points[outside] = location.point if location.has_points else np.nan
        elif outside.any():
            projector = Projector(oracles, oracles.outline, oracles.flat(location), location.point)
            points[outside] = projector.project(x[outside])
        with np.errstate(over="ignore", invalid="ignore"):
            return {"distance": safe_lengths(points - x), "point": points}

    def warn(self, columns: Columns, first: int) -> None:
        if len(failed := np.flatnonzero(np.isnan(columns["distance"]))):
            names = abridged([str(first + k) for k in failed[:11]], len(failed))
            message = f"no nearest point could be proved in float64 for point {names}: the result is nan"
            if self.location is None and self.has_facets:  # each of a family's members has its own
                message = f"result {names} is nan: its member is empty, as `info` would list, or float64 found no proof"
            warnings.warn(message, stacklevel=5)


COMMAND = Project
