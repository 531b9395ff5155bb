"""How far is this point from the nearest row's plane?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.query import FACET, Column, Query
from distmem.queries.search import Search

if TYPE_CHECKING:
    from distmem.geometry.protocol import RowSet


@dataclass(frozen=True)
class Margin(Query):
    name = "margin"
    search = Search.MARGIN
    frequent = "nearest"
    rereads = True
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
        distances = found.value + 0.0
        facets = found.row  # adding 0.0 turns -0.0 into 0.0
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

    def needs_rows(self, columns: Columns, x: Array) -> Array:
        """Whether each point has a margin that only its row's own tolerance can call a violation or not."""
        excess = -columns["distance"].reshape(-1, self.length)
        most = self.atol + self.rtol * np.hypot.reduce(np.abs(np.asarray(x, np.float64)), axis=1, keepdims=True)
        return np.asarray(((excess > self.atol) & (excess <= most)).any(axis=1))

    def with_tolerances(self, columns: Columns, x: Array, fetch: Callable[[Array], "RowSet"]) -> Columns:
        """With a further column, which has the tolerance of each margin's row at its point."""
        from distmem.geometry.protocol import safe_lengths

        facets = columns["facet"].reshape(-1, self.length)
        violated = columns["distance"].reshape(facets.shape) < -self.atol
        rows = fetch(np.unique(facets[violated]))
        sizes = np.abs(rows.A) / safe_lengths(rows.A)[:, None]
        tolerances = np.full(facets.shape, self.atol)
        for k, known in enumerate(violated & np.isin(facets, rows.numbers)):
            tolerances[k, known] += sizes[np.searchsorted(rows.numbers, facets[k, known])] @ (self.rtol * np.abs(x[k]))
        return columns | {"tolerance": tolerances}

    def violations(self, columns: Columns) -> Array:
        """Whether each margin is beyond the tolerance. Points that `needs_rows` marks must come `with_tolerances`."""
        return np.asarray(-columns["distance"].reshape(-1, self.length) > columns.get("tolerance", self.atol))

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        tolerated = self.outcomes(columns)["negative"] & ~self.violations(columns)[:, 0]
        return columns["facet"], {"within_tolerance": int(np.count_nonzero(tolerated))}

    def finish(self, block: Block, found: Found) -> Columns:
        distances, facets = self.ranking(found)
        return {"distance": distances[:, 0], "facet": facets[:, 0]}


COMMAND = Margin
