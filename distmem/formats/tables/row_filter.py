"""The option --where, which picks the rows of one hour or case from a table that holds many."""

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coded import Coded
from distmem.formats.names import listing
from distmem.formats.sources import Numbering, ReadOptions
from distmem.formats.tables.base import Table
from distmem.formats.tables.keys import Calendar, Keys, group_keys, plain_keys, shown


def conditions(table: Table, options: ReadOptions) -> dict[int, str]:
    """Return the value that --where asks for in each column, by the column's number."""
    wanted: dict[int, str] = {}
    for text in options.where or ():
        # A name may hold "=" too.
        fitting_names = (name for name in table.names or () if name and text.startswith(f"{name}="))
        name = next(fitting_names, text.split("=")[0])
        column = table.find(name, "--where")
        value = text[len(name) + 1 :].strip()
        if wanted.get(column, value) != value:
            raise InputError(f"{table.label}: --where gives {table.describe(column)} two values, and no row has both")
        wanted[column] = value
    return wanted


def _has_value(name: str, cells: Coded, value: str, calendar: Calendar) -> Array:
    """Mark the rows that have this value: those that, in a family, would be in the member that the value picks."""
    keys, codes, _ = plain_keys([cells])
    firsts, members, _ = group_keys([name], keys, calendar)
    family_keys = Keys([name], [keys[first] for first in firsts], calendar)
    wanted_member = family_keys.find([Coded.of([value])], marked=None)
    return np.asarray((members == wanted_member)[codes])


def matching_rows(table: Table, wanted: dict[int, str], options: ReadOptions) -> Numbering | None:
    """Return the rows that meet these conditions, or None if there are no conditions."""
    if not wanted:
        return None
    columns = table.columns(list(wanted))
    calendar = Calendar(options.day_first, options.timezone)
    n_rows = len(columns[0].codes)
    matches = np.ones(n_rows, bool)
    if n_rows:
        for (column, value), cells in zip(wanted.items(), columns, strict=True):
            matches &= _has_value(table.name(column), cells, value, calendar)

    if not matches.any():
        asked = " and ".join(f"{value!r} in {table.describe(column)}" for column, value in wanted.items())
        present = listing([shown(key) for key in plain_keys(columns).values])
        raise InputError(f"{table.label}: no row has {asked}, as --where asks. It has {present or 'no rows'}")
    return Numbering(numbers=np.flatnonzero(matches), total=n_rows)
