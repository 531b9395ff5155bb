"""What each outage does to each line."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE, Failures, Taken, sieve
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.network import Network, in_lanes
from distmem.geometry.protocol import lengths

_MOST_WRITTEN = 1 << 20  # entries of rows at once


class Own(NamedTuple):
    """Of each line."""

    norms: Array  # of its row
    detours: Array  # the share of what is sent between its ends that takes other ways
    weights: Array  # a flow that it seldom exceeds


class Sorted(NamedTuple):
    """One line's pairs, by falling weight."""

    failed: Array
    shares: Array
    norms: Array


def measure(network: Network, lines: Array) -> tuple[Array, Array]:
    """Their norms and detours. A detour is summed from the other lines' flows, so a small one keeps its digits."""
    model = network.model
    leaving = network.leaving
    (work, flows) = network.space()
    norms, detours = np.empty((2, len(lines)))
    for some in in_lanes(len(lines)):
        rows = network.transfer(lines[some], work, flows)
        norms[some] = np.sqrt(np.einsum("ij,ij->j", rows, rows))
        for lane in np.flatnonzero(norms[some] <= TRACE * np.linalg.norm(network.scales)).tolist():
            norms[some.start + lane] = np.linalg.norm(network.cleaned(rows[:, lane]))
        for lane, line in enumerate(lines[some]):
            flows[line, lane] = 0
            bus = model.ends[line, 0]
            at = slice(*leaving.indptr[bus : bus + 2])
            detours[some.start + lane] = leaving.data[at] @ flows[leaving.indices[at], lane] / model.susceptance[line]
    return norms, np.where(np.equal(*model.ends[lines].T), 1.0, detours)


def failures_of(network: Network, own: Own) -> Failures:
    lines = network.model.outages
    return Failures(lines, 1 / (network.model.susceptance * own.detours)[lines], own.norms[lines], own.weights[lines])


def sort_pairs(network: Network, own: Own, lines: Array, least: float) -> Iterator[tuple[Sorted, Array]]:
    """For each line, the pairs that can add the share `least` of its rating. And `Taken.rest`."""
    failures = failures_of(network, own)
    (work, flows) = network.space()
    gram = network.space()[1]
    shape = LANES, len(failures.lines)
    out = Taken(
        np.zeros(LANES, np.int64), np.empty(shape, np.int32), np.empty(shape), np.empty(shape), np.empty((3, LANES))
    )
    for some in map(lines.__getitem__, in_lanes(len(lines))):
        network.transfer(some, work, flows)[:, own.norms[some] == 0] = 0
        network.flow(work, gram)
        sieve(failures, some, own.norms[some], least * network.model.ratings[some, 1], flows, gram, out)
        for lane, count in enumerate(out.counts[: len(some)]):
            order = np.argsort(-np.abs(out.shares[lane, :count]) * own.weights[out.failed[lane, :count]], kind="stable")
            yield (
                Sorted(out.failed[lane, order], out.shares[lane, order], out.norms[lane, order]),
                out.rest[:, lane].copy(),
            )


def mend_norms(network: Network, lines: Array, pairs: Sorted) -> None:
    """Work out those that were cancelled. `lines` has each pair's."""
    cancelled = np.flatnonzero(pairs.norms < 0)
    step = max(LANES, _MOST_WRITTEN // network.n_dims)
    for some in (cancelled[start : start + step] for start in range(0, len(cancelled), step)):
        pairs.norms[some] = lengths(network.rows(lines[some], pairs.failed[some], pairs.shares[some]))


def shares_of(network: Network, own: Own, lines: Array, failed: Array) -> Array:
    """For any pairs. It takes a solve for each outage, since a transfer's flows are symmetric too."""
    outages, which = np.unique(failed, return_inverse=True)
    shares = np.empty(len(lines))
    (work, flows) = network.space()
    order = np.argsort(which, kind="stable")
    bounds = np.searchsorted(which[order], np.arange(len(outages) + 1))
    for some in in_lanes(len(outages)):
        network.transfer(outages[some], work, flows)
        at = order[bounds[some.start] : bounds[some.stop]]
        shares[at] = flows[lines[at], which[at] - some.start]
    shares /= (network.model.susceptance * own.detours)[failed]
    return np.where(lines == failed, -1.0, np.where(np.abs(shares) > TRACE, shares, 0.0))
