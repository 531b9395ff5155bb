"""Rows that can be written out, and what a solver wants to know of them before it asks anything."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from distmem._types import Array
from distmem.coordinator.searchable import Searches
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock
from distmem.forms.form import SingleForm
from distmem.geometry.optima import few_rows
from distmem.queries.changes import Changes
from distmem.store.opened import Store

if TYPE_CHECKING:  # SciPy is slow to import
    from distmem.geometry.flat import Flat
    from distmem.geometry.outline import Outline
    from distmem.geometry.row_set import RowSet
    from distmem.geometry.scenarios.change import Moved

MOST_DENSE_DIMS = 1000  # above this, the d x d matrices of the dense solver cost more than HiGHS on many sparse rows


class Rows(Protocol):
    """Rows written out, by their numbers."""

    n_dims: int

    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that `rows` needs for these ascending rows."""

    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Write out those of these ascending rows that are in these parts, less any that say nothing."""

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Write out those of these ascending rows that are in these parts, also the ones that say nothing."""


def _rows_in(numbers: Array, form: Rows, parts: Sequence[Any]) -> "RowSet":
    return form.rows(numbers, parts)


def fetch_rows(searches: Searches[Rows], numbers: Array) -> "RowSet":
    """Write out these ascending rows, wherever their parts are. A is sparse if the form is."""
    from distmem.geometry.row_set import RowSet, merge

    form = searches.form
    pieces = searches.read(form.parts_with(numbers), partial(_rows_in, numbers))
    return pieces[0] if len(pieces) == 1 else merge(RowSet.none(form.n_dims), *pieces)


@dataclass
class SolverSetup:
    """What `Oracles` works out from the rows before a first solve. The form keeps it, so a process does that once."""

    has_impossible_row: bool | None = None
    outline: "Outline | None" = None
    sparse_outline: "Outline | None" = None
    flat: "Flat | None" = None
    for_scenarios: Any = None  # what their solver keeps
    lock: Any = field(default_factory=threading.RLock)


class SolvableRows(SingleForm):
    """The `Rows` of one polytope. Beside those and its searches, solvers take only hints from it."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.solver_setup = SolverSetup()

    @abstractmethod
    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that `rows` needs for these ascending rows."""

    @abstractmethod
    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Write out those of these ascending rows that are in these parts, less any that say nothing."""

    @abstractmethod
    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Write out those of these ascending rows that are in these parts, also the ones that say nothing."""

    @abstractmethod
    def equalities(self) -> Array:
        """Give the numbers of the rows that are stated with `=`."""

    @abstractmethod
    def impossible_row(self) -> "RowSet | None":
        """Give a row that no point satisfies, such as `0 <= -1`, if there is one."""

    @property
    def next_number(self) -> int:
        """The number that the next added row gets."""
        last = self.numbers_at(np.arange(max(self.n_rows - 1, 0), self.n_rows))
        return self.header.n_numbers or int(last.max(initial=-1)) + 1

    def moved(self, searches: Searches[Any], changes: Changes) -> "Moved":
        """Give the polytope under one scenario of ratings or loads. Only a form that takes those is asked."""
        raise NotImplementedError

    def as_source(
        self, numbers: Array, blocks: Callable[[int], Iterator[SourceBlock]], equalities: Array
    ) -> PolytopeSource:
        """Make a source of the rows with these numbers, which `blocks` yields. `equalities` are places among them."""
        header = self.header
        n_numbers = self.next_number
        return PolytopeSource(
            label=self.store.name,
            n_dims=self.n_dims,
            n_rows=len(numbers),
            blocks=blocks,
            equalities=equalities.tolist,
            column_names=header.coordinates.names,
            numbering=None if n_numbers == len(numbers) else Numbering(numbers, n_numbers),
            few_names={int(number): name for number, name in header.few_names.items() if int(number) in numbers},
            inherited=header.coordinates,
        )

    # Hints

    @property
    def solves_sparsely(self) -> bool:
        """Whether LPs take the rows as CSR arrays. In few dimensions, a dense working set serves many rows better."""
        return self.is_sparse and (self.n_rows <= few_rows(self.n_dims) or self.n_dims > MOST_DENSE_DIMS)

    @property
    def rough_center(self) -> Array | None:
        """Any point from which LPs can start, for a form whose locating would cost far more than they do."""
        return None

    @property
    def center(self) -> Array:
        """The point that solvers start from. The polytope must have been located, or have a `rough_center`."""
        center = self.rough_center if self.location is None else self.location.point
        assert center is not None
        return center

    def likely_rows(self) -> Array | None:
        """Give the rows that a solver had best begin with, every equality among them. With None, rays pick them."""
        return None

    def shaped(self, directions: Array) -> Array:
        """Stretch uniform directions as P is roughly stretched."""
        return directions
