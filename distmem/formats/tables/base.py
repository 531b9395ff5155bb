"""What every table format offers: columns to choose from, and blocks of rows."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import islice
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import NameIndex, check_decoded, counts_up, listing
from distmem.formats.sources import PointBlock

REAL_KINDS = "fiub"
_EMPTY = ("", "nan", "na", "null", "none")
_WINDOW_VALUES = 1 << 20


class Selection(NamedTuple):
    """The columns to read as numbers, in order, and the one to read as text."""

    numbers: tuple[int, ...]
    labels: int | None = None
    rows: Array | None = None  # for `blocks`: the numbers of the only rows to read, ascending


class Table:
    """An open table. Where `read` works it holds no file handle, and pickles small."""

    label: str
    width: int
    names: tuple[str, ...] | None = None
    n_rows: int | None = None  # known exactly where `read` works
    index: tuple[int, ...] = ()  # row labels that pandas, R or xarray added
    text: tuple[int, ...] = ()  # columns that hold no numbers
    is_vector: bool = False  # a 1-d array, offered as one column
    ordered: bool = True  # False where the format keeps no order of columns
    row_names: tuple[str, ...] | None = None  # of a matrix whose rows are few enough to be coordinates

    @property
    def is_ranged(self) -> bool:
        """Whether workers had best each `read` their own rows. Otherwise one process streams `blocks`."""
        return self.n_rows is not None

    @property
    def where(self) -> str:
        """The place to name when the number of columns is wrong."""
        return self.label

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        raise NotImplementedError

    def blocks(self, selection: Selection, size: int) -> Iterator[PointBlock]:
        if selection.rows is not None:
            return reblock(self._chosen(selection, selection.rows), size)
        return (self.read(selection, start, start + size) for start in range(0, self.n_rows or 0, size))

    def _chosen(self, selection: Selection, rows: Array) -> Iterator[PointBlock]:
        window = max(1, _WINDOW_VALUES // self.width)
        for near in np.split(rows, np.flatnonzero(np.diff(rows // window)) + 1):
            try:
                values, ids = self.read(selection, near[0], near[-1] + 1)
            except InputError:  # an empty cell in a row between them does no harm
                for run in np.split(near, np.flatnonzero(np.diff(near) > 1) + 1):
                    yield self.read(selection, run[0], run[-1] + 1)
            else:
                yield PointBlock(values[near - near[0]], ids and [ids[row] for row in near - near[0]])

    def cells(self, columns: Sequence[int], selection: Selection) -> Iterator[Sequence[str]]:
        """These columns as text, for each row that `selection` would be read from."""
        streams = (self.blocks(Selection((), column, selection.rows), 1 << 16) for column in columns)
        for blocks in zip(*streams, strict=True):
            yield from zip(*(block.ids or () for block in blocks), strict=True)

    def last_cells(self, columns: Sequence[int], selection: Selection, count: int) -> list[Sequence[str]]:
        """`cells`, of the last rows only."""
        n_rows = self.n_rows or 0
        rows = np.arange(max(0, n_rows - count), n_rows) if selection.rows is None else selection.rows[-count:]
        return list(self.cells(columns, selection._replace(rows=rows))) if len(rows) else []

    def row_name(self, selection: Selection, row: int) -> str:
        """For messages."""
        return f"row {row} (counting from 0)"

    def locate(self, selection: Selection, row: int, place: int) -> str:
        """Where the value is that `selection` gives at this row and place."""
        row = row if selection.rows is None else int(selection.rows[row])
        return f"{self.label}, {self.row_name(selection, row)}, {self.describe(selection.numbers[place])}"

    def describe(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return f"column {name[:60]!r}" if name else f"column {column} (counting from 0)"

    def find(self, key: str, option: str) -> int:
        """The column with this name, else with this number."""
        key = str(key)
        if self.names and (found := NameIndex(self.names, self.label).find(key)) is not None:
            return found
        if key.strip().isdecimal() and len(key) < 20 and int(key) < self.width:
            return int(key)
        for name in self.names or ():
            check_decoded(name, self.label)
        known = f"Its columns are {listing(self.names)}" if self.names else "It has no header"
        raise InputError(
            f"{self.label}: no column {key!r} for {option}. {known}; numbers from 0 to {self.width - 1} also work"
        )

    def _matching(self, key: str, skipped: Collection[int | None]) -> list[int]:
        names, pattern = self.names or (), key.strip().casefold()
        if not set(key) & set("*?[") or NameIndex(names, self.label).find(key) is not None:
            return [self.find(key, "--columns")]
        found = [k for k, name in enumerate(names) if k not in skipped and fnmatchcase(name.casefold(), pattern)]
        return found or [self.find(key, "--columns")]

    def empty_columns(self, columns: Sequence[int], selection: Selection) -> list[int]:
        """Those of these that have no value in any row that is read."""
        left = list(columns) if (first := next(self.cells(columns, selection), None)) else []
        left = [column for column, cell in zip(left, first or (), strict=True) if cell.lower() in _EMPTY]
        for cells in self.cells(looked := left, selection) if left else ():
            if not (left := [k for k, cell in zip(looked, cells, strict=True) if k in left and cell.lower() in _EMPTY]):
                break
        return left

    def spans(self) -> list[tuple[int, int]] | None:
        """Ranges of rows that workers can read well with `coded_blocks`, if there are such."""
        return None

    def coded_blocks(
        self, selection: Selection, columns: Sequence[int], size: int, span: tuple[int, int] | None = None
    ) -> Iterator[tuple[Array, list[Coded]]]:
        """The selection's numbers, and these columns as they are, in blocks of up to about `size` rows."""
        cells = self.cells(columns, selection)
        for values, _ in self.blocks(selection._replace(labels=None), size):
            yield values, [Coded.of_text(column) for column in zip(*islice(cells, len(values)), strict=True)]

    def choose(self, keys: Sequence[str] | None, taken: Iterable[int | None]) -> list[int]:
        """The columns that `--columns` lists, else all that have no other use."""
        skipped = {*taken, *self.index}
        if keys is None:
            return [column for column in range(self.width) if column not in skipped]
        exact = {name: column for column, name in enumerate(self.names or ())}
        if len(exact) != self.width:
            exact = {}  # `find` reports a repeated name
        columns = [
            column for key in keys for column in ([exact[key]] if key in exact else self._matching(str(key), skipped))
        ]
        if len(set(columns)) < len(columns):
            raise InputError(f"{self.label}: --columns lists a column twice")
        return columns

    def names_of(self, columns: Sequence[int]) -> tuple[str, ...] | None:
        """These columns' names, unless they are only the numbers that pandas gives by default."""
        if self.names is None:
            return None
        names = tuple(self.names[column] for column in columns)
        return None if counts_up(names) or not any(names) else names

    def require_numbers(self, columns: Sequence[int]) -> None:
        text = set(self.text)
        for column in columns:
            if column in text:
                raise InputError(
                    f"{self.where}: {self.describe(column)} does not hold numbers. If it labels the rows, "
                    f"name it with --id-column; or choose the coordinates with --columns{self._others(columns)}"
                )

    def _others(self, columns: Sequence[int]) -> str:
        names = self.names_of([column for column in columns if column not in self.text])
        if not names:
            return ""
        return (
            f", without which all of {listing(names)} are read. "
            "If a column tells hours or cases apart, pick one with --where COLUMN=VALUE"
        )

    def require_order(self, columns: Sequence[int]) -> None:
        if not self.ordered and len(columns) > 1:
            raise InputError(
                f"{self.label}: a Zarr group does not keep its arrays in order. "
                f"List them with --columns; it has {listing(self.names or ())}"
            )


class ArrayTable(Table):
    """One row that is already in memory, offered as a row or as a column."""

    def __init__(self, label: str, values: Array) -> None:
        self.label, self._values = label, values
        self.n_rows, self.width = values.shape

    def read(self, selection: Selection, start: int, stop: int) -> PointBlock:
        return select(self._values[start:stop].copy(), selection)


def clip(start: int, stop: int, n_rows: int | None) -> tuple[int, int]:
    """Bounds past the end mean the end, as in a slice."""
    start, stop, _ = slice(start, stop).indices(n_rows or 0)
    return start, max(start, stop)


def as_text(values: Array) -> list[str]:
    if values.dtype.kind == "S":
        return [value.decode("utf-8", "backslashreplace") for value in values.tolist()]
    return [str(value) for value in values]


def select(rows: Array, selection: Selection) -> PointBlock:
    """Take a selection from a 2-d array."""
    whole = selection.numbers == tuple(range(rows.shape[1]))
    values = np.ascontiguousarray(
        rows if whole else rows.take(np.array(selection.numbers, int), axis=1), dtype=np.float64
    )
    return PointBlock(values, None if selection.labels is None else as_text(rows[:, selection.labels]))


def join(blocks: Sequence[PointBlock]) -> PointBlock:
    values = np.concatenate([block.values for block in blocks])
    if blocks[0].ids is None:
        return PointBlock(values)
    return PointBlock(values, [label for block in blocks for label in block.ids or ()])


def part(block: PointBlock, start: int, stop: int) -> PointBlock:
    return PointBlock(block.values[start:stop], None if block.ids is None else block.ids[start:stop])


def reblock(blocks: Iterable[PointBlock], size: int) -> Iterator[PointBlock]:
    """The same rows, exactly `size` to a block but for the last."""
    held: list[PointBlock] = []
    count = 0
    for block in blocks:
        held.append(block)
        count += len(block.values)
        if count >= size:
            whole, used = join(held), count - count % size
            for start in range(0, used, size):
                yield part(whole, start, start + size)
            held, count = [part(whole, used, count)], count - used
    if count:
        yield join(held)
