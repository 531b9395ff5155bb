"""A family's store, opened. Each query names its member, and only that member's rows answer it."""

import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.coordinator import route
from distmem.coordinator.parts import Parts
from distmem.coordinator.searchable import PassCost
from distmem.formats.coded import Coded
from distmem.formats.polytopes.edits import Added
from distmem.formats.tables.keys import Calendar, Keys, from_json
from distmem.forms.dense.costs import dense_cycles
from distmem.forms.family.filtering import filter_pays, filtered_search
from distmem.forms.family.member import MemberForm, row_names
from distmem.forms.family.part import EQUALITY, FamilyPart, PackedMembers, search
from distmem.forms.family.source import KeyedBlock, KeyedSource
from distmem.forms.form import Form
from distmem.forms.header import header_fields
from distmem.geometry.row_set import RowSet, merge
from distmem.queries.block import Block, Found, Inputs, Tally
from distmem.queries.query import Query, Solved
from distmem.store.contents import MemoryContents
from distmem.store.opened import MemoryStore, Store

_QUERIES_PER_MEMBER = 64  # in a block, to repay fetching its rows
_ROUTING_CYCLES = 100  # to sort a query by its member
_COEFFICIENT_BYTES = 12  # in float64, and in the float32 filter's copy
_ROW_BYTES = 44  # beside its coefficients: b, its length, number, kind, label and place in the scan


class _Lookup(NamedTuple):
    """Where one part has some rows that were asked for."""

    part: int
    asked: Array  # their places among the numbers that were asked for
    stored: Array  # their places in the part


def _solve_on(member: MemberForm, query: Solved, inputs: Inputs) -> Columns:
    block = Block(query.about(member.location), 0, inputs.size, inputs)
    return route.results(route.advance(block, Parts(member, [0])))


class FamilyForm(Form):
    """Members, packed into parts. A member's number is its key's place, and rows are numbered through them all."""

    name = "family"

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.one_thread = threading.Lock()  # for work on the members that threads would only slow down
        self._contents = store.contents
        self._part_facts = store.manifest["parts"]
        self._firsts = np.append(0, np.cumsum([part["n_members"] for part in self._part_facts]))  # in `_order`

    # Members

    @cached_property
    def keys(self) -> Keys:
        """The members' keys."""
        manifest = self.store.manifest
        keys = [from_json(key) for key in json.loads(self._contents.read("members/keys").tobytes())]
        return Keys(manifest["key_names"], keys, Calendar(manifest["day_first"], manifest.get("timezone")))

    @property
    def n_members(self) -> int:
        """The number of members."""
        return int(self._firsts[-1])

    @cached_property
    def _order(self) -> Array:
        """The members, as the parts hold them."""
        return self._contents.read("members/order")

    @cached_property
    def _places(self) -> Array:
        """Each member's place in `_order`. NumPy sorts 16-bit numbers by radix, which is much quicker."""
        return np.argsort(self._order).astype(np.uint16 if self.n_members < 1 << 16 else np.int64)

    def shapes(self) -> Array:
        """Give each member's shape, as `Location` words it."""
        return np.array(self._contents.read_text("members/shapes"))

    def members_in(self, part: int) -> Array:
        """List the members that a part holds."""
        return self._order[self._firsts[part] : self._firsts[part + 1]]

    def part_of(self, member: int) -> int:
        """Give the number of the part that holds this member."""
        return int(np.searchsorted(self._firsts, self._places[member], side="right")) - 1

    def member(self, member: int, part: FamilyPart) -> MemberForm:
        """Make a member a form of its own, from the part that holds it."""
        place = int(self._places[member] - self._firsts[part.number])
        packed = part.packed.member(place, part.locations[place])
        contents = MemoryContents()
        contents.write_tuple("member", packed)
        manifest = {
            "form": MemberForm.name,
            **header_fields(self.header.coordinates),
            "n_facets": len(packed.b),
            "n_equalities": int((packed.kinds == EQUALITY).sum()),
            "seed": self.header.seed,
            "few_names": self.header.few_names,
            "n_numbers": self.header.n_numbers,
        }
        return MemberForm(MemoryStore(contents, manifest))

    # Parts and searches

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [part["n_rows"] * (_COEFFICIENT_BYTES * self.n_dims + _ROW_BYTES) for part in self._part_facts]

    def load(self, number: int) -> FamilyPart:
        return FamilyPart(number, self._contents.read_tuple(f"parts/{number}", PackedMembers))

    def pass_cost(self, query: Query) -> PassCost:
        cycles = self.n_rows / self.n_members * dense_cycles(self.n_dims) + _ROUTING_CYCLES
        return PassCost(cycles, cycles, least_block=_QUERIES_PER_MEMBER * self.n_members)

    def parts_for(self, inputs: Inputs) -> list[int]:
        is_asked = np.zeros(self.n_members, bool)
        is_asked[inputs.members] = True
        return np.flatnonzero(np.logical_or.reduceat(is_asked[self._order], self._firsts[:-1])).tolist()

    def _sort_by_member(
        self, inputs: Inputs, parts: Sequence[FamilyPart]
    ) -> tuple[Array, list[tuple[FamilyPart, Array]]]:
        """Give the queries' places, sorted by member; and for each part that has any, where its members' start."""
        places = self._places.take(inputs.members)
        starts = np.append(0, np.bincount(places, minlength=self.n_members).cumsum())
        shares = [(part, starts[self._firsts[part.number] : self._firsts[part.number + 1] + 1]) for part in parts]
        ids = np.argsort(places, kind="stable").astype(np.int32)
        return ids, [(part, starts) for part, starts in shares if starts[-1] > starts[0]]

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        ids, shares = self._sort_by_member(inputs, parts)
        found = so_far or Found.blank(query, inputs.size)
        if filter_pays(query, self.n_dims, shares):
            return filtered_search(query, inputs, found, ids, shares, tally)
        return search(query, inputs, found, ids, shares, np.empty(0), tally)

    def advance(self, block: Block[Query], parts: Sequence[Any], last: bool) -> Block[Query]:
        """Search, or solve each query where its member is. One that its member refuses keeps its blank results."""
        query = block.query
        if not isinstance(query, Solved):
            return super().advance(block, parts, last)
        columns = query.blank(block.size, self.n_dims)
        for name, column in (block.columns or {}).items():
            columns[name][:] = column
        places = block.open_places
        ids, shares = self._sort_by_member(block.inputs, parts)
        for part, starts in shares:
            for k in np.flatnonzero(np.diff(starts)):
                asking = ids[starts[k] : starts[k + 1]]
                member = self.member(self.members_in(part.number)[k], part)
                with suppress(InputError):
                    for name, column in _solve_on(member, query, block.inputs.take(asking)).items():
                        columns[name][places[asking]] = column
        return block._replace(columns=columns)

    def longest_ranking(self, query: Query) -> int:
        starts = (self._contents.read(f"parts/{number}/starts") for number in range(len(self._part_facts)))
        return max(int(np.diff(of_part).max()) for of_part in starts)

    # Rows

    def _lookups(self, numbers: Array) -> Iterator[_Lookup]:
        """Find these rows, part by part. A row that was added to every member is found in the first."""
        left = np.argsort(numbers)
        for part, facts in enumerate(self._part_facts):
            low, high = facts["range"]
            wanted = numbers[left]
            if not ((wanted >= low) & ((wanted <= high) | (wanted >= facts["added"]))).any():
                continue
            held = self._contents.read(f"parts/{part}/numbers")
            order = np.argsort(held, kind="stable")
            nearest = order[np.searchsorted(held[order], wanted).clip(max=len(held) - 1)]
            is_here = held[nearest] == wanted
            yield _Lookup(part, left[is_here], nearest[is_here])
            left = left[~is_here]

    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that `rows` needs for these rows."""
        return [lookup.part for lookup in self._lookups(numbers)]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        """Write out those of these rows that are in these parts, less any that say nothing."""
        return merge(*(part.at(np.flatnonzero(np.isin(part.packed.numbers, numbers) & part.telling)) for part in parts))

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        """Write out those of these rows that are in these parts, also the ones that say nothing."""
        return merge(*(part.at(np.flatnonzero(np.isin(part.packed.numbers, numbers))) for part in parts))

    def all_numbers(self) -> Array:
        """Give the numbers of all the rows, ascending. One that was added to every member comes once."""
        parts = range(len(self._part_facts))
        return np.unique(np.concatenate([self._contents.read(f"parts/{part}/numbers") for part in parts]))

    def holds(self, numbers: Array) -> Array:
        held = np.zeros(len(numbers), bool)
        for lookup in self._lookups(numbers):
            held[lookup.asked] = True
        return held

    def names(self, numbers: Array) -> list[str] | None:
        if not (self.store.manifest["has_names"] or self.header.few_names):
            return None
        names = np.empty(len(numbers), object)
        for part, asked, stored in self._lookups(numbers):
            labels = self._contents.read(f"parts/{part}/labels")[stored]
            texts = self._contents.read_text(f"parts/{part}/names") or [""]
            names[asked] = row_names(labels, numbers[asked], texts, self.header.few_names)
        return list(names)

    def _blocks(self, part: int, kept: list[Array] | None) -> Iterator[KeyedBlock]:
        """Yield a part's rows with their keys. `kept` has for each of its members the numbers of its only rows."""
        packed = self._contents.read_tuple(f"parts/{part}", PackedMembers)
        members = self.members_in(part)
        picks = np.arange(len(packed.b))
        if kept is not None:
            spans = zip(packed.starts[:-1], packed.starts[1:], kept, strict=True)
            picks = np.concatenate(
                [start + np.searchsorted(packed.numbers[start:stop], numbers) for start, stop, numbers in spans]
            )
        owners = np.repeat(np.arange(len(members)), np.diff(packed.starts))[picks]
        key_columns = zip(*(self.keys.keys[member] for member in members), strict=True)
        names = None
        if self.store.manifest["has_names"]:
            names = Coded([*json.loads(packed.names.tobytes()), None], packed.labels[picks])
        yield KeyedBlock(
            packed.A[picks],
            packed.b[picks],
            packed.numbers[picks],
            packed.kinds[picks] == EQUALITY,
            [Coded(list(column), owners) for column in key_columns],
            names,
        )

    def source(self, kept: list[Array] | None = None) -> KeyedSource:
        """Give a source of all the rows, or of each member's `kept` ones."""
        header = self.header
        pieces: list[Any] = []
        for part in range(len(self._part_facts)):
            kept_here = None if kept is None else [kept[member] for member in self.members_in(part)]
            pieces.append(partial(self._blocks, part, kept_here))
        return KeyedSource(
            label=self.store.name,
            coordinates=header.coordinates,
            key_names=self.keys.names,
            pieces=pieces,
            added=Added.of(None, header.coordinates),
            is_ranged=not self.store.in_memory,
            n_rows=self.n_rows if kept is None else sum(map(len, kept)),
            n_numbers=header.n_numbers or 0,
            few_names={int(number): name for number, name in header.few_names.items()},
            keys=self.keys.keys,
            calendar=self.keys.calendar,
        )

    def owner(self, file: str) -> str:
        words = file.split("/")
        return f"shard {words[1]}" if words[0] == "parts" and len(words) > 2 else super().owner(file)
