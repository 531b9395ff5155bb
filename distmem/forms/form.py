"""The seam: all that batches, solvers, the dashboard and Dask see of a polytope.

A form keeps its rows in *parts*. A part is what one task can load, and what a worker keeps in memory.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from distmem._types import Array, Columns
from distmem.formats.coordinates import Coordinates, Slack
from distmem.geometry.location import Location
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query, Solved
from distmem.store.opened import Store
from distmem.store.record import Record

if TYPE_CHECKING:
    from distmem.approximate.calibration import Calibration
    from distmem.coordinator.oracles import Oracles
    from distmem.engine.runner import Runner
    from distmem.geometry.flat import Flat
    from distmem.geometry.outline import Outline
    from distmem.geometry.protocol import RowSet
    from distmem.geometry.sampling.rounding import Rounded
    from distmem.geometry.sampling.walkable import Chart

Solver = Callable[["Oracles", Inputs], Columns]


@dataclass(frozen=True, kw_only=True)
class Header:
    """What every form's manifest has."""

    n_facets: int
    n_dims: int
    n_equalities: int
    column_names: list[str] | None
    seed: int
    location: dict[str, Any] | None = None  # what the build proved of P, if anything
    slack: list[Any] | None = None  # its name and place; [] if there is none. Earlier releases do not say

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> Self:
        return cls(**{each.name: manifest[each.name] for each in fields(cls) if each.name in manifest})

    @cached_property
    def coordinates(self) -> Coordinates:
        names, slack = self.column_names and tuple(self.column_names), Slack(*self.slack) if self.slack else None
        return Coordinates(self.n_dims, names or None, slack, self.slack is not None)


@dataclass
class Findings:
    """What has been worked out from the rows. It depends on the store alone, so a process does each once."""

    location: Location | None = None
    outline: "Outline | None" = None
    flat: "Flat | None" = None
    box: Array | None = None
    chart: "Chart | None" = None
    rounded: "Rounded | None" = None
    calibrations: dict[str, "Calibration"] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)  # reasons why LSH mode is exact
    lock: Any = field(default_factory=threading.RLock)  # for what tasks work out


class Hashing(NamedTuple):
    """What calibration must know of a form's LSH tables. Costs are in CPU cycles."""

    tables: int
    probes: int | None  # where the build fixed them
    probe_cycles: float  # to look into one bucket of each part
    scan_cycles: float  # to test every row, were they all in buckets
    gather_cycles: float  # to fetch every row of one table, which each block must


class Form(ABC):
    """Every method but `locate` and `is_bounded` may be called in a task, and from several threads."""

    def __init__(self, store: Store) -> None:
        self.store, self.header, self.findings = store, Header.of(store.manifest), Findings()
        self._parts: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store,)

    @property
    def address(self) -> "Address":
        """All that a task needs to get at this polytope."""
        return self if self.store.in_memory else self.store.record

    # Parts

    @abstractmethod
    def part_bytes(self, tables: bool = False) -> list[int]:
        """The most that each part takes in memory, with or without its LSH tables."""

    @abstractmethod
    def load(self, number: int) -> Any:
        """Read a part. Only this form looks inside it."""

    def part(self, number: int) -> Any:
        """As `load`. An index in memory keeps its parts, since no one else does."""
        if self.store.in_memory and number not in self._parts:
            self._parts[number] = self.load(number)
        return self._parts[number] if self.store.in_memory else self.load(number)

    # Queries

    @abstractmethod
    def pass_cycles(self, query: Query) -> tuple[float, float]:
        """What one pass over the rows costs this query: as a rule, and at worst. Raise `InputError` to refuse it."""

    @abstractmethod
    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        """Do `query.search` on these parts, going on from the answers of earlier ones. `so_far` may be changed."""

    def solver(self, query: Query) -> Solver | None:
        """What answers this query by asking for searches; None if it is a search itself."""
        return query.solve if isinstance(query, Solved) else None

    def hashing(self) -> Hashing | str:
        """Or the reason why LSH mode answers exactly."""
        return "this form of polytope has no LSH tables"

    # Rows, by the user's numbers

    @abstractmethod
    def numbers_at(self, places: Array) -> Array:
        """The numbers of the rows at these places, which count the rows that are held from 0."""

    @abstractmethod
    def holds(self, numbers: Array) -> Array:
        """A mask of the numbers that are rows'."""

    @abstractmethod
    def parts_with(self, numbers: Array) -> list[int]:
        """The parts that `rows` needs for these."""

    @abstractmethod
    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Those of these ascending rows that are in these parts, written out; less any that say nothing."""

    @abstractmethod
    def names(self, numbers: Array) -> list[str] | None:
        """None where the rows have no names."""

    @abstractmethod
    def equalities(self) -> Array:
        """The numbers of the rows that hold with `=`."""

    def impossible_row(self) -> "RowSet | None":
        """One that no point satisfies, such as `0 <= -1`."""
        return None

    def labels(self, numbers: Array) -> list[str]:
        """The name of each row, or else its number; "" for -1."""
        names = iter(self.names(numbers[numbers >= 0]) or map(str, numbers[numbers >= 0].tolist()))
        return [next(names) if number >= 0 else "" for number in numbers.tolist()]

    # The polytope as a whole

    @property
    @abstractmethod
    def center(self) -> Array:
        """p*."""

    def shaped(self, directions: Array) -> Array:
        """Directions that are uniform, stretched as P roughly is."""
        return directions

    @abstractmethod
    def locate(self, runner: "Runner") -> Location:
        """Whether P is empty or flat, and a point inside; for a store whose manifest does not say."""

    @abstractmethod
    def is_bounded(self, runner: "Runner", point: Array) -> bool | None:
        """Given a point inside. None if that cannot be proved either way."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """This form's own entries in `info`."""

    def owner(self, file: str) -> str:
        """What a file of the store belongs to, for `verify`."""
        return "all shards"


Address = Record | Form
