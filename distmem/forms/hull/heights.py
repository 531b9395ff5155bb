"""Reading the heights that a user gives for `envelope`: one number for each of a hull's points."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import as_text
from distmem.formats.names import listing
from distmem.formats.sources import ReadOptions, path_of
from distmem.formats.tables.base import NOT_A_NUMBER, Selection, Table, joined_name
from distmem.formats.tables.by_suffix import open_table
from distmem.formats.tables.readers.frames import Frame, as_frame, is_instance
from distmem.formats.tables.stray_keys import sounds_like_an_id
from distmem.forms.hull.form import HullForm

_LARGEST = 1e140  # as for the points themselves
_BY_ORDER = "If they are in the points' order, pass a plain array, or a table with no names"


class _Given(NamedTuple):
    """Heights as they were read."""

    values: Array
    labels: list[str] | None = None  # an index, which must name the points, if those have names
    counted: bool = False  # the index is pandas's own 0, 1, 2, ..., which may only count the rows
    others: Sequence[list[str]] = ()  # further columns, which may name the points


def _index_of(index: Any, count: int) -> tuple[list[str] | None, bool]:
    if not is_instance(index, "pandas", "Index"):
        return None, False
    labels = [joined_name(list(map(as_text, key))) if isinstance(key, tuple) else as_text(key) for key in index]
    return labels, np.array_equal(index, np.arange(count))


def _holds_labels(table: Table, column: int) -> bool:
    """Judge a column by its type, its name and its first cell."""
    if column in table.text or sounds_like_an_id(table.name(column)):
        return True
    first_rows = Selection(table, [column]).scan(stop=1)
    return any(rows.gaps is not None and rows.gaps[0, 0] == NOT_A_NUMBER for rows in first_rows)


def _from_table(source: Any, column: str | None) -> _Given:
    """Read a column of a file or a frame, with the columns that could name its rows."""
    table = open_table(source, ReadOptions(), [] if column is None else [column])
    offered = table.choose(None, [])
    ids = [place for place in offered if _holds_labels(table, place)]
    if column is None:
        columns = [place for place in offered if place not in ids]
    else:
        columns = [table.find(column, "--height-column")]
    if len(columns) != 1:
        known = f" ({listing([table.name(place) for place in columns])})" if table.names and columns else ""
        raise InputError(f"{table.label} has {len(columns)} columns of numbers{known}: name one with --height-column")
    table.require_numbers(columns)

    values = Selection(table, columns).read().values[:, 0]
    ids = [place for place in ids if place not in columns]
    groups = [[place] for place in ids]
    if len(ids) > 1:  # as several id columns make one name
        groups.append(ids)
    others = [Selection(table, (), labels).read().ids or [] for labels in groups]
    if isinstance(source, Frame) and is_instance(source.index, "pandas", "Index"):
        return _Given(values, *_index_of(source.index, len(values)), others)
    return _Given(values, Selection(table, (), table.index[:1]).read().ids if table.index else None, others=others)


def _from_array(given: Any) -> _Given:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"heights is not an array of numbers ({error})") from None
    if values.ndim != 1:
        raise InputError(f"heights has shape {values.shape}: give one number for each of the hull's points")
    return _Given(values, *_index_of(getattr(given, "index", None), len(values)))


def _read(given: Any, column: str | None) -> _Given:
    if isinstance(given, Mapping) and column is None:
        return _from_array(list(given.values()))._replace(labels=list(map(as_text, given)))
    if is_instance(given, "xarray", "DataArray") and given.ndim == 1:
        given = given.to_series()
    frame = as_frame(given)
    table = path_of(given) or (frame if frame is not None and len(frame.shape) == 2 else None)
    if table is None and column is not None:
        raise InputError("--height-column is for a table, but heights is an array: leave it out")
    return _from_array(given) if table is None else _from_table(table, column)


def _places_among(labels: list[str], names: list[str]) -> Array:
    """Find each name among the labels."""
    if names == labels:
        return np.arange(len(names))
    places = {label: place for place, label in enumerate(labels)}
    if len(places) < len(labels):
        raise InputError(f"heights has labels that repeat, and are not in the order of the hull's points. {_BY_ORDER}")
    for name in names:
        if name not in places:
            raise InputError(f"heights has no label {name!r}, which names one of the hull's points. {_BY_ORDER}")
    return np.array([places[name] for name in names])


def _places_by_name(form: HullForm, given: _Given) -> Array | None:
    """Find each point among labelled heights. Give None if they can only go by their order, and that is in no doubt."""
    names = form.names(form.all_numbers())
    index = None if given.counted else given.labels
    if names is None:
        if index and all(map(str.isdecimal, index)) and index != sorted(index, key=int):
            raise InputError(f"heights has a shuffled index, and the hull's points have no names. {_BY_ORDER}")
        return None

    known = set(names)
    candidates = [*([index] if index else []), *given.others]
    best = max(candidates, key=lambda labels: len(known.intersection(labels)), default=[])
    if index or known.intersection(best):
        return _places_among(best, names)
    if given.counted and known.issubset(given.labels or ()):
        if len(names) == len(given.values) and names != given.labels:
            raise InputError(
                "heights has the index 0, 1, 2, ..., and the hull's points have those names in another order. Give the "
                f"heights the points' own index. {_BY_ORDER}"
            )
        return _places_among(given.labels or [], names)
    return None


def read_heights(form: HullForm, given: Any, column: str | None) -> Array | None:
    """Give the height of each point that the store holds, in its order, or None for the default heights.

    They go by the points' names if both have those, and else by the points' numbers.
    """
    if given is None:
        if column is not None:
            raise InputError("--height-column has no effect without --heights, the table that has that column")
        return None
    read = _read(given, column)
    values = read.values

    has_labels = read.labels is not None or len(read.others) > 0
    places = _places_by_name(form, read) if has_labels else None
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
