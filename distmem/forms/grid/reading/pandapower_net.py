"""Turns a pandapower net into a case. pandapower's own code works out the impedances, on a copy of the net."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import parsing
from distmem.formats.text.cells import is_number
from distmem.forms.grid.reading.case import COLUMNS, GENERATING, LOAD, OFF, REFERENCE, Case
from distmem.forms.grid.reading.nets import names_and_aliases, namesakes, quietly, table_of

_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")  # their flows follow their controls
_WINDINGS = ("hv", "mv", "lv")  # in the order of pandapower's branches
_THREE_PHASES = math.sqrt(3)  # MW for each kV and kA


class _Branches(NamedTuple):
    """The branches that one of a net's tables gives, or one winding of its three-winding transformers."""

    names: Array  # of texts, as the aliases are
    aliases: Array
    ends: Array  # (branches, 2): pandapower's numbers of the buses
    ratings: Array  # in MW, with nan for none
    converted: Array  # their rows of pandapower's own table of branches
    elements: Array  # as `Case` has them


def _names(table: Any) -> list[str]:
    """Return the names in one of a net's tables, with an empty text for a row that has none."""
    return [
        str(name).strip() if is_named else "" for name, is_named in zip(table.name, table.name.notna(), strict=True)
    ]


def _aliases(kind: str, table: Any) -> list[str]:
    return [f"{kind}{index}" for index in table.index]


def _optional(table: Any, column: str, default: float) -> Array:
    """Return a column that a table need not have, as numbers, with a default for each missing value."""
    if column not in table:
        return np.full(len(table), default, float)
    return np.asarray(table[column].astype(float).fillna(default))


def _allowed_share(table: Any) -> Array:
    """Return the share of its nominal rating that each branch may carry. To pandapower, 0% means that none is set."""
    percent = _optional(table, "max_loading_percent", 0)
    return np.where(percent == 0, 1, percent / 100)


def _converted(net: Any) -> Any:
    """Return a copy of the net that holds pandapower's own tables, as its DC power flow would make them."""
    from pandapower.auxiliary import _init_rundcpp_options
    from pandapower.pd2ppc import _pd2ppc

    work = copy.copy(net)
    for name, table in net.items():
        if hasattr(table, "columns"):
            work[name] = table.copy()
    work["_pd2ppc_lookups"] = {}
    # These are the defaults of `rundcpp`, which itself would refuse a branch with no reactance.
    _init_rundcpp_options(
        work,
        trafo_model="t",
        trafo_loading="current",
        recycle=None,
        check_connectivity=True,
        switch_rx_ratio=2,
        trafo3w_losses="hv",
    )
    work["_options"]["numba"] = False  # compiling would take longer than converting does
    work["_ppc"], _ = _pd2ppc(work)  # the first keeps what is out of service
    return work


def _unfit_for(net: Any) -> dict[str, str]:
    """Say why coordinates that take the net's own loads would miss some."""
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        if kind in net and net[kind].in_service.any():
            problem = (
                f"has an {kind} in service, which pandapower's DC flow leaves out. Make it a balanced one, or take the "
                "buses as coordinates"
            )
            return dict.fromkeys(("generators", "keys"), problem)
    return {}


class _Reader:
    """Reads a converted net. The case's buses are the net's own, then star points, then the ends of DC lines."""

    def __init__(self, net: Any, label: str) -> None:
        self._net = net
        self._label = label
        self._lookups = net["_pd2ppc_lookups"]
        self._stars = np.asarray(self._lookups["aux"].get("trafo3w", []), np.int64)
        self._branches: list[_Branches] = []

    def _kv(self, buses: Any) -> Array:
        return np.asarray(self._net.bus.vn_kv.loc[buses], float)

    def _converted_buses(self, numbers: Array, column: str) -> Array:
        """Return a column of pandapower's own table of buses, for the buses that have these numbers in the net."""
        return np.asarray(self._net["_ppc"]["bus"][self._lookups["bus"][numbers], COLUMNS["bus"][column]])

    def _add(self, kind: str, table: Any, ends: Any, ratings: Array, winding: str = "") -> None:
        """Add a branch for each row of a table, or for one winding of each."""
        n_rows = len(table)
        n_before = _WINDINGS.index(winding) * n_rows if winding else 0  # rows of the same elements' other windings
        first, _ = self._lookups["branch"].get(kind, (0, 0))
        first_in_case = sum(len(part.names) for part in self._branches)
        ending = f" {winding}" if winding else ""
        part = _Branches(
            names=np.array([name and name + ending for name in _names(table)], object),
            aliases=np.array([alias + ending for alias in _aliases(kind, table)], object),
            ends=np.asarray(ends, np.int64).reshape(n_rows, 2),
            ratings=ratings * _allowed_share(table),
            converted=first + n_before + np.arange(n_rows),
            elements=first_in_case - n_before + np.arange(n_rows),
        )
        self._branches.append(part)

    def _all_branches(self) -> _Branches:
        """Return the lines, transformers, windings, impedances, and switches with an impedance, in that order.

        A rating is the power that the rated current carries at the buses' nominal voltage, at the end where it is less.
        """
        net = self._net
        line = net.line
        kv = np.minimum(self._kv(line.from_bus), self._kv(line.to_bus))
        current = np.asarray(line.max_i_ka * line.df * line.parallel, float)
        self._add("line", line, line[["from_bus", "to_bus"]], _THREE_PHASES * kv * current)

        trafo = net.trafo
        voltage = np.minimum(self._kv(trafo.hv_bus) / trafo.vn_hv_kv, self._kv(trafo.lv_bus) / trafo.vn_lv_kv)
        power = np.asarray(voltage * trafo.sn_mva * trafo.df * trafo.parallel, float)
        self._add("trafo", trafo, trafo[["hv_bus", "lv_bus"]], power)

        trafo3w = net.trafo3w
        for winding in _WINDINGS:
            buses = trafo3w[f"{winding}_bus"]
            ends = np.column_stack([buses, self._stars] if winding == "hv" else [self._stars, buses])
            power = np.asarray(self._kv(buses) / trafo3w[f"vn_{winding}_kv"] * trafo3w[f"sn_{winding}_mva"], float)
            self._add("trafo3w", trafo3w, ends, power, winding)

        impedance = net.impedance
        self._add("impedance", impedance, impedance[["from_bus", "to_bus"]], np.full(len(impedance), np.nan))

        switch = net.switch[np.asarray(net["_impedance_bb_switches"], bool)]
        kv = np.minimum(self._kv(switch.bus), self._kv(switch.element))
        self._add("switch", switch, switch[["bus", "element"]], _THREE_PHASES * kv * _optional(switch, "in_ka", np.nan))
        return _Branches._make(map(np.concatenate, zip(*self._branches, strict=True)))

    def _branch_table(self, branches: _Branches) -> Array:
        converted = self._net["_ppc"]["branch"][branches.converted].real
        columns = {name: converted[:, COLUMNS["branch"][name]] for name in ("x", "ratio", "angle", "status")}
        # pandapower moves an open end to a bus of its own. Such a branch carries nothing.
        columns["status"] = columns["status"] * (converted[:, :2] == self._lookups["bus"][branches.ends]).all(axis=1)
        is_nil = (columns["status"] > 0) & (branches.ratings <= 0)
        if is_nil.any():
            name = branches.aliases[is_nil.argmax()]
            raise InputError(f"{self._label}: {name} is rated at 0 or less. Give it a rating, or NaN for no limit")
        ratings = np.where(branches.ratings > 0, branches.ratings, 0)
        fbus, tbus = branches.ends.T
        return table_of("branch", len(converted), fbus=fbus, tbus=tbus, rateA=ratings, **columns)

    def _generators(self) -> tuple[Array, list[str], list[str]]:
        """Return the table, the names and the aliases of `gen`, `ext_grid`, and any `sgen` that is controllable."""
        net = self._net
        sgen = net.sgen[_optional(net.sgen, "controllable", 0) > 0]
        tables = []
        names = []
        aliases = []
        for kind, table in (("gen", net.gen), ("ext_grid", net.ext_grid), ("sgen", sgen)):
            output = _optional(table, "p_mw", 0) * _optional(table, "scaling", 1)
            is_fixed = (_optional(table, "controllable", 1) == 0) & (kind == "gen")
            low = np.where(is_fixed, output, _optional(table, "min_p_mw", -np.inf))
            high = np.where(is_fixed, output, _optional(table, "max_p_mw", np.inf))
            status = table.in_service
            tables.append(table_of("gen", len(table), bus=table.bus, Pg=output, status=status, Pmin=low, Pmax=high))
            names += _names(table)
            aliases += _aliases(kind, table)
        return np.vstack(tables), names, aliases

    def _bus_table(self, numbers: Array, joined: Array) -> Array:
        """Return the table of these buses. The first of those that are joined has the load of them all."""
        net = self._net
        kinds = np.where(self._converted_buses(numbers, "type") == OFF, OFF, LOAD)
        is_on = kinds != OFF
        kinds[is_on & np.isin(numbers, net.gen.bus[net.gen.in_service])] = GENERATING
        slack_buses = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]]
        slack_rows = np.flatnonzero(is_on & np.isin(numbers, slack_buses))
        _, firsts = np.unique(joined[slack_rows], return_index=True)
        kinds[slack_rows[firsts]] = REFERENCE

        is_first = joined == np.arange(len(numbers))
        load = is_first * self._converted_buses(numbers, "Pd")
        sgen = net.sgen[(_optional(net.sgen, "controllable", 0) > 0) & net.sgen.in_service]
        np.add.at(load, joined[net.bus.index.get_indexer(sgen.bus)], sgen.p_mw * sgen.scaling)  # no longer loads
        shunts = is_first * self._converted_buses(numbers, "Gs")
        angles = self._converted_buses(numbers, "Va")
        return table_of("bus", len(numbers), bus_i=numbers, type=kinds, Pd=load, Gs=shunts, Va=angles)

    def _demand(self, n_buses: int) -> Array:
        """Return what the running loads draw at each of the case's buses."""
        loads = self._net.load[self._net.load.in_service.astype(bool)]
        drawn = np.asarray(loads.p_mw * loads.scaling, float)
        return np.bincount(self._net.bus.index.get_indexer(loads.bus), drawn, n_buses).astype(float)

    def _link_ends(self, buses: Array) -> tuple[Array, Array, list[str]]:
        """Return a bus for each end of a running DC line, the row of the bus that it is joined to, and its name.

        pandapower leaves DC lines out of `res_bus`. So each end is the load of a bus that is no coordinate.
        """
        links = self._net.dcline[self._net.dcline.in_service.astype(bool)]
        sent = np.asarray(links.p_mw.abs(), float)
        received = np.asarray(sent * (1 - links.loss_percent / 100) - links.loss_mw, float)
        loads = np.where(np.asarray(links.p_mw > 0), [sent, -received], [-received, sent]).ravel()
        rows = self._net.bus.index.get_indexer([*links.from_bus, *links.to_bus])
        kinds = np.where(buses[rows, COLUMNS["bus"]["type"]] == OFF, OFF, LOAD)
        numbers = buses[:, COLUMNS["bus"]["bus_i"]].max() + 1 + np.arange(len(rows))
        names = [f"{alias} {end}" for end in ("from", "to") for alias in _aliases("dcline", links)]
        return table_of("bus", len(rows), bus_i=numbers, type=kinds, Pd=loads), rows, names

    def read(self) -> Case:
        """Return the net as a case."""
        net = self._net
        numbers = np.concatenate([net.bus.index, self._stars]).astype(np.int64)
        _, firsts, groups = np.unique(self._lookups["bus"][numbers], return_index=True, return_inverse=True)
        joined = firsts[groups]
        buses = self._bus_table(numbers, joined)
        link_ends, link_rows, link_names = self._link_ends(buses)
        made_up = [f"{alias} star" for alias in _aliases("trafo3w", net.trafo3w)] + link_names
        # A name that is a number could be taken for another bus's index.
        bus_names = ["" if is_number(name) else name for name in _names(net.bus)] + made_up

        branches = self._all_branches()
        generators, generator_names, generator_aliases = self._generators()
        is_slack = np.zeros(len(generators), bool)
        is_slack[: len(net.gen) + len(net.ext_grid)] = [*net.gen.slack, *[True] * len(net.ext_grid)]
        own = {"bus": bus_names, "gen": generator_names, "branch": branches.names.tolist()}
        usual = {
            "bus": (*_aliases("bus", net.bus), *made_up),
            "gen": tuple(generator_aliases),
            "branch": tuple(branches.aliases.tolist()),
        }
        labels = {table: names_and_aliases(own[table], usual[table]) for table in own}
        return Case(
            label=self._label,
            base_mva=float(net.sn_mva),
            tables={
                "bus": np.vstack([buses, link_ends]),
                "gen": generators,
                "branch": self._branch_table(branches),
                "dcline": table_of("dcline", 0),
            },
            unfit_for=_unfit_for(net),
            names={table: names for table, (names, _) in labels.items()},
            aliases={table: aliases for table, (_, aliases) in labels.items()},
            structure={
                "joined": np.append(joined, joined[link_rows]),
                "internal": np.arange(len(bus_names)) >= len(net.bus),
                "elements": branches.elements,
                "slacks": is_slack,
                "demand": self._demand(len(bus_names)),
                "namesakes": namesakes(net.bus.index, net.load),
            },
        )


def read_pandapower(net: Any, label: str = "the net") -> Case:
    """Return a pandapower net as a case, and leave the net as it was."""
    for kind in _NOT_MODELLED:
        if kind in net and net[kind].in_service.any():
            raise InputError(
                f"{label}: {kind}{net[kind].in_service.idxmax()} is in service, but distmem has no model of a {kind}. "
                "Take it out of service, and put a dcline or an impedance in its place"
            )
    with quietly(), parsing(f"{label}: pandapower cannot convert it", "Check that rundcpp solves it", Exception):
        return _Reader(_converted(net), label).read()
