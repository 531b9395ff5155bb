"""A store as its user's process sees it: its form, and the coordinator that works on it.

`Index` and `Family` each hold one of these. So the code above this folder never asks which form it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

from distmem._errors import InputError
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.coordinator.coordinator import Coordinator
from distmem.formats.polytopes.constraints import Constraints
from distmem.forms.form import Form
from distmem.forms.modes import Modes
from distmem.forms.options import BuildOptions
from distmem.queries.query import Query
from distmem.store.opened import Store

F = TypeVar("F", bound=Form, covariant=True)


class Reduced(ABC):
    """What remains of a store without its needless rows."""

    @abstractmethod
    def source(self) -> Any:
        """Give a source for the new index, in which the rows keep their numbers and names."""

    @abstractmethod
    def table(self, names: bool) -> Columns:
        """Give what remains as one table. `names` adds a column of the rows' names."""

    @abstractmethod
    def write(self, output: str | None, names: bool) -> None:
        """Write what remains to a file, or print it as CSV. `names` adds a column of the rows' names."""

    @abstractmethod
    def summary(self, seconds: float) -> Summary:
        """Say what was kept. This does not read the old store, which the new one may have replaced."""

    def finish(self) -> None:  # noqa: B027
        """Remove whatever was kept for resuming, now that the results are written."""


class Opened(ABC, Generic[F]):
    """One polytope or many, ready for queries. `whole.Whole` adds what is asked of one as a whole."""

    form_class: ClassVar[type[Form]]

    def __init__(self, coordinator: Coordinator[F]) -> None:
        self.coordinator = coordinator
        self.form = coordinator.form

    @classmethod
    def open(cls, store: Store, client: Any) -> Self:
        """Open a store of this form, for work on this Dask client."""
        form: Any = cls.form_class(store)
        return cls(Coordinator(form, client))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.open, (self.form.store, None)

    # Queries

    @cached_property
    def modes(self) -> Modes:
        """Exact mode and LSH mode."""
        return Modes()

    def check(self, query: Query) -> None:
        """Refuse at once a query that this form cannot answer, or not at this size."""
        if query.only_for is not None and query.only_for.form != self.form.name:
            raise InputError(f"{query.name} is for {query.only_for.advice}")

    def check_scenarios(self, query: Query, kinds: Sequence[str]) -> None:
        """Refuse scenarios of these kinds, "bounds", "ratings" or "loads", if this form cannot take them so."""
        for kind in kinds:
            holders = "rows, or a grid's generators" if kind == "bounds" else "a grid that is built from its case file"
            raise InputError(f"scenarios of {kind} are for {holders}, but this index is of the form {self.form.name!r}")

    @property
    def zero_is_no_limit(self) -> bool:
        """Whether a scenario's rating may be 0, as in a MATPOWER case."""
        return False

    def scenario_targets(self, kind: str, labels: Sequence[str] | int, where: str) -> Array:
        """Say what each column of a table of "ratings" or "loads" changes. `where` names the table in an error.

        A table that has no labels gives its number of columns in their place.
        """
        raise NotImplementedError

    def prices(self, facets: Array, weights: Array) -> tuple[Array, list[str]]:
        """Give what a MW of load at each bus takes off the maxima that these weights prove, and the buses' names."""
        raise InputError("prices is for a grid that is built from its case file. For rows, read the weights")

    @abstractmethod
    def prepare(self, query: Query) -> Query:
        """Check a query, and add what it must know of the polytope as a whole. This is done once for a batch."""

    def noise_note(self) -> str:
        """Give a sentence that names noise in the rows, to follow one about an unproved answer. It is mostly empty."""
        return ""

    # Rows, and new indexes

    @abstractmethod
    def constraints(self, numbers: Array | None) -> Constraints:
        """Write out the rows with these numbers, in that order, or all of them."""

    def edit_source(self, options: BuildOptions) -> tuple[Any, BuildOptions]:
        """Give the source and the options from which this index is built again, with their edits applied."""
        return self.form.source(), options

    # Commands

    @abstractmethod
    def reduced(self, output: str | None, store: Any) -> Reduced:
        """Find the rows that are needed. An `output` that they could not be written to is refused first."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Give this form's entries in `info`."""

    @abstractmethod
    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Word this form's lines of `distmem info`, by their headings. "shape" and "centre" are among them."""
