"""Which branches of a grid does this schedule load most, and after which outages?"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distmem._types import Array, Columns
from distmem.forms.grid.kernels.scoring import FUZZ
from distmem.queries.block import Block, Found
from distmem.queries.query import Column, OnlyFor, Query, ranking_length, row_numbers
from distmem.queries.search import Search


@dataclass(frozen=True, eq=False)
class Loadings:
    """A grid's most loaded branches. Each field is (..., k). Beyond the last branch with a limit come nan and -1.

    Attributes:
        loading: `|flow| / rating`. Above 1, the branch is overloaded.
        flow: In MW, at the branch's "from" end.
        branch: Its row in the case's table, from 0.
        outage: The contingency that loads it most, or -1 if it is most loaded with none. One branch's loss has that
            branch's row, and the others are numbered from the table's length up.
        facet: The number of the row that limits this flow, for `facet_names` and `constraints`.
        branch_name: The branch's name.
        outage_name: The contingency's name, which is empty for none.
    """

    loading: Any
    flow: Any
    branch: Any
    outage: Any
    facet: Any
    branch_name: Any
    outage_name: Any


class Loading(Query):
    """The grid's own search. A branch's value is (loading, flow, rating), and its row is (branch, outage, facet)."""

    name = "loading"
    options = ("k",)
    scenario_kinds = ("ratings", "loads")
    only_for = OnlyFor("grid", "a grid that is built from its case file. For rows, use tightest or margin")
    search = Search.OWN
    subject = "branch"
    name_columns = ("constraint", "branch_name", "outage_name")
    frequent = "overloaded"
    is_padded = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k", ranking_length(self.k))

    @property
    def found_shape(self) -> tuple[int, ...]:
        return self.k, 3

    def results(self, n_dims: int) -> dict[str, Column]:
        values = Column("float64", (self.k,))
        numbers = row_numbers(self.k)
        return {"loading": values, "flow": values, "branch": numbers, "outage": numbers, "facet": numbers}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        worst = columns["loading"][:, 0]
        return {"safe": worst <= 1 + FUZZ, "overloaded": worst > 1 + FUZZ}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        return columns["branch"][columns["loading"] > 1 + FUZZ], {}

    def finish(self, block: Block[Self], found: Found) -> Columns:
        return {
            "loading": np.ascontiguousarray(found.value[..., 0]),
            "flow": np.ascontiguousarray(found.value[..., 1]),
            "branch": np.ascontiguousarray(found.row[..., 0]),
            "outage": np.ascontiguousarray(found.row[..., 1]),
            "facet": np.ascontiguousarray(found.row[..., 2]),
        }
