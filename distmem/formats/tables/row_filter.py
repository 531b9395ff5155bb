"""`--where`: picking the rows of one hour or case from a table that holds many."""

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import listing
from distmem.formats.sources import Numbering, ReadOptions
from distmem.formats.tables.base import Table
from distmem.formats.tables.keys import Calendar, Keys, group, plain_keys, shown


def conditions(table: Table, options: ReadOptions) -> dict[int, str]:
    """The value that each column must have."""
    found: dict[int, str] = {}
    for text in options.where or ():
        # A name may hold "=" too.
        name = next((name for name in table.names or () if name and text.startswith(f"{name}=")), text.split("=")[0])
        column = table.find(name, "--where")
        value = text[len(name) + 1 :].strip()
        if found.setdefault(column, value) != value:
            raise InputError(f"{table.label}: --where gives {table.describe(column)} two values, and no row has both")
    return found


def _has(name: str, cells: Coded, value: str, calendar: Calendar) -> Array:
    """Whether each row has this value: whether, in a family, it would be in the member that the value picks."""
    keys, codes, _ = plain_keys([cells])
    firsts, members, _ = group([name], keys, calendar)
    wanted = Keys([name], [keys[first] for first in firsts], calendar).find([Coded.of([value])], marked=None)
    return np.asarray((members == wanted)[codes])


def matching_rows(table: Table, wanted: dict[int, str], options: ReadOptions) -> Numbering | None:
    """The rows that meet these conditions, or None if there are no conditions."""
    if not wanted:
        return None
    columns = table.columns(list(wanted))
    calendar = Calendar(options.day_first, options.timezone)
    mask = np.ones(len(columns[0].codes), bool)
    for (column, value), cells in zip(wanted.items(), columns if len(mask) else (), strict=False):
        mask &= _has(table.name(column), cells, value, calendar)
    if not mask.any():
        asked = " and ".join(f"{value!r} in {table.describe(column)}" for column, value in wanted.items())
        found = listing(list(map(shown, plain_keys(columns).values)))
        raise InputError(f"{table.label}: no row has {asked}, as --where asks. It has {found or 'no rows'}")
    return Numbering(np.flatnonzero(mask), len(mask))
