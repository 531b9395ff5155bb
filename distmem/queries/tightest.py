"""Which k rows does this point violate most, or lie nearest to?"""

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.margin import Margin
from distmem.queries.query import Column, ranking_length


class Tightest(Margin):
    name = "tightest"
    frequent = "violated"
    options = ("atol", "rtol", "k", "equalities")
    is_padded = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.passed_over:
            object.__setattr__(self, "k", ranking_length(self.k))

    def results(self, n_dims: int) -> dict[str, Column]:
        return {name: column._replace(shape=(self.length,)) for name, column in super().results(n_dims).items()}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["facet"][self.violations(columns)], super().notable(columns)[1]

    def finish(self, block: Block, found: Found) -> Columns:
        return dict(zip(("distance", "facet"), self.ranking(found), strict=True))


COMMAND = Tightest
