"""Shift keys: what one unit of each coordinate injects at each bus."""

import os
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import counts_up
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.base import Selection, join
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.frames import as_frame

_BUS_COLUMNS = ("bus", "bus_i", "bus_id")
_Read = tuple[Array, Any, list[str] | None]  # the keys, their columns' names, and their rows' labels


def _bus_column(names: Any) -> int | None:
    return next((k for k, name in enumerate(names or ()) if name.strip().casefold() in _BUS_COLUMNS), None)


def _from_file(path: str) -> _Read:
    table = open_table(path, ReadOptions())
    labels = _bus_column(table.names)
    labels = next(iter(table.index or table.text), None) if labels is None else labels
    columns = table.choose(None, [labels])
    table.require_numbers(columns)
    table.require_order(columns)
    blocks = list(table.blocks(Selection(tuple(columns), labels), 1 << 16))
    values, buses = join(blocks) if blocks else (np.empty((0, 0)), None)
    return values, table.names_of(columns), buses


def _from_memory(given: Any) -> _Read:
    if (frame := as_frame(given)) is None or len(frame.shape) != 2:
        values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        if values.dtype.kind not in "biuf" or values.ndim != 2:
            raise InputError(
                f'coordinates is {given!r:.60}: give "buses", "generators", or a table of shift keys with a row for '
                "each bus and a column for each coordinate"
            )
        return values.astype(np.float64), None, None
    labels = _bus_column(frame.names)
    columns = [k for k in range(frame.shape[1]) if k != labels]
    buses = frame.index if labels is None else frame.column(labels)
    names = frame.names and [frame.names[k] for k in columns]
    return frame.numbers(columns).astype(np.float64), names, None if buses is None else list(map(str, buses))


def read_keys(given: Any, numbers: Array, is_on: Array) -> tuple[Array, tuple[str, ...] | None]:
    """With a row for each of these buses that is on; and the coordinates' names."""
    is_path = isinstance(given, str | os.PathLike)
    label = os.fsdecode(given) if is_path else "the shift keys"
    if is_path and label.isalpha() and not os.path.exists(label):
        raise InputError(f'coordinates is {label!r}: give "buses", "generators", or a table of shift keys')
    values, names, buses = _from_file(label) if is_path else _from_memory(given)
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
    return keys[is_on], tuple(names) if names else None
