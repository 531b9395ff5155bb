"""Reading the heights that a user gives for `envelope`: one number for each of a hull's points."""

from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import as_text
from distmem.formats.names import listing
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.base import Selection
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import as_frame, is_instance
from distmem.forms.hull.form import HullForm

_LARGEST = 1e140  # as for the points themselves


def _from_table(source: Any, column: str | None) -> tuple[Array, list[str] | None]:
    """Read a column of a file or a frame, with the labels of the table's own index if it has one."""
    table = open_table(source, ReadOptions(), [] if column is None else [column])
    if column is None:
        columns = [number for number in table.choose(None, []) if number not in table.text]
    else:
        columns = [table.find(column, "--height-column")]
    if len(columns) != 1:
        known = f" ({listing(table.names)})" if table.names else ""
        raise InputError(f"{table.label} has {len(columns)} columns of numbers{known}: name one with --height-column")
    table.require_numbers(columns)
    labels = () if table.index_is_positions else table.index[:1]
    block = Selection(table, columns, labels).read()
    return block.values[:, 0], block.ids


def _from_array(given: Any) -> tuple[Array, list[str] | None]:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"heights is not an array of numbers ({error})") from None
    if values.ndim != 1:
        raise InputError(f"heights has shape {values.shape}: give one number for each of the hull's points")
    has_labels = is_instance(given, "pandas", "Series") and not np.array_equal(given.index, np.arange(len(given)))
    return values, [as_text(label) for label in given.index] if has_labels else None


def _places_by_name(form: HullForm, labels: list[str]) -> Array | None:
    """Find each point among labelled heights, or give None if they are in the points' order, or name no point."""
    names = form.names(form.all_numbers())
    if names is None or names == labels or set(names).isdisjoint(labels):
        return None
    places = {label: place for place, label in enumerate(labels)}
    if len(places) < len(labels):
        raise InputError("heights has labels that repeat, and are not in the order of the hull's points: pass an array")
    for name in names:
        if name not in places:
            raise InputError(f"heights has no label {name!r}, which names one of the hull's points")
    return np.array([places[name] for name in names])


def read_heights(form: HullForm, given: Any, column: str | None) -> Array | None:
    """Give the height of each point that the store holds, in its order, or None for the default heights.

    They go by the points' names if both have those, and else by the points' numbers.
    """
    if given is None:
        if column is not None:
            raise InputError("--height-column has no effect without --heights, the table that has that column")
        return None
    frame = as_frame(given)
    table = path_of(given) or (frame if frame is not None and len(frame.shape) == 2 else None)
    if table is None and column is not None:
        raise InputError("--height-column is for a table, but heights is an array: leave it out")
    values, labels = _from_array(given) if table is None else _from_table(table, column)

    places = None if labels is None else _places_by_name(form, labels)
    n_numbers = form.header.n_numbers or form.n_rows
    if places is None and len(values) == n_numbers:
        places = form.all_numbers()
    elif places is None and len(values) != form.n_rows:
        raise InputError(f"heights has {len(values):,} values, but the hull was built from {n_numbers:,} points")
    heights = values if places is None else values[places]

    is_bad = ~(np.abs(heights) < _LARGEST)
    if is_bad.any():
        place = int(is_bad.argmax())
        label = form.labels(form.numbers_at(np.array([place])))[0]
        raise InputError(f"the height of point {label} is {heights[place]}: give a finite number, or drop that point")
    return np.ascontiguousarray(heights)
