"""What each outage does to each line.

A *pair* is a line and another line that fails. The first takes over a *share* of the failed line's flow, which is known
as the line outage distribution factor. The pair's *weight* is that share of a flow that the failed line seldom exceeds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.sieve import Failures, TakenPairs, sieve
from distmem.forms.grid.network import Network, in_lanes
from distmem.geometry.matrices import lengths

_ENTRIES_AT_ONCE = 1 << 20  # of rows that are written out for their norms, which bounds each array at 8 MB


class LineMeasures(NamedTuple):
    """What the build measures of each line by itself. The fields' names are those of stored arrays."""

    norms: Array  # of its row
    detours: Array  # the share of what is sent between its ends that takes other ways
    weights: Array  # a flow that it seldom exceeds


class SortedPairs(NamedTuple):
    """Pairs, line by line, and each line's by falling weight. The fields' names are those of stored arrays."""

    failed: Array  # the line that fails
    shares: Array
    norms: Array  # of the pair's row; -1 where it has cancelled, until `mend_norms` works it out

    def take(self, picks: Array) -> "SortedPairs":
        """Return the pairs at these places."""
        return SortedPairs(self.failed[picks], self.shares[picks], self.norms[picks])


def measure(network: Network, lines: Array) -> tuple[Array, Array]:
    """Return the norms of these lines' rows, and their detours.

    A detour is summed from the other lines' flows, so a small one keeps its digits.
    """
    model = network.model
    leaving = network.leaving
    work = network.new_work()
    flows = network.new_flows()
    norms = np.empty(len(lines))
    detours = np.empty(len(lines))
    for batch in in_lanes(len(lines)):
        rows = network.transfer(lines[batch], work, flows)
        norms[batch] = np.sqrt(np.einsum("ij,ij->j", rows, rows))
        may_be_noise = norms[batch] <= TRACE * np.linalg.norm(network.scales)
        for lane in np.flatnonzero(may_be_noise).tolist():
            norms[batch.start + lane] = np.linalg.norm(network.cleaned(rows[:, lane]))

        for lane, line in enumerate(lines[batch]):
            flows[line, lane] = 0
            bus = model.ends[line, 0]
            at_bus = slice(leaving.indptr[bus], leaving.indptr[bus + 1])
            by_other_lines = leaving.data[at_bus] @ flows[leaving.indices[at_bus], lane]
            detours[batch.start + lane] = by_other_lines / model.susceptance[line]

    is_loop = model.ends[lines, 0] == model.ends[lines, 1]
    return norms, np.where(is_loop, 1.0, detours)


def sort_pairs(
    network: Network, measures: LineMeasures, lines: Array, least: float
) -> Iterator[tuple[SortedPairs, Array]]:
    """Yield for each line the pairs whose weight reaches the share `least` of its rating, and bounds on the others.

    The bounds are three numbers, as `TakenPairs.rest` has them.
    """
    model = network.model
    failures = Failures(
        lines=model.outages,
        factors=1 / (model.susceptance * measures.detours)[model.outages],
        norms=measures.norms[model.outages],
        weights=measures.weights[model.outages],
    )
    shape = LANES, len(model.outages)
    taken = TakenPairs(
        counts=np.zeros(LANES, np.int64),
        failed=np.empty(shape, np.int32),
        shares=np.empty(shape),
        norms=np.empty(shape),
        rest=np.empty((3, LANES)),
    )
    work = network.new_work()
    flows = network.new_flows()
    gram = network.new_flows()

    for batch in in_lanes(len(lines)):
        in_hand = lines[batch]
        norms = measures.norms[in_hand]
        rows = network.transfer(in_hand, work, flows)
        rows[:, norms == 0] = 0
        network.flow(work, gram)  # the rows are now the coordinates, so the flows are their products with every row
        sieve(failures, in_hand, norms, least * model.ratings[in_hand, 1], flows, gram, taken)

        for lane, count in enumerate(taken.counts[: len(in_hand)]):
            pairs = SortedPairs(taken.failed[lane, :count], taken.shares[lane, :count], taken.norms[lane, :count])
            order = np.argsort(-np.abs(pairs.shares) * measures.weights[pairs.failed], kind="stable")
            yield pairs.take(order), taken.rest[:, lane].copy()


def mend_norms(network: Network, lines: Array, pairs: SortedPairs) -> None:
    """Work out, in place, the norms that cancelled, by writing out their rows. `lines` has each pair's line."""
    cancelled = np.flatnonzero(pairs.norms < 0)
    step = max(LANES, _ENTRIES_AT_ONCE // network.n_dims)
    for start in range(0, len(cancelled), step):
        batch = cancelled[start : start + step]
        pairs.norms[batch] = lengths(network.rows(lines[batch], pairs.failed[batch], pairs.shares[batch]))


def shares_of(network: Network, measures: LineMeasures, lines: Array, failed: Array) -> Array:
    """Return the shares of any pairs. It takes one solve for each outage, since a transfer's flows are symmetric."""
    outages, outage_of = np.unique(failed, return_inverse=True)
    by_outage = np.argsort(outage_of, kind="stable")
    starts = np.searchsorted(outage_of[by_outage], np.arange(len(outages) + 1))

    shares = np.empty(len(lines))
    work = network.new_work()
    flows = network.new_flows()
    for batch in in_lanes(len(outages)):
        network.transfer(outages[batch], work, flows)
        places = by_outage[starts[batch.start] : starts[batch.stop]]
        shares[places] = flows[lines[places], outage_of[places] - batch.start]

    shares /= (network.model.susceptance * measures.detours)[failed]
    shares = np.where(np.abs(shares) > TRACE, shares, 0.0)
    shares[lines == failed] = -1.0  # a failed line loses all of its own flow
    return shares
