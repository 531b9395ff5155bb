"""What each contingency does to each line, sorted by how much it can matter.

A *pair* is a line and a contingency. Where that is another line's loss, the first takes over a *share* of the failed
line's flow, which is known as the line outage distribution factor. The pair's *weight* is that share of a flow that the
failed line seldom exceeds. For a compound contingency it is the sum of such weights over its terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.equations import incidence
from distmem.forms.grid.failures import Failures, ranges
from distmem.forms.grid.kernels.flows import TRACE, run
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.sieve import Candidates, LinesInHand, TakenPairs, sieve
from distmem.forms.grid.network import Network, in_lanes
from distmem.geometry.matrices import lengths
from distmem.jit.arrays import aligned

_ENTRIES_AT_ONCE = 1 << 20  # of rows that are written out for their norms, which bounds each array at 8 MB


class LineMeasures(NamedTuple):
    """What the build measures of each flow by itself. The fields' names are those of stored arrays."""

    norms: Array  # of its row
    detours: Array  # for a line, the share of what is sent between its ends that takes other ways
    weights: Array  # what it seldom exceeds


class SortedPairs(NamedTuple):
    """Pairs, line by line, and each line's by falling weight. The fields' names are those of stored arrays.

    A pair with a compound contingency has its weight as its share. An entry for each of its terms follows, with the
    driver, the share, and NaN as the norm.
    """

    failed: Array  # the contingency's code
    shares: Array
    norms: Array  # of the pair's row; -1 where it has cancelled, until `mend_norms` works it out

    def take(self, picks: Array) -> "SortedPairs":
        """Return the entries at these places."""
        return SortedPairs(self.failed[picks], self.shares[picks], self.norms[picks])

    def without(self, other: "SortedPairs") -> "SortedPairs":
        """Return one line's pairs, less those that another list of that line has."""
        is_pair = ~np.isnan(self.norms)
        is_new = ~np.isin(self.failed[is_pair], other.failed[~np.isnan(other.norms)], kind="table")
        return self.take(is_new[is_pair.cumsum() - 1])


def measure(network: Network, measured: Array) -> tuple[Array, Array]:
    """Return the norms of these flows' rows, and their detours. That of a flow which is no line's is 1.

    A detour is summed from the other lines' flows, so a small one keeps its digits.
    """
    model = network.model
    buses = np.arange(len(model.island))
    buses[model.references] = model.first_references[model.island[model.references]]  # their angles move as one
    ends = buses[model.ends]
    leaving = incidence(ends, len(buses)).T.tocsr()

    work = network.new_work()
    flows = network.new_flows()
    norms = np.empty(len(measured))
    detours = np.ones(len(measured))
    for batch in in_lanes(len(measured)):
        rows = network.transfer(measured[batch], work)
        norms[batch] = np.sqrt(np.einsum("ij,ij->j", rows, rows))
        may_be_noise = norms[batch] <= TRACE * np.linalg.norm(network.scales)
        for lane in np.flatnonzero(may_be_noise).tolist():
            norms[batch.start + lane] = np.linalg.norm(network.cleaned(rows[:, lane]))

        run(network.to_flows, work, flows)
        for lane, line in enumerate(measured[batch].tolist()):
            if line < network.n_lines and ends[line, 0] != ends[line, 1]:
                flows[line, lane] = 0
                at_bus = slice(leaving.indptr[ends[line, 0]], leaving.indptr[ends[line, 0] + 1])
                by_other_lines = leaving.data[at_bus] @ flows[leaving.indices[at_bus], lane]
                detours[batch.start + lane] = by_other_lines / model.susceptance[line]
    return norms, detours


def weights_by_code(failures: Failures, measures: LineMeasures) -> Array:
    """Return for each flow and each contingency's code the factor from a pair's stored share to its weight."""
    return np.append(measures.weights, np.ones(len(failures.numbers) - len(measures.weights)))


def _with_terms(failures: Failures, pairs: SortedPairs, shares: Array) -> SortedPairs:
    """Return one line's pairs with the entries of their terms. `shares` has that line's, by term."""
    counts = failures.n_terms[pairs.failed]
    if not counts.any():
        return pairs
    entries = pairs.take(np.repeat(np.arange(len(counts)), counts + 1))
    places = ranges(np.cumsum(counts + 1) - counts, counts)
    terms = ranges(failures.first_terms[pairs.failed], counts)
    entries.failed[places] = failures.drivers[terms]
    entries.shares[places] = shares[terms]
    entries.norms[places] = np.nan
    return entries


def sort_pairs(
    failures: Failures, measures: LineMeasures, lines: Array, least: float
) -> Iterator[tuple[SortedPairs, Array]]:
    """Yield for each line the pairs whose weight reaches the share `least` of its rating, and bounds on the others.

    The bounds are three numbers, as `TakenPairs.rest` has them.
    """
    network = failures.network
    candidates = Candidates(
        codes=failures.codes,
        n_terms=failures.n_terms,
        first_terms=failures.first_terms,
        first_grams=failures.first_grams,
        grams=failures.grams,
        drivers=failures.drivers,
        norms=measures.norms,
        weights=measures.weights,
    )
    shape = LANES, len(failures.codes)
    taken = TakenPairs(
        counts=np.zeros(LANES, np.int64),
        failed=np.empty(shape, np.int32),
        shares=np.empty(shape),
        norms=np.empty(shape),
        rest=np.empty((3, LANES)),
    )
    weights = weights_by_code(failures, measures)
    work = network.new_work()
    shares = aligned((len(failures.drivers), LANES), np.float64)
    gram = network.new_flows()

    for batch in in_lanes(len(lines)):
        in_hand = lines[batch]
        norms = measures.norms[in_hand]
        rows = network.transfer(in_hand, work)
        failures.read_shares(in_hand, work, shares)
        rows[:, norms == 0] = 0
        network.flow(work, gram)  # the rows are now the coordinates, so the flows are their products with every row
        least_weights = least * network.model.ratings[in_hand, 1] if least else np.zeros(len(in_hand))
        sieve(candidates, LinesInHand(norms, least_weights, shares, gram), taken)

        for lane, count in enumerate(taken.counts[: len(in_hand)]):
            pairs = SortedPairs(taken.failed[lane, :count], taken.shares[lane, :count], taken.norms[lane, :count])
            order = np.argsort(-np.abs(pairs.shares) * weights[pairs.failed], kind="stable")
            yield _with_terms(failures, pairs.take(order), shares[:, lane]), taken.rest[:, lane].copy()


def mend_norms(failures: Failures, lines: Array, pairs: SortedPairs) -> None:
    """Work out, in place, the norms that cancelled, by writing out their rows. `lines` has each entry's line."""
    network = failures.network
    cancelled = np.flatnonzero(pairs.norms < 0)
    step = max(LANES, _ENTRIES_AT_ONCE // network.n_dims)
    for start in range(0, len(cancelled), step):
        batch = cancelled[start : start + step]
        n_terms = failures.n_terms[pairs.failed[batch]]
        counts = n_terms.clip(min=1)
        entries = ranges(batch + (n_terms > 0), counts)
        flows = np.repeat(lines[batch, None], 1 + counts.max(), axis=1)
        factors = np.zeros(flows.shape)
        factors[:, 0] = 1
        is_term = np.arange(counts.max()) < counts[:, None]
        flows[:, 1:][is_term] = pairs.failed[entries]
        factors[:, 1:][is_term] = pairs.shares[entries]
        pairs.norms[batch] = lengths(network.rows(flows, factors))
