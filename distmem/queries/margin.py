"""How far is this point from the nearest row's plane?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found
from distmem.queries.query import Column, Query, row_numbers
from distmem.queries.search import Search

if TYPE_CHECKING:  # SciPy is slow to import
    from distmem.geometry.row_set import RowSet


@dataclass(frozen=True)
class Margin(Query):
    """The least `(b - a.x) / |a|` at each point, and a row that attains it."""

    name = "margin"
    options: ClassVar[tuple[str, ...]] = ("atol", "rtol", "equalities")
    search = Search.MARGIN
    frequent = "nearest"
    summary_needs_inputs = True

    equalities: bool = True  # whether rows that hold with `=` count
    passed_over: tuple[int, ...] = ()  # rows that do not count. The search ranks them too, so its k is that much more

    @property
    def length(self) -> int:
        """The number of rows that the user gets for each point."""
        return self.k - len(self.passed_over)

    def without(self, numbers: Array) -> Self:
        """Make the same query, passing over these rows."""
        return replace(self, k=self.k + len(numbers), passed_over=tuple(numbers.tolist()))

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if not self.equalities:
            settings["equalities"] = False
        return settings

    def results(self, n_dims: int) -> dict[str, Column]:
        return {"distance": Column("float64"), "facet": row_numbers()}

    def ranking(self, found: Found) -> tuple[Array, Array]:
        """Give the margins and the numbers of the rows that count, each with `length` columns."""
        distances = found.value + 0.0  # turns -0.0 into 0.0
        if not self.passed_over:
            return distances, found.row
        order = np.argsort(np.isin(found.row, self.passed_over), axis=1, kind="stable")[:, : self.length]
        return np.take_along_axis(distances, order, 1), np.take_along_axis(found.row, order, 1)

    def finish(self, block: Block[Self], found: Found) -> Columns:
        distances, numbers = self.ranking(found)
        return {"distance": distances[:, 0], "facet": numbers[:, 0]}

    # A margin has no tolerance, so a point that is inside can have one just below 0. A summary tells those apart.

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        least = self._distances(columns)[:, 0]
        return {"nonnegative": least >= 0, "negative": least < 0}

    def _distances(self, columns: Columns) -> Array:
        return np.reshape(columns["distance"], (-1, self.length))

    def needs_rows(self, columns: Columns, x: Array) -> Array:
        """Mark the points that have a margin which only its row's own tolerance can call a violation or not."""
        excess = -self._distances(columns)
        sizes = np.einsum("ij->i", np.abs(x), dtype=np.float64)  # no row of length 1 has greater terms
        greatest_tolerance = self.atol + self.rtol * sizes[:, None]
        return np.asarray(((excess > self.atol) & (excess <= greatest_tolerance)).any(axis=1))

    def with_tolerances(self, columns: Columns, x: Array, fetch: Callable[[Array], "RowSet"]) -> Columns:
        """Add a column with the tolerance of each margin's row at its point. `fetch` writes out rows by number."""
        from distmem.geometry.matrices import safe_lengths

        numbers = columns["facet"].reshape(-1, self.length)
        violated = self._distances(columns) < -self.atol
        rows = fetch(np.unique(numbers[violated]))
        sizes = np.abs(rows.A) / safe_lengths(rows.A)[:, None]
        tolerances = np.full(numbers.shape, self.atol)
        for point, fetched in enumerate(violated & np.isin(numbers, rows.numbers)):
            places = np.searchsorted(rows.numbers, numbers[point, fetched])
            tolerances[point, fetched] += sizes[places] @ (self.rtol * np.abs(x[point]))
        return columns | {"tolerance": tolerances}

    def violations(self, columns: Columns) -> Array:
        """Mark the margins beyond the tolerance. Points that `needs_rows` marks must come `with_tolerances`."""
        return np.asarray(-self._distances(columns) > columns.get("tolerance", self.atol))

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        tolerated = self.outcomes(columns)["negative"] & ~self.violations(columns)[:, 0]
        return columns["facet"], {"within_tolerance": int(np.count_nonzero(tolerated))}
