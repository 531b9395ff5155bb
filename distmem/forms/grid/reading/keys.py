"""Reads tables that have a row for each bus, such as shift keys, which say what each coordinate injects there."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import counts_up
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import as_frame, is_instance, numbers_of, of_array
from distmem.forms.grid.reading.case import OFF, Case
from distmem.forms.grid.reading.labels import all_buses

_BUS_COLUMN = re.compile(r"(bus|busbar|node)[ _.-]?(i|id|idx|index|n[or]\.?|num|number|name|#)?")  # its name
_LEAST_TELLING = 3  # rows in which a column must hold buses' numbers to be taken for them. Shares can be 0 and 1


class ByBus(NamedTuple):
    """A table that has been matched to a case's buses."""

    label: str  # for messages
    values: Array  # with a row for each row of the case's buses
    names: tuple[str, ...] | None  # of its columns


def _open(given: Any, option: str, expected: str) -> Table:
    """Open a file or a table. A Series, a vector or a mapping from buses to numbers is one column."""
    path = path_of(given)
    if path and (os.path.exists(path) or not path.isalpha()):  # a bare word is more likely a misspelt choice
        return open_table(path, ReadOptions())
    if isinstance(given, Mapping) and any(is_instance(column, "pandas", "Series") for column in given.values()):
        raise InputError(f"{option} is a mapping of Series, whose labels may differ: join them with pandas.DataFrame")
    frame = as_frame(given)
    if not frame:
        values = given.toarray() if hasattr(given, "nnz") else given
        frame = of_array(option, np.asarray(values))
    if len(frame.shape) == 1:
        buses = None if frame.keys is None else np.array([str(key) for key in frame.keys], object)
        frame = of_array(option, np.asarray(numbers_of(frame))[:, None], index=buses)
    if len(frame.shape) != 2:
        raise InputError(f"{option} is {given!r:.60}: {expected}")
    return open_table(frame, ReadOptions())


def _refuse_numbers_of_buses(table: Table, columns: Sequence[int], values: Array, buses: Coordinates) -> None:
    """Refuse a table that would go by position, though one of its columns seems to say which bus each row is for."""
    if len(columns) < 2 or len(values) < _LEAST_TELLING:
        return
    for column, cells in zip(columns, values.T, strict=True):
        if len(set(cells)) == len(cells) and all(buses.find(f"{cell:.15g}") is not None for cell in cells):
            raise InputError(
                f"{table.label}: {table.describe(column)} holds numbers of buses. If it says which bus each row is "
                "for, call it bus. If not, add such a column"
            )


def _rows_by_position(label: str, n_rows: int, is_on: Array) -> Array:
    """Return the case's rows for a table that has a row for each bus, or for each that is on."""
    if n_rows == len(is_on):
        return np.arange(n_rows)
    if n_rows == is_on.sum():
        return np.flatnonzero(is_on)
    raise InputError(
        f"{label}: {n_rows:,} rows, but the case has {len(is_on):,} buses. "
        "Give a row for each, or name the buses in a column called bus"
    )


def _rows_by_label(label: str, cells: Sequence[str], buses: Coordinates) -> Array:
    """Return the case's rows for labels such as 14, 14.0, bus14, or a net's own names."""
    rows: dict[int, None] = {}
    for cell in cells:
        row = buses.find(cell)
        if row is None or row in rows:
            problem = "is the name or number of no bus in the case" if row is None else "is listed twice"
            raise InputError(f"{label}: {cell!r} {problem}. Correct it, or remove its row")
        rows[row] = None
    return np.array(list(rows), np.int64)


def read_by_bus(given: Any, case: Case, option: str, expected: str, may_have_remarks: bool = False) -> ByBus:
    """Read a table with a row for each bus, in which a bus that is not listed gets 0.

    `option` is the argument that gave the table, and `expected` says what that argument takes.
    If it `may_have_remarks`, its further columns of text are passed over.
    """
    table = _open(given, option, expected)
    label = table.label
    named = [k for k, name in enumerate(table.names or ()) if _BUS_COLUMN.fullmatch(name.strip().casefold())]
    bus_column = next(iter(named or table.text or table.index), None)
    columns = table.choose(None, [bus_column, *(table.text if may_have_remarks else ())])
    table.require_numbers(columns)
    table.require_order(columns)
    values, cells = Selection(table, columns, () if bus_column is None else (bus_column,)).read()
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{label}: row {row}, column {column} (from 0) is {values[row, column]}. Give 0 for no share")

    buses = all_buses(case)
    is_on = case.column("bus", "type")[: buses.count] != OFF
    if cells is None or (not named and counts_up(cells)):  # as the index that pandas gives does
        _refuse_numbers_of_buses(table, columns, values, buses)
    if cells is None or (not named and buses.are_positions(cells)):
        rows = _rows_by_position(label, len(values), is_on)
    else:
        rows = _rows_by_label(label, cells, buses)
    off_with_share = rows[~is_on[rows] & values.any(axis=1)]
    if len(off_with_share):
        raise InputError(f"{label}: {buses.shown[off_with_share[0]]} has a share, but is switched off. Give it 0")

    by_bus = np.zeros((len(case.tables["bus"]), len(columns)))
    by_bus[rows] = values
    return ByBus(label, by_bus, table.names_of(columns))


def read_keys(given: Any, case: Case) -> tuple[Array, tuple[str, ...] | None]:
    """Return the shift keys, with a row for each of the case's buses, and the coordinates' names if there are any."""
    expected = 'give "buses", "generators", or a table of shift keys with a row for each bus'
    keys = read_by_bus(given, case, "coordinates", expected)
    case.require_fit_for("keys")
    return keys.values, keys.names
