"""What a user says of a grid, and how that becomes its DC model."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem._warnings import warn
from distmem.forms.grid.reading.by_kind import read_case
from distmem.forms.grid.reading.case import Case
from distmem.forms.grid.reading.checked import LARGEST, SMALLEST, CheckedCase
from distmem.forms.grid.reading.contingencies import choose
from distmem.forms.grid.reading.injections import balance_of, injections_of
from distmem.forms.grid.reading.model import NO_LIMIT, GridSource, Model


@dataclass(frozen=True, eq=False)
class Grid:
    """A source for `build`: the schedules under which every branch holds its rating, also after each contingency.

    Attributes:
        case: A pandapower net or a PyPSA network, in memory or in its own file; a MATPOWER `.m` or `.mat` file; or a
            mapping with `baseMVA`, `bus`, `gen` and `branch`.
        coordinates: "buses" for the net injection at each bus, or "generators" for each running generator's output.
            Or shift keys, as an array, a table or a file, with a row for each bus and a column for each coordinate.
        outages: "all" for each branch, "meshed" for each whose loss splits nothing, "n-2" for each and each two, or
            "none". Or a list, a mapping or a file of contingencies, each of one or more branches and generators.
        emergency: The rating that holds after an outage: "A", "B" or "C". Where it is 0, `rateA` does.
        scale: A factor on every rating.
        balance: Who makes up a mismatch, and power that a contingency loses: the "reference" bus, the remaining
            "generators" in proportion to their capacity, or the buses of a table of weights.
    """

    case: Any
    coordinates: Any = "buses"
    outages: Any = "all"
    emergency: str = "A"
    scale: float = 1.0
    balance: Any = "reference"

    def __post_init__(self) -> None:
        if not isinstance(self.emergency, str) or self.emergency.upper() not in ("A", "B", "C"):
            raise InputError(f'emergency is {self.emergency!r}: give "A", "B" or "C"')
        if not isinstance(self.scale, Real) or not SMALLEST < float(self.scale) < LARGEST:
            raise InputError(f"scale is {self.scale!r}: give a number above 0")


def _ratings(case: Case, on: Array, grid: Grid) -> Array:
    """Return the ratings of the branches that `on` marks, before and after an outage, with inf for no limit."""
    names = "rateA", f"rate{grid.emergency.upper()}"
    for name in names:
        case.refuse("branch", on & ~(case.column("branch", name) >= 0), name, "give a rating, or 0 for no limit")
    base, after = (case.column("branch", name)[on] for name in names)
    both = np.column_stack([base, np.where(after == 0, base, after)])
    limited = (both > 0) & (both < NO_LIMIT)
    if not limited.any():
        warn(f"{case.label}: no branch has a rating, so no schedule overloads any")
    return np.where(limited, both * float(grid.scale), np.inf)


def _with_dispatch_rows(model: Model, checked: CheckedCase) -> Model:
    """Add the limits on angles, and the balances that decide how the references of one island share its load."""
    angle_lines, angle_bounds = checked.angle_limits()
    model = model._replace(angle_lines=angle_lines, angle_bounds=angle_bounds)
    if len(model.references) == model.n_islands:
        return model
    from distmem.forms.grid.network import Network  # Numba and SciPy are slow to import

    return model._replace(held=Network(model, len(model.limits)).held_rows())


def open_grid(grid: Grid, encoding: str | None = None) -> GridSource:
    """Read and check all that a `Grid` names, and return it with its DC model. `encoding` is that of a .m file."""
    case = read_case(grid.case, encoding)
    checked = CheckedCase(case)
    if not len(checked.ends):
        raise InputError(f"{case.label} has no branch that is on and supplied, so there is nothing to ask of it")
    balance = balance_of(checked, grid.balance)
    injections = injections_of(checked, grid.coordinates, balance)
    coordinates = injections.coordinates
    if not coordinates.count:
        raise InputError(f"{case.label} has no coordinate, as {injections.kind} go, so there is nothing to ask of it")

    is_dispatch = injections.kind == "generators"
    chosen = choose(checked, grid.outages, is_dispatch)
    model = Model(
        references=checked.references,
        island=checked.island,
        usual=injections.usual,
        fixed=injections.fixed,
        key_places=injections.key_places,
        key_values=injections.key_values,
        limits=injections.limits,
        branch=np.flatnonzero(checked.on["branch"]),
        ends=checked.ends,
        susceptance=1 / checked.reactances(),
        pushed=checked.pushed(),
        ratings=_ratings(case, checked.on["branch"], grid),
        outages=chosen.outages,
        added=np.empty((0, coordinates.count + 2)),
        listed=chosen.listed,
        listed_lines=chosen.listed_lines,
        listed_generators=chosen.listed_generators,
        paired=chosen.paired,
        sizes=checked.by_bus(~case.internal).astype(np.int64),
        generator_buses=checked.bus_of[checked.generator_rows],
        succession=checked.succession(),
        holds_angle=case.slacks[checked.on["gen"]],
        balancing=checked.by_bus(balance.weights) if balance.weights.any() else np.empty(0),
        capacities=balance.capacities,
    )
    if is_dispatch:
        model = _with_dispatch_rows(model, checked)
    settings = {
        "coordinates": injections.kind,
        "outages": chosen.kind,
        "emergency": grid.emergency.upper(),
        "scale": float(grid.scale),
        "balance": balance.kind,
        "n_dead_buses": int((~checked.on["bus"] & ~case.internal).sum()),
    }
    return GridSource(case=case, model=model, coordinates=coordinates, settings=settings, outage_names=chosen.names)
