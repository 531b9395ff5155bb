"""Adds rows to a grid, and drops them."""

from dataclasses import replace
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem.formats.polytopes.combine import SUM_ZERO
from distmem.formats.polytopes.edits import Added, Dropped
from distmem.forms.grid.naming import GridNames
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.reading.model import GridSource


def numbering_of(source: GridSource) -> GridNumbering:
    """Return the numbers of a grid's rows."""
    return GridNumbering(source.model, len(source.case.tables["branch"]), source.few_names, source.coordinates.names)


def edited(source: GridSource, add: Any, drop: Any) -> GridSource:
    """Return the source with these rows added and dropped."""
    if add is None and drop is None:
        return source
    numbering = numbering_of(source)
    added = Added.of(add, source.coordinates)
    dropped = Dropped(drop)
    dropped.look_at(numbering.further, GridNames(source, numbering).rows(numbering.further))
    try:
        dropped_numbers = dropped.numbers()
    except InputError as error:
        reason = error.for_command.removeprefix("drop: ")
        raise InputError(
            f"a branch's rows cannot be dropped: change its rating, or the outages. Of the others, {reason}"
        ) from None

    model = source.model._replace(
        added=np.vstack([source.model.added, np.column_stack([added.A, added.b, added.equal])]),
        dropped=np.union1d(source.model.dropped, dropped_numbers),
    )
    names = {numbering.next_number + k: name for k, name in enumerate(added.names) if name}
    return replace(source, model=model, few_names=source.few_names | names)


def summing_to_zero(source: GridSource) -> GridSource:
    """Return the source with a row which says that the coordinates sum to 0, as zones' net positions do."""
    if source.settings["coordinates"] != "keys":
        raise InputError("--sum-zero fits only shift keys: a grid's buses and generators have a balance already")
    row = np.append(np.ones(source.coordinates.count), [0, 1])
    model = source.model._replace(added=np.vstack([source.model.added, row]))
    return replace(source, model=model, few_names=source.few_names | {numbering_of(source).next_number: SUM_ZERO})
