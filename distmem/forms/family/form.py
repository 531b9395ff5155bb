"""A family's store, opened."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.polytopes.edits import Added
from distmem.formats.tables.keys import Calendar, Keys, from_json
from distmem.forms.family.member import MemberForm, row_names
from distmem.forms.family.part import EQUALITY, Packed, Part, search
from distmem.forms.family.source import KeyedBlock, KeyedSource
from distmem.forms.form import Form, Members
from distmem.forms.header import header_fields
from distmem.geometry.protocol import RowSet, merge
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.store.contents import HeldContents
from distmem.store.opened import MemoryStore, Store

_QUERIES_PER_MEMBER = 64  # in a block, to repay fetching its rows


class FamilyForm(Members):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._contents = store.contents
        self._parts_of = store.manifest["parts"]
        self._firsts = np.append(0, np.cumsum([part["n_members"] for part in self._parts_of]))

    @cached_property
    def keys(self) -> Keys:
        keys = map(from_json, json.loads(self._contents.read("members/keys").tobytes()))
        manifest = self.store.manifest
        return Keys(manifest["key_names"], list(keys), Calendar(manifest["day_first"], manifest.get("timezone")))

    @cached_property
    def most_rows(self) -> int:
        starts = (self._contents.read(f"parts/{number}/starts") for number in range(len(self._parts_of)))
        return max(int(np.diff(each).max()) for each in starts)

    @cached_property
    def _order(self) -> Array:
        """The members, as the parts hold them."""
        return self._contents.read("members/order")

    @cached_property
    def _places(self) -> Array:
        return np.argsort(self._order).astype(
            np.uint16 if len(self._order) < 1 << 16 else np.int64
        )  # NumPy sorts those by radix

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [part["n_rows"] * (8 * self.header.n_dims + 40) for part in self._parts_of]

    def load(self, number: int) -> Part:
        return Part(number, self._contents.read_tuple(f"parts/{number}", Packed))

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        cycles = self.header.n_rows / len(self._order) * (self.header.n_dims / 8 + 1) + 100
        return cycles, cycles

    @property
    def least_block(self) -> int:
        return _QUERIES_PER_MEMBER * len(self._order)

    def parts_for(self, inputs: Inputs) -> list[int]:
        asked = np.zeros(len(self._order), bool)
        asked[self._places[inputs.members]] = True
        return np.flatnonzero(np.logical_or.reduceat(asked, self._firsts[:-1])).tolist()  # type: ignore[no-any-return]

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        places = self._places[inputs.members]
        starts = np.append(0, np.bincount(places, minlength=len(self._order)).cumsum())
        shares = [(part, starts[self._firsts[part.number] : self._firsts[part.number + 1] + 1]) for part in parts]
        ids = np.argsort(places, kind="stable").astype(np.int32)
        shares = [each for each in shares if each[1][-1] > each[1][0]]
        return search(query, inputs, so_far or Found.blank(query, inputs.size), ids, shares, np.empty(0), tally)

    def members_in(self, number: int) -> Array:
        return self._order[self._firsts[number] : self._firsts[number + 1]]

    def part_of(self, member: int) -> int:
        return int(np.searchsorted(self._firsts, self._places[member], side="right")) - 1

    def member(self, member: int, part: Any = None) -> Form:
        number = self.part_of(member)
        part = part or self.part(number)
        place = int(self._places[member] - self._firsts[number])
        (contents := HeldContents()).write_tuple("member", packed := part.packed.member(place, part.locations[place]))
        counts = {"n_facets": len(packed.b), "n_equalities": int((packed.kinds == EQUALITY).sum())}
        shared = {"seed": self.header.seed, "few_names": self.header.few_names, "n_numbers": self.header.n_numbers}
        return MemberForm(
            MemoryStore(contents, {"form": "member"} | header_fields(self.header.coordinates) | counts | shared)
        )

    def _lookups(self, numbers: Array) -> Iterator[tuple[int, Array, Array]]:
        """Parts that hold some of these rows, with those's places here and there. An added row is in all."""
        left = np.argsort(numbers)
        for number, part in enumerate(self._parts_of):
            low, high = part["range"]
            if ((numbers[left] >= low) & ((numbers[left] <= high) | (numbers[left] >= part["added"]))).any():
                own = self._contents.read(f"parts/{number}/numbers")
                at = (order := np.argsort(own, kind="stable"))[
                    np.searchsorted(own[order], numbers[left]).clip(max=len(own) - 1)
                ]
                yield number, left[found := own[at] == numbers[left]], at[found]
                left = left[~found]

    def parts_with(self, numbers: Array) -> list[int]:
        return [number for number, _, _ in self._lookups(numbers)]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        return merge(*(part.at(np.flatnonzero(np.isin(part.packed.numbers, numbers) & part.telling)) for part in parts))

    def holds(self, numbers: Array) -> Array:
        held = np.zeros(len(numbers), bool)
        for _, here, _ in self._lookups(numbers):
            held[here] = True
        return held

    def names(self, numbers: Array) -> list[str] | None:
        if not (self.store.manifest["has_names"] or self.header.few_names):
            return None
        found = np.empty(len(numbers), object)
        for number, here, there in self._lookups(numbers):
            labels = self._contents.read(f"parts/{number}/labels")[there]
            names = self._contents.read_text(f"parts/{number}/names")
            found[here] = row_names(labels, numbers[here], names or [""], self.header.few_names)
        return list(found)

    def _blocks(self, number: int, kept: list[Array] | None) -> Iterator[KeyedBlock]:
        packed = self._contents.read_tuple(f"parts/{number}", Packed)
        members = self.members_in(number)
        owners = np.repeat(np.arange(len(members)), np.diff(packed.starts))
        picks = np.arange(len(packed.b))
        if kept is not None:
            spans = zip(packed.starts[:-1], packed.starts[1:], kept, strict=True)
            picks = np.concatenate(
                [start + np.searchsorted(packed.numbers[start:stop], own) for start, stop, own in spans]
            )
        keys = [
            Coded(list(column), owners[picks]) for column in zip(*(self.keys.keys[k] for k in members), strict=True)
        ]
        names = Coded([*json.loads(packed.names.tobytes()), None], packed.labels[picks])
        rows = packed.A[picks], packed.b[picks], packed.numbers[picks], packed.kinds[picks] == EQUALITY
        yield KeyedBlock(*rows, keys, names if self.store.manifest["has_names"] else None)

    def source(self, kept: list[Array] | None = None) -> KeyedSource:
        parts = range(len(self._parts_of))
        header = self.header
        own = (kept and [kept[member] for member in self.members_in(number)] for number in parts)
        return KeyedSource(
            self.store.name,
            header.coordinates,
            self.keys.names,
            [partial(self._blocks, *each) for each in enumerate(own)],
            Added.of(None, header.coordinates),
            not self.store.in_memory,
            header.n_rows if kept is None else sum(map(len, kept)),
            header.n_numbers or 0,
            {int(number): name for number, name in header.few_names.items()},
            self.keys.keys,
            self.keys.calendar,
        )

    def describe(self) -> dict[str, Any]:
        shapes = np.array(self._contents.read_text("members/shapes"))
        return {shape: np.flatnonzero(shapes == shape).tolist() for shape in ("empty", "flat", "unknown")}

    def owner(self, file: str) -> str:
        return f"shard {file.split('/')[1]}" if file.startswith("parts/") and file.count("/") > 1 else "all shards"
