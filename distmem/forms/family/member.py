"""One member of a family, as a polytope of its own. It is always in memory."""

import json
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.cluster.runner import HERE
from distmem.coordinator.searchable import PassCost
from distmem.formats.polytopes.arrays import blocks_of
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.dense.costs import dense_cycles
from distmem.forms.dense_or_sparse import build_rows
from distmem.forms.family.part import EQUALITY, FamilyPart, PackedMembers, search
from distmem.forms.rows.form import RowForm
from distmem.forms.rows.polytope import RowPolytope
from distmem.geometry.location import Location
from distmem.geometry.row_set import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.store.opened import Store


def row_names(labels: Array, numbers: Array, names: list[str], few_names: dict[str, str]) -> list[str] | None:
    """Name rows by their labels, which are places in `names`. A row with the label -1 goes by its number."""
    if not (names or few_names):
        return None
    return [
        names[label] if label >= 0 else few_names.get(str(number), str(number))
        for label, number in zip(labels.tolist(), numbers.tolist(), strict=True)
    ]


class MemberForm(RowForm):
    """A member's rows, as one part."""

    name = "member"
    location: Location

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._packed = store.contents.read_tuple("member", PackedMembers)
        self._part: FamilyPart = self.part(0)
        self.location = self._part.locations[0]

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [self._packed.A.nbytes]

    def load(self, number: int) -> FamilyPart:
        return FamilyPart(0, self._packed)

    def pass_cost(self, query: Query) -> PassCost:
        cycles = self.n_rows * dense_cycles(self.n_dims)
        return PassCost(cycles, cycles)

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        ids = np.arange(inputs.size, dtype=np.int32)
        shares = [(self._part, np.array([0, inputs.size]))]
        return search(query, inputs, Found.blank(query, inputs.size), ids, shares, self.center, tally)

    def numbers_at(self, places: Array) -> Array:
        return self._packed.numbers[places]

    def holds(self, numbers: Array) -> Array:
        return np.isin(numbers, self._packed.numbers)

    def parts_with(self, numbers: Array) -> list[int]:
        return [0]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        held = self._packed.numbers
        if not len(held):
            return self._part.at(numbers[:0])
        places = np.searchsorted(held, numbers).clip(max=len(held) - 1)
        return self._part.at(places[(held[places] == numbers) & self._part.telling[places]])

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        return self._part.at(np.searchsorted(self._packed.numbers, numbers))

    @cached_property
    def _names(self) -> list[str]:
        return list(json.loads(self._packed.names.tobytes()))

    def names(self, numbers: Array) -> list[str] | None:
        labels = self._packed.labels[np.searchsorted(self._packed.numbers, numbers)]
        return row_names(labels, numbers, self._names, self.header.few_names)

    def equalities(self) -> Array:
        return self._packed.numbers[self._packed.kinds == EQUALITY]

    def impossible_row(self) -> RowSet | None:
        places = self._part.impossible.get(0)
        return None if places is None else self._part.at(places[:1])

    def source(self) -> PolytopeSource:
        packed = self._packed

        def read(start: int, stop: int) -> SourceBlock:
            names = self.names(packed.numbers[start:stop]) if self._names else None
            return SourceBlock(packed.A[start:stop], packed.b[start:stop], names)

        equalities = np.flatnonzero(packed.kinds == EQUALITY)
        return self.as_source(packed.numbers, partial(blocks_of, read, self.n_rows), equalities)


class MemberPolytope(RowPolytope[MemberForm]):
    """The user's side of one member."""

    form_class = MemberForm

    def center(self) -> Array:
        """Give the centre that an index of its own would have. The family's inner point may be a neighbour's."""
        options = self.form.header.build_options(overwrite=False)
        return build_rows(self.form.source(), [], None, options, HERE).center()

    def _locate(self) -> Location:
        return self.form.location

    def _is_bounded(self, point: Array) -> bool | None:
        from distmem.geometry.arrays import ArrayPolytope
        from distmem.geometry.locating.before_index import is_bounded

        oracles = self.oracles()
        rows = oracles.rows(self.form.all_numbers())
        return is_bounded(oracles.outline.rows, point, ArrayPolytope(rows)) if len(rows.b) else False
