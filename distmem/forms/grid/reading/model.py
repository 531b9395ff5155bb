"""Checks a case, and turns it into MATPOWER's DC model, as plain arrays. Powers are in MW."""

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
from distmem.forms.grid.reading.outages import Outages, read_outages

_LOAD, _GENERATING, _REFERENCE, _OFF = range(1, 5)  # MATPOWER's types of bus
_NO_LIMIT = 1e10  # MATPOWER takes a rating of this or more as none, as it does 0
# Numbers in a case must lie within these, so that their products and quotients stay finite.
_LARGEST = 1e100
_SMALLEST = 1e-100
_LARGEST_WHOLE = 2**53  # from here on, float64 cannot tell whole numbers apart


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
        if not isinstance(self.scale, Real) or not _SMALLEST < float(self.scale) < _LARGEST:
            raise InputError(f"scale is {self.scale!r}: give a number above 0")


class Model(NamedTuple):
    """The DC model of the buses that are on, and of the *lines*, which are the branches that are on.

    Buses and lines are counted from 0 among those. The fields' names are those of stored arrays.
    """

    references: Array  # the reference bus of each island
    island: Array  # the island of each bus
    usual: Array  # each bus's injection in the case
    fixed: Array  # each bus's injection at x = 0
    key_places: Array  # (entries, 2): a bus, and a coordinate that injects there
    key_values: Array  # what one unit of that coordinate injects at that bus
    limits: Array  # (d, 2): Pmin and Pmax, where the coordinates are generators. Otherwise (0, 2)
    branch: Array  # each line's place in the case's table of branches
    ends: Array  # (lines, 2): the "from" bus and the "to" bus
    susceptance: Array
    pushed: Array  # what a phase shifter adds to its line's flow at equal angles
    ratings: Array  # (lines, 2): before and after an outage; inf for no limit
    outages: Array  # the lines that may fail, ascending
    added: Array  # (rows, d + 2): the user's own rows, each as a, then b, then 1 for an equality
    dropped: Array = np.empty(0, np.int64)  # the numbers of the plain rows that the user dropped


@dataclass(frozen=True)
class GridSource:
    """A grid that has been read and checked, and is ready for a build."""

    case: Case
    model: Model
    coordinates: Coordinates
    settings: dict[str, Any]  # for `info`
    few_names: dict[int, str] = field(default_factory=dict)  # of added rows, by number


class _Injections(NamedTuple):
    """How a choice of coordinates injects power. The arrays are as `Model` describes them."""

    kind: str  # "buses", "generators" or "keys"
    coordinates: Coordinates
    fixed: Array
    key_places: Array
    key_values: Array
    limits: Array = np.empty((0, 2))


def _ratings(case: Case, on: Array, grid: Grid) -> Array:
    """Return the ratings of the branches that `on` marks, before and after an outage, with inf for no limit."""
    names = "rateA", f"rate{grid.emergency.upper()}"
    for name in names:
        case.refuse("branch", on & ~(case.column("branch", name) >= 0), name, "give a rating, or 0 for no limit")
    base, after = (case.column("branch", name)[on] for name in names)
    both = np.column_stack([base, np.where(after == 0, base, after)])
    limited = (both > 0) & (both < _NO_LIMIT)
    if not limited.any():
        warnings.warn(f"{case.label}: no branch has a rating, so no schedule overloads any", stacklevel=2)
    return np.where(limited, both * float(grid.scale), np.inf)


def _bus_numbers(case: Case) -> Array:
    """Return the number of each bus, which must be whole, and no other bus's."""
    numbers = case.column("bus", "bus_i")
    is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < _LARGEST_WHOLE)
    case.refuse("bus", ~is_whole, "bus_i", "give a whole number")
    _, firsts = np.unique(numbers, return_index=True)
    case.refuse("bus", ~np.isin(np.arange(len(numbers)), firsts), "bus_i", "an earlier bus has that number")
    return numbers.astype(np.int64)


class _CheckedCase:
    """The parts of a case that are switched on. Each column is checked as it is read.

    `bus_on`, `gen_on` and `branch_on` are masks over the case's tables. Elsewhere, buses are counted as in `Model`.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.numbers = _bus_numbers(case)
        kinds = case.column("bus", "type")
        case.refuse("bus", ~np.isin(kinds, [_LOAD, _GENERATING, _REFERENCE, _OFF]), "type", "give 1, 2, 3 or 4")
        self.bus_on = kinds != _OFF
        self.n_buses = int(self.bus_on.sum())

        gen_status = case.column("gen", "status")
        case.refuse("gen", np.isnan(gen_status), "status", "give 1 for on, or 0 for off")
        branch_status = case.column("branch", "status")
        case.refuse("branch", ~np.isin(branch_status, [0, 1]), "status", "give 1 for on, or 0 for off")

        ends = np.column_stack([self._buses_in("branch", end) for end in ("fbus", "tbus")])
        gen_buses = self._buses_in("gen", "bus")
        self.branch_on = (branch_status > 0) & (ends >= 0).all(axis=1)
        self.gen_on = (gen_status > 0) & (gen_buses >= 0)
        self.ends = ends[self.branch_on]
        self.gen_buses = gen_buses[self.gen_on]
        self.island = topology.islands(self.ends, self.n_buses)

    def _buses_in(self, table: str, name: str) -> Array:
        """Return the buses that a column names, as places among those that are on, or -1 for one that is off."""
        named = self.case.column(table, name)
        self.case.refuse(table, ~np.isin(named, self.numbers), name, "the case has no bus of that number")
        order = np.argsort(self.numbers)
        places_in_case = order[np.searchsorted(self.numbers[order], named)]
        return np.where(self.bus_on, np.cumsum(self.bus_on) - 1, -1)[places_in_case]

    def finite(self, table: str, name: str) -> Array:
        """Return a column's values for the parts that are on, which must be finite."""
        values = self.case.column(table, name)
        on = {"bus": self.bus_on, "gen": self.gen_on, "branch": self.branch_on}[table]
        self.case.refuse(table, on & ~(np.abs(values) < _LARGEST), name, "give a finite number")
        return np.asarray(values[on])

    def references(self) -> Array:
        """Return each island's reference bus.

        That is its bus of type 3; else its first of type 2 with a generator, as MATPOWER takes it; else its first.
        """
        kinds = self.case.column("bus", "type")[self.bus_on]
        buses = np.arange(self.n_buses)
        is_marked = kinds == _REFERENCE
        can_take_over = (kinds == _GENERATING) & np.isin(buses, self.gen_buses)
        preference = np.select([is_marked, can_take_over], [0, 1], default=2)
        order = np.lexsort((preference, self.island))
        _, firsts = np.unique(self.island[order], return_index=True)
        references = order[firsts]

        is_spare = np.zeros(len(self.numbers), bool)
        is_spare[self.bus_on] = is_marked & ~np.isin(buses, references)
        self.case.refuse("bus", is_spare, "type", "its island has a reference bus already. Give the others type 2")
        return references

    def susceptances(self) -> Array:
        """Return each line's `1 / (x tap)`, where a tap of 0 stands for 1."""
        reactance = self.finite("branch", "x")
        tap = self.finite("branch", "ratio")
        series = np.ones(len(self.branch_on))
        series[self.branch_on] = reactance * np.where(tap == 0, 1, tap)
        remedy = "the DC model divides by it. Give the branch a small reactance, or merge its two buses"
        self.case.refuse("branch", np.abs(series) < _SMALLEST, "x", remedy)
        return 1 / series[self.branch_on]

    def generator_limits(self) -> Array:
        """Return the Pmin and the Pmax of each generator that is on."""
        for name, impossible in (("Pmin", np.inf), ("Pmax", -np.inf)):
            values = self.case.column("gen", name)
            is_wrong = np.isnan(values) | (values == impossible)
            self.case.refuse("gen", self.gen_on & is_wrong, name, "give a limit in MW")
        return np.column_stack([self.case.column("gen", name)[self.gen_on] for name in ("Pmin", "Pmax")])

    def outages(self, given: Any) -> tuple[Array, dict[str, list[Any]]]:
        """Return the lines that may fail, and the outages that were asked for but are left out, by reason."""
        asked = read_outages(given, len(self.branch_on))
        branches = np.flatnonzero(self.branch_on)
        if asked is None:
            asked = Outages(branches)
        is_asked = np.isin(branches, asked.branches)
        splits = topology.bridges(self.ends, self.n_buses)
        left_out = {
            "splitting": branches[is_asked & splits].tolist(),
            "switched_off": np.setdiff1d(asked.branches, branches).tolist(),
            "not_one_branch": [int(label) if label.is_integer() else label for label in asked.others.tolist()],
        }
        return np.flatnonzero(is_asked & ~splits), left_out


def _by_buses(checked: _CheckedCase, references: Array, load: Array) -> _Injections:
    """Take as coordinates the net injection at each bus but the references, which balance their islands."""
    free = np.setdiff1d(np.arange(checked.n_buses), references)
    numbers = checked.numbers[checked.bus_on]
    slacks = tuple(Slack(f"bus{numbers[bus]}", int(bus)) for bus in np.sort(references))
    slack_of_island = np.argsort(np.argsort(references))
    coordinates = Coordinates(
        count=len(free),
        names=tuple(f"bus{number}" for number in numbers[free]),
        slacks=slacks,
        groups=tuple(slack_of_island[checked.island[free]].tolist()) if len(slacks) > 1 else None,
        stem="bus",
    )
    return _Injections(
        kind="buses",
        coordinates=coordinates,
        fixed=0 * load,
        key_places=np.column_stack([free, np.arange(len(free))]),
        key_values=np.ones(len(free)),
    )


def _by_generators(checked: _CheckedCase, load: Array) -> _Injections:
    """Take as coordinates the output of each generator that is on. The loads stay as the case has them."""
    names = tuple(f"gen{place}" for place in np.flatnonzero(checked.gen_on))
    return _Injections(
        kind="generators",
        coordinates=Coordinates(len(names), names, stem="gen"),
        fixed=-load,
        key_places=np.column_stack([checked.gen_buses, np.arange(len(names))]),
        key_values=np.ones(len(names)),
        limits=checked.generator_limits(),
    )


def _by_shift_keys(checked: _CheckedCase, given: Any, usual: Array) -> _Injections:
    """Take as coordinates the columns of a table of shift keys, which add to the case's own injections."""
    keys, names = read_keys(given, checked.numbers, checked.bus_on)
    return _Injections(
        kind="keys",
        coordinates=Coordinates(keys.shape[1], names),
        fixed=usual,
        key_places=np.argwhere(keys),
        key_values=keys[keys != 0],
    )


def open_grid(grid: Grid, encoding: str | None = None) -> GridSource:
    """Read and check all that a `Grid` names, and return it with its DC model. `encoding` is that of a .m file."""
    case = read_case(grid.case, encoding)
    checked = _CheckedCase(case)
    references = checked.references()
    load = checked.finite("bus", "Pd") + checked.finite("bus", "Gs")
    usual = np.bincount(checked.gen_buses, checked.finite("gen", "Pg"), checked.n_buses) - load

    choice = grid.coordinates if isinstance(grid.coordinates, str) else None
    if choice == "buses":
        injections = _by_buses(checked, references, load)
    elif choice == "generators":
        injections = _by_generators(checked, load)
    else:
        injections = _by_shift_keys(checked, grid.coordinates, usual)
    coordinates = injections.coordinates

    if not coordinates.count or not len(checked.ends):
        lack = f"coordinate, as {injections.kind} go" if len(checked.ends) else "branch that is on"
        raise InputError(f"{case.label} has no {lack}, so there is nothing to ask of it")
    if case.n_dc_lines:
        warnings.warn(
            f"{case.label}: dcline ({plural(case.n_dc_lines, 'row')}) is not used, as in MATPOWER by default",
            stacklevel=2,
        )

    susceptance = checked.susceptances()
    outages, left_out = checked.outages(grid.outages)
    model = Model(
        references=references,
        island=checked.island,
        usual=usual,
        fixed=injections.fixed,
        key_places=injections.key_places,
        key_values=injections.key_values,
        limits=injections.limits,
        branch=np.flatnonzero(checked.branch_on),
        ends=checked.ends,
        susceptance=susceptance,
        pushed=-susceptance * np.radians(checked.finite("branch", "angle")) * case.base_mva,
        ratings=_ratings(case, checked.branch_on, grid),
        outages=outages,
        added=np.empty((0, coordinates.count + 2)),
    )
    settings = {
        "coordinates": injections.kind,
        "emergency": grid.emergency.upper(),
        "scale": float(grid.scale),
        "left_out": left_out,
    }
    return GridSource(case=case, model=model, coordinates=coordinates, settings=settings)
