"""Checks a case, and finds which of its parts are live, how they hang together, and what MATPOWER makes of them."""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.case import GENERATING, LOAD, OFF, REFERENCE, Case

# Numbers in a case must lie within these, so that their products and quotients stay finite.
LARGEST = 1e100
SMALLEST = 1e-100
_LARGEST_WHOLE = 2**53  # from here on, float64 cannot tell whole numbers apart
# This stands for a reactance of 0. No flow changes by a digit, and couplers in a loop share theirs as equal ones do.
_COUPLER = 1e-40
_SHIFT_ROUNDING = 1e-13  # of the greatest angle: what is left of shifts that cancel around a loop
_FULL_TURN = 360  # degrees. MATPOWER takes a limit on an angle from here on as none


def _bus_numbers(case: Case) -> Array:
    """Return the number of each bus, which must be whole, and no other bus's."""
    numbers = case.column("bus", "bus_i")
    is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < _LARGEST_WHOLE)
    case.refuse("bus", ~is_whole, "bus_i", "give a whole number")
    _, firsts = np.unique(numbers, return_index=True)
    case.refuse("bus", ~np.isin(np.arange(len(numbers)), firsts), "bus_i", "an earlier bus has that number")
    return numbers.astype(np.int64)


class CheckedCase:
    """The parts of a case that are live. Each column is checked as it is read.

    `on` has a mask over each of the case's tables, and a *row* is a place in one. Buses are counted as in `Model`.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self._numbers = _bus_numbers(case)
        self._kinds = case.column("bus", "type")
        case.refuse("bus", ~np.isin(self._kinds, [LOAD, GENERATING, REFERENCE, OFF]), "type", "give 1, 2, 3 or 4")
        for table in ("gen", "dcline"):
            case.refuse(table, np.isnan(case.column(table, "status")), "status", "give 1 for on, or 0 for off")
        case.refuse(
            "branch", ~np.isin(case.column("branch", "status"), [0, 1]), "status", "give 1 for on, or 0 for off"
        )

        self._rows = {"gen": self._bus_rows("gen", "bus")[:, None]}
        for table in ("branch", "dcline"):
            self._rows[table] = np.column_stack([self._bus_rows(table, end) for end in ("fbus", "tbus")])
        self._switch_on(self._kinds != OFF)
        self.is_stranded = self._stranded()  # a mask of the bus rows that are on, but that nothing supplies
        self._switch_on(self.on["bus"] & ~self.is_stranded)

        groups, buses = np.unique(case.joined[self.on["bus"]], return_inverse=True)
        self.n_buses = len(groups)
        self.bus_of = np.full(len(self._numbers), -1)  # for each row
        self.bus_of[self.on["bus"]] = buses
        self.ends = self.bus_of[self._rows["branch"][self.on["branch"]]]
        self.generator_rows = self._rows["gen"][self.on["gen"], 0]  # of the running generators' buses
        self.island = topology.islands(self.ends, self.n_buses)
        self.reference_rows = self._reference_rows()
        self.references = self.bus_of[self.reference_rows]

    def _bus_rows(self, table: str, name: str) -> Array:
        """Return the rows of the buses that a column names."""
        named = self.case.column(table, name)
        self.case.refuse(table, ~np.isin(named, self._numbers), name, "the case has no bus of that number")
        order = np.argsort(self._numbers)
        return order[np.searchsorted(self._numbers[order], named)]

    def _switch_on(self, buses: Array) -> None:
        """Set `on` to these buses, and to what is in service at them."""
        self.on = {"bus": buses}
        for table, rows in self._rows.items():
            self.on[table] = (self.case.column(table, "status") > 0) & buses[rows].all(axis=1)

    def _stranded(self) -> Array:
        """Mark the buses that are on, in islands that nothing supplies.

        A net's references say which islands are supplied. In a case a generator does, or a DC link beside a reference.
        A case that has no generator at all is only a network, and each of its islands counts.
        """
        joined = self.case.joined
        island = topology.islands(joined[self._rows["branch"][self.on["branch"]]], len(joined))[joined]
        supplied = island[self._kinds == REFERENCE]
        if not self.case.is_net:
            if not self.on["gen"].any():
                return np.zeros(len(joined), bool)
            linked = np.intersect1d(supplied, island[self._rows["dcline"][self.on["dcline"]]])
            supplied = np.union1d(linked, island[self._rows["gen"][self.on["gen"]]])
        return np.asarray(self.on["bus"] & ~np.isin(island, supplied))

    def _reference_rows(self) -> Array:
        """Return the rows of the references, by island.

        As MATPOWER has it, an island's are its buses of type 3 with a running generator, or else its first of type 2
        with one. Failing those it is its first of type 3, its first with a generator, or its first.
        """
        rows = np.flatnonzero(self.on["bus"])
        island = self.island[self.bus_of[rows]]
        is_marked = self._kinds[rows] == REFERENCE
        generates = np.isin(rows, self.generator_rows)
        is_held = is_marked & (generates | self.case.is_net)
        choices = [is_held, generates & (self._kinds[rows] == GENERATING), is_marked, generates]
        order = np.lexsort((np.select(choices, range(len(choices)), len(choices)), island))
        is_first = np.diff(island[order], prepend=-1) > 0
        return rows[order[is_first | is_held[order]]]

    def finite(self, table: str, name: str) -> Array:
        """Return a column's values for the parts that are live, which must be finite."""
        values = self.case.column(table, name)
        self.case.refuse(table, self.on[table] & ~(np.abs(values) < LARGEST), name, "give a finite number")
        return np.asarray(values[self.on[table]])

    def by_bus(self, values: Array) -> Array:
        """Sum values that go by the rows of the case's buses, for each bus that is live."""
        return np.bincount(self.bus_of[self.on["bus"]], values[self.on["bus"]], self.n_buses)

    def loads(self) -> Array:
        """Return for each of the case's buses its load, less what DC links bring. It is 0 at a bus that is not live."""
        loads = np.zeros(len(self._numbers))
        loads[self.on["bus"]] = self.finite("bus", "Pd") + self.finite("bus", "Gs")
        taken_at, given_at = self._rows["dcline"][self.on["dcline"]].T
        for name in ("loss0", "loss1"):
            self.finite("dcline", name)
        np.add.at(loads, taken_at, self.finite("dcline", "Pf"))
        np.subtract.at(loads, given_at, self.case.delivered()[self.on["dcline"]])
        return loads

    def refuse_stranded_power(self) -> None:
        """Refuse the case's own power on an island that nothing supplies. A net's own tool drops it, and so do we."""
        case = self.case
        if case.is_net:
            return
        remedy = "its island has no running generator. Connect it, or switch its buses off (type 4)"
        for name in ("Pd", "Gs"):
            case.refuse("bus", self.is_stranded & (case.column("bus", name) != 0), name, remedy)
        is_cut_off = (case.column("dcline", "status") > 0) & self.is_stranded[self._rows["dcline"]].any(axis=1)
        case.refuse("dcline", is_cut_off & (case.column("dcline", "Pf") != 0), "Pf", f"at one end, {remedy}")

    def _over_branches(self, of_lines: Array) -> Array:
        """Turn a mask of the lines into one of the case's branches."""
        mask = np.zeros(len(self.on["branch"]), bool)
        mask[self.on["branch"]] = of_lines
        return mask

    def reactances(self) -> Array:
        """Return each line's `x tap`, where a tap of 0 stands for 1."""
        tap = self.finite("branch", "ratio")
        series = self.finite("branch", "x") * np.where(tap == 0, 1, tap)
        return np.where(np.abs(series) < _COUPLER, _COUPLER, series)

    def pushed(self) -> Array:
        """Return what phase shifters, and the angles of the references, add to each line's flow.

        A shift over a stiff line would push a huge flow, which the angles would have to cancel. So it is taken out of
        the angles beyond that line beforehand.
        """
        case = self.case
        reactances = self.reactances()
        shifts = np.radians(self.finite("branch", "angle"))
        offsets = np.zeros(self.n_buses)
        if len(self.references) > self.island.max() + 1:
            is_reference = np.isin(np.arange(len(self._numbers)), self.reference_rows)
            case.refuse("bus", is_reference & ~(np.abs(case.column("bus", "Va")) < LARGEST), "Va", "give an angle")
            angles = np.radians(case.column("bus", "Va")[self.reference_rows])
            islands = self.island[self.references]
            offsets[self.references] = angles - angles[np.searchsorted(islands, islands)]

        is_stiff = topology.stiff_lines(self.ends, reactances, self.references, self.n_buses)
        tree = topology.forest(self.ends, np.abs(reactances), np.flatnonzero(is_stiff), self.references)
        for bus, parent, line in zip(*tree, strict=True):
            offsets[bus] = offsets[parent] + (shifts[line] if bus == self.ends[line, 0] else -shifts[line])
        left = shifts - (offsets[self.ends[:, 0]] - offsets[self.ends[:, 1]])
        left[is_stiff & (np.abs(left) <= _SHIFT_ROUNDING * np.abs(offsets).max())] = 0

        remedy = "the angles at its ends are held apart, so its flow would be infinite. Give it a reactance"
        case.refuse("branch", self._over_branches((reactances == _COUPLER) & (left != 0)), "x", remedy)
        return np.asarray(-left / reactances * case.base_mva)

    def generator_limits(self) -> Array:
        """Return the Pmin and the Pmax of each generator that is on."""
        for name, impossible in (("Pmin", np.inf), ("Pmax", -np.inf)):
            values = self.case.column("gen", name)
            is_wrong = np.isnan(values) | (values == impossible)
            self.case.refuse("gen", self.on["gen"] & is_wrong, name, "give a limit in MW")
        return np.column_stack([self.case.column("gen", name)[self.on["gen"]] for name in ("Pmin", "Pmax")])

    def angle_limits(self) -> tuple[Array, Array]:
        """Return the limits on angles, as `Model.angle_lines` and `Model.angle_bounds`.

        As in MATPOWER, a line has none if both are 0, or if neither is within a full turn.
        """
        case = self.case
        names = "angmax", "angmin"
        for name in names:
            case.refuse("branch", self.on["branch"] & np.isnan(case.column("branch", name)), name, "give degrees, or 0")
        signs = np.array([1, -1])
        degrees = np.column_stack([case.column("branch", name)[self.on["branch"]] for name in names]) * signs
        is_limited = (degrees < _FULL_TURN).any(axis=1) & degrees.any(axis=1)
        applies = is_limited[:, None] & (degrees <= _FULL_TURN)
        room = np.radians(degrees - self.finite("branch", "angle")[:, None] * signs)

        reactances = self.reactances()
        is_coupler = reactances == _COUPLER
        for side, name in enumerate(names):
            never_holds = applies[:, side] & np.where(is_coupler, room[:, side] < 0, np.isinf(room[:, side]))
            case.refuse("branch", self._over_branches(never_holds), name, "no flow can keep to that limit. Correct it")
        places = np.argwhere(applies & ~is_coupler[:, None])
        lines, sides = places.T
        return places, room[lines, sides] * case.base_mva / np.abs(reactances[lines])

    def succession(self) -> Array:
        """Return `Model.succession`."""
        return np.column_stack([self.generator_rows, self._kinds[self.generator_rows] != GENERATING])
