"""What a block's scenarios change in the polytope. Query i goes with scenario i."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmem._types import Array


class BoundChanges(NamedTuple):
    """New bounds on coordinates. Scenario i has the entries from `starts[i]` to `starts[i + 1]`, by coordinate."""

    starts: Array
    columns: Array  # the coordinate of each entry
    limits: Array  # (entries, 2): its lower and upper bound. NaN keeps the one that it has

    @classmethod
    def none(cls, count: int) -> "BoundChanges":
        """Make so many scenarios that change no bound."""
        return cls(np.zeros(count + 1, np.int64), np.empty(0, np.int64), np.empty((0, 2)))

    def of(self, place: int) -> tuple[Array, Array]:
        """Give one scenario's coordinates and their bounds."""
        entries = slice(self.starts[place], self.starts[place + 1])
        return self.columns[entries], self.limits[entries]

    @property
    def owners(self) -> Array:
        """The scenario of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, places: Array) -> "BoundChanges":
        """Pick the scenarios at these places."""
        counts = self.starts[places + 1] - self.starts[places]
        starts = np.append(0, counts.cumsum())
        entries = np.arange(starts[-1]) + np.repeat(self.starts[places] - starts[:-1], counts)
        return BoundChanges(starts, self.columns[entries], self.limits[entries])

    @classmethod
    def joined(cls, parts: Sequence["BoundChanges"]) -> "BoundChanges":
        """Put the scenarios of several parts one after another."""
        counts = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(
            starts=np.append(0, counts.cumsum()),
            columns=np.concatenate([part.columns for part in parts]),
            limits=np.concatenate([part.limits for part in parts]),
        )


class GridChanges(NamedTuple):
    """New ratings of some of a grid's branches, or new loads at some of its buses."""

    targets: Array  # what each column changes, as `Opened.scenario_targets` gave it
    values: Array  # (scenarios, columns) in MW. They are checked, and must not be written to

    def take(self, places: Array) -> "GridChanges":
        """Pick the scenarios at these places."""
        return GridChanges(self.targets, self.values[places])


class ScenarioPlan(NamedTuple):
    """What a query must know of its batch's scenarios, beside each block's changes."""

    kinds: tuple[str, ...]  # the names of the fields of `Changes` that are given
    n_scenarios: int
    nbytes: int  # of one scenario's changes
    has_one_query: bool  # that serves them all


class Changes(NamedTuple):
    """The changes of some scenarios, of each kind that the user gave."""

    bounds: BoundChanges | None = None
    ratings: GridChanges | None = None
    loads: GridChanges | None = None

    @property
    def arrays(self) -> list[Array]:
        """All the arrays that these are made of."""
        return [array for kind in self if kind is not None for array in kind]

    def take(self, places: Array) -> "Changes":
        """Pick the scenarios at these places."""
        return Changes._make(None if kind is None else kind.take(places) for kind in self)
