"""MATPOWER's DC model of a case, as plain arrays. Powers are in MW."""

import warnings
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates, Slack
from distmem.formats.names import plural
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.case import Case, read_case
from distmem.forms.grid.reading.keys import read_keys
from distmem.forms.grid.reading.outages import read_outages

_GENERATING = 2
_REFERENCE = 3
_OFF = 4  # types of bus
_NO_LIMIT = 1e10


@dataclass(frozen=True, eq=False)
class Grid:
    """A source for `build`: the schedules under which every branch holds its rating, also after each outage.

    Attributes:
        case: A MATPOWER `.m` or `.mat` file, or a mapping with `baseMVA`, `bus`, `gen` and `branch`.
        coordinates: "buses" for the net injection at each bus, or "generators" for each running generator's output.
            Or shift keys, as an array, a table or a file, with a row for each bus and a column for each coordinate.
        outages: "all", "none", branches' rows from 0, or a MATPOWER contingency table. The last two can be files.
        emergency: The rating that holds after an outage: "A", "B" or "C". Where it is 0, `rateA` does.
        scale: A factor on every rating.
    """

    case: Any
    coordinates: Any = "buses"
    outages: Any = "all"
    emergency: str = "A"
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.emergency, str) or self.emergency.upper() not in ("A", "B", "C"):
            raise InputError(f'emergency is {self.emergency!r}: give "A", "B" or "C"')
        if not isinstance(self.scale, Real) or not 1e-100 < float(self.scale) < 1e100:
            raise InputError(f"scale is {self.scale!r}: give a number above 0")


class Model(NamedTuple):
    """Of the buses that are on, and of the *lines*, which are the branches that are on."""

    references: Array  # a bus for each island
    island: Array  # each bus's
    usual: Array  # each bus's injection in the case
    fixed: Array  # and that at x = 0
    key_places: Array  # (entries, 2): a bus and a coordinate
    key_values: Array
    limits: Array  # (d, 2) for generators, and otherwise (0, 2)
    branch: Array  # each line's row in the case
    ends: Array  # (lines, 2): buses
    susceptance: Array
    pushed: Array  # what a phase shifter adds to its line's flow at equal angles
    ratings: Array  # (lines, 2): before and after an outage; inf for no limit
    outages: Array  # lines, ascending
    added: Array  # rows of the user's own: a, b, and 1 for an equality
    dropped: Array = np.empty(0, np.int64)  # numbers of those, or of the generators' rows


@dataclass(frozen=True)
class GridSource:
    case: Case
    model: Model
    coordinates: Coordinates
    settings: dict[str, Any]  # for `info`
    few_names: dict[int, str] = field(default_factory=dict)  # of added rows


def _ratings(case: Case, on: Array, grid: Grid) -> Array:
    names = "rateA", f"rate{grid.emergency.upper()}"
    for name in names:
        case.refuse("branch", on & ~(case.column("branch", name) >= 0), name, "give a rating, or 0 for no limit")
    base, after = (case.column("branch", name)[on] for name in names)
    both = np.column_stack([base, np.where(after == 0, base, after)])
    if not (limited := (both > 0) & (both < _NO_LIMIT)).any():
        warnings.warn(f"{case.label}: no branch has a rating, so no schedule overloads any", stacklevel=2)
    return np.where(limited, both * float(grid.scale), np.inf)


class _Reading:
    """Masks are over the case's rows."""

    def __init__(self, case: Case) -> None:
        self.case = case
        numbers = case.column("bus", "bus_i")
        kinds = case.column("bus", "type")
        is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)
        case.refuse("bus", ~is_whole, "bus_i", "give a whole number")
        self.numbers = numbers.astype(np.int64)
        self._order = np.argsort(numbers, kind="stable")
        repeats = self._order[1:][np.diff(numbers[self._order]) == 0]
        case.refuse("bus", np.isin(np.arange(len(numbers)), repeats), "bus_i", "an earlier bus has that number")
        case.refuse("bus", ~np.isin(kinds, [1, _GENERATING, _REFERENCE, _OFF]), "type", "give 1, 2, 3 or 4")
        self.bus_on = kinds != _OFF
        case.refuse("gen", np.isnan(case.column("gen", "status")), "status", "give 1 for on, or 0 for off")
        status = case.column("branch", "status")
        case.refuse("branch", ~np.isin(status, [0, 1]), "status", "give 1 for on, or 0 for off")
        ends = np.column_stack([self._at("branch", end) for end in ("fbus", "tbus")])
        buses = self._at("gen", "bus")
        self.branch_on = (status > 0) & (ends >= 0).all(axis=1)
        self.gen_on = (case.column("gen", "status") > 0) & (buses >= 0)
        self.ends = ends[self.branch_on]
        self.gen_buses = buses[self.gen_on]
        self.n_buses = int(self.bus_on.sum())
        self.island = topology.islands(self.ends, self.n_buses)

    def _at(self, table: str, name: str) -> Array:
        """The place of each row's bus among those that are on, or -1."""
        wanted = self.case.column(table, name)
        self.case.refuse(table, ~np.isin(wanted, self.numbers), name, "the case has no bus of that number")
        rows = self._order[np.searchsorted(self.numbers[self._order], wanted)]
        return np.where(self.bus_on, np.cumsum(self.bus_on) - 1, -1)[rows]

    def finite(self, table: str, name: str) -> Array:
        values = self.case.column(table, name)
        on = getattr(self, f"{table}_on")
        self.case.refuse(table, on & ~(np.abs(values) < 1e100), name, "give a finite number")
        return np.asarray(values[on])

    def references(self) -> Array:
        """An island's bus of type 3; else its first with a generator, as MATPOWER takes it; else its first."""
        kinds = self.case.column("bus", "type")[self.bus_on]
        places = np.arange(self.n_buses)
        rank = np.where(
            kinds == _REFERENCE, 0, np.where((kinds == _GENERATING) & np.isin(places, self.gen_buses), 1, 2)
        )
        order = np.lexsort((rank, self.island))
        chosen = order[np.flatnonzero(np.diff(self.island[order], prepend=-1))]
        spare = np.zeros(len(self.numbers), bool)
        spare[self.bus_on] = (rank == 0) & ~np.isin(places, chosen)
        self.case.refuse("bus", spare, "type", "its island has a reference bus already. Give the others type 2")
        return chosen

    def susceptances(self) -> Array:
        reactance = self.finite("branch", "x")
        tap = self.finite("branch", "ratio")
        series = np.ones(len(self.branch_on))
        series[self.branch_on] = reactance * np.where(tap == 0, 1, tap)
        remedy = "the DC model divides by it. Give the branch a small reactance, or merge its two buses"
        self.case.refuse("branch", np.abs(series) < 1e-100, "x", remedy)
        return 1 / series[self.branch_on]

    def limits(self) -> Array:
        for name, worst in (("Pmin", np.inf), ("Pmax", -np.inf)):
            values = self.case.column("gen", name)
            self.case.refuse("gen", self.gen_on & (np.isnan(values) | (values == worst)), name, "give a limit in MW")
        return np.column_stack([self.case.column("gen", name)[self.gen_on] for name in ("Pmin", "Pmax")])

    def of_buses(self, references: Array) -> tuple[Array, Coordinates]:
        free = np.setdiff1d(np.arange(self.n_buses), references)
        names = self.numbers[self.bus_on]
        slacks = tuple(Slack(f"bus{names[bus]}", int(bus)) for bus in np.sort(references))
        balanced = np.argsort(np.argsort(references))[self.island[free]]
        groups = tuple(balanced.tolist()) if len(slacks) > 1 else None
        return free, Coordinates(len(free), tuple(f"bus{name}" for name in names[free]), slacks, True, groups, "bus")

    def outages(self, given: Any) -> tuple[Array, dict[str, list[Any]]]:
        """Those that count, and those that are left out."""
        asked = read_outages(given, len(self.branch_on))
        branches = np.flatnonzero(self.branch_on)
        wanted = np.ones(len(branches), bool) if asked is None else np.isin(branches, asked.branches)
        splits = topology.bridges(self.ends, self.n_buses)
        left_out = {
            "splitting": branches[wanted & splits].tolist(),
            "switched_off": [] if asked is None else np.setdiff1d(asked.branches, branches).tolist(),
            "not_one_branch": [int(k) if k.is_integer() else k for k in (asked.others.tolist() if asked else ())],
        }
        return np.flatnonzero(wanted & ~splits), left_out


def open_grid(grid: Grid, encoding: str | None = None) -> GridSource:
    case = read_case(grid.case, encoding)
    read = _Reading(case)
    references = read.references()
    load = read.finite("bus", "Pd") + read.finite("bus", "Gs")
    usual = np.bincount(read.gen_buses, read.finite("gen", "Pg"), read.n_buses) - load
    limits = np.empty((0, 2))
    kind = grid.coordinates if isinstance(grid.coordinates, str) else ""
    if kind in ("buses", "generators"):
        if kind == "buses":
            fixed = 0 * load
            (buses, coordinates) = read.of_buses(references)
        else:
            names = tuple(f"gen{row}" for row in np.flatnonzero(read.gen_on))
            fixed = -load
            buses = read.gen_buses
            limits = read.limits()
            coordinates = Coordinates(len(names), names, stem="gen")
        places = np.column_stack([buses, np.arange(len(buses))])
        values = np.ones(len(buses))
    else:
        kind = "keys"
        (keys, given_names) = read_keys(grid.coordinates, read.numbers, read.bus_on)
        fixed = usual
        places = np.argwhere(keys)
        values = keys[keys != 0]
        coordinates = Coordinates(keys.shape[1], given_names)
    if not coordinates.count or not len(read.ends):
        lack = "branch that is on" if not len(read.ends) else f"coordinate, as {kind} go"
        raise InputError(f"{case.label} has no {lack}, so there is nothing to ask of it")
    if case.n_dc_lines:
        warnings.warn(
            f"{case.label}: dcline ({plural(case.n_dc_lines, 'row')}) is not used, as in MATPOWER by default",
            stacklevel=2,
        )
    susceptance = read.susceptances()
    (outages, left_out) = read.outages(grid.outages)
    pushed = -susceptance * np.radians(read.finite("branch", "angle")) * case.base_mva
    lines = np.flatnonzero(read.branch_on), read.ends, susceptance, pushed, _ratings(case, read.branch_on, grid)
    model = Model(
        references,
        read.island,
        usual,
        fixed,
        places,
        values,
        limits,
        *lines,
        outages,
        np.empty((0, coordinates.count + 2)),
    )
    settings = {"coordinates": kind, "emergency": grid.emergency.upper(), "scale": float(grid.scale)}
    return GridSource(case, model, coordinates, settings | {"left_out": left_out})
