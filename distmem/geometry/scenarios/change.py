"""One change to a polytope, and the polytope and the outline that it gives."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet, merge


class Moved(Polytope, Protocol):
    """A polytope that has the rows of another, each with another b."""

    @property
    def has_impossible_row(self) -> bool:
        """Whether a row such as `0 <= -1` holds nowhere. No solver is shown such a row."""

    def sides(self, numbers: Array) -> Array:
        """The b of the rows with these numbers, in that order. It is inf for a row that no longer says anything."""


class Change(NamedTuple):
    """Bounds that go, bounds that come, and any move of the other rows."""

    dropped: Array  # the numbers of rows that have one entry each
    added: RowSet  # whose A is a CSR array with one entry in each row. Their numbers follow all the others
    moved: Moved | None = None

    def sides_of(self, numbers: Array, b: Array) -> Array:
        """The new b of old rows, which is inf for those that go."""
        b = b if self.moved is None else self.moved.sides(numbers)
        return np.where(np.isin(numbers, self.dropped), np.inf, b)

    def applied_to(self, rows: RowSet) -> RowSet:
        """Some of the old rows as they are after the change, followed by the new ones."""
        b = self.sides_of(rows.numbers, rows.b)
        kept = rows._replace(b=b).take(np.flatnonzero(b < np.inf))
        return merge(kept, self.added if sparse.issparse(rows.A) else self.added.dense())

    def outline(self, old: Outline) -> Outline:
        """The outline after the change. Its centre need no longer be inside."""
        sample = None if old.sample is None else self.applied_to(old.sample)
        complete = old.complete and self.moved is None  # a move can give a b to a row that had none
        return replace(old, rows=self.applied_to(old.rows), complete=complete, sample=sample)

    def polytope(self, old: Polytope, outline: Outline) -> Polytope:
        """The polytope after the change. `outline` is its own."""
        return ArrayPolytope(outline.rows) if outline.complete else _Changed(self.moved or old, self)


class _Changed:
    """A `Polytope` that has lost some bounds, and gained others."""

    def __init__(self, old: Polytope, change: Change) -> None:
        self._old = old
        self._dropped = change.dropped
        self._added = change.added

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """For each point, up to `count` rows that it violates, then -1. The new bounds come first."""
        worst = self._old.violated(points, uncertainty, count + len(self._dropped), rays, any_rows)
        worst = np.where(np.isin(worst, self._dropped), -1, worst)
        if len(self._added.b):
            worst = np.hstack([ArrayPolytope(self._added).violated(points, uncertainty, count, rays), worst])
        return np.take_along_axis(worst, np.argsort(worst < 0, axis=1, kind="stable")[:, :count], 1)

    def rows(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, less any that say nothing."""
        is_added = np.isin(numbers, self._added.numbers)
        old = self._old.rows(numbers[~is_added & ~np.isin(numbers, self._dropped)])
        if not is_added.any():
            return old
        added = self._added.take(np.flatnonzero(np.isin(self._added.numbers, numbers)))
        return merge(old, added if sparse.issparse(old.A) else added.dense())
