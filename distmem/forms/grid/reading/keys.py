"""Reads shift keys, which say what one unit of each coordinate injects at each bus."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import counts_up
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import as_frame, of_array

_BUS_COLUMNS = ("bus", "bus_i", "bus_id")  # names of a column that says which bus each row is for


def _open(given: Any) -> Table:
    path = path_of(given)
    if path and (os.path.exists(path) or not path.isalpha()):  # a bare word is more likely a misspelt choice
        return open_table(path, ReadOptions())
    frame = as_frame(given)
    if not frame:
        values = given.toarray() if hasattr(given, "nnz") else given
        frame = of_array("the shift keys", np.asarray(values))
    if len(frame.shape) != 2:
        raise InputError(
            f'coordinates is {given!r:.60}: give "buses", "generators", or a table of shift keys with a row for '
            "each bus and a column for each coordinate"
        )
    return open_table(frame, ReadOptions())


def _in_case_order(label: str, values: Array, is_on: Array) -> Array:
    """Return keys for every bus, from a table with a row for each bus, or for each that is on."""
    keys = np.zeros((len(is_on), values.shape[1]))
    if len(values) == len(is_on):
        keys[:] = values
    elif len(values) == is_on.sum():
        keys[is_on] = values
    else:
        raise InputError(
            f"{label}: {len(values):,} rows, but the case has {len(is_on):,} buses. "
            "Give a row for each, or name the buses in a column called bus"
        )
    return keys


def _by_bus_number(label: str, values: Array, buses: Sequence[str], numbers: Array) -> Array:
    """Return keys for every bus, from a table whose rows are labelled as in 14, 14.0 or bus14."""
    keys = np.zeros((len(numbers), values.shape[1]))
    unused_places = {str(number): k for k, number in enumerate(numbers.tolist())}
    for bus, shares in zip(buses, values, strict=True):
        place = unused_places.pop(bus.strip().casefold().removeprefix("bus").removesuffix(".0"), None)
        if place is None:
            raise InputError(f"{label}: {bus!r} is listed twice, or is the number of no bus in the case")
        keys[place] = shares
    return keys


def _are_positions(buses: Sequence[str], numbers: Array, is_on: Array) -> bool:
    """Return whether a table's labels are only the 0, 1, 2 that pandas gives, and not the case's numbers of buses."""
    fits = counts_up(buses) and len(buses) in (len(numbers), is_on.sum())
    return fits and not set(buses) <= set(map(str, numbers.tolist()))


def read_keys(given: Any, numbers: Array, is_on: Array) -> tuple[Array, tuple[str, ...] | None]:
    """Return the shift keys, with a row for each bus that is on, and the coordinates' names if the table has any.

    `numbers` has the number of every bus in the case, and `is_on` marks those that are on.
    """
    table = _open(given)
    label = table.label
    named = [k for k, name in enumerate(table.names or ()) if name.strip().casefold() in _BUS_COLUMNS]
    bus_column = next(iter(named or table.index or table.text), None)
    columns = table.choose(None, [bus_column])
    table.require_numbers(columns)
    table.require_order(columns)
    values, buses = Selection(table, columns, () if bus_column is None else (bus_column,)).read()
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{label}: row {row}, column {column} (from 0) is {values[row, column]}. Give 0 for no share")

    if buses is None or _are_positions(buses, numbers, is_on):
        keys = _in_case_order(label, values, is_on)
    else:
        keys = _by_bus_number(label, values, buses, numbers)
    off_with_share = numbers[~is_on & keys.any(axis=1)]
    if len(off_with_share):
        raise InputError(f"{label}: bus {off_with_share[0]} has a share, but is switched off (type 4). Give it 0")
    return keys[is_on], table.names_of(columns)
