"""What a query is: a record of its inputs, its results, its outcomes and its cost. An instance holds its settings.

A query is either a search, which each form does on its own rows, or is `Solved` by asking for many searches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distmem._checks import check_number, check_whole
from distmem._errors import InputError, NotFiniteError
from distmem._types import Array, Columns, as_plain_array
from distmem.geometry.location import Location
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.changes import ScenarioPlan
from distmem.queries.search import Search

MOST_RANKED = 100_000  # the greatest k. A ranking is kept by insertion, so longer ones are slower than all the rows
_RESUMING_SETTINGS = ("atol", "rtol", "assume_inside", "mark_invalid", "probes", "eps")
_NO_ROWS = np.empty(0, np.int64)


def ranking_length(k: object) -> int:
    """Check the k that a user has given."""
    length = check_whole("k", k, 1)
    if length > MOST_RANKED:
        raise InputError(f"k is {k!r}: give at most {MOST_RANKED:,}. For all the rows' margins, use A and b themselves")
    return length


def not_finite_error(
    what: str, row: int, column: int, value: float, names: Sequence[str] | None = None
) -> NotFiniteError:
    """Make the error for a point or a direction that is not finite. The coordinate goes by its name, if it has one."""
    coordinate = repr(names[column]) if names else column
    message = (
        f"{what} {row} has {value} as coordinate {coordinate}: correct or remove it "
        "(a batch or a table can mark it and go on, with --mark-invalid)"
    )
    return NotFiniteError(message, what, row, column, value)


def with_coordinate_name(error: NotFiniteError, names: Sequence[str] | None) -> NotFiniteError:
    """Make such an error again where the coordinates' names are known. Blocks travel without them."""
    return not_finite_error(error.what, error.row, error.column or 0, error.value, names)


class Column(NamedTuple):
    """One of a query's results."""

    kind: str  # the name of a NumPy type
    shape: tuple[int, ...] = ()  # for one query
    blank: float = np.nan  # the value for a query that has no answer
    # Or "coordinates", for a column each; or "point", for the number of the query that a line is about; or "", for a
    # result that only Python gets.
    in_table: str = "column"


def row_numbers(*shape: int) -> Column:
    """Describe a result that holds the numbers of rows, or -1."""
    return Column("int64", shape, blank=-1)


class OnlyFor(NamedTuple):
    """The one form that has a query."""

    form: str
    advice: str  # follows "QUERY is for", in the error that other forms give


@dataclass(frozen=True)
class Query:
    """A kind of query, with its settings. A subclass sets the class attributes, and describes its results."""

    name: ClassVar[str]  # also that of its command
    inputs: ClassVar[tuple[str, ...]] = ("points",)
    are_weights: ClassVar[bool] = False  # the inputs are objectives, in which a slack coordinate counts
    options: ClassVar[tuple[str, ...]] = ("atol", "rtol")  # the settings that `run` takes
    has_lsh_mode: ClassVar[bool] = False
    scenario_kinds: ClassVar[tuple[str, ...]] = ()  # that it can be asked under
    only_for: ClassVar[OnlyFor | None] = None

    search: ClassVar[Search | None] = None  # None for a `Solved` query
    passes: ClassVar[int] = 1  # about how many times it goes over the rows
    task: ClassVar[str] = ""  # the name of its tasks in Dask's dashboard, if that is not its own

    subject: ClassVar[str] = "facet"  # the result that holds the numbers of rows
    name_columns: ClassVar[tuple[str, ...]] = ("constraint",)  # that `--names` adds. The first names those rows
    frequent: ClassVar[str] = ""  # a summary lists the rows that were "most often" this. "" if it names no rows
    is_padded: ClassVar[bool] = False  # each query gets a list of one length, which -1 in `subject` fills up
    summary_needs_inputs: ClassVar[bool] = False

    atol: float = 1e-12
    rtol: float = 1e-12
    assume_inside: bool = False
    mark_invalid: bool = False
    probes: int = 0  # 0 is exact mode
    eps: float = 0.1
    k: int = 1  # the length of a ranking
    scenarios: ScenarioPlan | None = None

    def __post_init__(self) -> None:
        are_floats = type(self.atol) is type(self.rtol) is type(self.eps) is float
        if are_floats and 0 <= self.atol < math.inf and 0 <= self.rtol < math.inf and 0 < self.eps < math.inf:
            return  # callers in a loop are spared the general checks
        for name in ("atol", "rtol"):
            tolerance = check_number(name, getattr(self, name), "a finite number, 0 or more", closed=True)
            object.__setattr__(self, name, tolerance)
        object.__setattr__(self, "eps", check_number("eps", self.eps, "a finite number above 0"))

    @property
    def tolerances(self) -> tuple[float, float]:
        """The atol and rtol of the test for inside. Every point passes it, if that is to be assumed."""
        return math.inf if self.assume_inside else self.atol, self.rtol

    @property
    def unit(self) -> str:
        """What a job of such queries counts."""
        return "queries" if self.scenarios is None else "scenarios"

    @property
    def found_shape(self) -> tuple[int, ...]:
        """The shape of one query's entry in what a search finds."""
        is_ranking = self.search is not None and self.search >= Search.MARGIN
        return (self.k,) if is_ranking else ()

    def settings(self) -> dict[str, Any]:
        """List what a batch must share with an earlier one to resume it, as results format 1 records that."""
        settings = {"kind": self.name} | {name: getattr(self, name) for name in _RESUMING_SETTINGS}
        if self.k > 1:
            settings["k"] = self.k
        if self.scenarios is not None:
            settings["scenarios"] = list(self.scenarios.kinds)
        return settings

    def cycles(self, one_pass: float, n_rows: int, n_dims: int) -> float:
        """Estimate the CPU cycles of one query, from those of a pass over the rows. It only sizes the blocks."""
        per_ranked_row = 200 + 10 * n_dims + 2 * min(self.k, n_rows)  # a recheck, and its insertion in the ranking
        return self.passes * (one_pass + per_ranked_row * self.k)

    def nbytes(self, n_dims: int) -> int:
        """Estimate the memory that one query takes. It only sizes the blocks."""
        return self.passes * (8 * n_dims + 24 + 16 * self.k)

    # From inputs to results

    def begin(self, x: Array, v: Array | None, first: int) -> Block[Self]:
        """Check a block's inputs. `first` is its place in the batch, for messages."""
        x = as_plain_array(x)
        return Block(self, first, len(x), Inputs(x)).only(self.finite(x, 0, first))

    def finite(self, values: Array, which: int, first: int) -> Array | None:
        """Refuse, or with `mark_invalid` mask out, the rows of input number `which` that are not finite.

        Returns None if all are finite.
        """
        if math.isfinite(np.vdot(values, values)):
            return None
        finite = np.asarray(np.isfinite(values).all(axis=1))
        if finite.all():  # only their squares overflowed
            return None
        if self.mark_invalid:
            return finite
        row = int(finite.argmin())
        column = int(np.isfinite(values[row]).argmin())
        what = self.inputs[which].removesuffix("s")
        raise not_finite_error(what, first + row, column, float(values[row, column]))

    def is_settled(self, found: Found) -> Array:
        """Mark the answers that no further part could change."""
        return np.zeros(len(found.steps), bool)

    def finish(self, block: Block[Self], found: Found) -> Columns:
        """Turn what a search has found in all the parts into the results."""
        raise NotImplementedError

    # The results

    def results(self, n_dims: int) -> dict[str, Column]:
        """Describe each of the results, by its name."""
        raise NotImplementedError

    def blank(self, count: int, n_dims: int) -> Columns:
        """Make the results of `count` queries that have no answer."""
        results = self.results(n_dims)
        return {name: np.full((count, *column.shape), column.blank, column.kind) for name, column in results.items()}

    def warn(self, columns: Columns, first: int) -> None:
        """Warn of missing results in memory, which a user could overlook."""

    # For a batch's summary

    def outcomes(self, columns: Columns) -> dict[str, Array]:
        """Give a mask for each way in which a query can be answered. Queries in none are invalid, or unproved."""
        raise NotImplementedError

    def count(self, columns: Columns, n_invalid: int) -> dict[str, int]:
        """Count the queries by outcome. A solver's results do not tell invalid from unproved, hence `n_invalid`."""
        masks = self.outcomes(columns)
        counts = {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}
        n_unanswered = next(iter(masks.values())).size - sum(counts.values())
        if self.search is not None:
            return counts | {"invalid": n_unanswered}
        return counts | {"unproved": n_unanswered - n_invalid, "invalid": n_invalid}

    def notable(self, columns: Columns) -> tuple[Array, dict[str, int]]:
        """Give the numbers of the rows that a summary counts, and any further counts of this query's own."""
        return columns.get("facet", _NO_ROWS), {}


@dataclass(frozen=True)
class Solved(Query):
    """A query that a form's solver answers, by asking for many searches."""

    needs_location: ClassVar[bool] = True  # or else it can do without, where finding that would be dear

    location: Location | None = field(default=None, compare=False, repr=False)

    def about(self, location: Location) -> Self:
        """Add what is known of the polytope as a whole, so that it travels with each block."""
        return replace(self, location=location)

    def cycles(self, one_pass: float, n_rows: int, n_dims: int) -> float:
        dense_pivots = 40_000 + 30 * n_dims**3  # a start, and some d pivots of d x d each
        sparse_pivots = 20_000 * n_dims
        return super().cycles(one_pass, n_rows, n_dims) + min(dense_pivots, sparse_pivots)

    def finish(self, block: Block[Self], found: Found) -> Columns:
        """Give blank results. A block comes here only if no solver has had a query of it."""
        return self.blank(block.size, block.inputs.x.shape[1])
