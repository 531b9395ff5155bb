"""How far is this point from the nearest row's plane?"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found, Search
from distmem.queries.query import FACET, Column, Query


@dataclass(frozen=True)
class Margin(Query):
    name, search, frequent, rereads = "margin", Search.MARGIN, "nearest", True
    options: ClassVar[tuple[str, ...]] = ("atol", "rtol", "equalities")

    equalities: bool = True
    passed_over: tuple[int, ...] = ()  # the ranking that is searched for is longer by these rows

    @property
    def length(self) -> int:
        return self.k - len(self.passed_over)

    def without(self, numbers: Array) -> Self:
        return replace(self, k=self.k + len(numbers), passed_over=tuple(numbers.tolist()))

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({} if self.equalities else {"equalities": False})

    def ranking(self, found: Found) -> tuple[Array, Array]:
        distances, facets = found.value + 0.0, found.facet  # adding 0.0 turns -0.0 into 0.0
        if not self.passed_over:
            return distances, facets
        order = np.argsort(np.isin(facets, self.passed_over), axis=1, kind="stable")[:, : self.length]
        return np.take_along_axis(distances, order, 1), np.take_along_axis(facets, order, 1)

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"distance": Column("float64"), "facet": FACET}

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        """A margin has no tolerance, so a point that is inside can have one just below 0."""
        least = columns["distance"].reshape(-1, self.length)[:, 0]
        return {"nonnegative": least >= 0, "negative": least < 0}

    def violations(self, columns: Columns, x: Array | None) -> Array:
        """Whether each margin is beyond the tolerance."""
        tolerances = self.atol + self.rtol * np.hypot.reduce(np.abs(np.asarray(x, np.float64)), axis=1, keepdims=True)
        return -columns["distance"].reshape(-1, self.length) > tolerances

    def notable(self, columns: Columns, x: Array | None) -> tuple[Array, dict[str, int]]:
        tolerated = self.outcomes(columns)["negative"] & ~self.violations(columns, x)[:, 0]
        return columns["facet"], {"within_tolerance": int(np.count_nonzero(tolerated))}

    def finish(self, block: Block, found: Found) -> Columns:
        distances, facets = self.ranking(found)
        return {"distance": distances[:, 0], "facet": facets[:, 0]}


COMMAND = Margin
