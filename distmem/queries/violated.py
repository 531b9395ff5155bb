"""The separation oracle, as solvers ask it: `geometry.protocol.Polytope.violated`."""

from dataclasses import dataclass

from distmem._types import Array, Columns, as_plain_array
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import FACET, Column, Query
from distmem.queries.search import Search


@dataclass(frozen=True)
class Violated(Query):
    name = "violated"
    search = Search.VIOLATION
    inputs = ("points", "uncertainties")

    any_rows: bool = False

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"facet": FACET._replace(shape=(self.k,))}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["facet"][:, 0] < 0, "outside": columns["facet"][:, 0] >= 0}

    def begin(self, x: Array, v: Array | None, first: int) -> Block:
        self.finite(x, 0, first)
        return Block(self, first, len(x), Inputs(as_plain_array(x), as_plain_array(v)))

    def finish(self, block: Block, found: Found) -> Columns:
        return {"facet": found.row}


class Blocking(Violated):
    name = "blocking"
    search = Search.BLOCKING
