"""Which points of a hull reach furthest in this direction? It is the one search that a hull's solvers ask for."""

import math
from dataclasses import dataclass

from distmem._types import Array, Columns, as_plain_array
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import FACET, Column, Query
from distmem.queries.search import Search


@dataclass(frozen=True)
class Reach(Query):
    name = "reach"
    search = Search.OWN
    inputs = ("directions", "anchors")

    depth: float = math.inf

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"value": Column("float64", (self.k,)), "facet": FACET._replace(shape=(self.k,))}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"ranked": columns["value"][:, 0] == columns["value"][:, 0]}

    def begin(self, x: Array, v: Array | None, first: int) -> Block:
        return Block(self, first, len(x), Inputs(as_plain_array(x), as_plain_array(v)))

    def finish(self, block: Block, found: Found) -> Columns:
        return {"value": found.value, "facet": found.row}


class Refuted(Reach):
    """The checker's own question, for normals and a column of levels. The value is 0 if some point lies beyond."""

    name = "refuted"
