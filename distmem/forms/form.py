"""The seam: all that batches, solvers, the dashboard and Dask see of a polytope.

A form keeps its rows in *parts*. A part is what one task can load, and what a worker keeps in memory.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.formats.sources import Numbering, PolytopeSource, SourceBlock
from distmem.forms.header import NUMBERS, Header
from distmem.geometry.location import Location
from distmem.geometry.optima import few_rows
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query, Solved
from distmem.store.opened import Store
from distmem.store.record import Record

if TYPE_CHECKING:
    from distmem.cluster.runner import Runner
    from distmem.coordinator.oracles import Oracles
    from distmem.formats.tables.keys import Keys
    from distmem.forms.dense.calibration import Calibration
    from distmem.forms.hull.geometry.cloud import Cloud
    from distmem.forms.hull.geometry.extent import Extent
    from distmem.geometry.flat import Flat
    from distmem.geometry.outline import Outline
    from distmem.geometry.protocol import RowSet
    from distmem.geometry.sampling.rounding import Rounded
    from distmem.geometry.sampling.walkable import Chart

_MOST_DENSE_DIMS = 1000
Solver = Callable[["Oracles", Inputs], Columns]


@dataclass
class Findings:
    """What has been worked out from the rows. It depends on the store alone, so a process does each once."""

    location: Location | None = None
    impossible: bool | None = None  # whether some row holds nowhere
    uneven: bool | None = None  # as `has_uneven_units` says
    outline: "Outline | None" = None
    sparse_outline: "Outline | None" = None
    flat: "Flat | None" = None
    box: Array | None = None
    level: Array | None = None  # the rows that hold with `=` on all of P
    chart: "Chart | None" = None
    rounded: "Rounded | None" = None
    facets: "Form | None" = None  # of a hull of points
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

    is_sparse: ClassVar[bool] = False  # `rows` gives A as a CSR array
    borrows_center: ClassVar[bool] = False  # its inner point may be another polytope's, as a family's member's is

    def __init__(self, store: Store) -> None:
        self.store = store
        self.header = Header.of(store.manifest)
        self.findings = Findings()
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
        """Do `query.search` on these parts, going on from the answers of earlier ones. `so_far` may be changed.

        `Search` says what each finds. `last` says that no part will follow.
        """

    def knows_uneven_units(self) -> bool | None:
        """As `evenness.has_uneven_units`; None if it takes a look at the rows."""
        return None

    def adapted(self, query: Query) -> Query:
        """As this form answers it. This is asked once, by the client."""
        return query

    def solver(self, query: Query) -> Solver | None:
        """What answers this query by asking for searches; None if `search` does. For a search, it gives a `Found`."""
        return query.solve if isinstance(query, Solved) else None

    @property
    def solves_sparsely(self) -> bool:
        """Whether LPs take the rows as CSR arrays. In few dimensions, a dense working set serves many rows better."""
        n = self.header.n_rows
        d = self.header.n_dims
        return self.is_sparse and (n <= few_rows(d) or d > _MOST_DENSE_DIMS)

    @property
    def least_block(self) -> int:
        """Fewer queries at once would waste much of a pass."""
        return 1

    def parts_for(self, inputs: Inputs) -> list[int] | None:
        """Those that these queries need, if not all."""
        return None

    def hashing(self) -> Hashing | str:
        """Or the reason why LSH mode answers exactly."""
        return "this form of polytope has no LSH tables"

    # Rows, by the user's numbers

    @cached_property
    def _numbers(self) -> Array | None:
        """Where the store holds only some of the user's rows, so that their places are not their numbers."""
        return self.store.contents.read(NUMBERS) if NUMBERS in self.store.contents.arrays else None

    def places_of(self, numbers: Array) -> Array:
        return numbers if self._numbers is None else np.searchsorted(self._numbers, numbers)

    def numbers_at(self, places: Array) -> Array:
        """The numbers of the rows at these places, which count the rows that are held from 0."""
        return places if self._numbers is None else self._numbers[places]

    def holds(self, numbers: Array) -> Array:
        """A mask of the numbers that are rows'."""
        held = (numbers >= 0) & ((places := self.places_of(numbers)) < self.header.n_rows)
        held[held] = self.numbers_at(places[held]) == numbers[held]
        return held

    @abstractmethod
    def parts_with(self, numbers: Array) -> list[int]:
        """The parts that `rows` needs for these."""

    @abstractmethod
    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        """Those of these ascending rows that are in these parts, written out; less any that say nothing."""

    def names(self, numbers: Array) -> list[str] | None:
        """None where the rows have no names."""
        few = self.header.few_names
        return [few.get(number, number) for number in map(str, numbers.tolist())] if few else None

    @abstractmethod
    def equalities(self) -> Array:
        """The numbers of the rows that hold with `=`."""

    @abstractmethod
    def source(self) -> Any:
        """From which this polytope can be built again, with its rows' numbers and names."""

    def as_source(
        self, numbers: Array, blocks: Callable[[int], Iterator[SourceBlock]], equalities: Array
    ) -> PolytopeSource:
        """For rows of this polytope that have these numbers, and equalities at these places."""
        header = self.header
        n = len(numbers)
        total = header.n_numbers or int(numbers.max(initial=-1)) + 1
        few = {int(number): name for number, name in header.few_names.items() if int(number) in numbers}
        return PolytopeSource(
            self.store.name,
            header.n_dims,
            n,
            blocks,
            equalities=equalities.tolist,
            column_names=header.coordinates.names,
            numbering=None if total == n else Numbering(numbers, total),
            few_names=few,
            inherited=header.coordinates,
        )

    def impossible_row(self) -> "RowSet | None":
        """One that no point satisfies, such as `0 <= -1`."""
        return None

    def labels(self, numbers: Array) -> list[str]:
        """The name of each row, or else its number; "" for -1."""
        names = iter(self.names(numbers[numbers >= 0]) or map(str, numbers[numbers >= 0].tolist()))
        return [next(names) if number >= 0 else "" for number in numbers.tolist()]

    def describe_rows(self, results: Columns) -> list[str]:
        """The label of the row that each of these results is about."""
        return self.labels(results["facet"])

    # The polytope as a whole

    def objective(self, need: str) -> Array:
        """The direction of the model's objective. `need` begins the message where there is none."""
        objective = self.header.coordinates.objective
        if objective is None:
            raise InputError(
                f"{need}, since the polytope has no objective: only SBML, COBRA, MPS and LP files give one"
            )
        if not objective.is_linear:
            raise InputError(f"{need}, since the model's objective is quadratic, and distmem maximises linear ones")
        return objective.vector(self.header.n_dims)

    @property
    def built_center(self) -> Array | None:
        """p*, if the form has one without a search."""
        return None

    @property
    def rough_center(self) -> Array | None:
        """Any point from which LPs can start, if locating P would cost far more than they do."""
        return None

    @property
    def center(self) -> Array:
        """Where there is no `built_center`, the polytope must have been located, or have a `rough_center`."""
        located = None if self.findings.location is None else self.findings.location.point
        return next(point for point in (self.built_center, located, self.rough_center) if point is not None)

    def likely_rows(self) -> Array | None:
        """Those that a solver had best begin with, every equality among them. With None, rays and chance pick them."""
        return None

    def check_affordable(self, job: str) -> None:  # noqa: B027
        """Raise `InputError` if "reduce", "vertices" or "sample" would take too long. The last includes the volume."""

    def shaped(self, directions: Array) -> Array:
        """Directions that are uniform, stretched as P roughly is."""
        return directions

    @abstractmethod
    def locate(self, runner: "Runner", oracles: "Oracles") -> Location:
        """Whether P is empty or flat, and a point inside; for a store whose manifest does not say."""

    @abstractmethod
    def is_bounded(self, runner: "Runner", oracles: "Oracles", point: Array) -> bool | None:
        """Given a point inside. None if that cannot be proved either way."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """This form's own entries in `info`."""

    def owner(self, file: str) -> str:
        """What a file of the store belongs to, for `verify`."""
        return "all shards"


class Members(Form):
    """Many polytopes. Each query names its own, and what is asked of a whole polytope is asked of `member`."""

    @property
    @abstractmethod
    def keys(self) -> "Keys":
        """A member's number is its key's place."""

    @property
    @abstractmethod
    def most_rows(self) -> int:
        """The number of rows of the largest member."""

    @abstractmethod
    def members_in(self, number: int) -> Array:
        """Those that a part holds."""

    @abstractmethod
    def part_of(self, member: int) -> int:
        """Its number."""

    @abstractmethod
    def member(self, member: int, part: Any = None) -> Form:
        """In memory. Its `part` is read, unless it is given."""

    @abstractmethod
    def source(self, kept: list[Array] | None = None) -> Any:
        """`kept` has for each member the numbers of its only rows."""

    def solver(self, query: Query) -> None:
        return None

    def _not_one(self, *_: Any) -> NoReturn:
        raise InputError("a family is many polytopes: ask this of one member, as in family[key]")

    numbers_at = equalities = locate = is_bounded = _not_one  # type: ignore[assignment]


class PointForm(Form):
    """The convex hull of points. The points are its rows: `rows` gives them as A, and b means nothing."""

    @property
    @abstractmethod
    def extent(self) -> "Extent":
        """Of the columns."""

    @abstractmethod
    def cloud(self, oracles: "Oracles") -> "Cloud":
        """As `geometry` sees the points."""

    @abstractmethod
    def source(self, kept: Array | None = None) -> Any:
        """`kept` are the numbers of its only points."""

    def spread_numbers(self, count: int) -> Array:
        """Of up to so many points, from all over the store."""
        n = self.header.n_rows
        return self.numbers_at(np.arange(min(count, n)) * n // min(count, n))

    def equalities(self) -> Array:
        return np.empty(0, np.int64)

    def is_bounded(self, runner: "Runner", oracles: "Oracles", point: Array) -> bool:
        return True


Address = Record | Form
