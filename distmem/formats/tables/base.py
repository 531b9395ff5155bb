"""What a table offers in every format: `Table` finds its columns, and `Selection` reads the chosen ones.

A format's reader subclasses `Table`, and implements `_read_range` or `pieces`, which give rows as a `TablePiece`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, as_text, joined, side_by_side
from distmem.formats.names import NameIndex, check_decoded, counts_up, listing, quoted
from distmem.formats.sources import PointBlock

REAL_KINDS = "fiub"  # NumPy's kinds of dtype that hold real numbers

# Why a cell gave no number.
EMPTY = 1
NOT_A_NUMBER = 2

STRAY_COLUMN_REMEDY = (
    "If it labels the rows, name it with --id-column. If it tells hours or cases apart, use --by or --where "
    "COLUMN=VALUE. Else pass it over with --ignore, or choose the coordinates with --columns"
)
_PIECE_VALUES = 1 << 20  # that are read at a time by default: more take memory, and fewer take more calls
_LONGEST_COLUMN_NUMBER = 19  # characters. `int` refuses a very long text


class TablePiece(NamedTuple):
    """Some of a table's rows, as they were read."""

    values: Array  # the columns that were read as numbers: float64, with nan for a cell that gave none
    cells: list[Coded]  # the columns that were read as they are
    gaps: Array | None = None  # for each value: 0, EMPTY or NOT_A_NUMBER. None if every cell gave a number
    numbers: Array = np.empty(0, np.int64)  # of the rows, in the whole table. `Selection.scan` fills them in

    def take(self, picks: Array | slice) -> "TablePiece":
        """Return the rows that a slice or an array of places picks."""
        return TablePiece(
            values=self.values[picks],
            cells=[column.take(picks) for column in self.cells],
            gaps=None if self.gaps is None else self.gaps[picks],
            numbers=self.numbers[picks],
        )


class Table:
    """An open table. Where it `is_ranged`, it holds no file handle, and pickles small."""

    label: str  # for messages
    width: int  # the number of columns
    names: tuple[str, ...] | None = None  # of the columns
    has_labels = True  # False where `names` are numbers that only stand in for labels
    n_rows: int | None = None  # None where only reading to the end can tell
    is_ranged = False  # each worker had best read its own rows. Otherwise one process streams them all
    index: tuple[int, ...] = ()  # the columns of row labels that pandas, R or xarray added
    index_is_positions = False  # the index only counts the rows, and so gives them no names
    text: tuple[int, ...] = ()  # the columns that hold no numbers
    is_typed = True  # the format states each column's type, so only those in `text` have any text
    is_vector = False  # it is a 1-d array, offered as one column
    ordered = True  # False where the format keeps no order of columns
    spans: Sequence[tuple[int, int | None]] = ()  # ranges of rows that workers can each scan cheaply
    lacks_value = "is empty"  # what the format's users say of a cell that has no value

    def _read_range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> TablePiece:
        """Read rows [start, stop) for `pieces`. A format that cannot read any range overrides `pieces` instead."""
        raise NotImplementedError

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[TablePiece]:
        """Yield the rows of a slice in pieces of any length, though `size` is best.

        The columns `numbers` are read as numbers, and the columns `others` as they are.
        """
        start, stop, _ = slice(start, stop).indices(self.n_rows or 0)
        for first in range(start, stop, size):
            yield self._read_range(numbers, others, first, min(first + size, stop))

    def columns(self, columns: Sequence[int], rows: Array | None = None, start: int = 0) -> list[Coded]:
        """Read columns as they are: whole, or only the given `rows`, or only the rows from `start` on."""
        pieces = [piece.cells for piece in Selection(self, rows=rows).scan(columns, start)]
        return [joined([cells[place] for cells in pieces]) for place in range(len(columns))]

    def count(self) -> int:
        """Return the number of rows, even if that takes reading them."""
        if self.n_rows is not None:
            return self.n_rows
        return sum(len(rows.values) for rows in Selection(self).scan())

    @property
    def where(self) -> str:
        """The place that a message names when the number of columns is wrong."""
        return self.label

    def row_name(self, row: int) -> str:
        """Return the words that name the table and one of its rows in a message."""
        return f"{self.label}, row {row} (counting from 0)"

    def name(self, column: int) -> str:
        """Return a column's name, which is empty if it has none."""
        return self.names[column] if self.names else ""

    def describe(self, column: int) -> str:
        """Return the words that name a column in a message."""
        name = self.name(column)
        return f"column {quoted(name)}" if name else f"column {column} (counting from 0)"

    def remedy(self, cell: str) -> str:
        """Return the advice for a cell that is no number."""
        return "Correct it, or choose the columns with --columns or --id-column"

    def find(self, key: str, option: str) -> int:
        """Return the column that has this name, or else this number. `option` is the one that asked for it."""
        key = str(key)
        column = NameIndex(self.names or (), self.label).find(key)
        if column is not None:
            return column
        if key.strip().isdecimal() and len(key) <= _LONGEST_COLUMN_NUMBER and int(key) < self.width:
            return int(key)

        check_decoded(" ".join(self.names or ()), self.label)
        known = f"Its columns are {listing(list(filter(None, self.names)))}" if self.names else "It has no header"
        raise InputError(
            f"{self.label}: no column {key!r} for {option}. {known}; numbers from 0 to {self.width - 1} also work"
        )

    def find_all(self, keys: Iterable[str], option: str, skipped: Collection[int | None] = ()) -> list[int]:
        """Return the columns that these names, numbers and patterns stand for. Patterns pass over `skipped`.

        A key that has commas, and is no column's name, is a list of keys.
        """
        index = NameIndex(self.names or (), self.label)
        columns = []
        for key in map(str, keys):
            column = index.find(key)
            if column is not None:
                columns.append(column)
            elif "," in key:
                columns += self.find_all([part.strip() for part in key.split(",")], option, skipped)
            else:
                columns += self._matching(key, skipped) or [self.find(key, option)]
        return columns

    def _matching(self, key: str, skipped: Collection[int | None]) -> list[int]:
        """Return the columns that a pattern such as Ptdf_* matches in any case. A key that is no pattern has none."""
        if not set(key) & set("*?["):
            return []
        pattern = key.strip().casefold()
        return [
            column
            for column, name in enumerate(self.names or ())
            if column not in skipped and fnmatchcase(name.casefold(), pattern)
        ]

    def choose(self, keys: Sequence[str] | None, taken: Iterable[int | None]) -> list[int]:
        """Return the columns that --columns lists as `keys`, or else all that are neither `taken` nor an index."""
        skipped = {*taken, *self.index}
        if keys is None:
            return [column for column in range(self.width) if column not in skipped]
        columns = self.find_all(keys, "--columns", skipped)
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.label}: --columns lists a column twice")
        return columns

    def names_of(self, columns: Sequence[int]) -> tuple[str, ...] | None:
        """Return these columns' names, or None if they have none, or only the numbers that pandas gives."""
        names = tuple(map(self.name, columns))
        return None if counts_up(names) or not any(names) else names

    def require_numbers(self, columns: Sequence[int]) -> None:
        """Refuse the first of these columns that holds text."""
        text_columns = set(columns) & set(self.text)
        if text_columns:
            column = self.describe(min(text_columns))
            raise InputError(f"{self.where}: {column} does not hold numbers. {STRAY_COLUMN_REMEDY}")

    def require_order(self, columns: Sequence[int]) -> None:
        """Refuse to take several columns by position, if the format keeps no order of columns."""
        if not self.ordered and len(columns) > 1:
            raise InputError(
                f"{self.label}: a Zarr group does not keep its arrays in order. "
                f"List them with --columns; it has {listing(self.names or ())}"
            )


def joined_name(texts: Sequence[str]) -> str:
    """Name a row by its texts in several columns, as in "Line 7 / Outage 12". Empty ones at the end are left out."""
    kept = list(texts)
    while kept and not kept[-1]:
        kept.pop()
    return " / ".join(kept)


class Selection(NamedTuple):
    """The columns and rows of a table that are to be read."""

    table: Table
    numbers: Sequence[int] = ()  # the columns to read as numbers, in order
    labels: Sequence[int] = ()  # the columns that name the rows
    rows: Array | None = None  # the numbers of the only rows to read, ascending
    convert: Callable[[Array], Array] = np.asarray  # is applied to the values that `read` and `blocks` give
    join: Callable[[Sequence[str]], Any] = joined_name  # makes one label of a row's texts in several such columns
    n_optional: int = 0  # of the last `numbers`, whose cells need hold no number. They are then NaN

    @property
    def n_rows(self) -> int | None:
        """The number of selected rows, or None if only reading them can tell."""
        return self.table.n_rows if self.rows is None else len(self.rows)

    def scan(
        self, others: Sequence[int] = (), start: int = 0, stop: int | None = None, size: int = 0
    ) -> Iterator[TablePiece]:
        """Yield the selected rows in pieces, unchecked, with the columns `others` as they are.

        `start` and `stop` count the rows of the whole table, and a negative `start` counts from its end.
        """
        chosen = self.rows
        if chosen is not None:
            start = max(start, int(chosen[0]))
            if stop is None:
                stop = int(chosen[-1]) + 1
        size = size or _PIECE_VALUES // self.table.width + 1

        for rows in self.table.pieces(self.numbers, others, start, stop, size):
            end = start + len(rows.values)
            rows = rows._replace(numbers=np.arange(start, end))
            if chosen is not None:
                low, high = np.searchsorted(chosen, (start, end))
                rows = rows.take(chosen[low:high] - start)
            if len(rows.values):
                yield rows
            start = end

    def check(self, rows: TablePiece, may_be_empty: bool = False) -> None:
        """Refuse a cell that gave no number, and text whose encoding is not known."""
        if rows.gaps is not None:
            gaps = rows.gaps[:, : len(self.numbers) - self.n_optional]
            faults = np.argwhere(gaps == NOT_A_NUMBER if may_be_empty else gaps)
            if len(faults):
                row, place = faults[0]
                raise self._cell_error(rows.numbers[row], self.numbers[place])
        for cells in rows.cells:
            if cells.is_text:
                check_decoded(" ".join(cells.trimmed().values), self.table.label)

    def _cell_error(self, row: int, column: int) -> InputError:
        """Return the error for a cell that gave no number. The cell is read again, so that it can be quoted."""
        table = self.table
        where = table.row_name(row)
        (cell,) = table.columns([column], np.array([row]))[0].texts()
        if not cell:
            return InputError(f"{where}: {table.describe(column)} {table.lacks_value}. Fill it in, or remove the row")
        return InputError(f"{where}: {quoted(cell)} in {table.describe(column)} is not a number. {table.remedy(cell)}")

    def joined_labels(self, cells: Sequence[Coded]) -> Coded:
        """Make one column of the cells that were read from the columns `labels`."""
        if len(cells) == 1:
            return cells[0]
        together = side_by_side(cells)
        return together._replace(values=[self.join(tuple(map(as_text, row))) for row in together.values])

    def _checked_blocks(self, start: int, stop: int | None, size: int) -> Iterator[PointBlock]:
        for rows in self.scan(self.labels, start, stop, size):
            self.check(rows)
            ids = None
            if self.labels:
                labels = self.joined_labels(rows.cells)
                ids = (
                    labels.texts() if len(self.labels) == 1 else [labels.values[code] for code in labels.codes.tolist()]
                )
            yield PointBlock(self.convert(rows.values), ids)

    def read(self, start: int = 0, stop: int | None = None) -> PointBlock:
        """Return the selected rows among the table's rows [start, stop), checked, as one block."""
        blocks = list(self._checked_blocks(start, stop, size=stop - start if stop else 0))
        if blocks:
            return _join(blocks)
        no_values = np.empty((0, len(self.numbers)))
        return PointBlock(self.convert(no_values), [] if self.labels else None)

    def blocks(self, size: int) -> Iterator[PointBlock]:
        """Stream the selected rows, checked, exactly `size` to a block but for the last."""
        piece_size = size if self.rows is None else 0
        return reblock(self._checked_blocks(0, None, piece_size), size)

    def first_rows(self, count: int, others: Sequence[int] = ()) -> TablePiece | None:
        """Return up to `count` of the first selected rows, unchecked, or None if there are none."""
        if self.rows is not None:
            return next(self._replace(rows=self.rows[:count]).scan(others), None)
        return next(self.scan(others, stop=count, size=count), None)

    def locate(self, row: int, place: int) -> str:
        """Return the words that say where a value stands in the file, from its row and place among those read."""
        if self.rows is not None:
            row = int(self.rows[row])
        return f"{self.table.row_name(row)}, {self.table.describe(self.numbers[place])}"


def of_matrix(matrix: Array, numbers: Sequence[int], others: Sequence[int]) -> TablePiece:
    """Return the rows of a 2-d array, with the columns `numbers` as float64 and the columns `others` as they are."""
    is_whole = tuple(numbers) == tuple(range(matrix.shape[1]))
    values = matrix if is_whole else matrix.take(np.array(numbers, int), axis=1)
    return TablePiece(np.ascontiguousarray(values, np.float64), [Coded.of(matrix[:, column]) for column in others])


def stacked(columns: Iterable[Array | int], n_rows: int, width: int, dtype: type = np.float64) -> Array:
    """Return a 2-d array that has these columns. A single number fills its column."""
    matrix: Array = np.empty((n_rows, width), dtype)
    for place, column in enumerate(columns):
        matrix[:, place] = column
    return matrix


def _join(blocks: Sequence[PointBlock]) -> PointBlock:
    if len(blocks) == 1:
        return blocks[0]
    ids = None if blocks[0].ids is None else [label for block in blocks for label in block.ids or ()]
    return PointBlock(np.concatenate([block.values for block in blocks]), ids)


def reblock(blocks: Iterable[PointBlock], size: int) -> Iterator[PointBlock]:
    """Yield the same rows, exactly `size` to a block but for the last."""
    parts: list[PointBlock] = []  # of the block that is being filled
    room = size
    for values, ids in blocks:
        start = 0
        while start < len(values):
            stop = min(start + room, len(values))
            parts.append(PointBlock(values[start:stop], None if ids is None else ids[start:stop]))
            room -= stop - start
            start = stop
            if room == 0:
                yield _join(parts)
                parts = []
                room = size
    if parts:
        yield _join(parts)
