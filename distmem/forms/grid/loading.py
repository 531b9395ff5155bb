"""Which branches of a grid does this schedule load most, and after which outages?"""

import numpy as np

from distmem._types import Array, Columns
from distmem.forms.grid.kernels.screen import FUZZ
from distmem.queries.block import Block, Found
from distmem.queries.query import FACET, Column, Query, ranking_length
from distmem.queries.search import Search


class Loading(Query):
    name = "loading"
    search = Search.OWN
    options = ("k",)
    frequent = "overloaded"
    subject = "branch"
    is_padded = True
    only_for = "grid", "a grid that is built from its case file. For rows, use tightest or margin"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k", ranking_length(self.k))

    def results(self, n_dims: int) -> dict[str, Column]:
        number = Column("float64", (self.k,))
        row = FACET._replace(shape=(self.k,))
        return {"loading": number, "flow": number, "branch": row, "outage": row}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        worst = columns["loading"][:, 0]
        return {"safe": worst <= 1 + FUZZ, "overloaded": worst > 1 + FUZZ}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["branch"][columns["loading"] > 1 + FUZZ], {}

    def finish(self, block: Block, found: Found) -> Columns:
        parts = (*np.moveaxis(found.value, -1, 0), *np.moveaxis(found.row, -1, 0))
        return dict(zip(self.results(0), map(np.ascontiguousarray, parts), strict=True))


COMMAND = Loading
