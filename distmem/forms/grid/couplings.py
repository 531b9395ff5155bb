"""What the build finds out about every two outages. `kernels/doubles.py` has the method and its terms."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.effects import Effects, Loss
from distmem.forms.grid.failures import Failures
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.records import Couplings
from distmem.forms.grid.network import in_lanes
from distmem.forms.grid.numbering import place_of_two, two_of
from distmem.forms.grid.pairs import LineMeasures
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.model import Model
from distmem.forms.grid.splitting import Splitter
from distmem.jit.arrays import aligned

# A double is coupled if its divisor is below this. A higher one stores more of them, and bounds the others better.
COUPLED = 0.8
LEAST_PARTNERS = 8  # that each line names. More of them bound its reach better, and cost that much for each schedule
_LINES_PER_PARTNER = 512  # a larger grid has heavier flows beside each line, so its lines name more
_SMALL_PART = 1 / 3  # of an island. Two dark parts of up to this size leave the rest as the largest
MOST_PAIRED = 30_000  # outages. The build's time and the store's size grow with the square of this
_MOST_COUPLED = 1e6  # doubles, each of which takes the build about a millisecond
_FEWER = "List the contingencies that matter with --outages"


def check_size(model: Model) -> None:
    """Refuse a grid that has too many outages for every two of them."""
    if len(model.paired) > MOST_PAIRED:
        raise InputError(f"n-2 takes up to {MOST_PAIRED:,} branches, but the grid has {len(model.paired):,}. {_FEWER}")


def _taken_shares(failures: Failures, lines: Array) -> Iterator[tuple[slice, Array]]:
    """Yield batches of these lines, with the share that each takes of every other line's flow when that one fails."""
    network = failures.network
    work = network.new_work()
    shares = aligned((len(failures.drivers), LANES), np.float64)
    for batch in in_lanes(len(lines)):
        network.transfer(lines[batch], work)
        failures.read_shares(lines[batch], work, shares)
        taken = shares[: network.n_lines, : batch.stop - batch.start].T.copy()
        taken[np.isnan(taken)] = 0
        yield batch, taken


def couple(failures: Failures, measures: LineMeasures, lines: Array) -> tuple[Couplings, Array]:
    """Return these lines' couplings, and the lines of their doubles whose divisors are small, with a row for each."""
    network = failures.network
    n_lines = network.n_lines
    few = min(LEAST_PARTNERS + n_lines // _LINES_PER_PARTNER, n_lines)
    found = Couplings(
        partners=np.empty((len(lines), few), np.int32),
        gains=np.empty((len(lines), few, 2)),
        others=np.empty((len(lines), 2)),
        norms=np.empty(len(lines)),
    )
    coupled = [np.empty((0, 2), np.int64)]
    work = network.new_work()
    flows = network.new_flows()
    for batch, taken in _taken_shares(failures, lines):
        network.respond(failures.seeds, lines[batch], work, flows)
        divisors = 1 - taken * flows[:n_lines, : len(taken)].T
        is_far = np.abs(divisors) >= COUPLED
        lanes, partners = np.nonzero(~is_far)
        coupled.append(np.column_stack([lines[batch][lanes], partners]))

        gains = np.divide(1, divisors, out=np.zeros(taken.shape), where=is_far)
        shares = taken * gains
        sizes = np.abs(shares)
        found.norms[batch] = measures.norms[lines[batch]] / COUPLED + (sizes * measures.norms[:n_lines]).max(axis=1)
        sizes *= measures.weights[:n_lines]
        named = np.arange(len(taken))[:, None], np.argpartition(sizes, -few, axis=1)[:, -few:]
        found.partners[batch] = named[1]
        found.gains[batch] = np.stack([gains[named], shares[named]], axis=-1)
        gains[named] = sizes[named] = 0
        found.others[batch] = np.column_stack([np.abs(gains).max(axis=1), sizes.max(axis=1)])
    return found, np.concatenate(coupled)


def spreads(failures: Failures, reach_norms: Array, lines: Array) -> Array:
    """Return how far a far double can move the norm of each of these lines' rows."""
    found = np.empty(len(lines))
    for batch, taken in _taken_shares(failures, lines):
        found[batch] = 2 * (np.abs(taken) * reach_norms).max(axis=1)
    return found


def _each_with_each(some: Array, others: Array) -> Array:
    if len(some) * len(others) > 2 * _MOST_COUPLED:
        raise InputError(f"n-2 would have to work out some {len(some) * len(others):,} doubles one by one. {_FEWER}")
    return np.column_stack([np.repeat(some, len(others)), np.tile(others, len(some))])


def beyond_the_formula(model: Model, splitter: Splitter, splits: Effects) -> Iterator[Array]:
    """Yield the branches of the doubles whose flows the formula for far ones may not give, with a row for each."""
    # It knows only single lines, with patterns.
    delicate = splits.numbers[np.unique(splits.share_places[:, 0])]
    yield _each_with_each(np.append(model.listed, delicate), model.paired)

    # It takes each outage's dark part and its makers of power as given. A second split can change them, unless both
    # parts are small and dark. And between two references, what weights make up depends on every other outage.
    marks = topology.loop_marks(model.ends, len(model.island))[model.outages]
    is_bridge = ~marks.any(axis=1)
    bridges = model.outages[is_bridge]
    is_large = np.array([splitter.after(np.array([line])).dark_share > _SMALL_PART for line in bridges], bool)
    is_shared_out = len(model.balancing) and len(model.references) > model.n_islands
    yield _each_with_each(model.branch[bridges[is_large]], model.paired if is_shared_out else model.branch[bridges])

    # Two lines that split the grid together have a divisor of 0, unless there is a reference on each side.
    if is_shared_out:
        cuts: dict[bytes, list[int]] = {}
        for branch, mark in zip(model.branch[model.outages[~is_bridge]].tolist(), marks[~is_bridge], strict=True):
            cuts.setdefault(mark.tobytes(), []).append(branch)
        yield np.array([two for cut in cuts.values() for two in combinations(cut, 2)], np.int64).reshape(-1, 2)


def coupled_losses(n_branches: int, singles: list[Loss], twos: Array) -> list[Loss]:
    """Return the doubles of these twos of branches as contingencies, once each. `singles` has each outage alone."""
    low, high = np.sort(twos[twos[:, 0] != twos[:, 1]], axis=1).T
    places = np.unique(place_of_two(low, high))
    if len(places) > _MOST_COUPLED:
        raise InputError(f"n-2 would have to work out {len(places):,} doubles one by one. {_FEWER}")
    lines_of = {loss.number: loss.lines for loss in singles}
    return [
        Loss(n_branches + place, np.append(lines_of[one], lines_of[other]))
        for place, one, other in zip(places.tolist(), *two_of(places).tolist(), strict=True)
    ]
