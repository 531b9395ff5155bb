"""Shift keys: what one unit of each coordinate injects at each bus."""

import os
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import counts_up
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.base import Selection, Table
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import as_frame, of_array

_BUS_COLUMNS = ("bus", "bus_i", "bus_id")


def _open(given: Any) -> Table:
    path = path_of(given)
    if path and (os.path.exists(path) or not path.isalpha()):
        return open_table(path, ReadOptions())
    frame = as_frame(given) or of_array(
        "the shift keys", np.asarray(given.toarray() if hasattr(given, "nnz") else given)
    )
    if len(frame.shape) != 2:
        raise InputError(
            f'coordinates is {given!r:.60}: give "buses", "generators", or a table of shift keys with a row for '
            "each bus and a column for each coordinate"
        )
    return open_table(frame, ReadOptions())


def read_keys(given: Any, numbers: Array, is_on: Array) -> tuple[Array, tuple[str, ...] | None]:
    """With a row for each of these buses that is on; and the coordinates' names."""
    table = _open(given)
    label = table.label
    named = [k for k, name in enumerate(table.names or ()) if name.strip().casefold() in _BUS_COLUMNS]
    labels = next(iter(named or table.index or table.text), None)
    columns = table.choose(None, [labels])
    table.require_numbers(columns)
    table.require_order(columns)
    values, buses = Selection(table, columns, labels).read()
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{label}: row {row}, column {column} (from 0) is {values[row, column]}. Give 0 for no share")
    keys = np.zeros((len(numbers), values.shape[1]))
    places = {str(number): k for k, number in enumerate(numbers.tolist())}
    # 0, 1, 2 are the positions that pandas gives, unless the case numbers its buses so.
    if buses is None or (counts_up(buses) and len(buses) in (len(numbers), is_on.sum()) and set(buses) - set(places)):
        if len(values) not in (len(numbers), is_on.sum()):
            raise InputError(
                f"{label}: {len(values):,} rows, but the case has {len(numbers):,} buses. "
                "Give a row for each, or name the buses in a column called bus"
            )
        keys[is_on | (len(values) == len(numbers))] = values
    else:
        for bus, row in zip(buses, values, strict=True):
            if (place := places.pop(bus.strip().casefold().removeprefix("bus").removesuffix(".0"), None)) is None:
                raise InputError(f"{label}: {bus!r} is listed twice, or is the number of no bus in the case")
            keys[place] = row
    if len(off := numbers[~is_on & keys.any(axis=1)]):
        raise InputError(f"{label}: bus {off[0]} has a share, but is switched off (type 4). Give it 0")
    return keys[is_on], table.names_of(columns)
