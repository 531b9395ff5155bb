"""Reads a table of ratings or of loads: a row for each scenario, and a column for each thing that changes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import TINY, Array
from distmem.batch.query_files import BadQueriesError, Piece, QueryFile
from distmem.batch.scenarios.labels import SCENARIO, Labels, are_whole, sounds_like_a_label
from distmem.batch.scenarios.shelves import Shelves
from distmem.formats.names import check_decoded
from distmem.formats.sources import PointBlock, PointSource, ReadOptions
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.totals import refuse_totals
from distmem.formats.text.cells import is_number
from distmem.forms.opened import Opened
from distmem.queries.changes import GridChanges

_LARGEST = float(np.finfo(float).max)


class UnusableError(BadQueriesError):
    """A worker has met a rating or a load that cannot be. The client knows where that stands in the table."""


def _read(kind: str, targets: Array, usable: tuple[float, float], piece: Piece) -> GridChanges:
    values = piece().values
    least, most = usable
    if not values.min(initial=1) >= least or (most < np.inf and values.max(initial=1) > most):
        raise UnusableError(kind)
    return GridChanges(targets, values)


def _blocks_on(shelves: Shelves, count: int, ids: list[Any] | None, size: int) -> Iterator[PointBlock]:
    for start in range(0, count, size):
        yield PointBlock(shelves.read(start, start + size)[1], None if ids is None else ids[start : start + size])


def moved_to(source: PointSource, places: Array, width: int) -> PointSource:
    """Make a source that has the rows of this one at these places."""
    shelves = Shelves(width)
    ids: list[Any] = []
    for start, block in zip(range(0, len(places), shelves.size), source.blocks(shelves.size), strict=True):
        shelves.add(places[start : start + shelves.size], block.values)
        ids += block.ids or ()
    order = np.argsort(places)

    def locate(row: int, column: int | None) -> str:
        assert source.locate is not None
        return source.locate(int(order[row]), column)

    return replace(
        source,
        n_rows=len(places),
        blocks=partial(_blocks_on, shelves, len(places), [ids[row] for row in order] if ids else None),
        read=None,
        chosen=order,
        locate=locate if source.locate else None,
    )


def _names_a_target(opened: Opened[Any], kind: str, name: str) -> bool:
    try:
        opened.scenario_targets(kind, [name], "")
    except InputError:
        return False
    return True


def _sort_columns(table: Table, kind: str, opened: Opened[Any], read: ReadOptions) -> tuple[list[int], list[int]]:
    """Find the columns that label the scenarios, and those that hold their values. Other text is passed over."""
    ids = table.find_all(read.id_columns, "--id-column")
    offered = table.choose(None, [*ids, *table.find_all(read.ignored_columns, "--ignore")])
    suspects = (column for column in offered if column in table.text or sounds_like_a_label(table.name(column)))
    strays = [column for column in suspects if not _names_a_target(opened, kind, table.name(column))]

    named = [column for column in (*strays, *table.index) if table.name(column).casefold() == SCENARIO]
    of_time = [column for column in strays if sounds_like_a_label(table.name(column))]
    leading = [column for column in offered[:1] if column in strays]
    labels = ids or named[:1] or of_time or leading or list(table.index)
    return labels, [column for column in offered if column not in strays]


def _targets(table: Table, columns: list[int], kind: str, opened: Opened[Any]) -> Array:
    """Find what each of these columns changes."""
    names = [table.name(column) for column in columns]
    check_decoded(" ".join(names), table.label)
    if not table.has_labels or not any(names):
        table.require_order(columns)
        return opened.scenario_targets(kind, len(columns), table.label)
    try:
        return opened.scenario_targets(kind, names, table.label)
    except InputError as error:
        advice = "A column that labels the scenarios is named with --id-column, and any other with --ignore"
        if isinstance(table, TextTable) and all(map(is_number, names)):
            advice = "If the file has no header, add --no-header"
        message = error.for_command
        raise InputError(f"{message}{'' if message.endswith('?') else '.'} {advice}") from None


class GridTable:
    """A table of "ratings" or of "loads", as `kind` says. Its labels are read at once, and its values by the block."""

    def __init__(self, table: Table, kind: str, opened: Opened[Any], read: ReadOptions) -> None:
        self.path = table.label
        self.is_text = isinstance(table, TextTable)
        self._kind = kind
        of_labels, columns = _sort_columns(table, kind, opened, read)
        self._targets = _targets(table, columns, kind, opened)
        self._usable = (-_LARGEST, _LARGEST)  # the least and the greatest value
        self._advice = "Give MW"
        if kind == "ratings":
            self._usable = (0.0 if opened.zero_is_no_limit else TINY, np.inf)
            self._advice = "Give MW above 0, or inf for no limit"
        table.require_numbers(columns)
        refuse_totals(Selection(table, columns, of_labels))

        self.labels = Labels.of(list(map(table.name, of_labels)), table.columns(of_labels)) if of_labels else None
        self.are_whole = self.labels is None or are_whole(self.labels.values)
        self.count = table.count() if self.labels is None else len(self.labels.values)
        self.nbytes = 8 * len(columns)
        self._selection = Selection(table, columns)
        self._source = PointSource(
            table.label, self.count, self._selection.blocks, self._selection.read if table.is_ranged else None
        )

    @property
    def is_streamed(self) -> bool:
        """Whether the client sends each block with its task."""
        return self._source.read is None

    def labels_in(self, start: int, stop: int) -> Array:
        """Give the labels of the scenarios [start, stop). With none, those are their places."""
        return np.arange(start, stop) if self.labels is None else self.labels.values[start:stop]

    def pieces(self, size: int) -> Iterator[Callable[[], GridChanges]]:
        """Yield a function that reads and checks each block of this many scenarios."""
        for piece in QueryFile(self.path, self._source).pieces(size):
            yield partial(_read, self._kind, self._targets, self._usable, piece)

    def move_to(self, places: Array, count: int) -> None:
        """Put the scenarios at these places, which are all of `count`."""
        self._source = moved_to(self._source, places, self.nbytes // 8)
        if self.labels is not None:
            self.labels = self.labels._replace(values=self.labels.values[np.argsort(places)])

    def first_unusable(self) -> InputError:
        """Make the error for the first value that cannot be."""
        least, most = self._usable
        for piece in self._selection.scan():
            for row, place in np.argwhere(~((piece.values >= least) & (piece.values <= most)))[:1]:
                where = self._selection.locate(piece.numbers[row], place)
                return InputError(f"{where}: {piece.values[row, place]:g} is no {self._kind[:-1]}. {self._advice}")
        return InputError(f"{self.path} changed while the job ran: run it again")
