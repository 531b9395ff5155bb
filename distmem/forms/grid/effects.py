"""What contingencies do to the lines, as patterns in the whole grid.

After a contingency, a line carries its own flow plus a *share* of each driver. A *term* is one driver of one
contingency. Its shares are the flows under a pattern: the power that is lost and made up, and those transfers over the
lost lines that leave them with no flow. So the one factorisation of the whole grid serves every contingency.

A contingency is *delicate* if those transfers all but cancel, so that its shares would lose their digits. Its grid is
then factorised afresh, and its shares are stored as they are.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.equations import Equations
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.network import Network, in_lanes
from distmem.forms.grid.reading.model import Model
from distmem.forms.grid.splitting import Aftermath, Splitter

# Rounding in the shares is about 1e-16 divided by these, which keeps it below 1e-9. The first is the susceptance of
# the ways around the lost lines, over the greatest of any line that is not stiff. The second is the share of those
# ways that remains when the lines fail together.
_LEAST_WAY_AROUND = 1e-6
_LEAST_REMAINING = 1e-6
_DRIVERS_AT_ONCE = 64  # whose transfers are held together. More fill the lanes better, and cost their square


class Loss(NamedTuple):
    """A contingency, in the model's terms."""

    number: int
    lines: Array
    generators: Array = np.empty(0, np.int64)


def listed_losses(model: Model) -> list[Loss]:
    """Return the model's listed contingencies."""

    def lists(entries: Array) -> list[Array]:
        return np.split(entries[:, 1], np.searchsorted(entries[:, 0], np.arange(1, len(model.listed))))

    return list(map(Loss, model.listed.tolist(), lists(model.listed_lines), lists(model.listed_generators)))


class Effects(NamedTuple):
    """The effects of some contingencies. The fields' names are those of stored arrays."""

    numbers: Array = np.empty(0, np.int64)
    counts: Array = np.empty(0, np.int64)  # of each one's terms, which is at least 1
    drivers: Array = np.empty(0, np.int64)  # of each term
    grams: Array = np.empty(0)  # for each contingency, the products of its drivers' rows with each other, flattened
    pattern_places: Array = np.empty((0, 2), np.int64)  # a term, and a column of its pattern
    pattern_values: Array = np.empty(0)
    share_places: Array = np.empty((0, 2), np.int64)  # a term of a delicate contingency, and a line
    share_values: Array = np.empty(0)
    idle: Array = np.empty((0, 2), np.int64)  # the place of a contingency, and a line that carries nothing after it


def joined(effects: Sequence[Effects]) -> Effects:
    """Return the effects of all these contingencies, in order."""
    shifted = [Effects()]
    n_terms = n_losses = 0
    for some in effects:
        to_term = np.array([n_terms, 0])
        shifted.append(
            some._replace(
                pattern_places=some.pattern_places + to_term,
                share_places=some.share_places + to_term,
                idle=some.idle + np.array([n_losses, 0]),
            )
        )
        n_terms += len(some.drivers)
        n_losses += len(some.numbers)
    return Effects._make(map(np.concatenate, zip(*shifted, strict=True)))


def _entries(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """Return the places and the values of the entries of a matrix, whose columns stand for `columns`."""
    terms, places = np.nonzero(matrix)
    return np.column_stack([terms, columns[places]]), matrix[terms, places]


class _Transfers:
    """The transfers of the drivers of a few contingencies."""

    def __init__(self, network: Network, aftermaths: list[Aftermath]) -> None:
        coupled = [each for each in aftermaths if len(each.opened) or len(each.drivers) > 1]
        none = np.empty(0, np.int64)
        self._drivers = np.unique(np.concatenate([none, *(each.drivers for each in coupled)]))
        places = (network.n_lines + each.places for each in coupled if len(each.opened))
        self._columns = np.unique(np.concatenate([self._drivers[self._drivers < network.n_lines], *places]))
        self._added = np.empty((len(self._drivers), len(self._columns)))
        self._rows = np.empty((len(self._drivers), network.n_dims))
        work = network.new_work()
        for batch in in_lanes(len(self._drivers)):
            self._rows[batch] = network.cleaned(network.transfer(self._drivers[batch], work).T)
            self._added[batch] = network.under_transfer(self._columns, work).T[: batch.stop - batch.start]

    def added(self, lines: Array, columns: Array) -> Array:
        """Return what each of these columns of a pattern adds to each of these lines."""
        return self._added[np.searchsorted(self._drivers, lines)[:, None], np.searchsorted(self._columns, columns)]

    def gram(self, drivers: Array) -> Array:
        """Return the products of these drivers' rows with each other."""
        rows = self._rows[np.searchsorted(self._drivers, drivers)]
        return np.asarray(rows @ rows.T)


class EffectFinder:
    """Works out the effects of any contingencies of one grid. `names_of` names them by number, for an error."""

    def __init__(self, network: Network, norms: Array, detours: Array, names_of: Callable[[Array], Array]) -> None:
        self._network = network
        self._norms = norms
        self._names_of = names_of
        self.splitter = Splitter(network.model)
        susceptance = network.model.susceptance
        self._ways_around = susceptance * detours
        self._least_way = _LEAST_WAY_AROUND * np.abs(susceptance[~network.equations.is_stiff]).max(initial=0)

    def is_delicate(self, lines: Array) -> Array:
        """Mark the lines whose loss alone is delicate, if it splits nothing."""
        return np.asarray(~(np.abs(self._ways_around[lines]) > self._least_way))

    def _patterns(self, aftermath: Aftermath, transfers: _Transfers) -> tuple[Array, Array] | None:
        """Return the entries of a contingency's patterns, or None if it is delicate."""
        columns = self._network.n_lines + aftermath.places
        lines = aftermath.lines[aftermath.opened]
        if aftermath.moves_ground or self.is_delicate(lines).any():
            return None
        if not len(lines):
            return _entries(aftermath.injections.T, columns)

        ways = self._ways_around[lines]
        scales = np.sqrt(np.abs(ways))[:, None]
        coupling = -transfers.added(lines, lines)
        np.fill_diagonal(coupling, ways)
        coupling /= scales * scales.T
        remaining = np.linalg.svd(coupling, compute_uv=False)[-1]
        if not remaining > max(_LEAST_REMAINING, self._least_way / np.abs(ways).min()):
            return None
        to_cancel = transfers.added(lines, columns) @ aftermath.injections
        to_cancel[np.arange(len(lines)), aftermath.opened] += 1
        amounts = np.linalg.solve(coupling, to_cancel / scales) / scales
        return _entries(np.vstack([amounts, aftermath.injections]).T, np.append(lines, columns))

    def _fresh_shares(self, number: int, aftermath: Aftermath) -> tuple[Array, Array]:
        """Return the entries of a contingency's shares, from the equations of the lines that it leaves."""
        model = self._network.model
        left = np.delete(np.arange(len(model.branch)), aftermath.lines)
        try:
            equations = Equations(model.ends[left], model.susceptance[left], aftermath.references, len(model.island))
            equations.check()
        except InputError as error:
            (name,) = self._names_of(np.array([number]))
            raise InputError(f"without {name}, {error}, or leave that outage out") from None
        shares = equations.solve(self.splitter.at_buses(aftermath)).T
        return _entries(np.where(np.abs(shares) > TRACE, shares, 0.0), left)

    def _effects_of(self, number: int, aftermath: Aftermath, transfers: _Transfers) -> Effects:
        # All that a contingency loses may be off already. It then has one term, with no shares.
        drivers = aftermath.drivers if len(aftermath.drivers) else np.zeros(1, np.int64)
        effects = Effects(
            numbers=np.array([number]),
            counts=np.array([len(drivers)]),
            drivers=drivers,
            grams=transfers.gram(drivers).ravel() if len(drivers) > 1 else self._norms[drivers] ** 2,
            idle=np.column_stack([0 * aftermath.idle, aftermath.idle]),
        )
        patterns = self._patterns(aftermath, transfers)
        if patterns is not None:
            return effects._replace(pattern_places=patterns[0], pattern_values=patterns[1])
        places, values = self._fresh_shares(number, aftermath)
        return effects._replace(share_places=places, share_values=values)

    def _in_groups(self, losses: Sequence[Loss]) -> Iterator[dict[int, Aftermath]]:
        """Yield the contingencies' aftermaths by number, in groups whose drivers can be held together."""
        group: dict[int, Aftermath] = {}
        drivers: set[int] = set()
        for loss in losses:
            aftermath = self.splitter.after(loss.lines, loss.generators)
            drivers.update(aftermath.drivers.tolist())
            if group and len(drivers) > _DRIVERS_AT_ONCE:
                yield group
                group = {}
                drivers = set(aftermath.drivers.tolist())
            group[loss.number] = aftermath
        yield group

    def effects(self, losses: Sequence[Loss]) -> Effects:
        """Return the effects of these contingencies."""
        found = []
        for group in self._in_groups(losses):
            transfers = _Transfers(self._network, list(group.values()))
            found.append(joined([self._effects_of(number, each, transfers) for number, each in group.items()]))
        return joined(found)
