"""Polytopes kept as one table, with A and b side by side."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem._warnings import warn
from distmem.formats.names import listing, plural
from distmem.formats.polytopes.arrays import refuse_summary_row
from distmem.formats.polytopes.table_columns import TableColumns, assign_columns
from distmem.formats.sources import PolytopeSource, ReadOptions, SourceBlock, TextBlocks, UnparsedBlock
from distmem.formats.tables.base import NOT_A_NUMBER, Selection, TablePiece
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.stray_keys import refuse_merging
from distmem.formats.tables.totals import last_labels


class TableLayout(NamedTuple):
    """At which end of a table b is, and the signs that turn its columns into A and b."""

    b_is_first: bool
    a_sign: float
    b_sign: float


_LAYOUTS = {
    "A,b": TableLayout(b_is_first=False, a_sign=1.0, b_sign=1.0),
    "A,-b": TableLayout(b_is_first=False, a_sign=1.0, b_sign=-1.0),
    "b,-A": TableLayout(b_is_first=True, a_sign=-1.0, b_sign=1.0),
}
_NAMES_OF_B = ("b", "-b", "rhs")
_LAYOUT_HELP = (
    "--layout A,b for A x <= b; --layout A,-b for rows that say a.x + c <= 0, as qhull and SciPy write; "
    "--layout b,-A for rows that say b + a.x >= 0, as cdd and lrs write"
)


@dataclass(frozen=True, kw_only=True)
class TableRows(TableColumns):
    """A table that is read as rows of `A x <= b`."""

    rhs: int  # the column of b
    layout: TableLayout
    empty_columns: tuple[str, ...] = ()  # the names of the columns that are left out for having no value in any row

    @property
    def selection(self) -> Selection:
        """What to read from the table: the coordinates, then b, and the labels, in the chosen rows."""
        return super().selection._replace(numbers=(*self.columns, self.rhs))

    def read(self, start: int, stop: int) -> SourceBlock:
        """Read the rows [start, stop)."""
        values, names = self.selection.read(start, stop)
        return self.split(values, names)

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        """Yield all the rows, exactly `size` to a block but for the last."""
        return (self.split(values, names) for values, names in self.selection.blocks(size))

    @property
    def has_unparsed_blocks(self) -> bool:
        """Whether the table is text of which most is wanted. A block's whole text could otherwise dwarf its rows."""
        is_mostly_wanted = 2 * (len(self.selection.numbers) + len(self.labels)) > self.table.width
        return isinstance(self.table, TextTable) and self.chosen is None and is_mostly_wanted

    def unparsed(self, size: int) -> Iterator[UnparsedBlock]:
        """Yield the same blocks as `blocks`, as text."""
        assert isinstance(self.table, TextTable)
        numbers = self.selection.numbers
        for part in self.table.parts(size):
            n_rows = part.count()
            checksum = f"{part.checksum(numbers)} {numbers} {list(self.labels)} {self.layout}"
            yield UnparsedBlock(n_rows, checksum, partial(replace(self, table=part).read, 0, n_rows))

    def locate(self, row: int, column: int | None) -> str:
        """Say where in the table a row's coefficient is, or its b if `column` is None."""
        return self.selection.locate(row, -1 if column is None else column)

    def split(self, values: Array, names: list[str] | None = None) -> SourceBlock:
        """Turn values that `selection` has read into A and b, with the layout's signs."""
        return SourceBlock(self.layout.a_sign * values[:, :-1], self.layout.b_sign * values[:, -1], names)


def read_table(given: Any, options: ReadOptions, members: Array | None = None) -> PolytopeSource:
    """Make a source of one table that holds A and b. The arguments are those of `open_rows`."""
    rows = open_rows(given, options, members=members)
    source = PolytopeSource(
        label=rows.table.label,
        n_dims=len(rows.columns),
        n_rows=rows.selection.n_rows,
        blocks=TextBlocks(rows.unparsed) if rows.has_unparsed_blocks else rows.blocks,
        read=rows.read if rows.has_ranged_read else None,
        column_names=rows.column_names,
        numbering=rows.chosen,
        locate=rows.locate,
        empty_columns=rows.empty_columns,
    )
    refuse_summary_row(source, last_labels(rows.selection))
    return source


def open_rows(given: Any, options: ReadOptions, by: Sequence[str] = (), members: Array | None = None) -> TableRows:
    """Open a path or a frame that holds A and b, and find their columns.

    With both `rhs` and `layout` among the options, the layout gives only the signs. A table that seems to hold several
    polytopes is refused, unless they are told apart: by the key columns `by`, or by `members`, a code for each row.
    """
    layout = _layout_of(options)
    table = open_table(given, options, by)
    if options.layout is None and options.rhs is None:
        raise InputError(
            f"{table.label}: a table does not say where b is, or with which sign. Name the column of b in "
            f"A x <= b with --rhs, or use {_LAYOUT_HELP}. "
            "If its rows are points, build their hull, with --hull"
        )

    assigned = assign_columns(table, options, by)
    rhs = _end_column(assigned, layout, options) if options.rhs is None else table.find(options.rhs, "--rhs")
    table.require_numbers([rhs])
    rows = TableRows(
        table=table,
        columns=[column for column in assigned.columns if column != rhs],
        labels=assigned.labels,
        keys=assigned.keys,
        set_aside=assigned.set_aside,
        chosen=assigned.chosen,
        rhs=rhs,
        layout=layout,
    )

    rows = _without_empty_columns(rows)
    rows.check_coordinates(options)
    refuse_merging(rows.selection, rows.set_aside, rows.keys, members)
    return rows


def _layout_of(options: ReadOptions) -> TableLayout:
    name = "A,b" if options.layout is None else options.layout.replace(" ", "").strip("[]")
    if name not in _LAYOUTS:
        raise InputError(f"--layout {options.layout}: unknown. Use {_LAYOUT_HELP}")
    return _LAYOUTS[name]


def _end_column(assigned: TableColumns, layout: TableLayout, options: ReadOptions) -> int:
    """The column where the layout has b. It is refused if the header suggests that b is at the other end."""
    table = assigned.table
    columns = assigned.columns
    if len(columns) < 2:
        raise InputError(f"{table.where}: {plural(len(columns), 'column')}, but A and b need two or more")
    rhs = columns[0] if layout.b_is_first else columns[-1]
    other_end = columns[-1] if layout.b_is_first else columns[0]

    if options.columns is None and table.names:
        table.require_order(columns)
        rhs_name = table.names[rhs]
        other_name = table.names[other_end]
        if other_name.lower() in _NAMES_OF_B and rhs_name.lower() not in _NAMES_OF_B:
            raise InputError(
                f"{table.label}: --layout takes b from column {rhs_name!r}, but the column at the other end "
                f"is called {other_name!r}. Correct --layout, or name b's column with --rhs"
            )
    return rhs


def _without_empty_columns(rows: TableRows) -> TableRows:
    """Leave out of the coordinates, with a warning, any column that has no value in any row."""
    empty = _find_empty_columns(rows)
    if not empty:
        return rows
    table = rows.table
    names = tuple(map(table.name, empty))
    warn(f"{table.label}: no row has a value for {listing(names)}, so that is no coordinate")
    return replace(rows, columns=[column for column in rows.columns if column not in empty], empty_columns=names)


def _find_empty_columns(rows: TableRows) -> list[int]:
    table = rows.table
    text_columns = [column for column in rows.columns if table.is_typed and column in table.text]
    selection = rows.selection._replace(numbers=sorted(set(rows.columns) - set(text_columns)))

    # The table is scanned only for the columns that are empty in its first row.
    empty = _empty_among(selection, [selection.first_rows(1)]) if table.names else []
    if empty:
        suspects = selection._replace(numbers=empty)
        empty = _empty_among(suspects, suspects.scan())

    if text_columns and table.n_rows:  # Polars gives an empty column the type of text
        contents = table.columns(text_columns, selection.rows)
        empty += [column for column, cells in zip(text_columns, contents, strict=True) if cells.values == [None]]
    return empty


def _empty_among(selection: Selection, pieces: Iterable[TablePiece | None]) -> list[int]:
    """The selection's columns that have no value in any of these pieces. None stands for a table without rows."""
    is_empty = np.ones(len(selection.numbers), bool)
    for piece in pieces:
        if piece is None:
            return []
        is_empty &= (np.isnan(piece.values) & (piece.gaps != NOT_A_NUMBER)).all(axis=0)
        if not is_empty.any():
            break
    return list(compress(selection.numbers, is_empty))
