"""Which parts of a grid go on after a contingency, and who makes up the power that each has lost.

A contingency's *drivers* are the flows that it ends: those of its lines, the outputs of its generators, and what a
reference made up, if it loses its last generator. All that the contingency changes is linear in them.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.parts import label_parts
from distmem.forms.grid.network import island_weights
from distmem.forms.grid.reading.model import Model

_NONE = np.empty(0, np.int64)


class Aftermath(NamedTuple):
    """A grid after a contingency."""

    lines: Array  # that are lost. They are the first drivers
    drivers: Array
    opened: Array  # the places among `lines` of those whose flow must be cancelled. The others then carry none anyway
    places: Array  # where power is lost or made up: buses, and after them the islands, for all their weights
    injections: Array  # (places, drivers): the change there, for one MW of each driver
    references: Array  # buses whose angles are held, with at least one in each part
    idle: Array  # the lines that carry nothing: those that are lost, and those in dark parts
    dark_share: float = (
        0.0  # of the island's buses, if it has split into one live part and one dark. 1 for other splits
    )
    moves_ground: bool = False  # whether one of several references in an island no longer holds its angle


class _Parts(NamedTuple):
    """The parts that a contingency leaves, and what remains in them."""

    of_bus: Array
    references: Array  # that keep their role
    is_running: Array  # a mask of the generators
    weights: Array  # of the buses, as in `Model.balancing`


def _still_joining(parts: Array, grounded: Array) -> list[int]:
    """Return the places of some cut lines that join each part to a reference, once. `parts` has each line's two."""
    leader = dict.fromkeys(grounded.tolist(), -1)

    def leader_of(part: int) -> int:
        while part in leader:
            part = leader[part]
        return part

    joining = []
    for place, pair in enumerate(parts.tolist()):
        low, high = sorted(map(leader_of, pair))
        if low != high:
            leader[high] = low
            joining.append(place)
    return joining


class Splitter:
    """Works out the aftermath of any contingency of one grid."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._n_buses = len(model.island)
        self._n_islands = model.n_islands
        self._totals = island_weights(model)
        self._island_sizes = np.bincount(model.island[: len(model.sizes)], model.sizes)
        self._ends = np.ascontiguousarray(model.ends)

    def _successor(self, parts: _Parts, part: int, as_matpower: bool) -> int | None:
        """Return a part's first bus with a running generator. For a reference's role, MATPOWER prefers a PV bus."""
        model = self._model
        generators = np.flatnonzero(parts.is_running & (parts.of_bus[model.generator_buses] == part))
        if not len(generators):
            return None
        rows, is_not_pv = model.succession[generators].T
        return int(model.generator_buses[generators[np.lexsort((rows, is_not_pv * as_matpower))[0]]])

    def _reference(self, parts: _Parts, part: int, rivals: Array, sizes: Array) -> int | None:
        """Return the bus that is a part's reference, or None if it goes dark. `rivals` are its island's parts."""
        model = self._model
        kept = parts.references[parts.of_bus[parts.references] == part]
        if len(kept):
            return int(kept[0])
        grounded = parts.of_bus[model.references]
        if part in grounded:
            successor = self._successor(parts, part, as_matpower=True)
            return int(model.references[grounded == part][0]) if successor is None else successor
        largest = rivals[sizes[rivals] == sizes[rivals].max()]
        if part == largest[0] and not np.isin(largest, grounded).any():
            return self._successor(parts, part, as_matpower=False)
        return None

    def _makers(self, parts: _Parts, part: int, reference: int) -> tuple[Array, Array]:
        """Return the places that make up a live part's power, and their shares."""
        model = self._model
        island = model.island[reference]
        weights = parts.weights * (parts.of_bus[: len(parts.weights)] == part)
        total = weights.sum()
        if not total > 0:
            return np.array([reference]), np.ones(1)
        if total < self._totals[island] / 2:
            buses = np.flatnonzero(weights)
            return buses, weights[buses] / total
        # It is shorter to name the whole island's weights, and take off those that are gone.
        gone = np.flatnonzero((model.island == island) & (weights != model.balancing))
        shares = np.append(weights[gone] - model.balancing[gone], self._totals[island]) / total
        return np.append(gone, self._n_buses + island), shares

    def _remaining(self, of_bus: Array, generators: Array) -> _Parts:
        model = self._model
        is_running = np.ones(len(model.generator_buses), bool)
        if not len(generators):
            return _Parts(of_bus, model.references, is_running, model.balancing)
        is_running[generators] = False
        buses = model.generator_buses
        bereft = np.setdiff1d(buses[model.holds_angle], buses[model.holds_angle & is_running])
        weights = model.balancing
        if model.capacities.any():
            weights = np.bincount(buses, model.capacities * is_running, self._n_buses)
        return _Parts(of_bus, model.references[~np.isin(model.references, bereft)], is_running, weights)

    def after(self, lines: Array, generators: Array = _NONE) -> Aftermath:
        """Return the aftermath of the loss of these lines and generators."""
        model = self._model
        n_lines = len(model.branch)
        is_lost = np.zeros(n_lines, bool)
        is_lost[lines] = True
        of_bus = np.empty(self._n_buses, np.int64)
        n_parts = label_parts(self._ends, is_lost, of_bus)
        if n_parts == self._n_islands and not len(generators):
            no_injections = np.empty((0, len(lines)))
            return Aftermath(lines, lines, np.arange(len(lines)), _NONE, no_injections, model.references, lines)

        parts = self._remaining(of_bus, generators)
        released = np.flatnonzero(~np.isin(model.references, parts.references)) if len(generators) else _NONE
        drivers = np.concatenate([lines, n_lines + generators, n_lines + len(model.generator_buses) + released])
        sources = np.concatenate([model.generator_buses[generators], model.references[released]])
        # Each driver brought its power to one bus, and a line's took it from another.
        touched = np.concatenate([model.ends[lines, 1], sources, model.ends[lines, 0]])
        unit = np.eye(len(drivers))
        brought = np.vstack([unit, -unit[: len(lines)]])

        places = [sources]
        injections = [-unit[len(lines) :]]
        references = [parts.references]
        is_dark = np.zeros(n_parts, bool)
        sizes = np.bincount(of_bus, model.sizes, n_parts)
        affected, firsts = np.unique(of_bus[touched], return_index=True)
        islands = model.island[touched[firsts]]
        for part, bus, island in zip(affected.tolist(), touched[firsts].tolist(), islands.tolist(), strict=True):
            reference = self._reference(parts, part, affected[islands == island], sizes)
            is_dark[part] = reference is None
            # A dark part is balanced at any of its buses, since none of its flows is looked at.
            makers, shares = ([bus], [1.0]) if reference is None else self._makers(parts, part, reference)
            places.append(np.asarray(makers))
            injections.append(np.outer(shares, brought[of_bus[touched] == part].sum(axis=0)))
            references.append(np.array([bus if reference is None else reference]))

        joining = _still_joining(of_bus[model.ends[lines]], of_bus[model.references])
        is_simple = len(affected) == 2 and is_dark.sum() == 1
        held_islands = model.island[model.references]
        return Aftermath(
            lines=lines,
            drivers=drivers,
            opened=np.delete(np.arange(len(lines)), joining),
            places=np.concatenate(places),
            injections=np.vstack(injections),
            references=np.unique(np.concatenate(references)),
            idle=np.flatnonzero(is_lost | is_dark[of_bus][model.ends[:, 0]]),
            dark_share=sizes[is_dark].sum() / self._island_sizes[islands[0]] if is_simple else 1.0,
            moves_ground=bool((np.bincount(held_islands)[held_islands[released]] > 1).any()),
        )

    def at_buses(self, aftermath: Aftermath) -> Array:
        """Return for each driver the injections at the buses, in the grid without the lost lines."""
        model = self._model
        injections = np.zeros((self._n_buses + self._n_islands, len(aftermath.drivers)))
        np.add.at(injections, aftermath.places, aftermath.injections)
        injections, by_island = np.split(injections, [self._n_buses])
        if by_island.any():
            totals = np.where(self._totals > 0, self._totals, 1)
            injections += (model.balancing / totals[model.island])[:, None] * by_island[model.island]
        for place, (start, end) in enumerate(model.ends[aftermath.lines].tolist()):
            injections[start, place] += 1
            injections[end, place] -= 1
        return injections
