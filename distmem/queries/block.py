"""A block of queries with its answers so far. It travels from part to part, and is never changed in place."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.search import Search

if TYPE_CHECKING:
    from distmem.queries.query import Query

NOTHING = np.empty((0, 0))


class Inputs(NamedTuple):
    x: Array  # points, or distinct origins
    v: Array = NOTHING  # directions, of lengths near 1; or the uncertainty of each coordinate of x; or anchors
    owner: Array = np.empty(0, np.int64)  # for rays, the row of x that each starts from
    members: Array = np.empty(0, np.int32)  # of a family: the one that each query is about

    @property
    def size(self) -> int:
        return max(len(self.x), len(self.owner))

    def take(self, places: Array) -> "Inputs":
        """At these ascending places."""
        if len(places) == self.size:
            return self
        v, members = (each.take(places, axis=0) if len(each) else each for each in (self.v, self.members))
        if not len(self.owner):
            return Inputs(self.x.take(places, axis=0), v, self.owner, members)
        used, owner = np.unique(self.owner[places], return_inverse=True)
        return Inputs(self.x[used], v, owner, members)


class Found(NamedTuple):
    """A search's answers. Those of a ranking have k columns."""

    value: Array  # t, or scores; inf where no row has been found
    row: Array  # -1 where none has
    steps: Array

    @classmethod
    def blank(cls, query: "Query", count: int, value: float = np.inf) -> "Found":
        shape: tuple[int, ...] = (count, query.k) if query.search and query.search >= Search.MARGIN else (count,)
        shape += (2,) * (query.name == "loading")
        return cls(np.full(shape, value), np.full(shape, -1, np.int64), np.zeros(count, np.int64))

    def take(self, places: Array) -> "Found":
        return Found(*(part[places] for part in self))

    def put(self, places: Array, other: "Found") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[places] = theirs


@dataclass
class Tally:
    """Where the work went, for the dashboard."""

    settled: dict[str, int] = field(default_factory=dict)  # queries, by stage
    seconds: dict[int, float] = field(default_factory=dict)  # by part
    probed: int = 0  # (query, row) pairs in LSH buckets

    def settle(self, stage: str, count: Any) -> None:
        self.settled[stage] = self.settled.get(stage, 0) + int(count)

    def spend(self, part: int, seconds: float) -> None:
        self.seconds[part] = self.seconds.get(part, 0.0) + seconds

    def add(self, other: "Tally") -> "Tally":
        self.probed += other.probed
        for stage, count in other.settled.items():
            self.settle(stage, count)
        for part, seconds in other.seconds.items():
            self.spend(part, seconds)
        return self


class Block(NamedTuple):
    query: "Query"
    first: int  # its place in the batch
    size: int
    inputs: Inputs  # of the queries that are still open
    places: Array | None = None  # of those in the block; None while they are all
    valid: Array | None = None  # a mask; None if all are
    exponents: Array = NOTHING  # of the powers of two that directions were divided by
    found: Found | None = None  # for the whole block, once it has seen a part
    columns: Columns | None = None  # or the results, where a solver gave them
    tally: Tally | None = None
    extra: Any = None  # the caller's, carried along

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.inputs, *(self.found or ()), *(self.columns or {}).values()))

    def about(self, members: Array | None) -> "Block":
        """With each query's member of a family. A query of the member -1 is not valid."""
        if members is None:
            return self
        members = members if len(members) == self.size else np.resize(members, self.size)  # a chord is two rays
        own = members if self.places is None else members[self.places]
        block = self._replace(inputs=self.inputs._replace(members=own))
        if own.min(initial=0) >= 0:
            return block
        valid = (members >= 0) & (True if self.valid is None else self.valid)
        return self._narrowed(block.inputs.take(np.flatnonzero(own >= 0)), valid)

    def only(self, valid: Array | None) -> "Block":
        """A new block without the queries that are not valid."""
        if valid is None or valid.all():
            return self
        return self._narrowed(self.inputs.take(np.flatnonzero(valid)), valid)

    def _narrowed(self, inputs: Inputs, valid: Array) -> "Block":
        found = Found.blank(self.query, self.size, np.nan)
        found.value[valid] = np.inf
        return self._replace(inputs=inputs, places=np.flatnonzero(valid), valid=valid, found=found)

    def so_far(self) -> Found | None:
        """A copy of the open queries' answers."""
        return self.found and self.found.take(np.arange(self.size) if self.places is None else self.places)

    def merged(self, found: Found, tally: Tally, last: bool) -> "Block":
        """With these answers to the open queries, and without the queries that no later part can change."""
        whole = found
        places = self.places
        if places is not None and self.found is not None:
            whole = Found(*(part.copy() for part in self.found))
            whole.put(places, found)
        if last:
            return Block(*self[:3], Inputs(NOTHING), places, self.valid, self.exponents, whole, None, tally, self.extra)
        still_open = np.flatnonzero(~self.query.is_settled(found))
        places = still_open if places is None else places[still_open]
        return self._replace(inputs=self.inputs.take(still_open), places=places, found=whole, tally=tally)
