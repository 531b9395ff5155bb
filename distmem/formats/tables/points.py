"""Points and directions, from files and from pandas."""

import warnings
from functools import partial

from distmem._errors import InputError
from distmem.formats.names import NameIndex, check_decoded, is_shuffled_count, match_names, plural
from distmem.formats.sources import PointSource, ReadOptions
from distmem.formats.tables.base import RowTable, Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.delimited import TextTable
from distmem.formats.tables.labelled import by_number
from distmem.formats.tables.row_filter import conditions, matching_rows
from distmem.formats.tables.totals import AS_POINT, find_summary, last_labels


def open_points(
    path: str, n_dims: int, names: tuple[str, ...] | None, options: ReadOptions, *, id_optional: bool = False
) -> PointSource:
    """Open a table of points for a polytope with `n_dims` columns, called `names` if it names them.

    With `id_optional`, the table may lack an id column that `options` gives by name.
    """
    table = open_table(path, options, names or ())
    if table.is_vector and n_dims > 1:
        table = _as_one_point(table, n_dims)
    labels = id_name = None
    if options.id_column is not None and not (id_optional and _lacks(table, str(options.id_column))):
        labels = table.find(options.id_column, "--id-column")
        id_name = check_decoded(table.names[labels] if table.names else "", path) or "id"
    wanted = conditions(table, options) if not (id_optional and _lacks_keys(table, options)) else {}
    columns = _coordinates(table, n_dims, names, options, [labels, *wanted])
    table.require_numbers(columns)
    selection = Selection(tuple(columns), labels)
    n_rows, read = table.n_rows, None if table.n_rows is None else partial(table.read, selection)
    if chosen := matching_rows(table, wanted, selection):
        selection, n_rows, read = selection._replace(rows=chosen.numbers), len(chosen.numbers), None
    blocks = partial(table.blocks, selection)
    if found := find_summary(last_labels(table, selection), lambda: (block.values for block in blocks(1 << 14))):
        warnings.warn(AS_POINT.format(path, found), stacklevel=2)
    return PointSource(path, n_rows, blocks, read, id_name, lambda row, place: table.locate(selection, row, place or 0))


def _lacks_keys(table: Table, options: ReadOptions) -> bool:
    """A file with one origin or direction for every ray need not have the columns of --where."""
    if not any(_lacks(table, text.split("=")[0]) for text in options.where or ()):
        return False
    return table.n_rows == 1 or (isinstance(table, TextTable) and len(table.layout.sample) == 1)


def _lacks(table: Table, key: str) -> bool:
    return not key.strip().isdecimal() and NameIndex(table.names or (), table.label).find(key) is None


def _as_one_point(table: Table, n_dims: int) -> Table:
    if table.n_rows not in (0, n_dims):
        raise InputError(
            f"{table.label}: a 1-d array of {plural(table.n_rows or 0, 'value')}, but the polytope has "
            f"{n_dims} dimensions. Save points with shape (count, {n_dims})"
        )
    return RowTable(table.label, table.read(Selection((0,)), 0, n_dims).values.reshape(-1, n_dims))


def _coordinates(
    table: Table, n_dims: int, names: tuple[str, ...] | None, options: ReadOptions, taken: list[int | None]
) -> list[int]:
    columns = table.choose(options.columns, taken)
    own = table.names_of(columns)
    dimensions = f"the polytope has {plural(n_dims, 'dimension')}"
    if options.columns is not None:
        if len(columns) != n_dims:
            raise InputError(f"{table.label}: --columns lists {plural(len(columns), 'column')}, but {dimensions}")
        return _order_listed(table, columns, own, names) if names and own else columns
    if names and table.names and (own or is_shuffled_count(names)):
        remedy = "Rename the columns, or list them in the polytope's order with --columns"
        return match_names(table.names, names, table.label, remedy)
    if len(columns) != n_dims:
        remedy = ""
        if len(columns) > n_dims:
            remedy = ". Choose the coordinates with --columns, or name a column of labels with --id-column"
            if len(columns) == 2 * n_dims and table.n_rows is None:
                remedy += "; for decimal commas, use --decimal ,"
        elif table.n_rows == n_dims:
            remedy = ". Is the table transposed? Each point is a row"
        raise InputError(f"{table.where}: {plural(len(columns), 'value')}, but {dimensions}{remedy}")
    table.require_order(columns)
    return [columns[place] for place in by_number(own, table.label)] if own else columns


def _order_listed(table: Table, columns: list[int], own: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """Listed columns are matched by name if all can be, and else stand in the polytope's order."""
    if len(set(own)) < len(own) or len(set(names)) < len(names):
        return columns
    index = NameIndex(own, table.label)
    found = [index.find(name) for name in names]
    if len(set(found) - {None}) == len(names):
        return [columns[position] for position in found if position is not None]
    for wanted, position in enumerate(found):
        if position not in (None, wanted):
            raise InputError(
                f"{table.label}: --columns has {names[wanted]!r} in place {position}, but the polytope has "
                f"it in place {wanted} (counting from 0). List the columns in the polytope's order"
            )
    return columns
