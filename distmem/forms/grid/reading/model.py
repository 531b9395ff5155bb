"""A grid's DC model as plain arrays, which is all that a store needs of it. Powers are in MW."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.coordinates import Coordinates
from distmem.forms.grid.reading.case import Case

NO_LIMIT = 1e10  # MATPOWER takes a rating of this or more as none, as it does 0
_NO_NUMBERS = np.empty(0, np.int64)
_NO_PAIRS = np.empty((0, 2), np.int64)


class Model(NamedTuple):
    """The DC model of the buses that are live, and of the *lines*, which are the branches that are on between those.

    Buses, lines and running generators are counted from 0 among those, and joined buses are one. The fields' names are
    those of stored arrays. A store of format 3 or 4 may lack any that has a default.
    """

    references: Array  # the buses whose angles are held, by island. Each island has at least one
    island: Array  # the island of each bus
    usual: Array  # each bus's injection in the case
    fixed: Array  # each bus's injection at x = 0
    key_places: Array  # (entries, 2): a bus, and a coordinate that injects there
    key_values: Array  # what one unit of that coordinate injects at that bus
    limits: Array  # (d, 2): Pmin and Pmax, where the coordinates are generators. Otherwise (0, 2)
    branch: Array  # each line's place in the case's table of branches
    ends: Array  # (lines, 2): the "from" bus and the "to" bus
    susceptance: Array
    pushed: Array  # what phase shifters and held angles add to a line's flow, beside the angles that are solved for
    ratings: Array  # (lines, 2): before and after an outage; inf for no limit
    outages: Array  # the lines that may fail alone, ascending
    added: Array  # (rows, d + 2): the user's own rows, each as a, then b, then 1 for an equality
    dropped: Array = _NO_NUMBERS  # the numbers of the rows that the user dropped

    # The contingencies that are not the loss of one line, which are called *listed*.
    listed: Array = _NO_NUMBERS  # the number of each
    listed_lines: Array = _NO_PAIRS  # (entries, 2): the place of one of them, ascending, and a line that it loses
    listed_generators: Array = _NO_PAIRS  # the same for generators
    paired: Array = _NO_NUMBERS  # the numbers of the outages of which any two may also fail together, ascending

    # Who goes on after a contingency, and who makes up power.
    sizes: Array = _NO_NUMBERS  # for each bus, how many of the user's buses it stands for
    generator_buses: Array = _NO_NUMBERS
    succession: Array = _NO_PAIRS  # (generators, 2): its bus's row in the case, and 1 if that is no PV bus
    holds_angle: Array = np.empty(0, bool)  # a mask of the generators that keep a reference at their bus in its role
    balancing: Array = np.empty(0)  # each bus's weight in making up power, or none if the references do that
    capacities: Array = np.empty(0)  # the part of its bus's weight that goes with each generator

    # Further rows, where the coordinates are generators.
    held: Array = np.empty((0, 0))  # (rows, d + 1): a and b of the balance at each reference but an island's first
    angle_lines: Array = _NO_PAIRS  # (rows, 2): a line, and 0 for its angmax or 1 for its angmin
    angle_bounds: Array = np.empty(0)  # each of those as a limit on the line's flow, in that direction

    @property
    def n_islands(self) -> int:
        """The number of islands."""
        return int(self.island.max()) + 1

    @property
    def first_references(self) -> Array:
        """The first reference of each island."""
        return self.references[np.unique(self.island[self.references], return_index=True)[1]]


@dataclass(frozen=True)
class GridSource:
    """A grid that has been read and checked, and is ready for a build."""

    case: Case
    model: Model
    coordinates: Coordinates
    settings: dict[str, Any]  # for `info`
    few_names: dict[int, str] = field(default_factory=dict)  # of added rows, by number
    outage_names: dict[int, str] = field(default_factory=dict)  # that the user gave to contingencies, by number
