"""The names under which a table of schedules may give a grid's buses and generators."""

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates, Slack
from distmem.forms.grid.reading.case import Case


def bus_coordinates(case: Case, free: Array, references: Array, groups: tuple[int, ...] | None) -> Coordinates:
    """Return the buses `free` as coordinates, with the buses `references` as slacks. Any other bus takes no power.

    Both are rows of the case's table, ascending. `groups` is as in `Coordinates`.
    """
    names = case.names_of("bus")
    places = np.searchsorted(np.union1d(free, references), references)
    slacks = tuple(Slack(names[bus], int(place)) for bus, place in zip(references, places, strict=True))
    return Coordinates(len(free), tuple(names[bus] for bus in free), slacks, groups=groups, stem="bus")


def generator_coordinates(case: Case, running: Array) -> Coordinates:
    """Return the generators in these rows of the case's table as coordinates. Any other gives no power."""
    case.refuse_user_rows()
    names = case.names_of("gen")
    return Coordinates(len(running), tuple(names[row] for row in running), stem="gen")
