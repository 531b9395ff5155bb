"""What a query is: a record of its inputs, its results, its outcomes and its cost. An instance holds its settings.

A query is either a search, which each form does on its own rows, or is `Solved` by asking for many searches.
"""

import importlib.util
import math
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from distmem._errors import InputError, NotFiniteError
from distmem._types import Array, Columns, as_plain_array
from distmem.geometry.location import Location
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.search import Search

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles

_SETTINGS = ("atol", "rtol", "assume_inside", "mark_invalid", "probes", "eps")
_NO_ROWS = np.empty(0, np.int64)


def check_number(
    name: str, value: object, valid: str, low: float = 0, high: float = math.inf, closed: bool = False
) -> float:
    """`value` as a float, if it lies between `low` (included when `closed`) and `high`."""
    if (type(value) is float or isinstance(value, Real)) and (low < float(value) < high or (closed and value == low)):
        return float(value)
    raise InputError(f"{name} is {value!r}: give {valid}")


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}: give a whole number, {least} or more")
    return int(value)


def ranking_length(k: object) -> int:
    if (length := whole("k", k, 1)) > 100_000:
        raise InputError(f"k is {k!r}: give at most 100,000. For all the rows' margins, use A and b themselves")
    return length


def optional_whole(name: str, value: object, least: int) -> int | None:
    return None if value is None else whole(name, value, least)


class Column(NamedTuple):
    """One of a query's results."""

    kind: str  # a NumPy type
    shape: tuple[int, ...] = ()  # for one query
    blank: float = np.nan  # for a query that has no answer
    in_table: str = "column"  # or "coordinates", for a column each; or "", for what only Python gets


FACET = Column("int64", blank=-1)


@dataclass(frozen=True)
class Query:
    name: ClassVar[str]  # also that of its file and its command
    inputs: ClassVar[tuple[str, ...]] = ("points",)
    are_weights: ClassVar[bool] = False  # the inputs are objectives, in which a slack coordinate counts
    options: ClassVar[tuple[str, ...]] = ("atol", "rtol")  # what `run` may set. With "mode", it has an LSH mode
    search: ClassVar[Search | None] = None
    passes: ClassVar[int] = 1  # over the rows, roughly
    task: ClassVar[str] = ""  # in Dask's dashboard, if not its name
    frequent: ClassVar[str] = ""  # what a summary says of the rows that `notable` gives most often
    subject: ClassVar[str] = "facet"  # the column that those are from
    names_column: ClassVar[str] = "constraint"  # for the names of those rows
    only_for: ClassVar[tuple[str, str] | None] = None  # a form, and the words for it
    is_padded: ClassVar[bool] = False  # each query has a list of one length, which -1 in `subject` fills up
    rereads: ClassVar[bool] = False  # a summary needs the inputs

    atol: float = 1e-12
    rtol: float = 1e-12
    assume_inside: bool = False
    mark_invalid: bool = False
    probes: int = 0  # 0 is exact mode
    eps: float = 0.1
    k: int = 1  # the length of a ranking
    has_facets: bool = True  # or else every answer's facet is -1

    def __post_init__(self) -> None:
        atol = self.atol
        rtol = self.rtol
        eps = self.eps
        if (
            type(atol) is type(rtol) is type(eps) is float
            and atol >= 0
            and rtol >= 0
            and 0 < eps < math.inf - atol - rtol
        ):
            return  # callers in a loop are spared the rest
        for name in ("atol", "rtol"):
            value = check_number(name, getattr(self, name), "a finite number, 0 or more", closed=True)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "eps", check_number("eps", self.eps, "a finite number above 0"))

    @property
    def tolerances(self) -> tuple[float, float]:
        """The atol and rtol of the test for inside, which every point passes if that is to be assumed."""
        return math.inf if self.assume_inside else self.atol, self.rtol

    def settings(self) -> dict[str, Any]:
        """What a batch must share with an earlier one to resume it, as results format 1 records it."""
        length = {"k": self.k} if self.k > 1 else {}
        return {"kind": self.name} | {name: getattr(self, name) for name in _SETTINGS} | length

    def results(self, n_dims: int) -> dict[str, Column]:
        raise NotImplementedError

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        """A mask for each way in which a query can be answered. Those in none are invalid, or unproved."""
        raise NotImplementedError

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        """The rows that a summary counts, and any further counts of its own."""
        return columns.get("facet", _NO_ROWS), {}

    def cycles(self, one_pass: float, n_rows: int, n_dims: int) -> float:
        """A rough cost of one query."""
        return self.passes * (one_pass + (200 + 10 * n_dims + 2 * min(self.k, n_rows)) * self.k)

    def begin(self, x: Array, v: Array | None, first: int) -> Block:
        """Check a block's inputs. `first` is its place in the batch, for messages."""
        x = as_plain_array(x)
        return Block(self, first, len(x), Inputs(x)).only(self.finite(x, 0, first))

    def is_settled(self, found: Found) -> Array:
        """Whether no further part could change each answer."""
        return np.zeros(len(found.steps), bool)

    def finish(self, block: Block, found: Found) -> Columns:
        """The results of a search that has seen every part."""
        raise NotImplementedError

    def is_padding(self, table: Columns) -> Array | None:
        """The rows of a table of results that only Zarr's fixed shape needs."""
        return (table[self.subject] < 0) & (np.diff(table["point"], prepend=-1) == 0) if self.is_padded else None

    def warn(self, columns: Columns, first: int) -> None:
        """Of results in memory that a user could overlook."""

    def finite(self, values: Array, which: int, first: int) -> Array | None:
        """A mask of the rows of this input that are finite, or None if all are."""
        if math.isfinite(np.vdot(values, values)) or (finite := np.all(np.isfinite(values), axis=1)).all():
            return None
        if self.mark_invalid:
            return np.asarray(finite)
        row = int(finite.argmin())
        what = self.inputs[which].removesuffix("s")
        column = int(np.isfinite(values[row]).argmin())
        message = (
            f"{what} {first + row} has {values[row, column]} as coordinate {column}: correct or remove it "
            "(a command-line job can mark it and go on, with --mark-invalid)"
        )
        raise NotFiniteError(message, what, first + row, column, float(values[row, column]))

    def count(self, columns: Columns, n_invalid: int) -> dict[str, int]:
        """By outcome. A solver's results do not tell an invalid query from an unproved one, hence `n_invalid`."""
        masks = self.outcomes(columns)
        counts = {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}
        rest = next(iter(masks.values())).size - sum(counts.values())
        return counts | (
            {"unproved": rest - n_invalid, "invalid": n_invalid} if self.search is None else {"invalid": rest}
        )

    def blank(self, count: int, n_dims: int) -> Columns:
        columns = self.results(n_dims).items()
        return {name: np.full((count, *each.shape), each.blank, each.kind) for name, each in columns}


@dataclass(frozen=True)
class Solved(Query):
    """It imports `geometry` only when it is solved, since SciPy and HiGHS are slow to import."""

    needs_location: ClassVar[bool] = True  # or else it can do with None

    location: Location = field(default=None, compare=False, repr=False)  # type: ignore[assignment]

    def about(self, location: Location) -> Self:
        """With what is known of the polytope as a whole."""
        return replace(self, location=location)

    def cycles(self, one_pass: float, n_rows: int, n_dims: int) -> float:
        return super().cycles(one_pass, n_rows, n_dims) + min(40_000 + 30 * n_dims**3, 20_000 * n_dims)

    def solve(self, oracles: "Oracles", inputs: Inputs) -> Columns:
        raise NotImplementedError


def with_command(name: str) -> type[Query] | None:
    """The query that `run` and the command line know by this name. Its file calls it COMMAND."""
    folder = {"loading": "forms.grid", "combination": "forms.hull"}.get(name, "queries")
    if not name.isidentifier() or importlib.util.find_spec(module := f"distmem.{folder}.{name}") is None:
        return None
    return getattr(importlib.import_module(module), "COMMAND", None)
