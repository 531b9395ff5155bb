"""A block of queries with its answers so far. It travels from part to part, and is never changed in place."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from distmem._types import Array, Columns
from distmem.queries.changes import Changes

NOTHING = np.empty((0, 0))  # stands for an array that a query does not have
SEVERAL_PARTS = -1  # stands for a part's number, where one pass over several was timed
_MOST_SOLVED_VALUES = 1 << 20  # coordinates that a solver is given at once, which bounds its working memory


class Inputs(NamedTuple):
    """The checked points and directions of some queries. The arrays that a query does not have are empty."""

    x: Array  # points, or the rays' distinct origins
    v: Array = NOTHING  # directions, of lengths near 1; or the uncertainty of each coordinate of x; or anchors
    owner: Array = np.empty(0, np.int64)  # for each ray, the row of x that it starts from; or a scenario's
    members: Array = np.empty(0, np.int32)  # for each query of a family, the member that it is about
    changes: Changes | None = None  # for each query, its scenario

    @property
    def size(self) -> int:
        """The number of queries."""
        return max(len(self.x), len(self.owner))

    def take(self, places: Array) -> "Inputs":
        """Pick the queries at these ascending places."""
        if len(places) == self.size:
            return self
        v = self.v.take(places, axis=0) if len(self.v) else self.v
        members = self.members[places] if len(self.members) else self.members
        changes = None if self.changes is None else self.changes.take(places)
        if not len(self.owner):
            return Inputs(self.x.take(places, axis=0), v, self.owner, members, changes)
        origins, owner = np.unique(self.owner[places], return_inverse=True)
        return Inputs(self.x[origins], v, owner, members, changes)


class Found(NamedTuple):
    """A search's answers, with an entry for each query. Those of a ranking have k columns."""

    value: Array  # a ray's t, or a ranking's scores; inf where no row has been found
    row: Array  # the number of the row that was found, or -1
    steps: Array  # how many times a ray was cut shorter

    @classmethod
    def blank(cls, query: "Searching", count: int, value: float = np.inf) -> "Found":
        """Make the answers of `count` queries that have seen no row yet."""
        shape = (count, *query.found_shape)
        return cls(np.full(shape, value), np.full(shape, -1, np.int64), np.zeros(count, np.int64))

    def take(self, places: Array) -> "Found":
        """Copy the answers at these places."""
        return Found(self.value[places], self.row[places], self.steps[places])

    def copy(self) -> "Found":
        """Copy all the answers."""
        return Found(self.value.copy(), self.row.copy(), self.steps.copy())

    def put(self, places: Array, other: "Found") -> None:
        """Overwrite the answers at these places."""
        for mine, theirs in zip(self, other, strict=True):
            mine[places] = theirs


class Searching(Protocol):
    """What a block must know of its query."""

    @property
    def found_shape(self) -> tuple[int, ...]:
        """The shape of one query's entry in `Found.value` and `Found.row`."""

    def is_settled(self, found: Found) -> Array:
        """Mark the answers that no further part could change."""


@dataclass
class Tally:
    """Where the work went, for the dashboard."""

    settled: dict[str, int] = field(default_factory=dict)  # the number of queries that each stage settled
    seconds: dict[int, float] = field(default_factory=dict)  # the time spent on each part
    probed: int = 0  # the number of pairs of a query and a row that met in LSH buckets

    def settle(self, stage: str, count: Any) -> None:
        """Count queries that this stage has settled."""
        self.settled[stage] = self.settled.get(stage, 0) + int(count)

    def spend(self, part: int, seconds: float) -> None:
        """Count time that was spent on this part."""
        self.seconds[part] = self.seconds.get(part, 0.0) + seconds

    def add(self, other: "Tally") -> Self:
        """Add another tally to this one, and return this one."""
        self.probed += other.probed
        for stage, count in other.settled.items():
            self.settle(stage, count)
        for part, seconds in other.seconds.items():
            self.spend(part, seconds)
        return self


Q = TypeVar("Q", bound=Searching, covariant=True)


class Block(NamedTuple, Generic[Q]):
    """Some queries of a batch that travel together. A query is *open* until its answer is final."""

    query: Q
    first: int  # the place of its first query in the batch
    size: int
    inputs: Inputs  # of the open queries
    places: Array | None = None  # of the open queries within the block; None while all are open
    valid: Array | None = None  # a mask of the queries that can be answered; None if all can
    exponents: Array = NOTHING  # of the powers of two that directions were divided by
    found: Found | None = None  # a search's answers for the whole block, once it has seen a part
    columns: Columns | None = None  # the results, where a solver gave them
    tally: Tally | None = None
    extra: Any = None  # the caller's own, which is carried along

    def __sizeof__(self) -> int:
        *arrays, changes = self.inputs
        arrays += [*(changes.arrays if changes else ()), *(self.found or ()), *(self.columns or {}).values()]
        return sum(array.nbytes for array in arrays)

    @property
    def open_places(self) -> Array:
        """The places of the open queries within the block."""
        return np.arange(self.size) if self.places is None else self.places

    def about(self, members: Array | None) -> "Block[Q]":
        """Give each query its member of a family. A query of the member -1 is not valid."""
        if members is None:
            return self
        if len(members) != self.size:  # a chord is two rays
            members = np.resize(members, self.size)
        open_members = members if self.places is None else members[self.places]
        inputs = self.inputs._replace(members=open_members)
        if open_members.min(initial=0) >= 0:
            return self._replace(inputs=inputs)
        valid = members >= 0
        if self.valid is not None:
            valid &= self.valid
        return self._narrowed(inputs.take(np.flatnonzero(open_members >= 0)), valid)

    def under(self, changes: Changes | None) -> "Block[Q]":
        """Give each query its scenario."""
        if changes is None:
            return self
        of_open = changes if self.places is None else changes.take(self.places)
        return self._replace(inputs=self.inputs._replace(changes=of_open))

    def only(self, valid: Array | None) -> "Block[Q]":
        """Close the queries of a new block that are not valid."""
        if valid is None or valid.all():
            return self
        return self._narrowed(self.inputs.take(np.flatnonzero(valid)), valid)

    def _narrowed(self, inputs: Inputs, valid: Array) -> "Block[Q]":
        found = Found.blank(self.query, self.size, np.nan)
        found.value[valid] = np.inf
        return self._replace(inputs=inputs, places=np.flatnonzero(valid), valid=valid, found=found)

    def so_far(self) -> Found | None:
        """Copy the open queries' answers. There are none before the first part."""
        return None if self.found is None else self.found.take(self.open_places)

    def merged(self, found: Found, tally: Tally, last: bool) -> "Block[Q]":
        """Take in these answers to the open queries, and close the queries that no later part can change."""
        places = self.places
        answers = found
        if places is not None and self.found is not None:
            answers = self.found.copy()
            answers.put(places, found)
        if last:  # by position, since `_replace` would add a microsecond to every single query
            query, first, size, _, _, valid, exponents, _, _, _, extra = self
            return Block(query, first, size, Inputs(NOTHING), places, valid, exponents, answers, None, tally, extra)
        still_open = np.flatnonzero(~self.query.is_settled(found))
        places = still_open if places is None else places[still_open]
        return self._replace(inputs=self.inputs.take(still_open), places=places, found=answers, tally=tally)

    def solve_into(self, columns: Columns, solve: Callable[[Inputs], Columns]) -> Columns:
        """Write what `solve` gives for the open queries into these columns of the whole block, and return them."""
        places = self.open_places
        own_inputs = [self.inputs.x] if len(self.inputs.x) > 1 else []  # one may serve every scenario
        widest = max(column[:1].size for column in (*own_inputs, *columns.values()))
        step = max(1, _MOST_SOLVED_VALUES // widest)
        for start in range(0, self.inputs.size, step):
            piece = np.arange(start, min(start + step, self.inputs.size))
            solved = solve(self.inputs.take(piece))
            for name in solved.keys() & columns.keys():
                columns[name][places[piece]] = solved[name]
        return columns
