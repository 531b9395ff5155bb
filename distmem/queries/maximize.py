"""What is the most of c.x over the polytope?"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._types import Array, Columns
from distmem.formats.objective import Objective
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, OptimumStatus
from distmem.queries.block import Inputs
from distmem.queries.query import Column, Solved

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles


@dataclass(frozen=True)
class Maximize(Solved):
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
        """The query for a model's own objective."""
        return cls() if objective is None else cls(constant=objective.constant, reports_minimum=objective.minimizes)

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"constant": self.constant} if self.constant else {})

    def notable(self, columns: Columns) -> tuple[Array, dict[str, Any]]:
        rows, facts = super().notable(columns)
        optima = columns["value"][columns["status"] == OPTIMAL]
        return rows, {"minimum": 0.0 - float(optima[0])} if self.reports_minimum and len(optima) else facts

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "value": Column("float64"),
            "point": Column("float64", (n_dims,), in_table="coordinates"),
            "status": Column("int8", blank=UNPROVED),
            "facets": Column("int64", (n_dims,), -1, in_table=""),
            "weights": Column("float64", (n_dims,), 0, in_table=""),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {status.name.lower(): columns["status"] == status for status in list(OptimumStatus)[:-1]}

    def solve(self, oracles: "Oracles", inputs: Inputs) -> Columns:
        count, d = inputs.x.shape
        if self.location.shape == "empty" if self.location else oracles.has_impossible_row:
            return {"value": np.full(count, -np.inf), "status": np.full(count, EMPTY)}
        found = oracles.maximizer.solve(inputs.x)
        has_points = self.location.has_points if self.location else (found.status == OPTIMAL).any()
        if not (self.location or has_points) and (found.status == UNBOUNDED).any():
            if (any_point := oracles.maximizer.solve(np.zeros((1, d))).status[0]) == EMPTY:
                return {"value": np.full(count, -np.inf), "status": np.full(count, EMPTY)}
            has_points = any_point == OPTIMAL
        # A ray proves nothing of a P that may have no point, and a conflict nothing of one that has.
        status = np.where(found.status == (EMPTY if has_points else UNBOUNDED), UNPROVED, found.status)
        optimal = (status == OPTIMAL)[:, None]
        used = optimal & (found.weights[:, :d] != 0)
        order = np.argsort(np.where(used, found.rows[:, :d], np.iinfo(np.int64).max), axis=1)
        return {
            "value": np.where(status == UNPROVED, np.nan, found.value + self.constant),
            "point": np.where(optimal, found.point, np.nan),
            "status": status,
            "facets": np.take_along_axis(np.where(used, found.rows[:, :d], -1), order, 1),
            "weights": np.take_along_axis(np.where(used, found.weights[:, :d], 0), order, 1),
        }


COMMAND = Maximize
