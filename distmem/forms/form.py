"""What every store has beside its searches: a header, and the numbers and names of its rows."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from distmem._types import Array, Columns
from distmem.coordinator.searchable import Searchable
from distmem.forms.header import NUMBERS, Header
from distmem.geometry.location import Location
from distmem.queries.changes import Changes
from distmem.queries.query import Query
from distmem.store.opened import Store


class Form(Searchable):
    """A store as any process sees it. Rows go by the user's numbers."""

    name: ClassVar[str]  # as the manifest has it, and also that of the form's folder
    is_sparse: ClassVar[bool] = False  # its rows are written out with A as a CSR array
    counted_as: ClassVar[str] = "facets"  # the word for its rows, where users see their number

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.header = Header.of(store.manifest)
        self.n_rows = self.header.n_rows
        self.n_dims = self.header.n_dims
        self.column_names = self.header.column_names

    @abstractmethod
    def holds(self, numbers: Array) -> Array:
        """Mark the numbers that belong to rows of this store."""

    def names(self, numbers: Array) -> list[str] | None:
        """Give the names of these rows, or None if the rows have no names."""
        named = self.header.few_names
        if not named:
            return None
        return [named.get(number, number) for number in map(str, numbers.tolist())]

    def labels(self, numbers: Array) -> list[str]:
        """Give each row's name, or else its number as text. The label of -1 is empty."""
        distinct = np.unique(numbers)  # a batch names the same rows again and again
        real = distinct[distinct >= 0]
        labels = [""] * (len(distinct) - len(real)) + (self.names(real) or list(map(str, real.tolist())))
        return cast(list[str], np.array(labels, object)[np.searchsorted(distinct, numbers)].tolist())

    def can_name(self, numbers: Array) -> Array:
        """Mark the numbers that an answer can give for a row, also under a scenario."""
        return self.holds(numbers)

    def name_results(self, query: Query, results: Columns) -> dict[str, list[str]]:
        """Give the columns that `--names` adds to these results."""
        return {query.name_columns[0]: self.labels(results[query.subject])}

    @property
    def mismatch_words(self) -> str:
        """A summary's line on the greatest mismatch, with {} for its size. It is empty where points can have none."""
        return ""

    def greatest_mismatch(self, points: Array, changes: Changes | None) -> float:
        """Give the most by which any of these points fails to balance. They may end with the slacks' columns."""
        raise NotImplementedError

    def longest_ranking(self, query: Query) -> int:
        """Give the most entries that this query can list for one point."""
        return self.n_rows

    @abstractmethod
    def source(self) -> Any:
        """Give a source from which the store can be built again, with its rows' numbers and names."""

    def owner(self, file: str) -> str:
        """Say which shards a file of the store belongs to, for `verify`."""
        return "all shards"


class SingleForm(Form):
    """A form that holds one polytope. Its rows have *places*, which count those that it holds from 0."""

    location: Location | None = None  # whether P is empty or flat, and a point inside; None until that is known

    @cached_property
    def _numbers(self) -> Array | None:
        """The number at each place, or None if each row's number is its place."""
        contents = self.store.contents
        return contents.read(NUMBERS) if NUMBERS in contents.arrays else None

    def places_of(self, numbers: Array) -> Array:
        """Give the places of the rows with these numbers."""
        return numbers if self._numbers is None else np.searchsorted(self._numbers, numbers)

    def numbers_at(self, places: Array) -> Array:
        """Give the numbers of the rows at these places."""
        return places if self._numbers is None else self._numbers[places]

    def all_numbers(self) -> Array:
        """Give the numbers of all the rows, ascending."""
        return self.numbers_at(np.arange(self.n_rows))

    def holds(self, numbers: Array) -> Array:
        places = self.places_of(numbers)
        held = (numbers >= 0) & (places < self.n_rows)
        held[held] = self.numbers_at(places[held]) == numbers[held]
        return held
