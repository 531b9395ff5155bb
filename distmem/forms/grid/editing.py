"""Adds rows to a grid, drops them, and replaces its bounds."""

from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.polytopes.bounds import BoundRows, own_bounds, replacement, single_rows
from distmem.formats.polytopes.combine import SUM_ZERO
from distmem.formats.polytopes.edits import Added, Dropped
from distmem.formats.polytopes.new_bounds import NewBounds
from distmem.forms.grid.naming import GridNames
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.reading.model import GridSource, Model


def numbering_of(source: GridSource) -> GridNumbering:
    """Return the numbers of a grid's rows."""
    return GridNumbering(source.model, len(source.case.tables["branch"]), source.few_names, source.coordinates.names)


def own_bounds_of(numbering: GridNumbering, model: Model, coordinates: Coordinates) -> BoundRows:
    """Return the coordinates' own bounds: the generators' limits, and any among the added rows.

    A balance or a branch's limit is none, even where only one coordinate moves it.
    """
    rows = numbering.plain_rows(coordinates.count)
    singles = single_rows(rows.numbers, rows.A, rows.b, rows.equal)
    limits = singles.take(singles.numbers < numbering.first_further + model.limits.size)
    added = singles.take(singles.numbers >= numbering.first_angle)
    names = [numbering.plain_names[number] for number in added.numbers.tolist()]
    return BoundRows.joined([limits, own_bounds(added, names, coordinates)])


def _without(source: GridSource, numbers: Array) -> GridSource:
    return replace(source, model=source.model._replace(dropped=np.union1d(source.model.dropped, numbers)))


def _then(source: GridSource, added: Added) -> GridSource:
    rows = np.vstack([source.model.added, np.column_stack([added.A, added.b, added.equal])])
    names = {number: name for number, name in enumerate(added.names, numbering_of(source).next_number) if name}
    return replace(source, model=source.model._replace(added=rows), few_names=source.few_names | names)


def _dropped_numbers(source: GridSource, drop: Any) -> Array:
    numbering = numbering_of(source)
    dropped = Dropped(drop)
    dropped.look_at(numbering.further, GridNames(source, numbering).rows(numbering.further))
    try:
        return dropped.numbers()
    except InputError as error:
        reason = error.for_command.removeprefix("drop: ")
        raise InputError(
            f"a branch's rows cannot be dropped: change its rating, or the outages. Of the others, {reason}"
        ) from None


def _with_bounds(source: GridSource, new: NewBounds) -> GridSource:
    numbering = numbering_of(source)
    own = own_bounds_of(numbering, source.model, source.coordinates)
    dropped, rows = replacement(own, new.columns, new.limits, numbering.next_number)
    return _then(_without(source, dropped), Added.of_bounds(rows, source.coordinates))


def edited(source: GridSource, add: Any, drop: Any, bounds: Any) -> GridSource:
    """Return the source with these rows dropped, these bounds replaced, and then these rows added."""
    if drop is not None:
        source = _without(source, _dropped_numbers(source, drop))
    if bounds is not None:
        source = _with_bounds(source, NewBounds.of(bounds, source.coordinates))
    if add is not None:
        source = _then(source, Added.of(add, source.coordinates))
    return source


def summing_to_zero(source: GridSource) -> GridSource:
    """Return the source with a row which says that the coordinates sum to 0, as zones' net positions do."""
    if source.settings["coordinates"] != "keys":
        raise InputError("--sum-zero fits only shift keys: a grid's buses and generators have a balance already")
    row = np.append(np.ones(source.coordinates.count), [0, 1])
    model = source.model._replace(added=np.vstack([source.model.added, row]))
    return replace(source, model=model, few_names=source.few_names | {numbering_of(source).next_number: SUM_ZERO})
