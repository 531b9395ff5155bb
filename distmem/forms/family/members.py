"""The user's side of a family. A question about a whole polytope is put to every member, a part to a task."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError, abridged
from distmem._progress import unwatched
from distmem._stopping import check_stop
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem._warnings import warn
from distmem.cluster.on_threads import Inline
from distmem.cluster.steps import Step
from distmem.coordinator.coordinator import Coordinator, InThisThread
from distmem.coordinator.parts import Handle
from distmem.coordinator.searchable import Address
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import plural
from distmem.formats.polytopes.constraints import Constraints
from distmem.formats.tables.keys import shown
from distmem.formats.tables.writer import check_whole_table, joined_tables, write_table
from distmem.forms.family.form import FamilyForm
from distmem.forms.family.member import MemberPolytope
from distmem.forms.family.part import FamilyPart
from distmem.forms.family.source import KeyedSource
from distmem.forms.info import first_few
from distmem.forms.opened import Opened, Reduced
from distmem.forms.rows.constraints import write_out
from distmem.forms.subject import Question, VertexQuestion
from distmem.forms.whole import Answer, Whole
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.store.pieces import Pieces

if TYPE_CHECKING:
    from distmem.geometry.vertices.stacks import Simple

_TINY = 8192  # coefficients. Work on a member that has fewer is nearly all Python
_REFUSED = np.array(np.nan)  # stands for no answer in a finished piece, since no answer is a single number


class _ProjectOnMember(Project):
    """An empty member gives nan here, where an empty polytope is an error."""

    unproved_warning = "result {} is nan: its member is empty, as `info` would list, or float64 found no proof"


class _NeededRows(VertexQuestion):
    """The numbers of the rows that a member needs."""

    name = "reduce"

    def answer(self, polytope: Whole[Any]) -> Answer:
        assert isinstance(polytope, MemberPolytope)
        rows, doubt = polytope.needed()
        return Answer(rows.numbers, doubt)

    def read_off(self, simple: "Simple", coordinates: Coordinates) -> Array:
        return simple.rows


def _read_off(question: Question, part: FamilyPart, place: int, coordinates: Coordinates) -> Answer | None:
    """Give the answer of the member at this place from its vertices, if it is small and the question allows."""
    if not isinstance(question, VertexQuestion):
        return None
    if part.simple is None:
        from distmem.forms.family.small import simple_members  # SciPy is slow to import

        part.simple = simple_members(part)
    value = question.read_off(part.simple[place], coordinates) if place in part.simple else None
    return None if value is None else Answer(value)


def ask_part(address: Address, number: int, question: Question) -> list[Array]:
    """Give the answer of each member of a part, and last an array of their warnings."""
    handle = Handle(address, number)
    form: FamilyForm = handle.form()
    part: FamilyPart = handle.part()
    runner = Inline()
    are_tiny = form.n_rows * form.n_dims < _TINY * form.n_members
    answers = []
    with unwatched(), form.one_thread if are_tiny and question.is_mostly_python else nullcontext():
        for place, member in enumerate(form.members_in(number)):
            check_stop()
            try:
                answer = _read_off(question, part, place, form.header.coordinates)
                answers.append(
                    answer or question.answer(MemberPolytope(InThisThread(form.member(member, part), runner)))
                )
            except InputError as error:
                answers.append(Answer(_REFUSED, error.for_command))
    return [*(answer.value for answer in answers), np.array([answer.doubt for answer in answers])]


def members_summary(count: int, seconds: float, counts: dict[str, int]) -> Summary:
    """Word what a command did on all the members."""
    listed = ", ".join(f"{number:,} {name.replace('_', ' ')}" for name, number in counts.items())
    text = f"{plural(count, 'member')} in {seconds:.1f} s: {listed}"
    return Summary({"members": count, "seconds": seconds} | counts, text)


class Members(Opened[FamilyForm]):
    """All the members of a family."""

    form_class = FamilyForm
    _last_part: FamilyPart | None = None  # neighbouring members are mostly asked for one after another

    @property
    def keys(self) -> list[Any]:
        """The keys as users see them: a key of several columns is a tuple."""
        return [key if len(key) > 1 else key[0] for key in self.form.keys.keys]

    def prepare(self, query: Query) -> Query:
        """Check the query. Each member adds what it knows of itself when its turn comes."""
        self.check(query)
        return _ProjectOnMember(**vars(query)) if isinstance(query, Project) else query

    def member(self, member: int) -> MemberPolytope:
        """Give one member as a polytope of its own, in memory."""
        part = self._last_part
        number = self.form.part_of(member)
        if part is None or part.number != number:
            self.form.store.check_current()
            part = self._last_part = self.form.part(number)
        return MemberPolytope(Coordinator(self.form.member(member, part), None))

    def pieces(self, question: Question, output: Any) -> Pieces:
        """Give the place beside an output where the finished parts of this job are kept, so that it can resume."""
        if not output:
            return Pieces()
        settings = [
            value.tolist() if isinstance(value, np.ndarray) else repr(value) for value in vars(question).values()
        ]
        return Pieces.beside(output, self.form.store.fingerprint, question.name, settings)

    def ask_each(self, question: Question, pieces: Pieces | None = None) -> list[Array | None]:
        """Give each member's answer, in the order of the keys. One that was refused is None, with a warning."""
        form = self.form
        pieces = pieces or Pieces()
        values: list[Array | None] = [None] * form.n_members
        doubts: dict[int, str] = {}
        for number, (*answers, warnings) in enumerate(self._ask_parts(question, pieces)):
            for member, value, doubt in zip(form.members_in(number).tolist(), answers, warnings.tolist(), strict=True):
                values[member] = value if value.ndim else None
                if doubt:
                    doubts[member] = doubt
        if doubts:
            keys = [shown(form.keys.keys[member]) for member in sorted(doubts)]
            which = f"{plural(len(keys), 'member')} ({abridged(keys)})"
            warn(f"{question.name}, {which}. Of {keys[0]}: {doubts[min(doubts)]}")
        return values

    def _ask_parts(self, question: Question, pieces: Pieces) -> Iterator[list[Array]]:
        form = self.form
        coordinator = self.coordinator
        form.store.check_current()
        tasks = (partial(ask_part, form.address, number, question) for number in range(len(form.part_bytes())))
        chains = ([Step(f"{question.name}-members", partial(pieces.once, *task))] for task in enumerate(tasks))
        with coordinator.job(f"{question.name} of {form.store.name}", form.n_members, "members") as job:

            def watch(result: tuple[list[Array], bool]) -> None:
                arrays, resumed = result
                job.advance(len(arrays) - 1, resumed)

            with coordinator.guarded(coordinator.placement):
                for arrays, _ in coordinator.runner.run(chains, watch):
                    yield arrays

    def constraints(self, numbers: Array | None) -> Constraints:
        return write_out(self.coordinator, numbers)

    def reduced(self, output: str | None, store: Any) -> Reduced:
        if output is not None and not output.lower().endswith((".csv", ".tsv", ".parquet", ".gz")):
            raise InputError(f"-o is {output}, but a family's rows need their keys: give a .csv or .parquet path")
        check_whole_table(output)
        pieces = self.pieces(_NeededRows(), store or output)
        return _ReducedMembers(self.form, self.ask_each(_NeededRows(), pieces), pieces)

    def facts(self) -> dict[str, Any]:
        keys = self.form.keys.keys
        shapes = self.form.shapes()
        return {
            "n_members": len(keys),
            "key_names": list(self.form.keys.names),
            "first_key": shown(keys[0]),
            "last_key": shown(keys[-1]),
            "n_flat": int((shapes == "flat").sum()),
            "empty_members": [shown(keys[member]) for member in np.flatnonzero(shapes == "empty")],
            "unproved_members": [shown(keys[member]) for member in np.flatnonzero(shapes == "unknown")],
        }

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        shapes = f"{facts['n_flat']:,} flat, {len(facts['empty_members']):,} empty"
        lines = {
            "shape": f"{plural(facts['n_members'], 'member')}: {shapes}",
            "centre": "one for each member",
            "keys": f"{', '.join(facts['key_names'])}: from {facts['first_key']} to {facts['last_key']}",
        }
        for kind in ("empty", "unproved"):
            if facts[f"{kind}_members"]:
                lines[kind] = first_few(facts[f"{kind}_members"])
        return lines


class _ReducedMembers(Reduced):
    """The needed rows of every member."""

    def __init__(self, form: FamilyForm, kept: list[Any], pieces: Pieces) -> None:
        self._form = form
        self._kept = kept
        self._pieces = pieces
        self._n_empty = int((form.shapes() == "empty").sum())

    def source(self) -> KeyedSource:
        return self._form.source(self._kept)

    def _tables(self, names: bool) -> Iterator[Columns]:
        from distmem.forms.rows.reduced import row_table  # HiGHS is slow to import

        form = self._form
        for number in range(len(form.part_bytes())):
            part = form.part(number)
            for member in form.members_in(number):
                polytope = form.member(member, part)
                table = row_table(polytope, polytope.impossible_row() or polytope.rows(self._kept[member], ()), names)
                yield form.keys.written.columns(np.full(len(table["b"]), member), tuple(table)) | table

    def table(self, names: bool) -> Columns:
        return joined_tables(list(self._tables(names)))

    def write(self, output: str | None, names: bool) -> None:
        write_table(output, self._tables(names))

    def summary(self, seconds: float) -> Summary:
        counts = {"rows": self._form.n_rows, "kept": sum(map(len, self._kept)), "empty": self._n_empty}
        return members_summary(self._form.n_members, seconds, counts)

    def finish(self) -> None:
        self._pieces.discard()
