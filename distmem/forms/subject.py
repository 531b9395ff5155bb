"""What a command is run on: one polytope, or each member of a family. `questions` and `batch` see only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from distmem._errors import InputError
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.sources import PointSource, ReadOptions
from distmem.formats.tables.keys import WrittenKeys
from distmem.forms.modes import Mode
from distmem.forms.opened import Opened
from distmem.forms.whole import Answer, Whole

if TYPE_CHECKING:
    from distmem.geometry.vertices.stacks import Simple


class Question(ABC):
    """Something to ask of a whole polytope, with its settings. It can travel to a worker."""

    name: ClassVar[str]
    is_mostly_python: ClassVar[bool] = True  # on a tiny polytope, so that two threads only get in each other's way

    @abstractmethod
    def answer(self, polytope: Whole[Any]) -> Answer:
        """Ask one polytope."""


class VertexQuestion(Question):
    """A question whose answer follows from the vertices. A family finds those of its small members all at once."""

    @abstractmethod
    def read_off(self, simple: "Simple", coordinates: Coordinates) -> Array | None:
        """Give the value that `answer` would, or None if this polytope must be asked after all."""


class TabledQuestion(Question):
    """A question that has a command, which writes its answer as a table."""

    @abstractmethod
    def table(self, value: Array | None) -> Columns:
        """Make the table of one answer. None stands for a member of a family that has none."""

    @abstractmethod
    def write(self, polytope: Whole[Any], output: str | None) -> Summary:
        """Do the command on one polytope."""

    @abstractmethod
    def counts(self, values: list[Array | None]) -> dict[str, int]:
        """Count what a summary says of the answers of a family's members."""


class Routing(NamedTuple):
    """The options that say how a batch's queries find their polytopes."""

    by: Sequence[str]  # the queries' key columns, if the user named those
    read: ReadOptions
    mode: Mode
    mark_invalid: bool


class Routes(NamedTuple):
    """The polytope that each query of a batch is about, where a store has many."""

    keys: WrittenKeys  # of all the polytopes, with which each line of results begins
    members: Array | None  # of each query, or one for all. None if every polytope answers each query
    repeats: int  # the number of polytopes that answer each query


class Subject(ABC):
    """An opened store, with the ways in which commands treat one polytope and many."""

    opened: Opened[Any]

    @abstractmethod
    def key_columns(self, routing: Routing) -> Sequence[str]:
        """Check the options, and give the columns of a file of queries that are keys."""

    @abstractmethod
    def route(self, files: Sequence[tuple[str, PointSource]], routing: Routing) -> Routes | None:
        """Match the keys in these named files of queries, if there are any to match."""

    @abstractmethod
    def write(self, question: TabledQuestion, output: str | None) -> Summary:
        """Write the question's table to a file, or print it."""

    @abstractmethod
    def table(self, question: TabledQuestion) -> Columns:
        """Give the table that `write` writes."""

    def batch_summary(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Keep of a batch's summary what holds for the whole store."""
        return summary

    def with_typed_keys(self, table: Columns) -> Columns:
        """Turn the first columns of a table from text back into the keys, such as times, that they stand for."""
        return table

    @abstractmethod
    def records(self, question: Question, record: Callable[[Array | None], dict[str, Any]]) -> Any:
        """Give the answer as JSON would hold it: one record, or a list with a key in each."""

    @abstractmethod
    def chosen(self, keys: Any) -> dict[str, Whole[Any]]:
        """Give the polytopes that `--member` names, by their keys as text."""

    @property
    def key_names(self) -> Sequence[str]:
        """The columns that say which polytope a query is about."""
        return ()


class OnePolytope(Subject):
    """The subject of an `Index`'s commands."""

    opened: Whole[Any]

    def __init__(self, polytope: Whole[Any]) -> None:
        self.opened = polytope

    def key_columns(self, routing: Routing) -> Sequence[str]:
        if routing.by:
            raise InputError(f"--by lists {plural(len(routing.by), 'column')}, but this is no family")
        if routing.read.timezone is not None and not routing.read.where:
            raise InputError("--timezone is for a family's keys or for --where, so it has no effect here: leave it out")
        return ()

    def route(self, files: Sequence[tuple[str, PointSource]], routing: Routing) -> None:
        return None

    def write(self, question: TabledQuestion, output: str | None) -> Summary:
        return question.write(self.opened, output)

    def table(self, question: TabledQuestion) -> Columns:
        return question.table(question.answer(self.opened).warned())

    def records(self, question: Question, record: Callable[[Array | None], dict[str, Any]]) -> dict[str, Any]:
        return record(question.answer(self.opened).warned())

    def chosen(self, keys: Any) -> dict[str, Whole[Any]]:
        if keys not in (None, (), []):
            raise InputError(
                f"--member has no effect on {self.opened.form.store.name}, which is no family: leave it out"
            )
        return {"": self.opened}
