"""A grid under scenarios, as solvers see it: under one as a `Moved`, and under many as a `Moving`."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.coordinator.searchable import Searches
from distmem.formats.polytopes.bounds import BoundRows
from distmem.forms.grid.rows import GridRows
from distmem.geometry.row_set import RowSet
from distmem.queries.changes import Changes
from distmem.queries.margin import Margin
from distmem.queries.violated import Blocking, Violated


def _on_part(method: Any, args: tuple[Any, ...], form: Any, parts: Sequence[Any]) -> Any:
    return method(parts[0].rows, *args)


def ask_rows(searches: Searches[Any], method: Any, *args: Any) -> Any:
    """Call a method of `GridRows`, wherever the grid is loaded."""
    return searches.read([0], partial(_on_part, method, args))[0]


class MovedGrid:
    """A grid under one scenario of ratings and loads."""

    def __init__(self, searches: Searches[Any], changes: Changes) -> None:
        self._searches = searches
        self._changes = changes

    @cached_property
    def has_impossible_row(self) -> bool:
        """Whether a flow that no coordinate moves is over its limit."""
        nearest = self._searches.ask(Margin(), np.zeros((1, self._searches.form.n_dims)), changes=self._changes)
        return bool(nearest["distance"][0] == -np.inf)

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """Give the numbers of up to `count` rows that each point violates, or that block each ray."""
        kind = Blocking if rays else Violated
        changes = self._changes.take(np.zeros(len(points), np.int64))
        return self._searches.ask(kind(k=count, any_rows=any_rows), points, uncertainty, changes)["facet"]

    def rows(self, numbers: Array) -> RowSet:
        """Write out these ascending rows, less any that say nothing."""
        numbers = numbers[self._searches.form.can_name(numbers)]
        rows: RowSet = ask_rows(self._searches, GridRows.written_out, numbers, self._changes)
        return rows.take(rows.A.any(axis=1) & np.isfinite(rows.b))

    def sides(self, numbers: Array) -> Array:
        """Give the b of the rows with these numbers, in that order."""
        distinct, places = np.unique(numbers, return_inverse=True)
        return np.asarray(ask_rows(self._searches, GridRows.sides, distinct, self._changes, 1)[0, places])


class MovingGrid:
    """A grid under each of many scenarios. `boxes` stand for the rows `own`, which are the coordinates' own bounds."""

    def __init__(self, searches: Searches[Any], changes: Changes, own: BoundRows, boxes: Array) -> None:
        self.boxes = boxes
        self._searches = searches
        self._changes = changes._replace(bounds=None)
        self._own = own

    def violated(self, places: Array, points: Array, uncertainty: Array, count: int) -> Array:
        """Give the numbers of up to `count` rows that each point violates under its scenario, but for the bounds."""
        own = self._own
        excess = points[:, own.columns] * own.entries - own.b
        n_passed = int(np.where(own.equal, excess != 0, excess > 0).sum(axis=1).max(initial=0))
        query = Violated(k=count + n_passed)
        worst = self._searches.ask(query, points, uncertainty, self._changes.take(places))["facet"]
        if not n_passed:
            return worst
        worst[np.isin(worst, own.numbers)] = -1
        return np.take_along_axis(worst, np.argsort(worst < 0, axis=1, kind="stable")[:, :count], 1)

    def rows(self, numbers: Array) -> RowSet:
        """Write out these ascending rows, with the b that the case gives them."""
        rows: RowSet = ask_rows(self._searches, GridRows.written_out, numbers)
        return rows

    def sides(self, places: Array, numbers: Array) -> Array:
        """Give the b of these ascending rows, under each of these scenarios."""
        changes = self._changes.take(places)
        return np.asarray(ask_rows(self._searches, GridRows.sides, numbers, changes, len(places)))
