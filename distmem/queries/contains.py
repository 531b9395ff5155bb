"""Is this point inside, and if not, which row does it violate?"""

from typing import ClassVar, Self

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.query import Column, Query, row_numbers
from distmem.queries.search import Search


class Contains(Query):
    """The command `contains`: whether each point is inside, and a row that it violates."""

    name = "contains"
    has_lsh_mode = True
    scenario_kinds = ("ratings", "loads")
    search = Search.POINT
    task = "membership"
    frequent = "named as violated"
    names_a_row: ClassVar[bool] = True

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"inside": Column("bool", blank=False), "facet": row_numbers()}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["inside"], "outside": columns["facet"] >= 0}

    def is_settled(self, found: Found) -> Array:
        return found.row >= 0

    def finish(self, block: Block[Self], found: Found) -> Columns:
        inside = found.row < 0
        if block.valid is not None:
            inside &= block.valid
        return {"inside": inside, "facet": found.row}


class Separate(Contains):
    """The same search, for a caller who wants the row. A form that names no rows refuses it."""

    name = "separate"


class Inside(Contains):
    """Only whether each point is inside. A form may then find any number from 0 for the row, up to twice as quickly."""

    names_a_row = False

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"inside": Column("bool", blank=False)}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["inside"], "outside": ~columns["inside"]}

    def finish(self, block: Block[Self], found: Found) -> Columns:
        return {"inside": found.row < 0}
