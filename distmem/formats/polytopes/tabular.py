"""Polytopes kept as tables: A and b side by side, or in two files."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem.formats.names import check_decoded, listing, plural
from distmem.formats.polytopes.arrays import without_summary
from distmem.formats.sources import MAX_DIMS, Numbering, PointBlock, PolytopeSource, ReadOptions, SourceBlock
from distmem.formats.tables.base import ArrayTable, Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.delimited import TextTable
from distmem.formats.tables.row_filter import conditions, matching_rows, warn_of_keys, warn_of_merging
from distmem.formats.tables.totals import last_labels
from distmem.formats.text.dialect import AmbiguousHeader

# For each layout: where b is, and the signs that turn the table's columns into A and b.
_LAYOUTS = {"A,b": (-1, 1.0, 1.0), "A,-b": (-1, 1.0, -1.0), "b,-A": (0, -1.0, 1.0)}
_NAMES_OF_B = ("b", "-b", "rhs")
_LAYOUT_HELP = (
    "--layout A,b for A x <= b; --layout A,-b for rows that say a.x + c <= 0, as qhull and SciPy write; "
    "--layout b,-A for rows that say b + a.x >= 0, as cdd and lrs write"
)


@dataclass(frozen=True)
class OneTable:
    table: Table
    selection: Selection  # b comes last
    a_sign: float
    b_sign: float

    def read(self, start: int, stop: int) -> SourceBlock:
        return self._rows(self.table.read(self.selection, start, stop))

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        return map(self._rows, self.table.blocks(self.selection, size))

    def locate(self, row: int, column: int | None) -> str:
        return self.table.locate(self.selection, row, -1 if column is None else column)

    def _rows(self, block: PointBlock) -> SourceBlock:
        return SourceBlock(self.a_sign * block.values[:, :-1], self.b_sign * block.values[:, -1], block.ids)


class _Points(OneTable):
    def _rows(self, block: PointBlock) -> SourceBlock:
        return SourceBlock(block.values, np.zeros(len(block.values)), block.ids)


class Laid(NamedTuple):
    """Where things are in a table."""

    rows: OneTable
    names: tuple[str, ...] | None
    keys: list[int]
    chosen: Numbering | None


def lay_out(source: Any, options: ReadOptions, by: Sequence[str] = ()) -> Laid:
    """Of one table that holds A and b. With both `rhs` and `layout`, the layout gives only the signs."""
    layout = "A,b" if options.layout is None else options.layout.replace(" ", "").strip("[]")
    if layout not in _LAYOUTS:
        raise InputError(f"--layout {options.layout}: unknown. Use {_LAYOUT_HELP}")
    place, a_sign, b_sign = _LAYOUTS[layout]
    path = (table := open_table(source, options, by)).label
    if options.layout is None and options.rhs is None:
        raise InputError(
            f"{path}: a table does not say where b is, or with which sign. Name the column of b in "
            f"A x <= b with --rhs, or use {_LAYOUT_HELP}"
        )
    labels = _label_column(table, options.id_column)
    rhs = None if options.rhs is None else table.find(options.rhs, "--rhs")
    wanted, keys = conditions(table, options), [table.find(key, "--by") for key in by]
    columns = table.choose(options.columns, [labels, *wanted, *keys])
    if rhs is None:
        if len(columns) < 2:
            raise InputError(f"{table.where}: {plural(len(columns), 'column')}, but A and b need two or more")
        if options.columns is None:
            table.require_order(columns)
            _check_place_of_b(table, columns, place)
        rhs = columns[place]
    columns = [column for column in columns if column != rhs]
    chosen = matching_rows(table, wanted, Selection((*columns, rhs), labels))
    selection = Selection((*columns, rhs), labels, None if chosen is None else chosen.numbers)
    if table.names and (empty := table.empty_columns(columns, selection)):
        columns, listed = [column for column in columns if column not in empty], [table.names[k] for k in empty]
        warnings.warn(f"{path}: no row has a value for {listing(listed)}, so that is no coordinate", stacklevel=2)
    table.require_numbers([*columns, rhs])
    names, selection = _column_names(table, columns, options), selection._replace(numbers=(*columns, rhs))
    if not by:
        warn_of_merging(table, selection, wanted)
    return Laid(OneTable(table, selection, a_sign, b_sign), names, keys, chosen)


def read_table(given: Any, options: ReadOptions) -> PolytopeSource:
    rows, names, _, chosen = lay_out(given, options)
    table, n_dims = rows.table, len(rows.selection.numbers) - 1
    source = PolytopeSource(table.label, n_dims, table.n_rows, rows.blocks, column_names=names, locate=rows.locate)
    return without_summary(
        _sized(source, rows.read if table.is_ranged else None, chosen), last_labels(table, rows.selection)
    )


def read_points(given: Any, options: ReadOptions) -> PolytopeSource:
    """A table of a hull's points."""
    table = open_table(given, options)
    labels, wanted = _label_column(table, options.id_column), conditions(table, options)
    table.require_numbers(columns := table.choose(options.columns, [labels, *wanted]))
    names, chosen = (
        _column_names(table, columns, options),
        matching_rows(table, wanted, Selection(tuple(columns), labels)),
    )
    rows = _Points(table, Selection(tuple(columns), labels, chosen and chosen.numbers), 1, 0)
    source = PolytopeSource(
        table.label, len(columns), table.n_rows, rows.blocks, column_names=names, locate=rows.locate
    )
    source = _sized(source, rows.read if table.is_ranged else None, chosen)
    return without_summary(source, last_labels(table, rows.selection))


def _sized(
    source: PolytopeSource, read: Callable[[int, int], SourceBlock] | None, chosen: Numbering | None
) -> PolytopeSource:
    if chosen is not None:
        return replace(source, n_rows=len(chosen.numbers), numbering=chosen)
    return replace(source, read=read)


def _check_place_of_b(table: Table, columns: list[int], place: int) -> None:
    """Catch the signs that b is not where the layout puts it."""
    if table.names is not None:
        chosen, opposite = (table.names[columns[end]] for end in (place, -1 - place))
        if opposite.lower() in _NAMES_OF_B and chosen.lower() not in _NAMES_OF_B:
            raise InputError(
                f"{table.label}: --layout takes b from column {chosen!r}, but the column at the other end "
                f"is called {opposite!r}. Correct --layout, or name b's column with --rhs"
            )
    elif isinstance(table, TextTable) and place == -1 and len(table.layout.sample[0].cells) > table.width:
        warnings.warn(
            f"{table.where}: the last column is empty, so b is taken from {table.describe(columns[-1])}. "
            "Confirm that with --rhs",
            stacklevel=2,
        )


@dataclass(frozen=True)
class _TwoTables:
    a: Table
    a_selection: Selection
    b: Table
    b_selection: Selection

    def read(self, start: int, stop: int) -> SourceBlock:
        a, b = self.a.read(self.a_selection, start, stop), self.b.read(self.b_selection, start, stop)
        return self._rows(a, b, start)

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        pairs = zip_longest(self.a.blocks(self.a_selection, size), self.b.blocks(self.b_selection, size))
        for number, (a, b) in enumerate(pairs):
            if a is None or b is None or len(a.values) != len(b.values):
                raise _mismatch(self.a, _count(self.a, self.a_selection), self.b, _count(self.b, self.b_selection))
            yield self._rows(a, b, number * size)

    def locate(self, row: int, column: int | None) -> str:
        if column is None:
            return self.b.locate(self.b_selection, row, 0)
        return self.a.locate(self.a_selection, row, column)

    def _rows(self, a: PointBlock, b: PointBlock, start: int) -> SourceBlock:
        if a.ids is not None and b.ids is not None and a.ids != b.ids:
            row = next(row for row, label in enumerate(a.ids) if label != b.ids[row])
            raise InputError(
                f"row {start + row} (counting from 0) is {a.ids[row]!r} in {self.a.label}, but "
                f"{b.ids[row]!r} in {self.b.label}. Save both with the same rows in the same order"
            )
        return SourceBlock(a.values, b.values[:, 0], b.ids if a.ids is None else a.ids)


def read_pair(a_path: str, b_path: str, options: ReadOptions) -> PolytopeSource:
    """A and b of A x <= b, in a file each. `columns` chooses among A's columns, and `rhs` among b's."""
    if options.layout is not None:
        raise InputError(f"--layout is for one table. {a_path} and {b_path} are read as A and b of A x <= b")
    a, b = _open_pair(a_path, b_path, options)
    a_labels = _label_column(a, options.id_column)
    wanted = conditions(a, options)
    columns = a.choose(options.columns, [a_labels, *wanted])
    a.require_numbers(columns)
    names = _column_names(a, columns, options)
    b, b_selection = _right_hand_side(b, options)
    if a.n_rows is not None and b.n_rows is not None and a.n_rows != b.n_rows:
        raise _mismatch(a, a.n_rows, b, b.n_rows)
    a_selection = Selection(tuple(columns), a_labels)
    if chosen := matching_rows(a, wanted, a_selection):
        if chosen.total != (b_rows := _count(b, b_selection)):
            raise _mismatch(a, chosen.total, b, b_rows)
        a_selection, b_selection = (each._replace(rows=chosen.numbers) for each in (a_selection, b_selection))
    warn_of_merging(a, a_selection, wanted)
    rows, n_rows = _TwoTables(a, a_selection, b, b_selection), None if b.n_rows is None else a.n_rows
    label = f"{a_path} and {b_path}"
    source = PolytopeSource(label, len(columns), n_rows, rows.blocks, column_names=names, locate=rows.locate)
    source = _sized(source, rows.read if a.is_ranged and b.is_ranged else None, chosen)
    return without_summary(source, last_labels(a, a_selection) or last_labels(b, b_selection))


def _open_pair(a_path: str, b_path: str, options: ReadOptions) -> tuple[Table, Table]:
    """Open both files. Where one starts with 0 or 0,1, the other can tell whether that is a header."""
    b_options = replace(options, columns=None, header=False if options.header is False else None)
    try:
        a = open_table(a_path, options)
    except AmbiguousHeader as doubt:
        try:
            b = open_table(b_path, b_options)
        except AmbiguousHeader:
            raise doubt from None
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
    if isinstance(other, TextTable) and other.names is None:
        return as_data
    if _count(as_data) == _count(other):
        return as_data
    return open_table(path, replace(options, header=True))


def _count(table: Table, selection: Selection | None = None) -> int:
    if table.n_rows is not None:
        return table.n_rows
    selection = selection or Selection(tuple(table.choose(None, table.text)[-1:]))
    return sum(len(block.values) for block in table.blocks(selection, 1 << 14))


def _mismatch(a: Table, a_rows: int, b: Table, b_rows: int) -> InputError:
    remedy = "; check --header or --no-header" if abs(a_rows - b_rows) == 1 else ""
    return InputError(
        f"{a.label} has {plural(a_rows, 'row')}, but {b.label} has {b_rows:,}. "
        f"b needs one value for each row of A{remedy}"
    )


def _right_hand_side(table: Table, options: ReadOptions) -> tuple[Table, Selection]:
    labels = _label_column(table, None)
    if options.id_column is not None and table.width > 1:
        try:
            labels = table.find(options.id_column, "--id-column")
        except InputError:
            if labels is None and options.rhs is None:
                raise
    columns = table.choose(None, [labels]) if options.rhs is None else [table.find(options.rhs, "--rhs")]
    selection = Selection(tuple(columns), labels)
    if len(columns) > 1 and table.names is None and labels is None and not table.text:
        first = list(islice(table.blocks(selection, 1), 2))
        if len(first) == 1:  # b saved as one row
            return ArrayTable(table.label, np.transpose(first[0].values)), Selection((0,))
    if len(columns) != 1:
        raise InputError(
            f"{table.where}: {plural(len(columns), 'column')}, but b is one. Give A first and b second; "
            "name b's column with --rhs, or a column of labels with --id-column"
        )
    table.require_numbers(columns)
    return table, selection


def _label_column(table: Table, key: str | None) -> int | None:
    if key is not None:
        return table.find(key, "--id-column")
    return table.index[0] if table.index else None


def _column_names(table: Table, columns: list[int], options: ReadOptions) -> tuple[str, ...] | None:
    if not 1 <= len(columns) <= MAX_DIMS:
        raise InputError(
            f"{table.where}: A has {plural(len(columns), 'column')}, but the limits are 1 and {MAX_DIMS:,}"
        )
    if options.columns is None:
        table.require_order(columns)
    names = table.names_of(columns)
    for name, count in Counter(names or ()).items():
        check_decoded(name, table.label)
        if count > 1 or not name:
            problem = f"{count} columns are named {name!r}" if name else "a column has no name"
            raise InputError(
                f"{table.label}: {problem}, so points could not be matched to it. "
                "Correct the header, or choose the columns with --columns"
            )
    if options.columns is None:
        warn_of_keys(table.label, names or ())
    return names
