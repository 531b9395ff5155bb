"""Turns the contingencies that were asked for into lines and generators of the model, and numbers them."""

from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.checked import CheckedCase
from distmem.forms.grid.reading.outages import Contingency, read_outages


class Chosen(NamedTuple):
    """The contingencies of a grid. The arrays are as `Model` describes them."""

    kind: str  # "all", "meshed", "n-2", "none" or "listed"
    names: dict[int, str]  # that the user gave, by number
    outages: Array
    listed: Array
    listed_lines: Array
    listed_generators: Array
    paired: Array


def _splits(checked: CheckedCase, lines: list[int]) -> bool:
    """Return whether the loss of these lines parts any of the user's own buses."""
    own = checked.bus_of[checked.on["bus"] & ~checked.case.internal]
    parts = topology.islands(np.delete(checked.ends, lines, axis=0), checked.n_buses)
    return len(np.unique(parts[own])) > len(np.unique(checked.island[own]))


def _each_element(checked: CheckedCase, only_meshed: bool) -> list[Contingency]:
    """Return the loss of each element that is on, or of each that splits nothing."""
    case = checked.case
    branches = np.flatnonzero(checked.on["branch"])
    lines_of: dict[int, list[int]] = {}
    for line, element in enumerate(case.elements[branches].tolist()):
        lines_of.setdefault(element, []).append(line)
    groups = list(lines_of.values())

    if only_meshed:
        is_bridge = topology.bridges(checked.ends, checked.n_buses)
        is_made_up = np.asarray(np.isin(checked.ends, checked.bus_of[case.internal]).any(axis=1))

        def splits(lines: list[int]) -> bool:
            return _splits(checked, lines) if len(lines) > 1 or is_made_up[lines[0]] else bool(is_bridge[lines[0]])

        groups = [lines for lines in groups if not splits(lines)]
    return [Contingency("", tuple(branches[lines].tolist())) for lines in groups]


def _entries(lists: list[list[int]]) -> Array:
    """Return each list's place beside each of its items."""
    return np.array([(place, item) for place, items in enumerate(lists) for item in items], np.int64).reshape(-1, 2)


def _places(is_on: Array) -> dict[int, int]:
    """Return the place of each row that is on, among those."""
    return {row: place for place, row in enumerate(np.flatnonzero(is_on).tolist())}


def choose(checked: CheckedCase, given: Any, has_outputs: bool) -> Chosen:
    """Return the contingencies that `Grid.outages` asks for. `has_outputs` says that the coordinates are generators.

    The loss of one element has the number of its first row. The others follow the case's branches, in their order.
    """
    case = checked.case
    asked = read_outages(given, case)
    kind = asked if isinstance(asked, str) else "listed"
    if isinstance(asked, str):
        asked = [] if asked == "none" else _each_element(checked, asked == "meshed")

    line_of = _places(checked.on["branch"])
    generator_of = _places(checked.on["gen"])
    elements = case.elements.tolist()
    next_number = len(elements)
    names: dict[int, str] = {}
    alone = []
    listed: dict[int, tuple[list[int], list[int]]] = {}
    for name, branches, generators in dict.fromkeys(asked):
        lines = [line_of[row] for row in branches if row in line_of]
        running = [row for row in generators if row in generator_of]
        if running and not has_outputs:
            which = f"the contingency {name!r}" if name else "a contingency"
            raise InputError(
                f"{which} loses {case.names_of('gen')[running[0]]}, whose output the coordinates do not give. "
                "Build with --coordinates generators, or list only the losses of branches"
            )

        firsts = {elements[row] for row in branches}
        if len(firsts) == 1 and not generators and min(firsts) not in names:
            number = min(firsts)
        else:
            number = next_number
            next_number += 1
        names[number] = str(name)
        if len(lines) == 1 and lines[0] == line_of.get(number):
            alone.append(lines[0])
        else:
            listed[number] = lines, [generator_of[row] for row in running]

    numbers = sorted(listed)
    return Chosen(
        kind=kind,
        names={number: name for number, name in names.items() if name},
        outages=np.array(sorted(alone), np.int64),
        listed=np.array(numbers, np.int64),
        listed_lines=_entries([listed[number][0] for number in numbers]),
        listed_generators=_entries([listed[number][1] for number in numbers]),
        paired=np.array(sorted(names) if kind == "n-2" else [], np.int64),
    )
