"""A grid as every reader gives it: MATPOWER's tables, and what the nets of other tools add to them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from distmem._errors import InputError
from distmem._types import Array

# The columns that the DC model reads, from 0.
COLUMNS = {
    "bus": {"bus_i": 0, "type": 1, "Pd": 2, "Gs": 4, "Va": 8},
    "gen": {"bus": 0, "Pg": 1, "status": 7, "Pmax": 8, "Pmin": 9},
    "branch": {"fbus": 0, "tbus": 1, "x": 3, "rateA": 5, "rateB": 6, "rateC": 7, "ratio": 8, "angle": 9, "status": 10}
    | {"angmin": 11, "angmax": 12},
    "dcline": {"fbus": 0, "tbus": 1, "status": 2, "Pf": 3, "loss0": 15, "loss1": 16},
}
STRUCTURE = ("joined", "internal", "elements", "slacks", "demand", "namesakes")  # a net's, as `Case` has each
LOAD, GENERATING, REFERENCE, OFF = range(1, 5)  # MATPOWER's types of bus


@dataclass(frozen=True)
class Case:
    """The tables of a MATPOWER case, as they were given. A net of another tool is put into the same tables.

    In a net, a bus of type 3 is a reference whether or not it has a generator.
    """

    label: str  # what messages call it
    base_mva: float
    tables: dict[str, Array]  # bus, gen, branch and dcline
    lines: dict[str, list[int]] = field(default_factory=dict)  # where each table's rows stand, in a text file
    unfit_for: dict[str, str] = field(default_factory=dict)  # why "generators" or "keys" cannot be its coordinates
    # The other fields are a net's, and are empty for a MATPOWER case.
    names: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of the rows of bus, gen and branch; none repeats
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)  # a second name for each row, such as line7
    structure: dict[str, Array] = field(default_factory=dict)  # by the names in `STRUCTURE`

    @property
    def is_net(self) -> bool:
        """Whether the tables were made from another tool's net."""
        return bool(self.names)

    @property
    def joined(self) -> Array:
        """For each bus, the row of the first bus that closed switches join it to, which may be its own."""
        return self.structure.get("joined", np.arange(len(self.tables["bus"])))

    @property
    def internal(self) -> Array:
        """A mask of the buses that a tool made up, such as star points. They come last, and are no coordinates."""
        return self.structure.get("internal", np.zeros(len(self.tables["bus"]), bool))

    @property
    def elements(self) -> Array:
        """For each branch, the first row of the element that it is part of. An element fails as one."""
        return self.structure.get("elements", np.arange(len(self.tables["branch"])))

    @property
    def slacks(self) -> Array:
        """A mask of the generators that can hold a reference bus's angle. In a pandapower net, only some can."""
        return self.structure.get("slacks", np.ones(len(self.tables["gen"]), bool))

    @property
    def demand(self) -> Array:
        """For each bus, the MW that a scenario's load replaces. In a net, that is what its own loads draw."""
        return self.structure.get("demand", self.column("bus", "Pd"))

    @property
    def namesakes(self) -> Array:
        """The rows of the buses that a net's loads are numbered like, if they are not those that the loads are at."""
        return self.structure.get("namesakes", np.empty(0, np.int64))

    def column(self, table: str, name: str) -> Array:
        """Return one column of a table, by the names in `COLUMNS`."""
        values = self.tables[table]
        place = COLUMNS[table][name]
        return values[:, place] if place < values.shape[1] else np.zeros(len(values))

    def delivered(self) -> Array:
        """Return the MW that each DC link gives to its "to" bus, which is `Pf` less its losses."""
        taken = self.column("dcline", "Pf")
        return np.asarray(taken - self.column("dcline", "loss0") - self.column("dcline", "loss1") * taken)

    def circuits(self) -> list[str]:
        """Return what tells each branch of a MATPOWER case from earlier ones in parallel, such as " #2"."""
        seen: Counter[frozenset[float]] = Counter()
        circuits = []
        for ends in map(frozenset, self.tables["branch"][:, :2].tolist()):
            seen[ends] += 1
            circuits.append(f" #{seen[ends]}" if seen[ends] > 1 else "")
        return circuits

    def names_of(self, table: str) -> tuple[str, ...]:
        """Return the name of each row of bus, gen or branch: the net's own, or as in bus14, gen0 and 38-65 #2."""
        if self.is_net:
            return self.names[table]
        if table == "branch":
            rows = zip(self.tables[table][:, :2].tolist(), self.circuits(), strict=True)
            return tuple(f"{one:.0f}-{other:.0f}{circuit}" for (one, other), circuit in rows)
        numbers = self.column("bus", "bus_i") if table == "bus" else range(len(self.tables[table]))
        return tuple(f"{table}{number:.0f}" for number in numbers)

    def require_fit_for(self, coordinates: str) -> None:
        """Refuse "generators" or "keys" as coordinates, if these would pass over something that the case says."""
        if coordinates in self.unfit_for:
            raise InputError(f"{self.label} {self.unfit_for[coordinates]}")

    def refuse(self, table: str, bad: Array, name: str, remedy: str) -> None:
        """Raise an error about the first row of a table that `bad` marks, if any. It shows the column `name`."""
        if bad.any():
            row = int(bad.argmax())
            line = f", line {self.lines[table][row]}" if table in self.lines else ""
            value = self.column(table, name)[row]
            what = repr(self.names[table][row]) if table in self.names else f"row {row} (from 0) of {table}"
            raise InputError(f"{self.label}{line}: {what} has {name} = {value:.12g}: {remedy}")
