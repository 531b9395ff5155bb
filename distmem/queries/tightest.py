"""Which k rows does this point violate most, or lie nearest to?"""

from typing import Self

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.margin import Margin
from distmem.queries.query import Column, ranking_length


class Tightest(Margin):
    """The k least margins at each point, ascending, and their rows."""

    name = "tightest"
    options = ("atol", "rtol", "k", "equalities")
    frequent = "violated"
    is_padded = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.passed_over:
            object.__setattr__(self, "k", ranking_length(self.k))

    def results(self, n_dims: int) -> dict[str, Column]:
        return {name: column._replace(shape=(self.length,)) for name, column in super().results(n_dims).items()}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        _, counts = super().notable(columns)
        return columns["facet"][self.violations(columns)], counts

    def finish(self, block: Block[Self], found: Found) -> Columns:
        distances, numbers = self.ranking(found)
        return {"distance": distances, "facet": numbers}
