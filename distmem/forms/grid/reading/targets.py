"""Finds the branches and buses that the columns of a table of ratings or of loads stand for."""

import difflib
from collections.abc import Sequence

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing, quoted
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.checked import CheckedCase
from distmem.forms.grid.reading.elements import Elements
from distmem.forms.grid.reading.labels import all_buses
from distmem.forms.grid.reading.model import NO_LIMIT, GridSource

# What a column of ratings changes. `line` is -1 for a branch that is off. `factors` turn a cell into the line's ratings
# before and after an outage. The second is NaN where the case's own stays.
RATED = np.dtype([("line", np.int64), ("factors", np.float64, 2)])
# What a column of loads changes. `bus` is the model's, or -1 for one that is dead. `demand` is the MW that a cell
# replaces. `number` is the bus's in the case, and `is_stranded` says that it can have no load.
LOADED = np.dtype([("bus", np.int64), ("demand", np.float64), ("number", np.int64), ("is_stranded", bool)])


def _require_whole(case: Case) -> None:
    if case.is_net and "demand" not in case.structure:
        raise InputError(f"{case.label} does not hold all that scenarios need of its net: build it again from the net")


def _all_rows(n_columns: int, n_rows: int, things: str, where: str) -> Array:
    """Return the case's rows for a table that has no labels."""
    if n_columns != n_rows:
        raise InputError(
            f"{where}: {n_columns:,} columns, but the case has {n_rows:,} {things}. "
            "Give a column for each, or a table whose columns are named"
        )
    return np.arange(n_rows)


def _distinct(rows: list[int], labels: Sequence[str], names: Sequence[str], where: str) -> Array:
    """Return the rows that these labels stand for, of which no two may be the same."""
    earlier: dict[int, str] = {}
    for row, label in zip(rows, labels, strict=True):
        if row in earlier:
            both = f"{quoted(earlier[row])} and {quoted(label)}"
            raise InputError(f"{where}: the columns {both} are both for {names[row]}. Remove one")
        earlier[row] = label
    return np.array(rows, np.int64)


def rated_branches(source: GridSource, labels: Sequence[str] | int, where: str) -> Array:
    """Return what each column of a table of ratings changes, as `RATED` has it."""
    case = source.case
    _require_whole(case)
    n_branches = len(case.tables["branch"])
    if isinstance(labels, int):
        rows = _all_rows(labels, n_branches, "branches", where)
    else:
        elements = Elements(case, only_branches=True)
        found = [elements.find_label(label, where).row for label in labels]
        rows = _distinct(found, labels, case.names_of("branch"), where)

    line_of = np.full(n_branches, -1)
    line_of[source.model.branch] = np.arange(len(source.model.branch))
    base = case.column("branch", "rateA")[rows]
    after = case.column("branch", f"rate{source.settings['emergency']}")[rows]
    follows = (after == 0) | (source.settings["emergency"] == "A")
    are_limits = (base > 0) & (base < NO_LIMIT) & (after < NO_LIMIT)  # or else there is no proportion to keep
    proportions = np.where(follows, 1.0, np.divide(after, base, out=np.full(len(rows), np.nan), where=are_limits))

    targets = np.zeros(len(rows), RATED)
    targets["line"] = line_of[rows]
    targets["factors"] = source.settings["scale"] * np.column_stack([np.ones(len(rows)), proportions])
    return targets


def _bus_row(buses: Coordinates, label: str, where: str) -> int:
    row = buses.find(label)
    if row is not None:
        return row
    spellings = {name.casefold(): name for name in buses.shown} | buses.short_names
    nearest = difflib.get_close_matches(label.casefold(), spellings, n=1)
    hint = f"Did you mean {quoted(spellings[nearest[0]])}?" if nearest else f"It has {listing(buses.shown)}"
    raise InputError(f"{where}: the grid has no bus {quoted(label)}. {hint}")


def loaded_buses(source: GridSource, labels: Sequence[str] | int, where: str) -> Array:
    """Return what each column of a table of loads changes, as `LOADED` has it."""
    case = source.case
    _require_whole(case)
    buses = all_buses(case)
    if isinstance(labels, int) or buses.are_positions(labels):
        rows = _all_rows(labels if isinstance(labels, int) else len(labels), buses.count, "buses", where)
    else:
        rows = _distinct([_bus_row(buses, label, where) for label in labels], labels, buses.shown, where)

    checked = CheckedCase(case)
    targets = np.zeros(len(rows), LOADED)
    targets["bus"] = checked.bus_of[rows]
    targets["demand"] = np.where(checked.on["bus"], case.demand, 0)[rows]
    targets["number"] = case.column("bus", "bus_i")[rows]
    targets["is_stranded"] = checked.is_stranded[rows] & (not case.is_net)  # a net's own tool drops such a load
    return targets
