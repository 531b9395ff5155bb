"""What is the most of c.x over the polytope?"""

from dataclasses import dataclass
from typing import Any

from distmem._types import Array, Columns
from distmem.formats.objective import Objective
from distmem.geometry.optima import OptimumStatus
from distmem.queries.query import Column, Solved


@dataclass(frozen=True)
class Maximize(Solved):
    """The greatest value in each direction, a point that attains it, and the weights on rows that prove it."""

    name = "maximize"
    inputs = ("directions",)
    are_weights = True
    options = ()
    passes = 4
    needs_location = False

    constant: float = 0.0  # is added to every value
    reports_minimum: bool = False  # the one direction is minus a model's costs, and a summary gives their least

    @classmethod
    def of(cls, objective: Objective | None) -> "Maximize":
        """Make the query for a model's own objective."""
        if objective is None:
            return cls()
        return cls(constant=objective.constant, reports_minimum=objective.minimizes)

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.constant:
            settings["constant"] = self.constant
        return settings

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "value": Column("float64"),
            "point": Column("float64", (n_dims,), in_table="coordinates"),
            "status": Column("int8", blank=OptimumStatus.UNPROVED),
            "facets": Column("int64", (n_dims,), blank=-1, in_table=""),
            "weights": Column("float64", (n_dims,), blank=0, in_table=""),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        proved = (OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED, OptimumStatus.EMPTY)
        return {status.name.lower(): columns["status"] == status for status in proved}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, Any]]:
        rows, facts = super().notable(columns)
        maxima = columns["value"][columns["status"] == OptimumStatus.OPTIMAL]
        if self.reports_minimum and len(maxima):
            return rows, {"minimum": 0.0 - float(maxima[0])}
        return rows, facts
