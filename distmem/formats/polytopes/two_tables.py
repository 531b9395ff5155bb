"""Polytopes kept as two tables: A in one file, and b in another."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple

from distmem._errors import InputError
from distmem.formats.names import plural
from distmem.formats.polytopes.arrays import refuse_summary_row
from distmem.formats.polytopes.table_columns import assign_columns
from distmem.formats.sources import PointBlock, PolytopeSource, ReadOptions, SourceBlock
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.delimited import TextTable
from distmem.formats.tables.readers.frames import FrameTable, of_array
from distmem.formats.tables.stray_keys import refuse_merging
from distmem.formats.tables.totals import last_labels
from distmem.formats.text.header import AmbiguousHeader


class _TwoTables(NamedTuple):
    """Reads the tables of A and b in step. Its public methods are those that a `PolytopeSource` needs."""

    A: Selection
    b: Selection

    def read(self, start: int, stop: int) -> SourceBlock:
        return self._paired(self.A.read(start, stop), self.b.read(start, stop), start)

    def blocks(self, size: int) -> Iterator[SourceBlock]:
        for number, (A, b) in enumerate(zip_longest(self.A.blocks(size), self.b.blocks(size))):
            if A is None or b is None or len(A.values) != len(b.values):
                raise _unequal_lengths(self.A.table, self.b.table)
            yield self._paired(A, b, number * size)

    def locate(self, row: int, column: int | None) -> str:
        return self.b.locate(row, 0) if column is None else self.A.locate(row, column)

    def _paired(self, A: PointBlock, b: PointBlock, start: int) -> SourceBlock:
        """Join a block of each table, both from the row `start`. If both have labels, those must agree."""
        if A.ids and b.ids and A.ids != b.ids:
            row = next(row for row, label in enumerate(A.ids) if label != b.ids[row])
            raise InputError(
                f"row {start + row} (counting from 0) is {A.ids[row]!r} in {self.A.table.label}, but "
                f"{b.ids[row]!r} in {self.b.table.label}. Save both with the same rows in the same order"
            )
        return SourceBlock(A.values, b.values[:, 0], A.ids or b.ids)


def read_pair(a_path: str, b_path: str, options: ReadOptions) -> PolytopeSource:
    """Make a source of `A x <= b` from a file for each. `columns` chooses among A's columns, and `rhs` among b's."""
    if options.layout is not None:
        raise InputError(f"--layout is for one table. {a_path} and {b_path} are read as A and b of A x <= b")
    a_table, b_table = _open_both(a_path, b_path, options)
    assigned = assign_columns(a_table, options)
    assigned.check_coordinates(options)
    A = assigned.selection
    b = _right_hand_side(b_table, options)._replace(rows=A.rows)

    # Lengths that only reading can tell are compared as the blocks are read, unless only some rows are.
    are_lengths_known = A.table.n_rows is not None and b.table.n_rows is not None
    if (are_lengths_known or assigned.chosen is not None) and A.table.count() != b.table.count():
        raise _unequal_lengths(A.table, b.table)
    refuse_merging(A, assigned.set_aside, (), None)

    tables = _TwoTables(A, b)
    source = PolytopeSource(
        label=f"{a_path} and {b_path}",
        n_dims=len(assigned.columns),
        n_rows=A.n_rows,
        blocks=tables.blocks,
        read=tables.read if assigned.has_ranged_read and b.table.is_ranged else None,
        column_names=assigned.column_names,
        numbering=assigned.chosen,
        locate=tables.locate,
    )
    refuse_summary_row(replace(source, label=A.table.label), last_labels(A))
    if not assigned.labels:
        refuse_summary_row(source, last_labels(b))
    return source


def _open_both(a_path: str, b_path: str, options: ReadOptions) -> tuple[Table, Table]:
    """Open both files. Where one starts with 0 or 0,1, the other can tell whether that is a header."""
    b_options = replace(options, columns=None, header=False if options.header is False else None)
    try:
        a_table = open_table(a_path, options)
    except AmbiguousHeader:
        b_table = open_table(b_path, b_options)
        return _open_to_match(a_path, options, b_table), b_table

    # Alone on its line, 1,5 would pass for two columns.
    if _has_decimal_commas(a_table, options) and options.decimal is None:
        b_options = replace(b_options, decimal=",")
    try:
        return a_table, open_table(b_path, b_options)
    except AmbiguousHeader:
        return a_table, _open_to_match(b_path, b_options, a_table)


def _has_decimal_commas(table: Table, options: ReadOptions) -> bool:
    return isinstance(table, TextTable) and table.decimal(table.choose(options.columns, table.text)) == ","


def _open_to_match(path: str, options: ReadOptions, other: Table) -> Table:
    """Open a table whose first row could be a header or data, in the way that agrees with the other table."""
    without_header = open_table(path, replace(options, header=False))
    other_has_no_header = isinstance(other, TextTable) and other.names is None
    if other_has_no_header or without_header.count() == other.count():
        return without_header
    return open_table(path, replace(options, header=True))


def _unequal_lengths(a_table: Table, b_table: Table) -> InputError:
    a_rows = a_table.count()
    b_rows = b_table.count()
    remedy = "; check --header or --no-header" if abs(a_rows - b_rows) == 1 else ""
    return InputError(
        f"{a_table.label} has {plural(a_rows, 'row')}, but {b_table.label} has {b_rows:,}. "
        f"b needs one value for each row of A{remedy}"
    )


def _right_hand_side(table: Table, options: ReadOptions) -> Selection:
    """Select b's one column from its table, with any labels. A b that was saved as one row is turned upright."""
    labels = _label_columns(table, options)
    columns = table.choose(None, labels) if options.rhs is None else [table.find(options.rhs, "--rhs")]
    selection = Selection(table, columns, labels)

    is_only_numbers = table.names is None and not labels and not table.text
    if len(columns) > 1 and is_only_numbers:
        first_rows = list(islice(selection.blocks(1), 2))
        if len(first_rows) == 1:
            return Selection(FrameTable(of_array(table.label, first_rows[0].values.T)), [0])

    if len(columns) != 1:
        raise InputError(
            f"{table.where}: {plural(len(columns), 'column')}, but b is one. Give A first and b second; "
            "name b's column with --rhs, or a column of labels with --id-column"
        )
    table.require_numbers(columns)
    return selection


def _label_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that name the rows in b's table. It may lack A's `id_column`, if b can be found without that."""
    index = list(table.index[:1])
    if options.id_column is not None and table.width > 1:
        try:
            return table.find_all(options.id_columns, "--id-column")
        except InputError:
            if not index and options.rhs is None:
                raise
    return index
