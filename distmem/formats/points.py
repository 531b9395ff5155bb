"""Points and directions, from files and from pandas."""

from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import PointSource, ReadOptions
from distmem.formats.table import (
    REAL_KINDS,
    NameIndex,
    RowTable,
    Selection,
    Table,
    counts_up,
    match_names,
    plural,
)
from distmem.formats.tables import open_table
from distmem.formats.text import check_decoded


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
    columns = _coordinates(table, n_dims, names, options, labels)
    table.require_numbers(columns)
    selection = Selection(tuple(columns), labels)
    read = None if table.n_rows is None else partial(table.read, selection)
    return PointSource(path, table.n_rows, partial(table.blocks, selection), read, id_name)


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
    table: Table, n_dims: int, names: tuple[str, ...] | None, options: ReadOptions, labels: int | None
) -> list[int]:
    columns = table.choose(options.columns, [labels])
    own = table.names_of(columns)
    dimensions = f"the polytope has {plural(n_dims, 'dimension')}"
    if options.columns is not None:
        if len(columns) != n_dims:
            raise InputError(f"{table.label}: --columns lists {plural(len(columns), 'column')}, but {dimensions}")
        return _order_listed(table, columns, own, names) if names and own else columns
    if names and own and table.names:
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
    return columns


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


def frame_values(frame: Any, names: tuple[str, ...] | None) -> Array:
    """The float64 coordinates in a pandas DataFrame, (count, d), or in a Series, which is one point, (d,)."""
    one_point = frame.ndim == 1
    label = "the Series" if one_point else "the DataFrame"
    keys = list(frame.index if one_point else frame.columns)
    own = [str(key) for key in keys]
    # Integer labels are positions left over from an array, unless they are the polytope's names.
    unnamed = counts_up(own) or all(isinstance(key, int | np.integer) for key in keys)
    if names and (not unnamed or set(names) <= set(own)):
        positions = match_names(own, names, label, "Rename them, or pass .to_numpy() to go by position")
    else:
        positions = list(range(len(own)))
    values = np.empty((1 if one_point else len(frame), len(positions)))
    for target, position in enumerate(positions):
        cells = frame.iloc[position : position + 1] if one_point else frame.iloc[:, position]
        values[:, target] = _frame_column(cells, f"{label}: {own[position]!r}")
    return values[0] if one_point else values


def _frame_column(cells: Any, place: str) -> Array:
    cells = cells.infer_objects()
    # NumPy's NaN is a value. The NA of pandas' own types is an empty cell.
    if not (isinstance(cells.dtype, np.dtype) and cells.dtype.kind == "f") and cells.isna().any():
        row = cells.index[cells.isna().to_numpy().argmax()]
        raise InputError(f"{place} has no value at index {row}. Fill it in, or drop the row")
    if len(cells) and cells.dtype.kind not in REAL_KINDS:
        from decimal import Decimal
        from numbers import Real

        if not all(isinstance(cell, Real | Decimal) for cell in cells):
            raise InputError(
                f"{place} holds {cells.dtype} values, not real numbers. Pass only the coordinates' columns"
            )
    return np.asarray(cells.to_numpy(dtype=np.float64))
