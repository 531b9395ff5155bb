"""The names under which a table may give a grid's buses and generators."""

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates, Slack
from distmem.forms.grid.reading.case import Case


def _picked(names: tuple[str, ...], rows: Array) -> tuple[str, ...]:
    """Return the names in these rows, or none if there are no names."""
    return tuple(names[row] for row in rows.tolist()) if names else ()


def _coordinates(
    case: Case, table: str, free: Array, slacks: Array, groups: tuple[int, ...] | None = None
) -> Coordinates:
    """Return some rows of the table "bus" or "gen" as coordinates, and some as slacks. The others are dead."""
    names = case.names_of(table)
    aliases = case.aliases.get(table, ())
    in_order = np.union1d(free, slacks)
    n_given = int((~case.internal).sum()) if table == "bus" else len(names)
    dead = np.setdiff1d(np.arange(n_given), in_order)
    return Coordinates(
        count=len(free),
        names=_picked(names, free),
        slacks=tuple(map(Slack, _picked(names, slacks), np.searchsorted(in_order, slacks).tolist())),
        groups=groups,
        stem=table,
        aliases=_picked(aliases, free) + _picked(aliases, slacks),
        dead=tuple(dict.fromkeys(_picked(names, dead) + _picked(aliases, dead))),
    )


def bus_coordinates(case: Case, free: Array, references: Array, groups: tuple[int, ...] | None) -> Coordinates:
    """Return the buses `free` as coordinates, with the buses `references` as slacks. Any other bus takes no power.

    Both are rows of the case's table, ascending. `groups` is as in `Coordinates`.
    """
    return _coordinates(case, "bus", free, references, groups)


def all_buses(case: Case) -> Coordinates:
    """Return all the buses that a user may name, on or off, so that a label's place is its row of the case."""
    return _coordinates(case, "bus", np.flatnonzero(~case.internal), np.empty(0, np.int64))


def generator_coordinates(case: Case, running: Array) -> Coordinates:
    """Return the generators in these rows of the case's table as coordinates. Any other gives no power."""
    case.require_fit_for("generators")
    return _coordinates(case, "gen", running, np.empty(0, np.int64))
