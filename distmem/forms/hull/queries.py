"""The queries that only a hull has: `combination`, and the searches that its solvers ask for."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distmem._types import Array, Columns, as_plain_array
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.contains import Contains
from distmem.queries.project import Project
from distmem.queries.query import Column, OnlyFor, Query, row_numbers
from distmem.queries.search import Search


@dataclass(frozen=True, eq=False)
class Combinations:
    """The nearest point of a hull to each query, as a mix: `point = sum(weights * points[rows])`.

    Attributes:
        distance: From the query, in the Euclidean norm, which mixes the columns' units. It is 0 inside.
        point: The mix: (..., d). Inside, it is the query but for rounding.
        rows: The numbers of your points, the weightiest first, then -1: (..., d + 1).
        weights: They are positive and sum to 1; then 0: (..., d + 1).
    """

    distance: Any
    point: Any
    rows: Any
    weights: Any


class Combination(Project):
    """The nearest point of the hull to each point, with the mix of the hull's own points that gives it."""

    name = "combination"
    only_for = OnlyFor("hull", "a hull of points, built from distmem.Hull or with --hull. For rows, use project")
    passes = 5
    subject = "row"
    names_column = "name"
    frequent = "part of a mix"
    is_padded = True

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "distance": Column("float64"),
            "point": Column("float64", (n_dims,), in_table=""),
            "row": row_numbers(n_dims + 1),
            "weight": Column("float64", (n_dims + 1,), blank=0),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["distance"] == 0, "outside": columns["distance"] > 0}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["row"].ravel(), {}


class InHull(Contains):
    """The command `contains` on a hull. No facet is named, so that column cannot tell which points are outside."""

    def count(self, columns: Columns, n_invalid: int) -> dict[str, int]:
        n_inside = int(np.count_nonzero(columns["inside"]))
        return {"inside": n_inside, "outside": len(columns["inside"]) - n_inside - n_invalid, "invalid": n_invalid}


@dataclass(frozen=True)
class Reach(Query):
    """The hull's own search: the k least `u.(anchor - p)` over its points p, in no order. See `Cloud.furthest`."""

    name = "reach"
    inputs = ("directions", "anchors")
    search = Search.OWN

    depth: float = math.inf

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"value": Column("float64", (self.k,)), "row": row_numbers(self.k)}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"ranked": ~np.isnan(columns["value"][:, 0])}

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        return Block(self, first, len(x), Inputs(as_plain_array(x), as_plain_array(v)))

    def finish(self, block: Block[Self], found: Found) -> Columns:
        return {"value": found.value, "row": found.row}


class Refuted(Reach):
    """The checker's own search, for planes' normals and a column of their levels. 0 says that a point is beyond."""

    name = "refuted"
