"""What a screening keeps in memory: the stored pairs as the kernel wants them, and each thread's own arrays."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.failures import Failures, ranges
from distmem.forms.grid.kernels.doubles import N_VECTORS
from distmem.forms.grid.kernels.lanes import LANES, ONES, SCENARIOS
from distmem.forms.grid.kernels.records import (
    Couplings,
    Doubles,
    DoublesScratch,
    LineLimits,
    LineLists,
    Pairs,
    RowCache,
    RowPrograms,
    ScreenScratch,
)
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import GridNumbering, two_of
from distmem.forms.grid.pairs import LineMeasures, SortedPairs, weights_by_code
from distmem.jit.arrays import aligned

TAIL_BYTES = 64 << 20  # of tails that each thread keeps. With less, more of them are worked out again
PAIR_BYTES = 20  # an int32 code, a share and a norm
ROW_CACHE_BYTES = 256 << 20  # of whole rows that each thread keeps for doubles. With less, more are solved for again
WHOLE_ROW_BYTES = 24  # for each other line: two shares and a product
_FIRST_PAIRS = 6  # of each line, which are copied to lie together in memory, since most lines stop within a few


def n_tails(n_lines: int, n_entries: int) -> int:
    """Return how many lines' tails each thread keeps, where each may have this many entries."""
    return min(n_lines, max(LANES, TAIL_BYTES // (PAIR_BYTES * max(n_entries, 1))))


def n_whole_rows(n_lines: int) -> int:
    """Return how many lines' whole rows each thread keeps."""
    return max(LANES, min(n_lines, ROW_CACHE_BYTES // (WHOLE_ROW_BYTES * n_lines)))


def make_limits(
    failures: Failures, own: LineMeasures, numbering: GridNumbering, counts: Array, bounds: Array, pairs: SortedPairs
) -> LineLimits:
    """Arrange what the build stored for the kernel. `counts` says how many of the entries each line has."""
    model = failures.network.model
    weights = weights_by_code(failures, own)
    stops = counts.cumsum()
    starts = stops - counts

    def weights_at(places: Array) -> Array:
        """Return the weight of each line's pair at this place, or -inf where its pairs end before that."""
        exists = places < stops
        found = np.full(len(places), -np.inf)
        found[exists] = np.abs(pairs.shares[places[exists]]) * weights[pairs.failed[places[exists]]]
        return found

    later = starts.copy()  # where each line's first pairs end
    for _ in range(_FIRST_PAIRS):
        has_more = later < stops
        later[has_more] += 1 + failures.n_terms[pairs.failed[later[has_more]]]
    n_first = later - starts
    first = pairs.take(ranges(starts, n_first))
    facts = np.column_stack([model.ratings, own.norms[: len(counts)], bounds, weights_at(starts), weights_at(later)])
    return LineLimits(
        facts=np.ascontiguousarray(facts),
        rated_by=np.full((len(facts), 2), ONES, np.int32),
        drivers=np.union1d(model.outages, failures.drivers[len(counts) :]),
        numbers=failures.numbers,
        weights=weights,
        n_terms=failures.n_terms,
        n_branches=numbering.n_branches,
        first_further=numbering.first_further,
        first=Pairs(starts=n_first.cumsum() - n_first, stops=n_first.cumsum(), **first._asdict()),
        kept=Pairs(starts=later, stops=stops, **pairs._asdict()),
        angles=numbering.angles,
    )


def _line_lists(matrix: sparse.csr_array) -> LineLists:
    return LineLists(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


def make_doubles(failures: Failures, couplings: Couplings, spreads: Array) -> Doubles:
    """Arrange what the build stored of doubles for their kernel."""
    network = failures.network
    model = network.model
    n_lines = network.n_lines
    twos = two_of(failures.numbers[failures.numbers >= failures.n_branches] - failures.n_branches)
    one, other = np.searchsorted(model.branch, twos[:, np.isin(twos, model.branch[model.outages]).all(axis=0)])
    coupled = sparse.csr_array((np.ones(len(one), bool), (one, other)), (n_lines, n_lines))
    return Doubles(
        may_fail=np.isin(np.arange(n_lines), model.outages),
        couplings=couplings,
        spreads=spreads,
        coupled=_line_lists(sparse.csr_array(coupled + coupled.T)),
        idle=_line_lists(failures.idle[:, :n_lines]),
        programs=RowPrograms(
            flow_seeds=network.flow_seeds,
            to_rows=network.to_rows,
            to_shares=failures.to_shares._replace(targets=np.arange(n_lines)),
            pattern_seeds=failures.seeds,
            from_pattern=network.from_pattern,
            scales=network.scales,
        ),
    )


def _doubles_scratch(network: Network) -> DoublesScratch:
    n_lines = network.n_lines
    n_slots = n_whole_rows(n_lines)
    cache = RowCache(
        rows=np.empty((n_slots, 3, n_lines)),
        slot_of=np.full(n_lines, -1),
        line_in=np.full(n_slots, -1),
        oldest=np.zeros(1, np.int64),
        batch=np.zeros(LANES, np.int64),
        solved=network.new_flows(),
    )
    return DoublesScratch(
        cache=cache,
        reach=aligned((n_lines, LANES), np.float64),
        vectors=aligned((N_VECTORS, LANES), np.float64),
        queue=np.empty(n_lines, np.int64),
        suspects=np.empty(n_lines, np.int64),
        own=np.empty((3, n_lines)),
        is_done=np.empty(n_lines, bool),
        is_coupled=np.zeros(n_lines, bool),
    )


class ThreadMemory:
    """One thread's scratch, with slots for the tails that it has worked out."""

    def __init__(self, failures: Failures) -> None:
        network = failures.network
        n_lines = network.n_lines
        self._slot_length = failures.n_entries
        self.n_slots = n_tails(n_lines, self._slot_length)
        self._line_in_slot = np.full(self.n_slots, -1)
        self._oldest_slot = 0

        n_pairs = self.n_slots * self._slot_length
        tails = Pairs(
            starts=np.full(n_lines, -1),
            stops=np.full(n_lines, -1),
            failed=np.empty(n_pairs, np.int32),
            shares=np.empty(n_pairs),
            norms=np.empty(n_pairs),
        )
        state = aligned((SCENARIOS + failures.n_branches, LANES), np.float64)
        state[ONES] = 1
        self.scratch = ScreenScratch(
            work=network.new_work(),
            flows=aligned((3, network.n_flows + 1, LANES), np.float64),
            state=state,
            ids=np.zeros(LANES, np.int64),
            best=np.empty(LANES),
            best_row=np.zeros(LANES, np.int64),
            has_best=np.zeros(1, bool),
            wanted=np.zeros(n_lines, bool),
            tails=tails,
        )
        self.for_doubles = _doubles_scratch(network) if len(network.model.paired) else None

    def keep_tail(self, line: int, tail: SortedPairs) -> None:
        """Put a line's tail in place of the oldest."""
        tails = self.scratch.tails
        slot = self._oldest_slot
        self._oldest_slot = (slot + 1) % self.n_slots
        evicted = self._line_in_slot[slot]
        if evicted >= 0:
            tails.starts[evicted] = tails.stops[evicted] = -1

        start = slot * self._slot_length
        stop = start + len(tail.failed)
        tails.failed[start:stop] = tail.failed
        tails.shares[start:stop] = tail.shares
        tails.norms[start:stop] = tail.norms
        tails.starts[line] = start
        tails.stops[line] = stop
        self._line_in_slot[slot] = line
