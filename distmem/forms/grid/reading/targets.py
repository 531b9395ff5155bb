"""Finds the branches and buses that the columns of a table of ratings or of loads stand for."""

import difflib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.formats.names import listing, quoted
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


def _all_rows(n_columns: int, n_rows: int, things: str, where: str) -> Array:
    """Return the case's rows for a table that has no labels."""
    if n_columns != n_rows:
        raise InputError(
            f"{where}: {n_columns:,} columns, but the case has {n_rows:,} {things}. "
            "Give a column for each, or a table whose columns are named"
        )
    return np.arange(n_rows)


class Targets:
    """Matches the columns of scenarios to one grid. A table that has no labels gives its number of columns instead."""

    def __init__(self, source: GridSource) -> None:
        case = self._case = source.case
        if case.is_net and "demand" not in case.structure:
            raise InputError(f"{case.label} lacks what scenarios need of its net: build it again from the net")
        self._source = source
        self._branches = Elements(case, only_branches=True)

    @cached_property
    def buses(self) -> Coordinates:
        """All the buses that a user may name."""
        return all_buses(self._case)

    def of_ratings(self, labels: Sequence[str] | int, where: str) -> Array:
        """Return what each column of a table of ratings changes, as `RATED` has it."""
        source = self._source
        case = self._case
        n_branches = len(case.tables["branch"])
        if isinstance(labels, int):
            rows = _all_rows(labels, n_branches, "branches", where)
        else:
            found = [self._branches.find_label(label, where).row for label in labels]
            rows = self._distinct("branch", found, labels, where)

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

    def of_loads(self, labels: Sequence[str] | int, where: str) -> Array:
        """Return what each column of a table of loads changes, as `LOADED` has it."""
        case = self._case
        if isinstance(labels, int) or self.buses.are_positions(labels):
            rows = _all_rows(labels if isinstance(labels, int) else len(labels), self.buses.count, "buses", where)
        else:
            rows = self._distinct("bus", [self._bus_row(label, where) for label in labels], labels, where)
            if len(labels) > 1 and all(map(str.isdecimal, labels)) and set(rows) == set(case.namesakes):
                raise InputError(
                    f"{where}: the columns {listing(labels)} could be the net's loads, or its buses. Sum the loads by "
                    f"bus, and name each column as in {quoted(case.aliases['bus'][rows[0]])}"
                )

        checked = CheckedCase(case)
        targets = np.zeros(len(rows), LOADED)
        targets["bus"] = checked.bus_of[rows]
        targets["demand"] = np.where(checked.on["bus"], case.demand, 0)[rows]
        targets["number"] = case.column("bus", "bus_i")[rows]
        targets["is_stranded"] = checked.is_stranded[rows] & (not case.is_net)  # a net's own tool drops such a load
        return targets

    def _bus_row(self, label: str, where: str) -> int:
        buses = self.buses
        row = buses.find(label)
        if row is not None:
            return row
        spellings = {name.casefold(): name for name in buses.shown} | buses.short_names
        nearest = difflib.get_close_matches(label.casefold(), spellings, n=1)
        hint = f"Did you mean {quoted(spellings[nearest[0]])}?" if nearest else f"It has {listing(buses.shown)}"
        raise InputError(f"{where}: the grid has no bus {quoted(label)}. {hint}")

    def _distinct(self, table: str, rows: list[int], labels: Sequence[str], where: str) -> Array:
        """Return the rows of a table of the case that these labels stand for. No two may be the same."""
        earlier: dict[int, str] = {}
        for row, label in zip(rows, labels, strict=True):
            if row in earlier:
                both = f"{quoted(earlier[row])} and {quoted(label)}"
                name = self._case.names_of(table)[row]
                raise InputError(f"{where}: the columns {both} are both for {name}. Remove one")
            earlier[row] = label
        return np.array(rows, np.int64)
