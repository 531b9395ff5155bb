"""Reads a table of bounds: a row for each coordinate that a scenario changes."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.batch.scenarios.labels import SCENARIO, Labels, are_whole, as_objects, as_texts
from distmem.batch.scenarios.shelves import Shelves
from distmem.formats.coded import Coded
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import NameIndex, check_decoded, listing
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.stray_keys import sounds_like_a_key
from distmem.queries.changes import BoundChanges

COLUMNS = (SCENARIO, "coordinate", "lower", "upper")
_WHOLE_FLOAT = re.compile(r"[0-9]+\.0")
_ENTRY_VALUES = 3  # a coordinate, and its two bounds
_LABEL_VALUES = 8  # about what a label takes in memory


class _Runs(NamedTuple):
    """Some of the table's rows. A *run* is the rows of one scenario that follow each other."""

    labels: Array  # of each run
    lengths: Array
    entries: Array  # (rows, 3): the coordinate or else -1, the lower bound and the upper one


def _is_empty(cell: Any) -> bool:
    return cell is None or cell != cell or cell == ""  # only NaN and NaT differ from themselves


def _tidied(label: Any) -> Any:
    """Give one spelling to texts that look the same, lest their rows make two scenarios."""
    return unicodedata.normalize("NFC", " ".join(label.split())) if isinstance(label, str) else label


def _given(changes: BoundChanges) -> BoundChanges:
    return changes


class BoundsTable:
    """A table of bounds, which is read and checked at once, and put on shelves.

    While each scenario's rows follow each other, that takes a few bytes of memory for each. Otherwise their labels
    are all in memory for a time.
    """

    is_streamed = True

    def __init__(self, table: Table, coordinates: Coordinates, ignored: list[str]) -> None:
        self.path = table.label
        self.is_text = isinstance(table, TextTable)
        self._table = table
        self._coordinates = coordinates
        self._has_gaps = False
        self._places: dict[Any, int] = {}  # of the coordinates, by the cells that have named them
        index = NameIndex(table.names or (), table.label)
        columns = [index.find(name) for name in COLUMNS]
        self._columns = [column for column in columns if column is not None]
        if None in columns:
            check_decoded(" ".join(table.names or ()), table.label)
            found = f"It has {listing(list(filter(None, table.names)))}" if table.names else "It has no header"
            missing = COLUMNS[columns.index(None)]
            raise InputError(f"{table.label}: no column {missing!r}, but bounds need {listing(COLUMNS)}. {found}")

        others = set(table.names or ()) - {*map(table.name, (*self._columns, *table.index)), *ignored}
        for name in sorted(filter(sounds_like_a_key, others)):
            raise InputError(
                f"{table.label} has a column {name!r}, but only 'scenario' tells scenarios apart. Join the two in that "
                f"one, or add --ignore '{name}'"
            )

        self._shelve(None, None)
        if self.is_text and self._has_gaps:
            self._refuse_failed_lookups()
        hashes = np.concatenate(self._hashes)
        hashes.sort()
        n_distinct = 1 + np.count_nonzero(hashes[1:] != hashes[:-1])
        if n_distinct < len(hashes):  # some scenario's rows seem to lie apart
            self._shelve({}, self._n_rows / n_distinct)
        del self._hashes
        for _ in self.pieces(self._entries.size):  # a scenario that contradicts itself is refused before any work
            pass

    # Reading

    def _place(self, cell: Any, row: Callable[[], int]) -> int:
        """Give the coordinate that a cell names, or -1 if it is empty. `row` finds the cell's row, for an error."""
        if _is_empty(cell):
            return -1
        key = str(cell)
        if _WHOLE_FLOAT.fullmatch(key) and self._coordinates.find(key) is None:  # in a column that has gaps
            key = key.removesuffix(".0")
        try:
            (place,) = self._coordinates.places([key], "")
        except InputError as error:
            raise InputError(f"{self._table.row_name(row())}: {error.for_command.removeprefix(': ')}") from None
        if place >= self._coordinates.count:
            raise InputError(
                f"{self._table.row_name(row())}: {key!r} is the slack, which has no bounds of its own. "
                "Build the index with it as a coordinate"
            )
        return int(place)

    def _coordinates_of(self, cells: Coded, rows: Array) -> Array:
        for code, cell in enumerate(cells.values):
            if cell not in self._places:
                self._places[cell] = self._place(cell, lambda: rows[np.argmax(cells.codes == code)])  # noqa: B023
        return np.array([self._places[cell] for cell in cells.values])[cells.codes]

    def _runs(self) -> Iterator[_Runs]:
        table = self._table
        selection = Selection(table, self._columns[2:])
        for piece in selection.scan(self._columns[:2]):
            selection.check(piece, may_be_empty=True)
            self._has_gaps |= piece.gaps is not None
            scenarios, coordinates = map(Coded.trimmed, piece.cells)
            places = self._coordinates_of(coordinates, piece.numbers)
            lacks_scenario = np.array(list(map(_is_empty, scenarios.values)))[scenarios.codes]
            lacks_coordinate = (places < 0) & ~np.isnan(piece.values).all(axis=1)
            for name, is_lacking in zip(COLUMNS, (lacks_scenario, lacks_coordinate), strict=False):
                if is_lacking.any():
                    raise InputError(f"{table.row_name(piece.numbers[is_lacking.argmax()])}: no {name}. Fill it in")

            starts = np.flatnonzero(np.diff(scenarios.codes, prepend=-1))
            labels = as_objects(list(map(_tidied, scenarios.values)))[scenarios.codes[starts]]
            yield _Runs(labels, np.diff(starts, append=len(places)), np.column_stack([places, piece.values]))

    def _refuse_failed_lookups(self) -> None:
        """Refuse a spreadsheet's #N/A, which would count as an empty cell, and so keep a bound."""
        for piece in Selection(self._table).scan(self._columns[2:]):
            for cells in piece.cells:
                for row in piece.numbers[np.array([cell == "#N/A" for cell in cells.values])[cells.codes]]:
                    raise InputError(f"{self._table.row_name(row)}: a bound is #N/A. Give it, or leave the cell empty")

    def _shelve(self, numbers: dict[Any, int] | None, rows_each: float | None) -> None:
        """Read the table. With no `numbers` to fill in by label, each run is taken for a new scenario."""
        self.count = 0
        self.are_whole = True
        self._n_rows = 0
        self._hashes = [np.empty(0, np.int64)]
        self._labels = Shelves(_LABEL_VALUES)
        self._entries = Shelves(_ENTRY_VALUES)
        last_label = None
        for labels, lengths, entries in self._runs():
            if not self._n_rows:
                self._entries = Shelves(_ENTRY_VALUES * (rows_each or lengths.mean()))
            if numbers is None:
                owners = self.count + np.arange(len(labels)) - bool(labels[0] == last_label)
            else:
                owners = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
            new, firsts = np.unique(owners, return_index=True)
            new_labels = labels[firsts[new >= self.count]]

            self._entries.add(owners.repeat(lengths), entries)
            self._labels.add(new[new >= self.count], new_labels)
            self._hashes.append(np.fromiter(map(hash, new_labels), np.int64))
            self.are_whole = self.are_whole and are_whole(new_labels)
            self.count += len(new_labels)
            self._n_rows += len(entries)
            last_label = labels[-1]

    # The scenarios

    @property
    def nbytes(self) -> int:
        """The memory that one scenario's changes take, as a rule."""
        return 8 * (_LABEL_VALUES + _ENTRY_VALUES * self._n_rows // max(self.count, 1))

    def labels_in(self, start: int, stop: int) -> Array:
        """Give the labels of the scenarios [start, stop)."""
        return self._labels.read(start, stop)[1]

    @property
    def labels(self) -> Labels:
        """The labels of all the scenarios."""
        return Labels([SCENARIO], self.labels_in(0, self.count))

    def _changes(self, start: int, stop: int) -> BoundChanges:
        """Give these scenarios' changes. Rows of one scenario for the same coordinate must agree, and become one."""
        owners, entries = self._entries.read(start, stop)
        entries = entries.reshape(-1, _ENTRY_VALUES)
        order = np.lexsort((entries[:, 0], owners))
        order = order[entries[order, 0] >= 0]
        if not len(order):
            return BoundChanges.none(stop - start)
        owners = owners[order]
        columns = entries[order, 0].astype(np.int64)
        firsts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(columns, prepend=-1))
        limits = np.fmin.reduceat(entries[order, 1:], firsts)
        for first in firsts[(limits < np.fmax.reduceat(entries[order, 1:], firsts)).any(axis=1)]:
            (label,) = as_texts(self.labels_in(owners[first], owners[first] + 1))
            name = self._coordinates.shown[columns[first]]
            raise InputError(f"{self.path}: the scenario {label!r} gives {name!r} two different bounds. Keep one")
        self._coordinates.check_one_way(columns[firsts], limits, self.path)
        starts = np.searchsorted(owners[firsts], np.arange(start, stop + 1))
        return BoundChanges(starts, columns[firsts], limits + 0.0)  # adding 0 turns -0 into 0

    def pieces(self, size: int) -> Iterator[Callable[[], BoundChanges]]:
        """Yield a function that gives each block of this many scenarios."""
        for start in range(0, self.count, size):
            yield partial(_given, self._changes(start, min(start + size, self.count)))

    def move_to(self, places: Array, count: int) -> None:
        """Put the scenarios at these places among `count`. The others change no bound."""
        old = self._entries
        self._entries = Shelves(_ENTRY_VALUES * self._n_rows / count)
        for start in range(0, self.count, old.size):
            owners, entries = old.read(start, start + old.size)
            self._entries.add(places[owners], entries)
        self.count = count
