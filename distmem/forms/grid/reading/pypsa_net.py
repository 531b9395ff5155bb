"""Turns a PyPSA network into a case. PyPSA's own code works out the impedances, on a copy of the network's tables."""

from typing import Any

import numpy as np

from distmem._errors import InputError, require
from distmem._types import Array
from distmem.files.paths import open_binary
from distmem.formats.sources import parsing
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.case import COLUMNS, GENERATING, LOAD, REFERENCE, Case
from distmem.forms.grid.reading.nets import names_and_aliases, namesakes, quietly, table_of

_BRANCHES = ("Line", "Transformer")  # in the order of the case's rows
_FOR_IMPEDANCES = ("Bus", "LineType", "TransformerType", "ShuntImpedance", *_BRANCHES)
_STORAGE = ("StorageUnit", "Store")
_HOLDING_THE_REST = ("generators", "keys")  # the coordinates that take loads, links and storage from the network
_ONE_SNAPSHOT = "Give a network of one snapshot, as n.copy(snapshots=n.snapshots[:1]) is"


def _with_impedances(network: Any) -> Any:
    """Return a new network that has this one's buses and branches, with their impedances per unit."""
    import pypsa

    work = pypsa.Network(ignore_standard_types=True)
    for kind in _FOR_IMPEDANCES:
        work.components[kind].static = network.components[kind].static.copy()
    work.calculate_dependent_values()
    return work


class _Reader:
    """Reads a network. A bus's number in the case is its row."""

    def __init__(self, network: Any, label: str) -> None:
        self._network = network
        self._label = label
        self._work = _with_impedances(network)
        self._buses = network.components["Bus"].static
        self._unfit_for: dict[str, str] = {}

    def _table(self, kind: str) -> Any:
        return (self._work if kind in _FOR_IMPEDANCES else self._network).components[kind].static

    def _active(self, kind: str) -> Array:
        return np.asarray(self._table(kind).active, bool)

    def _bus_rows(self, kind: str, column: str) -> Array:
        """Return the rows of the buses that a column names. A further port that is not used has -1."""
        named = self._table(kind)[column]
        rows = np.asarray(self._buses.index.get_indexer(named))
        is_unknown = (rows < 0) & ((named != "").to_numpy() | (column in ("bus", "bus0", "bus1")))
        if is_unknown.any():
            row = is_unknown.argmax()
            raise InputError(
                f"{self._label}: {kind} {named.index[row]!r} has {column} = {named.iloc[row]!r}, which is no bus. "
                "Add that bus, or correct the name"
            )
        return rows

    def _values(self, kind: str, column: str, needed_by: tuple[str, ...] | None = None) -> Array:
        """Return a column at the first snapshot, with 0 where it is not set.

        If it changes between snapshots, the coordinates that it is `needed_by` are ruled out, or by default all.
        """
        values = self._table(kind)[column].astype(float).fillna(0)
        series = self._network.components[kind].dynamic.get(column)
        if series is None or series.empty:
            return np.asarray(values)

        series = series[series.columns.intersection(values.index[self._active(kind)])].fillna(0)
        values[series.columns] = series.iloc[0]
        changing = series.columns[(series != series.iloc[0]).any()]
        if len(changing):
            problem = f"has a {column} that changes between snapshots, at {kind} {changing[0]!r}. {_ONE_SNAPSHOT}"
            if needed_by is None:
                raise InputError(f"{self._label} {problem}")
            for coordinates in needed_by:
                self._unfit_for.setdefault(coordinates, f"{problem}, or take the buses as coordinates")
        return np.asarray(values)

    def _set_points(self, kind: str, result: str) -> Array:
        """Return `p_set`, at which other coordinates than buses hold these. `result` is the column of their power.

        They are ruled out if one has no set point, and yet carries power, as after an optimisation.
        """
        components = self._network.components[kind]
        is_unset = components.static.p_set.isna() & self._active(kind)
        is_unset[components.dynamic["p_set"].dropna(axis=1, how="all").columns] = False
        power = components.dynamic[result].reindex(columns=is_unset.index[is_unset]).fillna(0)
        for name in power.columns[(power != 0).any()][:1]:
            problem = (
                f"has the {kind} {name!r}, which carries power but has no p_set to be held at. Set that, or take the "
                "buses as coordinates"
            )
            self._unfit_for |= dict.fromkeys(_HOLDING_THE_REST, problem)
        return self._values(kind, "p_set", _HOLDING_THE_REST)

    def _check_built(self, kind: str) -> None:
        """Refuse a branch that is missing in some investment period. PyPSA's own flow would take it as always there."""
        periods = self._network.periods
        if not len(periods):
            return
        table = self._table(kind)
        is_missing = (table.build_year > periods.min()) | (table.build_year + table.lifetime <= periods.max())
        for name in table.index[is_missing & self._active(kind)][:1]:
            raise InputError(
                f"{self._label}: {kind} {name!r} is not there in every investment period. Make it inactive for the "
                "periods without it, or change its build_year and lifetime"
            )

    def _capacity(self, kind: str, column: str) -> Array:
        """Return `s_nom` or `p_nom`, or the capacity that an optimisation chose where that is extendable."""
        table = self._table(kind)
        chosen = table[f"{column}_opt"]
        is_optimised = table[f"{column}_extendable"] & ((chosen > 0) | self._network.is_solved)
        return np.where(is_optimised, chosen, table[column])

    def _branch_table(self, kind: str) -> Array:
        self._check_built(kind)
        table = self._table(kind)
        fbus = self._bus_rows(kind, "bus0")
        is_dc = np.asarray(self._buses.carrier == "DC")[fbus]
        ratings = self._capacity(kind, "s_nom") * self._values(kind, "s_max_pu")
        is_nil = self._active(kind) & ~(ratings > 0)
        if is_nil.any():
            raise InputError(
                f"{self._label}: {kind} {table.index[is_nil.argmax()]!r} is rated at {ratings[is_nil.argmax()]:g} MW. "
                "Give it an s_nom above 0, which may be inf for no limit, or make it inactive"
            )
        return table_of(
            "branch",
            len(table),
            fbus=fbus,
            tbus=self._bus_rows(kind, "bus1"),
            x=np.where(is_dc, table.r_pu_eff, table.x_pu_eff),
            rateA=ratings,
            angle=self._values(kind, "phase_shift") if kind == "Transformer" else 0,
            status=self._active(kind),
        )

    def _generator_table(self) -> Array:
        table = self._table("Generator")
        scaled = table.index[self._active("Generator") & (table.sign != 1)]
        if len(scaled):
            self._unfit_for["generators"] = (
                f"has the Generator {scaled[0]!r}, whose sign is not 1, so its output is not what it injects in MW. "
                "Give it the sign 1, or take the buses as coordinates"
            )
        capacity = self._capacity("Generator", "p_nom")
        shares = [self._values("Generator", column, ("generators",)) for column in ("p_min_pu", "p_max_pu")]
        low, high = (np.where(share == 0, 0, capacity * share) for share in shares)  # a capacity may be inf
        return table_of(
            "gen",
            len(table),
            bus=self._bus_rows("Generator", "bus"),
            Pg=self._values("Generator", "p_set", ("keys",)) * table.sign,
            status=self._active("Generator"),
            Pmin=low,
            Pmax=high,
        )

    def _ports(self) -> list[tuple[str, Array, Array]]:
        """Return the kind, the buses' rows and the injections of all but generators and branches, port by port."""
        shunts = self._table("ShuntImpedance")
        ports = [("ShuntImpedance", "bus", shunts.sign * shunts.g_pu)]
        for kind in ("Load", *_STORAGE):
            ports.append((kind, "bus", self._table(kind).sign * self._set_points(kind, "p")))
        for kind in sorted(self._network.controllable_branch_components):
            power = self._set_points(kind, "p0" if kind == "Link" else "p")
            numbers = [column[3:] for column in self._table(kind) if column[:3] == "bus" and column[3:].isdecimal()]
            for number in numbers:
                if kind == "Link" and number == "0":
                    ports.append((kind, "bus0", -power))
                    continue
                rate = f"rate{number}" if kind != "Link" else "efficiency" if number == "1" else f"efficiency{number}"
                ports.append((kind, f"bus{number}", power * self._values(kind, rate, _HOLDING_THE_REST)))

        in_use = []
        for kind, column, injections in ports:
            rows = self._bus_rows(kind, column)
            is_used = self._active(kind) & (rows >= 0)
            in_use.append((kind, rows[is_used], np.asarray(injections, float)[is_used]))
        return in_use

    def _bus_table(self, branches: Array) -> Array:
        """Return the buses, with PyPSA's slack as the reference of each island that anything can feed.

        That is the bus of its first generator marked as slack, else of its first generator, else its first bus.
        """
        n_buses = len(self._buses)
        ends = branches[branches[:, COLUMNS["branch"]["status"]] > 0, :2].astype(np.int64)
        island = topology.islands(ends, n_buses)
        generator_buses = self._bus_rows("Generator", "bus")
        running = generator_buses[self._active("Generator")]
        is_fed = np.isin(island, island[running])
        load = np.zeros(n_buses)
        for kind, rows, injections in self._ports():
            np.subtract.at(load, rows, injections)
            if kind not in ("Load", "ShuntImpedance"):
                is_fed |= np.isin(island, island[rows])

        is_slack = np.asarray(self._table("Generator").control == "Slack")
        candidates = np.concatenate([generator_buses[is_slack], generator_buses, np.arange(n_buses)])
        candidates = candidates[is_fed[candidates]]
        _, firsts = np.unique(island[candidates], return_index=True)
        kinds = np.full(n_buses, LOAD)
        kinds[running] = GENERATING
        kinds[candidates[firsts]] = REFERENCE
        return table_of("bus", n_buses, bus_i=np.arange(n_buses), type=kinds, Pd=load)

    def read(self) -> Case:
        """Return the network as a case. Its impedances are per unit of 1 MVA."""
        branches = np.vstack([self._branch_table(kind) for kind in _BRANCHES])
        tables = {
            "bus": self._bus_table(branches),
            "gen": self._generator_table(),
            "branch": branches,
            "dcline": table_of("dcline", 0),
        }
        kinds = {"bus": ("Bus",), "gen": ("Generator",), "branch": _BRANCHES}
        names = {}
        aliases = {}
        for table in kinds:
            rows = [(kind, str(name)) for kind in kinds[table] for name in self._table(kind).index]
            usual = [f"{kind} {name}" for kind, name in rows]
            names[table], aliases[table] = names_and_aliases([name for _, name in rows], usual)
        demand = np.zeros(len(self._buses))
        for kind, buses, injections in self._ports():
            if kind == "Load":
                np.subtract.at(demand, buses, injections)
        structure = {"demand": demand, "namesakes": namesakes(self._table("Bus").index, self._table("Load"))}
        return Case(self._label, 1.0, tables, {}, self._unfit_for, names=names, aliases=aliases, structure=structure)


def read_pypsa(network: Any, label: str = "the network") -> Case:
    """Return a PyPSA network as a case, and leave the network as it was."""
    with (
        quietly(),
        parsing(f"{label}: PyPSA cannot convert it", "Check that lpf solves it", Exception),
    ):
        if network.has_scenarios:
            raise InputError(f"{label} has scenarios, whose grids may differ. Give one, as n.get_scenario(name) is")
        return _Reader(network, label).read()


def read_pypsa_file(path: str) -> Case:
    """Return the network in a netCDF file as a case."""
    with open_binary(path) as file:
        data = file.read()
    remedy = "Save it with export_to_netcdf"
    with quietly():
        pypsa = require("pypsa", "pypsa", f"{path}: reading a PyPSA network")
        import netCDF4
        import xarray

        # By default, PyPSA asks the internet for its latest version whenever it reads a file.
        offline = pypsa.option_context("general.allow_network_requests", False)
        refusing_damage = parsing(f"{path}: PyPSA cannot read it", remedy, Exception)
        with offline, refusing_damage, netCDF4.Dataset("network", memory=data) as opened:
            dataset = xarray.open_dataset(xarray.backends.NetCDF4DataStore(opened))
            if "buses_i" not in dataset.coords:
                raise InputError(f"{path} holds no PyPSA network. {remedy}")
            network = pypsa.Network()
            network.import_from_netcdf(dataset.load())
    return read_pypsa(network, path)
