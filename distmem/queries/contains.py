"""Is this point inside, and if not, which row does it violate?"""

from typing import ClassVar

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.query import FACET, Column, Query
from distmem.queries.search import Search


class Contains(Query):
    name = "contains"
    task = "membership"
    search = Search.POINT
    frequent = "named as violated"
    options = ("atol", "rtol", "mode")
    names_a_row: ClassVar[bool] = True

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"inside": Column("bool", blank=False), "facet": FACET}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["inside"], "outside": columns["facet"] >= 0}

    def count(self, columns: Columns, n_invalid: int) -> dict[str, int]:
        counts = super().count(columns, n_invalid)
        outside = counts["outside"] + counts["invalid"] - n_invalid
        return counts if self.has_facets else counts | {"outside": outside, "invalid": n_invalid}

    def is_settled(self, found: Found) -> Array:
        return found.row >= 0

    def finish(self, block: Block, found: Found) -> Columns:
        inside = found.row < 0
        return {"inside": inside if block.valid is None else inside & block.valid, "facet": found.row}


class Inside(Contains):
    """Only whether. A form may then give any number from 0 in place of the row, which can be twice as quick."""

    names_a_row = False

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"inside": Column("bool", blank=False)}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        return {"inside": columns["inside"], "outside": ~columns["inside"]}

    def finish(self, block: Block, found: Found) -> Columns:
        return {"inside": found.row < 0}


COMMAND = Contains
