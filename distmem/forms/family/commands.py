"""The commands on a family. Each writes one table for all the members, which begins with the key columns."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._summary import Summary
from distmem._types import Array, Columns
from distmem.formats.coded import Coded
from distmem.formats.names import listing, plural
from distmem.formats.sources import PointSource
from distmem.formats.tables.keys import shown
from distmem.formats.tables.writer import check_whole_table, joined_tables, write_whole_table
from distmem.forms.family.members import Members, members_summary
from distmem.forms.family.routing import route_files
from distmem.forms.subject import Question, Routes, Routing, Subject, TabledQuestion
from distmem.forms.whole import Whole

_MOST_DRAWN = 16  # members that one picture can tell apart


class EachMember(Subject):
    """The subject of a `Family`'s commands."""

    opened: Members

    def __init__(self, members: Members) -> None:
        self.opened = members

    @property
    def key_names(self) -> Sequence[str]:
        return self.opened.form.keys.names

    def key_columns(self, routing: Routing) -> Sequence[str]:
        if routing.by and len(routing.by) != len(self.key_names):
            raise InputError(f"--by lists {plural(len(routing.by), 'column')}, but a key is {listing(self.key_names)}")
        if routing.mode.mode != "exact":
            raise InputError(f"--mode is {routing.mode.mode}, but a family answers exactly: leave it out")
        return routing.by or self.key_names

    def route(self, files: Sequence[tuple[str, PointSource]], routing: Routing) -> Routes:
        return route_files(self.opened.form.keys, files, routing)

    def _keyed(self, tables: list[Columns]) -> Columns:
        """Make one table from one for each member."""
        lengths = [len(next(iter(table.values()))) for table in tables]
        keys = self.opened.form.keys.written.columns(np.repeat(np.arange(len(tables)), lengths), tuple(tables[0]))
        return keys | joined_tables(tables)

    def write(self, question: TabledQuestion, output: str | None) -> Summary:
        check_whole_table(output)
        start = time.monotonic()
        pieces = self.opened.pieces(question, output)
        values = self.opened.ask_each(question, pieces)
        write_whole_table(output, self._keyed([question.table(value) for value in values]))
        pieces.discard()
        return members_summary(len(values), time.monotonic() - start, question.counts(values))

    def table(self, question: TabledQuestion) -> Columns:
        return self.with_typed_keys(self._keyed([question.table(value) for value in self.opened.ask_each(question)]))

    def batch_summary(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Leave out the objective's minimum, since each member has its own."""
        return {name: value for name, value in summary.items() if name != "minimum"}

    def with_typed_keys(self, table: Columns) -> Columns:
        keys = self.opened.form.keys
        typed = {}
        for name, texts, values in zip(table, keys.written.cells, zip(*keys.keys, strict=True), strict=False):
            if isinstance(table[name], list) and not all(isinstance(value, str) for value in values):
                value_of = dict(zip(texts, [*values, None], strict=True))
                typed[name] = tuple(value_of[text] for text in table[name])
        return table | typed

    def records(self, question: Question, record: Callable[[Array | None], dict[str, Any]]) -> list[dict[str, Any]]:
        answers = zip(self.opened.keys, self.opened.ask_each(question), strict=True)
        return [{"key": key} | record(value) for key, value in answers]

    def _as_key(self, given: Any) -> tuple[Any, ...]:
        """Take a key as a tuple, as text with commas between its columns, or as its one value."""
        width = len(self.key_names)
        key = given if isinstance(given, tuple) else (given,)
        if isinstance(given, str):
            key = tuple(given.split(",", width - 1))
        if len(key) != width:
            raise InputError(f"--member needs a value for each of {listing(self.key_names)}, with commas between")
        return key

    def chosen(self, keys: Any) -> dict[str, Whole[Any]]:
        known = self.opened.form.keys
        given = [keys] if isinstance(keys, str | int) else list(keys or ())
        members: Any = range(len(known.keys))
        if given:
            columns = zip(*map(self._as_key, given), strict=True)
            members = known.find([Coded.of_cells(column) for column in columns])
        elif len(members) > _MOST_DRAWN:
            example = ",".join(map(str, known.keys[0]))
            raise InputError(f"the family has {len(members):,} members: choose some, as in --member '{example}'")
        return {shown(known.keys[member]): self.opened.member(member) for member in members}
