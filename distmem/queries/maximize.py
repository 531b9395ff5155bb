"""What is the most of c.x over the polytope?"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from distmem._types import Array, Columns, as_plain_array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.bounds import BoundRows
from distmem.geometry.optima import OptimumStatus
from distmem.queries.block import Block, Inputs
from distmem.queries.query import Column, Solved


@dataclass(frozen=True)
class Maximize(Solved):
    """The greatest value in each direction, a point that attains it, and the weights on rows that prove it."""

    name = "maximize"
    inputs = ("directions",)
    are_weights = True
    options = ("points",)
    scenario_kinds = ("bounds", "ratings", "loads")
    passes = 4
    needs_location = False

    constant: float = 0.0  # is added to every value
    reports_minimum: bool = False  # the one direction is minus a model's costs, and a summary gives their least
    points: bool = True  # or else only the values and the statuses are given
    # For scenarios: the rows that their bounds replace, and a name under which workers keep what they have solved.
    own_bounds: BoundRows | None = field(default=None, compare=False, repr=False)
    batch: str = field(default="", compare=False, repr=False)

    def of(self, objective: Objective | None) -> "Maximize":
        """Make the same query for a model's own objective."""
        if objective is None:
            return self
        return replace(self, constant=objective.constant, reports_minimum=objective.minimizes)

    def nbytes(self, n_dims: int) -> int:
        has_one_direction = self.scenarios is not None and self.scenarios.has_one_query
        return super().nbytes(0 if has_one_direction and not self.points else n_dims)

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        """Check a block's directions. One that serves every scenario is kept once."""
        if self.scenarios is None or not self.scenarios.has_one_query:
            return super().begin(x, v, first)
        direction = as_plain_array(x[:1])
        block = Block(self, first, len(x), Inputs(direction, owner=np.zeros(len(x), np.int64)))
        finite = self.finite(direction, 0, 0)
        return block.only(None if finite is None else finite.repeat(len(x)))

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.constant:
            settings["constant"] = self.constant
        return settings

    def results(self, n_dims: int) -> dict[str, Column]:
        status = Column("int8", blank=OptimumStatus.UNPROVED)
        if not self.points:
            return {"value": Column("float64"), "status": status}
        return {
            "value": Column("float64"),
            "point": Column("float64", (n_dims,), in_table="coordinates"),
            "status": status,
            "facets": Column("int64", (n_dims,), blank=-1, in_table=""),
            "weights": Column("float64", (n_dims,), blank=0, in_table=""),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        proved = (OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED, OptimumStatus.EMPTY)
        return {status.name.lower(): columns["status"] == status for status in proved}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, Any]]:
        rows, facts = super().notable(columns)
        maxima = columns["value"][columns["status"] == OptimumStatus.OPTIMAL]
        if self.reports_minimum and len(maxima) and self.scenarios is None:
            return rows, {"minimum": 0.0 - float(maxima[0])}
        return rows, facts
