"""One member of a family, as a polytope of its own."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._types import Array
from distmem.cluster.runner import Runner
from distmem.formats.polytopes.arrays import blocks_of
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.family.part import EQUALITY, Packed, Part, search
from distmem.forms.form import Form
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.store.opened import Store

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles


def row_names(labels: Array, numbers: Array, names: list[str], few: dict[str, str]) -> list[str] | None:
    if not (names or few):
        return None
    return [
        names[k] if k >= 0 else few.get(str(number), str(number))
        for k, number in zip(labels.tolist(), numbers.tolist(), strict=True)
    ]


class MemberForm(Form):
    """It is always in memory."""

    borrows_center = True

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._packed = store.contents.read_tuple("member", Packed)
        self.findings.location = self.part(0).locations[0]

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [self._packed.A.nbytes]

    def load(self, number: int) -> Part:
        return Part(0, self._packed)

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        return (cycles := self.header.n_rows * (self.header.n_dims / 8 + 1)), cycles

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        ids = np.arange(inputs.size, dtype=np.int32)
        shares = [(parts[0], np.array([0, inputs.size]))]
        return search(query, inputs, Found.blank(query, inputs.size), ids, shares, self.center, tally)

    def numbers_at(self, places: Array) -> Array:
        return self._packed.numbers[places]

    def holds(self, numbers: Array) -> Array:
        return np.isin(numbers, self._packed.numbers)

    def parts_with(self, numbers: Array) -> list[int]:
        return [0]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        own = self._packed.numbers
        places = np.searchsorted(own, numbers).clip(max=len(own) - 1) if len(own) else numbers[:0]
        return self.part(0).at(places[(own[places] == numbers[: len(places)]) & parts[0].telling[places]])

    @cached_property
    def _names(self) -> list[str]:
        return list(json.loads(self._packed.names.tobytes()))

    def names(self, numbers: Array) -> list[str] | None:
        labels = self._packed.labels[np.searchsorted(self._packed.numbers, numbers)]
        return row_names(labels, numbers, self._names, self.header.few_names)

    def equalities(self) -> Array:
        return self._packed.numbers[self._packed.kinds == EQUALITY]

    def impossible_row(self) -> RowSet | None:
        return next((self.part(0).at(places[:1]) for places in self.part(0).impossible.values()), None)

    def source(self) -> PolytopeSource:
        packed = self._packed
        n = self.header.n_rows

        def read(start: int, stop: int) -> SourceBlock:
            names = self.names(packed.numbers[start:stop]) if self._names else None
            return SourceBlock(packed.A[start:stop], packed.b[start:stop], names)

        return self.as_source(
            packed.numbers, lambda size: blocks_of(read, n, size), np.flatnonzero(packed.kinds == EQUALITY)
        )

    def locate(self, runner: Runner, oracles: "Oracles") -> Location:
        return self.part(0).locations[0]  # type: ignore[no-any-return]

    def is_bounded(self, runner: Runner, oracles: "Oracles", point: Array) -> bool | None:
        from distmem.geometry.arrays import ArrayPolytope
        from distmem.geometry.locating.before_index import is_bounded

        every = oracles.rows(self._packed.numbers)
        return is_bounded(oracles.outline.rows, point, ArrayPolytope(every)) if len(every.b) else False

    def describe(self) -> dict[str, Any]:
        return {}
