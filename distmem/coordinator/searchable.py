"""All that the coordinator needs of a form: its parts, their sizes, and a search on them.

A *part* is what one task can load, and what a worker keeps in memory. Only its form looks inside it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from distmem._types import Array, Columns
from distmem.queries.block import Block, Found, Inputs, Tally
from distmem.queries.changes import Changes
from distmem.queries.query import Query
from distmem.store.opened import Store
from distmem.store.record import Record

F = TypeVar("F", covariant=True)  # a kind of form
T = TypeVar("T")
Look = Callable[[Any, Sequence[Any]], T]  # takes a form and some of its parts, loaded


class PassCost(NamedTuple):
    """What one query's pass over all the rows costs."""

    cycles: float  # as a rule
    worst_cycles: float  # as where most rows tie, which is not known beforehand
    least_block: int = 1  # fewer queries at once would waste much of a pass


class Searches(Generic[F]):
    """What a solver can ask of a form. The work is done in this thread or by the workers, wherever the parts are."""

    def __init__(
        self,
        form: F,
        answer: Callable[..., tuple[Columns, Tally]],
        read: Callable[[Sequence[int], Look[Any]], list[Any]],
    ) -> None:
        self.form = form
        self.tally = Tally()
        self._answer = answer
        self._read = read

    def ask(self, query: Query, x: Array, v: Array | None = None, changes: Changes | None = None) -> Columns:
        """Answer a query on the whole polytope, or on the polytope as each query's scenario changes it."""
        columns, tally = self._answer(query, x, v, changes=changes)
        self.tally.add(tally)
        return columns

    def read(self, wanted: Sequence[int], look: Look[T]) -> list[T]:
        """Call `look` on each run of parts that is in memory together and has a wanted part, in order."""
        return self._read(wanted, look)


Solver = Callable[[Searches[Any], Block[Any]], Columns]  # gives the results of the whole block


class Searchable(ABC):
    """Parts that can be searched. Every method may be called in a task, and from several threads."""

    n_rows: int
    n_dims: int
    column_names: list[str] | None  # for messages

    def __init__(self, store: Store) -> None:
        self.store = store
        self._parts_in_memory: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store,)

    @property
    def address(self) -> "Address":
        """All that a task needs to get at this form."""
        return self if self.store.in_memory else StoreAddress(type(self), self.store.record)

    @abstractmethod
    def part_bytes(self, tables: bool = False) -> list[int]:
        """List the most that each part takes in memory, with or without its LSH tables."""

    @abstractmethod
    def load(self, number: int) -> Any:
        """Read a part from the store."""

    def part(self, number: int) -> Any:
        """Give a part. An index in memory keeps its parts, since no worker does. Any other reads it anew."""
        if not self.store.in_memory:
            return self.load(number)
        if number not in self._parts_in_memory:
            self._parts_in_memory[number] = self.load(number)
        return self._parts_in_memory[number]

    def parts_for(self, inputs: Inputs) -> list[int] | None:
        """List the parts that these queries need. None stands for all."""
        return None

    @abstractmethod
    def pass_cost(self, query: Query) -> PassCost:
        """Estimate what one pass over the rows costs this query."""

    @abstractmethod
    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        """Do `query.search` on these parts, going on from the answers of earlier ones. `so_far` may be changed.

        `last` says that no part will follow.
        """

    def violated_row(self, query: Query, point: Array) -> Any:
        """Give the number of a row that one point violates, or -1, as an int64. None leaves the point to `search`.

        This is for a caller in a loop. On few rows, making a block of the point takes as long as all the rest.
        """
        return None

    def advance(self, block: Block[Query], parts: Sequence[Any], last: bool) -> Block[Query]:
        """Merge these parts' answers into a block."""
        tally = Tally() if block.tally is None else Tally().add(block.tally)
        found = self.search(block.query, block.inputs, block.so_far(), parts, tally, last)
        return block.merged(found, tally, last)

    def solver(self, query: Query) -> Solver | None:
        """Give the function that answers this query by asking for searches. None says that `advance` answers it."""
        return None


@dataclass(frozen=True)
class StoreAddress:
    """Where a stored form is. It pickles small, and says which class opens it."""

    form_class: type[Searchable]
    record: Record


Address = StoreAddress | Searchable  # a form in memory is its own address


def form_at(address: Address) -> Searchable:
    """Open the form at an address."""
    if isinstance(address, StoreAddress):
        return address.form_class(Store(address.record))
    return address
