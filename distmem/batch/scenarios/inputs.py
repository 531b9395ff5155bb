"""The inputs of a batch that has scenarios: its queries and its tables, in one order, and cut into the same blocks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array
from distmem.batch.in_memory import real_numbers
from distmem.batch.query_files import (
    BadQueriesError,
    Piece,
    QueryBlock,
    QueryFile,
    QueryFiles,
    QueryTable,
    blaming_the_queries,
)
from distmem.batch.scenarios import bounds_table
from distmem.batch.scenarios.bounds_table import BoundsTable
from distmem.batch.scenarios.grid_table import GridTable, UnusableError, moved_to
from distmem.batch.scenarios.labels import SCENARIO, Side, as_texts, labels_of, places_in
from distmem.formats.sources import PointBlock, ReadOptions, path_of
from distmem.formats.tables.base import Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.keys import Calendar
from distmem.formats.tables.points import applicable_options
from distmem.formats.tables.readers.frames import as_frame, of_array
from distmem.forms.opened import Opened
from distmem.queries.changes import Changes, ScenarioPlan
from distmem.queries.query import Query

ScenarioTable = BoundsTable | GridTable


def check_takes(opened: Opened[Any], query: Query, kinds: list[str]) -> None:
    """Refuse scenarios of these kinds, if this query on this store cannot take them."""
    for kind in kinds:
        if kind not in query.scenario_kinds:
            takers = "maximize" if kind == "bounds" else "a grid's loading, contains and maximize"
            raise InputError(f"{query.name} takes no scenarios of {kind}: those are for {takers}")
    opened.check_scenarios(query, kinds)


def _as_table(kind: str, given: Any, read: ReadOptions) -> Table:
    """Open a table of this kind, which is a file's path or is in memory."""
    path = path_of(given)
    if path is not None:
        # A header such as 14,15 or 38-65 does not look like one.
        return open_table(path, replace(read, header=read.header is not False))
    frame = as_frame(given)
    if frame is None and kind == "bounds":
        raise InputError(f"bounds is a {type(given).__name__}: give a table of {', '.join(bounds_table.COLUMNS)}")
    frame = frame or of_array(kind, real_numbers(kind, given))
    if not 1 <= len(frame.shape) <= 2:
        raise InputError(f"{kind} has shape {frame.shape}: give a table, with a row for each scenario")
    return open_table(replace(frame, label=kind), read)


def _read_block(
    queries: Piece | PointBlock, rows: Array | None, tables: dict[str, Callable[[], Any]], labels: Any
) -> QueryBlock:
    """Read a block. Queries that are given as a block are one, which serves every scenario."""
    with blaming_the_queries():
        x, ids = (queries.values, None) if isinstance(queries, PointBlock) else queries()
        changes = Changes(**{kind: read() for kind, read in tables.items()})
    if isinstance(queries, PointBlock):
        x = np.broadcast_to(x, (len(labels), x.shape[1]))
        rows = np.broadcast_to(0, len(labels))
    return QueryBlock(x, None, ids, None, changes, labels, rows)


class ScenarioInputs(QueryFiles):
    """A file of queries, and the tables of their scenarios. `given` has those by their kinds."""

    def __init__(self, opened: Opened[Any], queries: QueryFile, given: dict[str, Any], read: ReadOptions) -> None:
        if read.where:
            raise InputError("--where does not apply to scenarios: pick the rows first")
        self._calendar = Calendar(read.day_first, read.timezone)
        self._tables: dict[str, ScenarioTable] = {}
        self._has_id_column = bool(queries.source.id_names)
        for kind, table in given.items():
            with Stage(f"read {path_of(table) or kind}"):
                self._tables[kind] = self._open(opened, kind, table, read)
        if read.id_column is not None and not self._has_id_column:
            raise InputError(f"--id-column is {read.id_column!r}, but no table of queries, ratings or loads has that")

        self._lead = max(self._tables.values(), key=lambda table: table.count)
        self._labelled = self._lead  # the table whose labels the results get
        self._one = queries.single()
        with Stage("match the scenarios"):
            queries = self._put_in_order(queries, opened.form.n_dims)
        if queries.source.id_names == (SCENARIO,):  # the results have that column anyway
            queries = replace(queries, source=replace(queries.source, id_names=(), id_columns=()))

        super().__init__([queries])
        self._length = self._lead.count
        self._singles = [self._one]
        self.are_sent = any(table.is_streamed for table in self._tables.values()) or self.are_sent
        if self._one is not None and self._length != 1:
            self.with_ids = None
            self.varying = []
        self.scenario_type = "int64" if self._labelled.are_whole else "str"
        self.scenario_files = [
            (QueryFile if path_of(table) else QueryTable)(path_of(table) or kind, queries.source)
            for kind, table in given.items()
        ]
        self.scenario_tables = list(given.values())

    def _open(self, opened: Opened[Any], kind: str, given: Any, read: ReadOptions) -> ScenarioTable:
        table = _as_table(kind, given, replace(read, columns=None))
        if kind == "bounds":
            return BoundsTable(table, opened.form.header.coordinates, read.ignored_columns)
        read = applicable_options(table, read)
        self._has_id_column |= read.id_column is not None
        return GridTable(table, kind, opened, read)

    def _put_in_order(self, queries: QueryFile, n_dims: int) -> QueryFile:
        """Put the other tables in the order of the lead's scenarios, and return the queries in that order too."""
        lead = self._lead
        others = [table for table in self._tables.values() if table is not lead]
        if self._one is not None and not others:
            return queries  # the labels are then never in memory together

        side = Side(lead.path, lead.count, lead.labels)
        for table in others:
            labels = table.labels
            places = places_in(
                side, Side(table.path, table.count, labels), self._calendar, isinstance(table, BoundsTable)
            )
            if places is not None:
                table.move_to(places, lead.count)
            elif labels is not None and (side.labels is None or side.labels.are_positions):
                side = Side(table.path, table.count, labels)
                self._labelled = table
        if self._one is not None:
            return queries

        found = [] if side.labels is None else labels_of(queries.source, side.labels, self._calendar)
        sides = [Side(queries.path, len(labels.values), labels) for labels in found]
        sides = sides or [Side(queries.path, queries.count(), None)]
        places, *by_others = (places_in(side, each, self._calendar, may_lack_some=False) for each in sides)
        for labels, other in zip(found[1:], by_others, strict=True):
            if not np.array_equal(np.asarray(places), np.asarray(other)):
                both = " and ".join(repr(" ".join(each.names) or "its index") for each in (found[0], labels))
                raise InputError(f"{queries.path}: {both} both have the scenarios' labels. Name one with --id-column")
        return queries if places is None else replace(queries, source=moved_to(queries.source, places, n_dims))

    @property
    def plan(self) -> ScenarioPlan:
        """What the query must know of these scenarios."""
        nbytes = sum(table.nbytes for table in self._tables.values())
        return ScenarioPlan(tuple(self._tables), self._lead.count, nbytes, has_one_query=self._one is not None)

    def _as_written(self, labels: Array) -> Array | list[str]:
        """Give labels as the results have them."""
        return labels.astype(np.int64) if self._labelled.are_whole else as_texts(labels)

    def own_labels(self) -> dict[Any, Any]:
        if self._labelled.is_text:
            return {}
        labels = self._labelled.labels_in(0, self._lead.count)
        return dict(zip(self._as_written(labels), labels.tolist(), strict=True))

    @contextmanager
    def explaining(self, names: Sequence[str] | None) -> Iterator[None]:
        try:
            with super().explaining(names):
                yield
        except UnusableError as error:
            table = self._tables[error.for_command]
            assert isinstance(table, GridTable)
            raise BadQueriesError(table.first_unusable().for_command) from None

    def all_changes(self) -> Changes:
        """Read the changes of all the scenarios at once."""
        whole: dict[str, Any] = {kind: next(table.pieces(self._lead.count))() for kind, table in self._tables.items()}
        return Changes(**whole)

    def blocks(self, size: int) -> Iterator[Callable[[], QueryBlock]]:
        count = self._lead.count
        has_one = self._one is not None and count != 1
        queries: Iterator[Any] = repeat(self._one) if has_one else self.files[0].pieces(size)
        pieces = {kind: table.pieces(size) for kind, table in self._tables.items()}
        with blaming_the_queries():
            for start in range(0, count, size):
                labels = self._labelled.labels_in(start, min(start + size, count))
                rows = self.files[0].chosen_rows(start, start + size)
                tables = {kind: next(of) for kind, of in pieces.items()}
                yield partial(_read_block, next(queries), rows, tables, self._as_written(labels))
