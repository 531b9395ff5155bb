"""The queries that only a hull has: `combination`, `leave_one_out`, `envelope`, and its solvers' own searches."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from distmem._types import Array, Columns, as_plain_array
from distmem._warnings import abridged_numbers, warn
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.contains import Contains
from distmem.queries.project import Project
from distmem.queries.query import Column, OnlyFor, Query, Solved, row_numbers
from distmem.queries.search import Search
from distmem.store.chunks import checksum, raw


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
    only_for = OnlyFor("hull", "a hull of points, built with --hull. For rows, use project")
    passes = 5
    subject = "row"
    name_columns = ("name",)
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


class LeaveOneOut(Combination):
    """The nearest mix of all the other points to each of the hull's own. Its one input is each point's number."""

    name = "leave_one_out"
    inputs = ()
    only_for = OnlyFor("hull", "a hull of points, built with --hull")

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"own": Column("int64", blank=-1, in_table="point")} | super().results(n_dims)


@dataclass(frozen=True, eq=False)
class Envelopes:
    """For each query, the mix that gives it back at the least height: `value = sum(weights * heights[rows])`.

    Attributes:
        value: That height. It is inf outside the hull, and nan if it cannot be proved.
        rows: The numbers of your points, the weightiest first, then -1: (..., d + 1).
        weights: They are positive and sum to 1; then 0: (..., d + 1). Where there is no value, all are 0.
    """

    value: Any
    rows: Any
    weights: Any


@dataclass(frozen=True)
class Envelope(Solved):
    """The lowest mix that gives each point back."""

    name = "envelope"
    options = ("atol", "rtol", "heights", "height_column")
    only_for = LeaveOneOut.only_for
    passes = 20
    subject = "row"
    name_columns = ("name",)
    frequent = "part of a mix"
    is_padded = True

    # As the user gave them, until the query is prepared. Then an array by the points' places, or None for `|p|^2`.
    heights: Any = field(default=None, compare=False, repr=False)
    height_column: str | None = None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"heights": None if self.heights is None else checksum(raw(self.heights))}

    def results(self, n_dims: int) -> dict[str, Column]:
        return {
            "value": Column("float64"),
            "row": row_numbers(n_dims + 1),
            "weight": Column("float64", (n_dims + 1,), blank=0),
        }

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": np.isfinite(columns["value"]), "outside": columns["value"] == np.inf}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["row"].ravel(), {}

    def warn(self, columns: Columns, first: int) -> None:
        failed = first + np.flatnonzero(np.isnan(columns["value"]))
        if len(failed):
            warn(
                f"no lowest mix could be proved in float64 for point {abridged_numbers(failed)}: the value is nan"
                ". If a column nearly follows from the others, leave it out; if some points lie far off, drop them"
            )


class InHull(Contains):
    """The command `contains` on a hull. No facet is named, so that column cannot tell which points are outside."""

    def count(self, columns: Columns, n_invalid: int) -> dict[str, int]:
        n_inside = int(np.count_nonzero(columns["inside"]))
        return {"inside": n_inside, "outside": len(columns["inside"]) - n_inside - n_invalid, "invalid": n_invalid}


@dataclass(frozen=True)
class Reach(Query):
    """The hull's own search: the k least `u.(anchor - p)` over its points p, in no order. See `Cloud.furthest`.

    Each anchor is followed by the number of a point to pass over, or -1.
    """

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
    """The checker's own search, with each plane's level in place of an anchor. 0 says that a point is beyond."""

    name = "refuted"


@dataclass(frozen=True)
class Below(Reach):
    """The envelope's search: the k points that lie furthest below each plane. Its one input is those planes."""

    name = "below"

    heights: Array | None = field(default=None, compare=False, repr=False)  # by the points' places
    origin: Any = field(default=None, compare=False, repr=False)  # of the planes, and of the default heights

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        return Block(self, first, len(x), Inputs(as_plain_array(x)))


class Undercut(Below):
    """The envelope's checker's own search. Its value is 0 if a point lies below the plane."""

    name = "undercut"
