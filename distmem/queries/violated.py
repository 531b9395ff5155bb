"""The separation oracle, as solvers ask it. `geometry.protocol.Polytope.violated` says what it promises."""

from dataclasses import dataclass
from typing import Self

from distmem._types import Array, Columns, as_plain_array
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import Column, Query, row_numbers
from distmem.queries.search import Search


@dataclass(frozen=True)
class Violated(Query):
    """Up to k rows that each point violates by more than its uncertainty."""

    name = "violated"
    inputs = ("points", "uncertainties")
    search = Search.VIOLATION

    any_rows: bool = False  # they need not be the worst

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"facet": row_numbers(self.k)}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["facet"][:, 0] < 0, "outside": columns["facet"][:, 0] >= 0}

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        self.finite(x, 0, first)
        return Block(self, first, len(x), Inputs(as_plain_array(x), as_plain_array(v)))

    def finish(self, block: Block[Self], found: Found) -> Columns:
        return {"facet": found.row}


class Blocking(Violated):
    """Up to k rows that block each direction, wherever it starts."""

    name = "blocking"
    search = Search.BLOCKING
