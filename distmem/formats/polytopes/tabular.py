"""Polytopes kept as tables: A and b side by side, or in two files."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice, starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import check_decoded, listing, plural, refuse_repeats
from distmem.formats.polytopes.arrays import without_summary
from distmem.formats.sources import MAX_DIMS, Numbering, PointBlock, PolytopeSource, ReadOptions, SourceBlock
from distmem.formats.tables.base import NOT_A_NUMBER, Rows, Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.readers.frames import FrameTable, of_array
from distmem.formats.tables.row_filter import conditions, matching_rows
from distmem.formats.tables.stray_keys import refuse_ids, refuse_merging
from distmem.formats.tables.totals import last_labels
from distmem.formats.text.header import AmbiguousHeader

# For each layout: where b is, and the signs that turn the table's columns into A and b.
_LAYOUTS = {"A,b": (-1, 1.0, 1.0), "A,-b": (-1, 1.0, -1.0), "b,-A": (0, -1.0, 1.0)}
_NAMES_OF_B = ("b", "-b", "rhs")
_LAYOUT_HELP = (
    "--layout A,b for A x <= b; --layout A,-b for rows that say a.x + c <= 0, as qhull and SciPy write; "
    "--layout b,-A for rows that say b + a.x >= 0, as cdd and lrs write"
)


@dataclass(frozen=True)
class TableRows:
    """What the options make of a table's columns and rows."""

    table: Table
    columns: list[int]  # the coordinates
    labels: int | None = None
    chosen: Numbering | None = None
    keys: Sequence[int] = ()
    named: Sequence[int] = ()  # for another use, or for none
    rhs: tuple[int, ...] = ()  # the column of b, where the table has one
    signs: tuple[float, float] = (1.0, 1.0)  # of A and b
    empty_columns: tuple[str, ...] = ()

    @property
    def selection(self) -> Selection:
        return Selection(self.table, (*self.columns, *self.rhs), self.labels, self.chosen and self.chosen.numbers)

    def read(self, start: int, stop: int) -> SourceBlock:
        return self.split(*self.selection.read(start, stop))

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        return starmap(self.split, self.selection.blocks(size))

    def locate(self, row: int, column: int | None) -> str:
        return self.selection.locate(row, -1 if column is None else column)

    def split(self, values: Array, names: list[str] | None = None) -> SourceBlock:
        if not self.rhs:
            return SourceBlock(values, np.zeros(len(values)), names)
        return SourceBlock(self.signs[0] * values[:, :-1], self.signs[1] * values[:, -1], names)


def _lay_out(table: Table, options: ReadOptions, by: Sequence[str] = ()) -> TableRows:
    if options.relax:
        raise InputError(f"{table.label}: the option relax does not apply to tables. Leave it out")
    wanted = conditions(table, options)
    keys = [table.find(key, "--by") for key in by]
    named = [*wanted, *keys, *table.find_all(options.ignored_columns, "--ignore")]
    labels = None if table.index_is_positions else next(iter(table.index), None)
    if options.id_column is not None:
        labels = table.find(options.id_column, "--id-column")
        named.append(labels)
    columns = table.choose(options.columns, named)
    return TableRows(table, columns, labels, matching_rows(table, wanted, options), keys, named)


def _check_coordinates(laid: TableRows, options: ReadOptions) -> None:
    table = laid.table
    columns = laid.columns
    if not 1 <= len(columns) <= MAX_DIMS:
        raise InputError(f"{table.where}: A has {len(columns):,} columns, but the limits are 1 and {MAX_DIMS:,}")
    table.require_numbers(columns)
    if options.columns is None:
        table.require_order(columns)
        refuse_ids(table, columns)
    names = table.names_of(columns) or ()
    check_decoded(" ".join(names), table.label)
    if "" in names:
        raise InputError(f"{table.label}: a column has no name. Correct the header, or choose others with --columns")
    refuse_repeats(names, table.label)


def _empty_among(selection: Selection, pieces: Iterable[Rows | None]) -> list[int]:
    """Those of the selection's columns that have no value in any of these rows."""
    is_empty = np.ones(len(selection.numbers), bool)
    for rows in pieces:
        is_empty &= rows is not None and (np.isnan(rows.values) & (rows.gaps != NOT_A_NUMBER)).all(axis=0)
        if not is_empty.any():
            break
    return list(compress(selection.numbers, is_empty))


def _without_empty_columns(laid: TableRows) -> TableRows:
    table = laid.table
    texts = [column for column in laid.columns if table.is_typed and column in table.text]
    selection = laid.selection._replace(numbers=sorted(set(laid.columns) - set(texts)))
    empty = _empty_among(selection, [selection.first_rows(1)]) if table.names else []
    selection = selection._replace(numbers=empty)
    empty = empty and _empty_among(selection, selection.scan())
    if texts and table.n_rows:  # Polars gives an empty column the type of text
        cells = table.columns(texts, selection.rows)
        empty += [column for column, own in zip(texts, cells, strict=True) if own.values == [None]]
    if not empty:
        return laid
    names = tuple(map(table.name, empty))
    warnings.warn(f"{table.label}: no row has a value for {listing(names)}, so that is no coordinate", stacklevel=2)
    return replace(laid, columns=[column for column in laid.columns if column not in empty], empty_columns=names)


def _place_of_b(laid: TableRows, place: int, options: ReadOptions) -> int:
    """The column at that end of the table, unless there are signs that b is elsewhere."""
    table = laid.table
    columns = laid.columns
    if len(columns) < 2:
        raise InputError(f"{table.where}: {plural(len(columns), 'column')}, but A and b need two or more")
    if options.columns is None and table.names:
        table.require_order(columns)
        chosen, opposite = (table.names[columns[end]] for end in (place, -1 - place))
        if opposite.lower() in _NAMES_OF_B and chosen.lower() not in _NAMES_OF_B:
            raise InputError(
                f"{table.label}: --layout takes b from column {chosen!r}, but the column at the other end "
                f"is called {opposite!r}. Correct --layout, or name b's column with --rhs"
            )
    return columns[place]


def open_rows(given: Any, options: ReadOptions, by: Sequence[str] = (), members: Array | None = None) -> TableRows:
    """One table that holds A and b. With both `rhs` and `layout`, the layout gives only the signs.

    `by` and `members` are as for `refuse_merging`.
    """
    layout = "A,b" if options.layout is None else options.layout.replace(" ", "").strip("[]")
    if layout not in _LAYOUTS:
        raise InputError(f"--layout {options.layout}: unknown. Use {_LAYOUT_HELP}")
    place, a_sign, b_sign = _LAYOUTS[layout]
    table = open_table(given, options, by)
    if options.layout is None and options.rhs is None:
        raise InputError(
            f"{table.label}: a table does not say where b is, or with which sign. Name the column of b in "
            f"A x <= b with --rhs, or use {_LAYOUT_HELP}"
        )
    laid = _lay_out(table, options, by)
    rhs = _place_of_b(laid, place, options) if options.rhs is None else table.find(options.rhs, "--rhs")
    table.require_numbers([rhs])
    columns = [column for column in laid.columns if column != rhs]
    laid = _without_empty_columns(replace(laid, columns=columns, rhs=(rhs,), signs=(a_sign, b_sign)))
    _check_coordinates(laid, options)
    refuse_merging(laid.selection, laid.named, laid.keys, members)
    return laid


def _source(laid: TableRows, rows: "TableRows | _TwoTables") -> PolytopeSource:
    source = PolytopeSource(
        laid.table.label,
        len(laid.columns),
        laid.selection.n_rows,
        rows.blocks,
        rows.read if laid.table.is_ranged and laid.chosen is None else None,
        column_names=laid.table.names_of(laid.columns),
        numbering=laid.chosen,
        locate=rows.locate,
        empty_columns=laid.empty_columns,
    )
    return without_summary(source, last_labels(laid.selection))


def read_table(given: Any, options: ReadOptions, members: Array | None = None) -> PolytopeSource:
    laid = open_rows(given, options, members=members)
    return _source(laid, laid)


def read_points(given: Any, options: ReadOptions) -> PolytopeSource:
    """A table of a hull's points."""
    laid = _lay_out(open_table(given, options), options)
    _check_coordinates(laid, options)
    return _source(laid, laid)


class _TwoTables(NamedTuple):
    a: Selection
    b: Selection

    def read(self, start: int, stop: int) -> SourceBlock:
        return self._rows(self.a.read(start, stop), self.b.read(start, stop), start)

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        for number, (a, b) in enumerate(zip_longest(self.a.blocks(size), self.b.blocks(size))):
            if a is None or b is None or len(a.values) != len(b.values):
                raise _mismatch(self.a.table, self.b.table)
            yield self._rows(a, b, number * size)

    def locate(self, row: int, column: int | None) -> str:
        return self.b.locate(row, 0) if column is None else self.a.locate(row, column)

    def _rows(self, a: PointBlock, b: PointBlock, start: int) -> SourceBlock:
        if a.ids and b.ids and a.ids != b.ids:
            row = next(row for row, label in enumerate(a.ids) if label != b.ids[row])
            raise InputError(
                f"row {start + row} (counting from 0) is {a.ids[row]!r} in {self.a.table.label}, but "
                f"{b.ids[row]!r} in {self.b.table.label}. Save both with the same rows in the same order"
            )
        return SourceBlock(a.values, b.values[:, 0], a.ids or b.ids)


def read_pair(a_path: str, b_path: str, options: ReadOptions) -> PolytopeSource:
    """A and b of A x <= b, in a file each. `columns` chooses among A's columns, and `rhs` among b's."""
    if options.layout is not None:
        raise InputError(f"--layout is for one table. {a_path} and {b_path} are read as A and b of A x <= b")
    a, b = _open_pair(a_path, b_path, options)
    laid = _lay_out(a, options)
    _check_coordinates(laid, options)
    rhs = _right_hand_side(b, options)._replace(rows=laid.selection.rows)
    b = rhs.table
    if (laid.chosen or None not in (a.n_rows, b.n_rows)) and a.count() != b.count():
        raise _mismatch(a, b)
    refuse_merging(laid.selection, laid.named, (), None)
    source = _source(laid, _TwoTables(laid.selection, rhs))
    source = replace(source, label=f"{a_path} and {b_path}", read=source.read if b.is_ranged else None)
    return without_summary(source, last_labels(rhs)) if laid.labels is None else source


def _open_pair(a_path: str, b_path: str, options: ReadOptions) -> tuple[Table, Table]:
    """Open both files. Where one starts with 0 or 0,1, the other can tell whether that is a header."""
    b_options = replace(options, columns=None, header=False if options.header is False else None)
    try:
        a = open_table(a_path, options)
    except AmbiguousHeader:
        b = open_table(b_path, b_options)
        return _settle(a_path, options, b), b
    # Alone on its line, 1,5 would pass for two columns.
    commas = isinstance(a, TextTable) and a.decimal(a.choose(options.columns, a.text)) == ","
    if commas and options.decimal is None:
        b_options = replace(b_options, decimal=",")
    try:
        return a, open_table(b_path, b_options)
    except AmbiguousHeader:
        return a, _settle(b_path, b_options, a)


def _settle(path: str, options: ReadOptions, other: Table) -> Table:
    as_data = open_table(path, replace(options, header=False))
    if (isinstance(other, TextTable) and other.names is None) or as_data.count() == other.count():
        return as_data
    return open_table(path, replace(options, header=True))


def _mismatch(a: Table, b: Table) -> InputError:
    a_rows = a.count()
    b_rows = b.count()
    remedy = "; check --header or --no-header" if abs(a_rows - b_rows) == 1 else ""
    return InputError(
        f"{a.label} has {plural(a_rows, 'row')}, but {b.label} has {b_rows:,}. "
        f"b needs one value for each row of A{remedy}"
    )


def _right_hand_side(table: Table, options: ReadOptions) -> Selection:
    labels = next(iter(table.index), None)
    if options.id_column is not None and table.width > 1:
        try:
            labels = table.find(options.id_column, "--id-column")
        except InputError:
            if labels is None and options.rhs is None:
                raise
    columns = table.choose(None, [labels]) if options.rhs is None else [table.find(options.rhs, "--rhs")]
    selection = Selection(table, columns, labels)
    if len(columns) > 1 and table.names is None and labels is None and not table.text:
        first = list(islice(selection.blocks(1), 2))
        if len(first) == 1:  # b saved as one row
            return Selection(FrameTable(of_array(table.label, first[0].values.T)), [0])
    if len(columns) != 1:
        raise InputError(
            f"{table.where}: {plural(len(columns), 'column')}, but b is one. Give A first and b second; "
            "name b's column with --rhs, or a column of labels with --id-column"
        )
    table.require_numbers(columns)
    return selection
