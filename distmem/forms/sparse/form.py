"""A store of sparse rows, opened. Its parts are ranges of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.coordinator.searchable import PassCost
from distmem.formats.polytopes.arrays import written_out
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.ranged import RangedForm
from distmem.forms.rows.form import RowForm
from distmem.forms.sparse import shard
from distmem.forms.sparse.shard import SparseShard, StoredShard
from distmem.geometry.row_set import RowSet, merge
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query

EQUALITIES = "rows/equalities"
_ENTRY_BYTES = 12  # a float64 and its column
_ROW_BYTES = 48  # its start, b, length and number, and what the scan keeps of it


class SparseForm(RangedForm, RowForm):
    """Rows that are kept without their zeros, and scanned in float64."""

    name = "sparse"
    folder = "shards"
    is_sparse = True

    @cached_property
    def n_entries(self) -> list[int]:
        """The number of entries in each shard."""
        return [self.contents.length(f"shards/{number}/values") for number in range(len(self.starts) - 1)]

    def part_bytes(self, tables: bool = False) -> list[int]:
        sizes = zip(self.n_entries, np.diff(self.starts).tolist(), strict=True)
        return [_ENTRY_BYTES * n_entries + _ROW_BYTES * n_rows for n_entries, n_rows in sizes]

    def load(self, number: int) -> SparseShard:
        numbers = self.numbers_in(number)
        stored = self.contents.read_tuple(f"shards/{number}", StoredShard)
        return SparseShard(number, stored, numbers, np.isin(numbers, self.equalities()), self.n_dims)

    def pass_cost(self, query: Query) -> PassCost:
        cycles = sum(self.n_entries) / 5 + self.n_rows / 2 + 2 * self.n_dims  # a vector's lanes share each entry's cost
        return PassCost(cycles, cycles)

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        center = None if self.location is None else self.location.point
        found = shard.search(query, inputs, so_far or Found.blank(query, inputs.size), parts, center, tally)
        tally.settle("entries", inputs.size if last else np.count_nonzero(query.is_settled(found)))
        return found

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        numbers = numbers[self.holds(numbers)]
        return merge(*(part.given(self.within(numbers, part.number)) for part in parts))

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        return merge(*(part.stated.take(self.within(numbers, part.number)) for part in parts))

    def equalities(self) -> Array:
        return self.numbers_at(self.contents.read(EQUALITIES))

    @cached_property
    def _impossible_row(self) -> RowSet | None:
        for number in range(len(self.n_entries)):
            rows: RowSet = self.part(number).impossible()
            if len(rows.b):
                return rows.dense()
        return None

    def impossible_row(self) -> RowSet | None:
        return self._impossible_row

    def _entries(self) -> Iterator[SourceBlock]:
        for number in range(len(self.n_entries)):
            starts, columns, values, b = self.contents.read_tuple(f"shards/{number}", StoredShard)
            names = self.contents.read_text(f"shards/{number}/names") if self.has_names else None
            yield SourceBlock(sparse.csr_array((values, columns, starts), (len(b), self.n_dims)), b, names)

    def source(self) -> PolytopeSource:
        def blocks(size: int) -> Iterator[SourceBlock]:
            return written_out(self._entries(), size)

        source = self.as_source(self.all_numbers(), blocks, self.contents.read(EQUALITIES))
        return replace(source, entries=self._entries, n_entries=sum(self.n_entries))

    @cached_property
    def rough_center(self) -> Array | None:
        return np.zeros(self.n_dims) if self.solves_sparsely else None
