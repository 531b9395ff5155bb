"""How each choice of coordinates injects power, and who makes up what they leave."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.forms.grid.reading.balance import read_balance
from distmem.forms.grid.reading.checked import LARGEST, CheckedCase
from distmem.forms.grid.reading.keys import read_keys
from distmem.forms.grid.reading.labels import bus_coordinates, generator_coordinates


class Balance(NamedTuple):
    """Who makes up power."""

    kind: str  # "reference", "generators" or "weights"
    weights: Array  # of each of the case's buses. All are 0 if the references do
    capacities: Array  # as in `Model`


class Injections(NamedTuple):
    """How a choice of coordinates injects power. The arrays are as `Model` describes them."""

    kind: str  # "buses", "generators" or "keys"
    coordinates: Coordinates
    usual: Array
    fixed: Array
    key_places: Array
    key_values: Array
    limits: Array = np.empty((0, 2))


def _refuse_stranded(checked: CheckedCase, has_share: Array, what: str) -> None:
    rows = np.flatnonzero(has_share & ~checked.on["bus"])
    if len(rows):
        bus = checked.case.names_of("bus")[rows[0]]
        raise InputError(f"{what}: {bus} has a share, but no generator supplies its island. Give it 0")


def balance_of(checked: CheckedCase, given: Any) -> Balance:
    """Return who makes up power, where `given` is `Grid.balance`."""
    case = checked.case
    chosen = read_balance(given, case)
    n_rows = len(case.tables["bus"])
    capacities = np.zeros(len(checked.generator_rows))
    if not isinstance(chosen, str):
        _refuse_stranded(checked, chosen != 0, "balance")
        return Balance("weights", chosen, capacities)
    if chosen == "reference":
        return Balance(chosen, np.zeros(n_rows), capacities)

    counts = checked.on["gen"].copy()
    counts[counts] = ~case.internal[checked.generator_rows]  # a tool's own sources are no power stations
    greatest = case.column("gen", "Pmax")
    remedy = "the generators make up power in proportion to that. Give its capacity in MW, or weights as --balance"
    case.refuse("gen", counts & ~(greatest < LARGEST), "Pmax", remedy)
    capacities = np.where(counts, greatest, 0.0)[checked.on["gen"]].clip(min=0)
    if not capacities.any():
        raise InputError(f"{case.label}: no running generator has a Pmax above 0. Give some, or weights as --balance")
    return Balance(chosen, np.bincount(checked.generator_rows, capacities, n_rows), capacities)


def _by_buses(checked: CheckedCase, balance: Balance, usual: Array) -> Injections:
    """Take as coordinates the net injection at each bus but the references, which balance their islands."""
    case = checked.case
    references = np.sort(checked.reference_rows)
    free = np.setdiff1d(np.flatnonzero(checked.on["bus"] & ~case.internal), references)
    buses = checked.bus_of[free]
    islands = checked.island[checked.bus_of[references]]
    _, slack_of_island = np.unique(islands, return_index=True)
    slacks = slack_of_island[checked.island[buses]]
    coordinates = bus_coordinates(case, free, references, tuple(slacks.tolist()) if len(references) > 1 else None)
    if len(references) > len(slack_of_island):
        coordinates = replace(coordinates, slack_groups=tuple(slack_of_island[islands].tolist()))

    places = np.column_stack([buses, np.arange(len(free))])
    values = np.ones(len(free))
    if balance.weights.any():
        # A point's mismatch is shared out as it is read. The reference's own injection is then what balances it.
        totals = np.bincount(checked.island, checked.by_bus(balance.weights))[checked.island[buses]]
        shares = balance.weights[free] / np.where(totals > 0, totals, 1)
        coordinates = replace(coordinates, shares=tuple(shares.tolist()))
        places = np.vstack([places, np.column_stack([checked.bus_of[references[slacks]], np.arange(len(free))])])
        values = np.append(values, -values)
    return Injections(
        kind="buses",
        coordinates=coordinates,
        usual=usual,
        fixed=0.0 - checked.by_bus(checked.loads() * case.internal),
        key_places=places,
        key_values=values,
    )


def _by_generators(checked: CheckedCase, usual: Array) -> Injections:
    """Take as coordinates the output of each generator that is on. The loads stay as the case has them."""
    count = len(checked.generator_rows)
    return Injections(
        kind="generators",
        coordinates=generator_coordinates(checked.case, np.flatnonzero(checked.on["gen"])),
        usual=usual,
        fixed=-checked.by_bus(checked.loads()),
        key_places=np.column_stack([checked.bus_of[checked.generator_rows], np.arange(count)]),
        key_values=np.ones(count),
        limits=checked.generator_limits(),
    )


def _by_shift_keys(checked: CheckedCase, given: Any, usual: Array) -> Injections:
    """Take as coordinates the columns of a table of shift keys, which add to the case's own injections."""
    keys, names = read_keys(given, checked.case)
    _refuse_stranded(checked, np.asarray(keys.any(axis=1)), "the shift keys")
    rows, columns = np.nonzero(keys)
    return Injections(
        kind="keys",
        coordinates=Coordinates(keys.shape[1], names),
        usual=usual,
        fixed=usual,
        key_places=np.column_stack([checked.bus_of[rows], columns]),
        key_values=keys[rows, columns],
    )


def injections_of(checked: CheckedCase, given: Any, balance: Balance) -> Injections:
    """Return how the coordinates inject power, where `given` is `Grid.coordinates`."""
    generation = np.bincount(checked.bus_of[checked.generator_rows], checked.finite("gen", "Pg"), checked.n_buses)
    usual = generation - checked.by_bus(checked.loads())
    choice = given if isinstance(given, str) else None
    if choice == "buses":
        return _by_buses(checked, balance, usual)
    checked.refuse_stranded_power()
    return _by_generators(checked, usual) if choice == "generators" else _by_shift_keys(checked, given, usual)
