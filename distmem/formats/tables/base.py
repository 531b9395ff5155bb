"""What every table offers: columns to choose from, and their cells. A format only has to supply `Rows`."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded, joined
from distmem.formats.names import NameIndex, check_decoded, counts_up, listing
from distmem.formats.sources import PointBlock

REAL_KINDS = "fiub"
EMPTY = 1
NOT_A_NUMBER = 2  # why a cell gave no number
USES = (
    "If it labels the rows, name it with --id-column. If it tells hours or cases apart, use --by or --where "
    "COLUMN=VALUE. Else pass it over with --ignore, or choose the coordinates with --columns"
)
_WINDOW_VALUES = 1 << 20  # that are read at a time, unless the caller says


class Rows(NamedTuple):
    """Some of a table's rows."""

    values: Array  # float64, with nan for a cell that gave no number
    cells: list[Coded]  # further columns, as they are
    gaps: Array | None = None  # for each value: 0, EMPTY or NOT_A_NUMBER
    numbers: Array = np.empty(0, np.int64)  # of the rows, in the whole table. `scan` fills them in

    def take(self, picks: Array | slice) -> "Rows":
        gaps = None if self.gaps is None else self.gaps[picks]
        return Rows(self.values[picks], [each.take(picks) for each in self.cells], gaps, self.numbers[picks])


class Table:
    """An open table. Where it `is_ranged`, it holds no file handle, and pickles small."""

    label: str
    width: int
    names: tuple[str, ...] | None = None
    n_rows: int | None = None  # None where only reading to the end can tell
    is_ranged = False  # workers had best each `read` their own rows. Otherwise one process streams `blocks`
    index: tuple[int, ...] = ()  # row labels that pandas, R or xarray added
    index_is_positions = False  # so it gives the rows no names
    text: tuple[int, ...] = ()  # columns that hold no numbers
    is_typed = True  # so no other column has any text
    is_vector = False  # a 1-d array, offered as one column
    ordered = True  # False where the format keeps no order of columns
    spans: Sequence[tuple[int, int | None]] = ()  # ranges of rows that workers can each `scan` well
    lacks_value = "is empty"  # what the format's users say of such a cell

    def _range(self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int) -> Rows:
        """Those rows of these columns. A format that cannot read any range overrides `pieces` instead."""
        raise NotImplementedError

    def pieces(
        self, numbers: Sequence[int], others: Sequence[int], start: int, stop: int | None, size: int
    ) -> Iterator[Rows]:
        """The rows of a slice, in pieces of any length, though `size` is best."""
        start, stop, _ = slice(start, stop).indices(self.n_rows or 0)
        for first in range(start, stop, size):
            yield self._range(numbers, others, first, min(first + size, stop))

    def remedy(self, cell: str) -> str:
        """For a cell that is no number."""
        return "Correct it, or choose the columns with --columns or --id-column"

    def columns(self, columns: Sequence[int], rows: Array | None = None, start: int = 0) -> list[Coded]:
        """Whole columns as they are; or only these rows of them, or those from `start` on."""
        pieces = [piece.cells for piece in Selection(self, rows=rows).scan(columns, start)]
        return [joined([cells[place] for cells in pieces]) for place in range(len(columns))]

    def count(self) -> int:
        """The number of rows, even if that takes reading them."""
        return sum(len(rows.values) for rows in Selection(self).scan()) if self.n_rows is None else self.n_rows

    @property
    def where(self) -> str:
        """The place to name when the number of columns is wrong."""
        return self.label

    def row_name(self, row: int) -> str:
        """A row as messages name it, after its table."""
        return f"{self.label}, row {row} (counting from 0)"

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def describe(self, column: int) -> str:
        name = self.name(column)
        return f"column {name[:60]!r}" if name else f"column {column} (counting from 0)"

    def find(self, key: str, option: str) -> int:
        """The column with this name, else with this number."""
        key = str(key)
        found = NameIndex(self.names or (), self.label).find(key)
        if found is not None:
            return found
        if key.strip().isdecimal() and len(key) < 20 and int(key) < self.width:
            return int(key)
        check_decoded(" ".join(self.names or ()), self.label)
        known = f"Its columns are {listing(self.names)}" if self.names else "It has no header"
        raise InputError(
            f"{self.label}: no column {key!r} for {option}. {known}; numbers from 0 to {self.width - 1} also work"
        )

    def find_all(self, keys: Iterable[str], option: str, skipped: Collection[int | None] = ()) -> list[int]:
        """By names, numbers and patterns. A pattern passes over the `skipped` columns."""
        names = self.names or ()
        index = NameIndex(names, self.label)
        columns = []
        for key in map(str, keys):
            named = index.find(key)
            found = [] if named is None else [named]
            if not found and set(key) & set("*?["):
                pattern = key.strip().casefold()
                found = [
                    k for k, name in enumerate(names) if k not in skipped and fnmatchcase(name.casefold(), pattern)
                ]
            columns += found or [self.find(key, option)]
        return columns

    def choose(self, keys: Sequence[str] | None, taken: Iterable[int | None]) -> list[int]:
        """The columns that `--columns` lists, else all that have no other use."""
        skipped = {*taken, *self.index}
        if keys is None:
            return [column for column in range(self.width) if column not in skipped]
        columns = self.find_all(keys, "--columns", skipped)
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.label}: --columns lists a column twice")
        return columns

    def names_of(self, columns: Sequence[int]) -> tuple[str, ...] | None:
        """These columns' names, unless they are only the numbers that pandas gives by default."""
        names = tuple(map(self.name, columns))
        return None if counts_up(names) or not any(names) else names

    def require_numbers(self, columns: Sequence[int]) -> None:
        for column in sorted(set(columns) & set(self.text)):
            raise InputError(f"{self.where}: {self.describe(column)} does not hold numbers. {USES}")

    def require_order(self, columns: Sequence[int]) -> None:
        if not self.ordered and len(columns) > 1:
            raise InputError(
                f"{self.label}: a Zarr group does not keep its arrays in order. "
                f"List them with --columns; it has {listing(self.names or ())}"
            )


class Selection(NamedTuple):
    """The columns of a table to read as numbers, in order, and the one to read as text."""

    table: Table
    numbers: Sequence[int] = ()
    labels: int | None = None
    rows: Array | None = None  # the numbers of the only rows to read, ascending
    convert: Callable[[Array], Array] = np.asarray  # for the values that `read` and `blocks` give

    @property
    def n_rows(self) -> int | None:
        return self.table.n_rows if self.rows is None else len(self.rows)

    def scan(
        self, others: Sequence[int] = (), start: int = 0, stop: int | None = None, size: int = 0
    ) -> Iterator[Rows]:
        """The numbers, unchecked, and `others` as they are. A negative `start` counts from the end."""
        chosen = self.rows
        if chosen is not None:
            start = max(start, int(chosen[0]))
            stop = int(chosen[-1]) + 1 if stop is None else stop
        for rows in self.table.pieces(
            self.numbers, others, start, stop, size or _WINDOW_VALUES // self.table.width + 1
        ):
            end = start + len(rows.values)
            rows = rows._replace(numbers=np.arange(start, end))
            if chosen is not None:
                rows = rows.take(chosen[slice(*np.searchsorted(chosen, (start, end)))] - start)
            if len(rows.values):
                yield rows
            start = end

    def check(self, rows: Rows, may_be_empty: bool = False) -> None:
        """Refuse a cell that gave no number, and text whose encoding is not known."""
        table = self.table
        wrong = () if rows.gaps is None else np.argwhere(rows.gaps == NOT_A_NUMBER if may_be_empty else rows.gaps)
        for row, place in wrong:
            column = table.describe(self.numbers[place])
            where = table.row_name(rows.numbers[row])
            (cell,) = table.columns([self.numbers[place]], rows.numbers[[row]])[0].texts()
            if not cell:
                raise InputError(f"{where}: {column} {table.lacks_value}. Fill it in, or remove the row")
            raise InputError(f"{where}: {cell[:60]!r} in {column} is not a number. {table.remedy(cell)}")
        for cells in rows.cells:
            if cells.is_text:
                check_decoded(" ".join(cells.trimmed().values), table.label)

    def _blocks(self, start: int, stop: int | None, size: int) -> Iterator[PointBlock]:
        labels = [] if self.labels is None else [self.labels]
        for rows in self.scan(labels, start, stop, size):
            self.check(rows)
            yield PointBlock(self.convert(rows.values), rows.cells[0].texts() if labels else None)

    def read(self, start: int = 0, stop: int | None = None) -> PointBlock:
        nothing = PointBlock(self.convert(np.empty((0, len(self.numbers)))), None if self.labels is None else [])
        return _join(list(self._blocks(start, stop, stop - start if stop else 0)) or [nothing])

    def blocks(self, size: int) -> Iterator[PointBlock]:
        """Exactly `size` rows to a block, but for the last."""
        return reblock(self._blocks(0, None, size if self.rows is None else 0), size)

    def first_rows(self, count: int, others: Sequence[int] = ()) -> Rows | None:
        """Up to `count` rows from the top, as `scan` gives them."""
        if self.rows is not None:
            return next(self._replace(rows=self.rows[:count]).scan(others), None)
        return next(self.scan(others, 0, count, count), None)

    def locate(self, row: int, place: int) -> str:
        """Where the value is that is read at this row and place."""
        row = row if self.rows is None else int(self.rows[row])
        return f"{self.table.row_name(row)}, {self.table.describe(self.numbers[place])}"


def of_matrix(matrix: Array, numbers: Sequence[int], others: Sequence[int]) -> Rows:
    """Some columns of a 2-d array."""
    is_whole = tuple(numbers) == tuple(range(matrix.shape[1]))
    values = matrix if is_whole else matrix.take(np.array(numbers, int), axis=1)
    return Rows(np.ascontiguousarray(values, np.float64), [Coded.of(matrix[:, column]) for column in others])


def stacked(columns: Iterable[Array | int], n_rows: int, width: int, kind: type = np.float64) -> Array:
    """A 2-d array, from its columns."""
    matrix: Array = np.empty((n_rows, width), kind)
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def _join(blocks: Sequence[PointBlock]) -> PointBlock:
    if len(blocks) == 1:
        return blocks[0]
    ids = None if blocks[0].ids is None else [label for block in blocks for label in block.ids or ()]
    return PointBlock(np.concatenate([block.values for block in blocks]), ids)


def reblock(blocks: Iterable[PointBlock], size: int) -> Iterator[PointBlock]:
    """The same rows, exactly `size` to a block but for the last."""
    held: list[PointBlock] = []
    room = size
    for values, ids in blocks:
        start = 0
        while start < len(values):
            stop = min(start + room, len(values))
            held.append(PointBlock(values[start:stop], None if ids is None else ids[start:stop]))
            room -= stop - start
            start = stop
            if not room:
                yield _join(held)
                held = []
                room = size
    if held:
        yield _join(held)
