"""A grid in memory, and its searches. They set up the screening kernel, and work out the tails that it asks for."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distmem._errors import InputError
from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.records import LineLimits, Pairs, Screening, ScreenScratch
from distmem.forms.grid.kernels.screen import FUZZ, screen
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.pairs import LineMeasures, SortedPairs, mend_norms, shares_of, sort_pairs
from distmem.forms.grid.reading.model import Model
from distmem.geometry.matrices import lengths
from distmem.geometry.row_set import RowSet, merge
from distmem.jit.arrays import aligned
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

TAIL_BYTES = 64 << 20  # of tails that each thread keeps. With less, more of them are worked out again
PAIR_BYTES = 20  # an int32 line, a share and a norm
_FIRST_PAIRS = 6  # of each line, which are copied to lie together in memory, since most lines stop within a few
_LARGEST_SCHEDULE = 1e100  # in MW: far enough below the kernel's `HUGE`, which stands for infinity
_FIRST_WRITTEN_OUT = 16  # rows, for a point that is within the tolerance of some
_WRITTEN_OUT_GROWTH = 8  # the factor on that count while it is too small. Each try costs a whole screening
# The factor on every rating, where it is not 1. A solver's rows are a little stricter than a point's, so that what it
# finds is inside. A direction is tested with b as 0.
_STRETCH = {Search.POINT: 1 + FUZZ, Search.VIOLATION: 1 + FUZZ / 2, Search.BLOCKING: 0.0}


def n_tails(n_lines: int, n_outages: int) -> int:
    """Return how many lines' tails each thread keeps."""
    return min(n_lines, max(LANES, TAIL_BYTES // (PAIR_BYTES * max(n_outages, 1))))


def make_limits(
    model: Model, measures: LineMeasures, n_branches: int, counts: Array, bounds: Array, pairs: SortedPairs
) -> LineLimits:
    """Arrange what the build stored for the kernel. `counts` says how many of the pairs each line has."""
    stops = counts.cumsum()
    starts = stops - counts

    def weights_at(places: Array) -> Array:
        """Return the weight of each line's pair at this place, or -inf where its pairs end before that."""
        exists = places < stops
        weights = np.full(len(places), -np.inf)
        weights[exists] = np.abs(pairs.shares[places[exists]]) * measures.weights[pairs.failed[places[exists]]]
        return weights

    n_first = np.minimum(counts, _FIRST_PAIRS)
    first_stops = n_first.cumsum()
    first_starts = first_stops - n_first
    first = pairs.take(np.arange(n_first.sum()) + np.repeat(starts - first_starts, n_first))
    facts = np.column_stack([model.ratings, measures.norms, bounds, weights_at(starts), weights_at(starts + n_first)])
    return LineLimits(
        facts=np.ascontiguousarray(facts),
        branch=model.branch,
        weights=measures.weights,
        outages=model.outages,
        n_branches=n_branches,
        first=Pairs(starts=first_starts, stops=first_stops, **first._asdict()),
        kept=Pairs(starts=starts + n_first, stops=stops, **pairs._asdict()),
    )


def _blank_ranking(count: int, k: int) -> Found:
    return Found(value=np.full((count, k), np.inf), row=np.full((count, k), -1), steps=np.zeros(count, np.int64))


class _ThreadMemory:
    """One thread's scratch, with slots for the tails that it has worked out."""

    def __init__(self, network: Network) -> None:
        n_lines = network.n_lines
        self._slot_length = len(network.model.outages)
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
        self.scratch = ScreenScratch(
            work=network.new_work(),
            flows=aligned((3, n_lines, LANES), np.float64),
            state=aligned((4, LANES), np.float64),
            ids=np.zeros(LANES, np.int64),
            best=np.empty(LANES),
            best_row=np.zeros(LANES, np.int64),
            has_best=np.zeros(1, bool),
            wanted=np.zeros(n_lines, bool),
            tails=tails,
        )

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


class LoadedGrid:
    """A whole grid in memory. It answers searches, from any number of threads, and writes out rows by number."""

    def __init__(self, network: Network, measures: LineMeasures, numbering: GridNumbering, limits: LineLimits) -> None:
        self._network = network
        self._measures = measures
        self._numbering = numbering
        self._limits = limits
        self._plain_rows = numbering.plain_rows(network.n_dims)
        self._limited_lines = np.flatnonzero(np.isfinite(network.model.ratings).any(axis=1))
        self._noise = TRACE * float(np.linalg.norm(network.scales))  # in a flow, for a direction of length 1
        self._idle: list[_ThreadMemory] = []

    def written_out(self, numbers: Array) -> RowSet:
        """Return the rows with these ascending numbers, which must be the grid's."""
        numbering = self._numbering
        network = self._network
        computed = numbers[numbers < numbering.first_plain]
        branch, outage, side = numbering.split(computed)
        lines = numbering.line_of[branch]
        failed = numbering.line_of[outage]
        has_outage = outage >= 0
        shares = np.zeros(len(lines))
        shares[has_outage] = shares_of(network, self._measures, lines[has_outage], failed[has_outage])

        signs = np.where(side == 0, 1.0, -1.0)
        A = signs[:, None] * network.rows(lines, failed, shares) + 0.0  # adding 0 turns -0.0 into 0.0
        at_zero = network.flows_at_zero[lines] + shares * network.flows_at_zero[failed]
        b = network.model.ratings[lines, has_outage.astype(int)] - signs * at_zero
        rows = RowSet(computed, A, b, np.zeros(len(b), bool))

        plain = self._plain_rows.take(np.searchsorted(numbering.plain.numbers, numbers[len(computed) :])).dense()
        return merge(rows, plain) if len(plain.b) else rows

    @contextmanager
    def _borrowed_memory(self) -> Iterator[_ThreadMemory]:
        """Lend a thread some memory. After an exception it is not taken back, since it may be in any state."""
        try:
            memory = self._idle.pop()
        except IndexError:
            memory = _ThreadMemory(self._network)
        yield memory
        self._idle.append(memory)

    def _fetch_tails(self, memory: _ThreadMemory, lines: Array) -> None:
        """Work out these lines' tails. The build may have rounded otherwise, so a tail is all that it did not keep."""
        kept = self._limits.kept
        for line, (pairs, _) in zip(lines, sort_pairs(self._network, self._measures, lines, 0.0), strict=True):
            start = kept.stops[line - 1] if line else 0  # before `kept.starts`, which skips the line's first pairs
            stored = kept.failed[start : kept.stops[line]]
            tail = pairs.take(~np.isin(pairs.failed, stored, kind="table"))
            mend_norms(self._network, np.full(len(tail.failed), line), tail)
            memory.keep_tail(line, tail)

    def _screen(self, search: Screening, ids: Array) -> None:
        """Screen all rows for the queries `ids`, and go back to any that needed tails which were not at hand."""
        programs = self._network.to_angles, self._network.to_flows
        plain = self._numbering.plain
        stop = np.zeros(1, bool)
        with self._borrowed_memory() as memory, flagging(stop):
            scratch = memory.scratch
            screen(programs, self._limits, plain, search, ids, self._limited_lines, False, scratch, stop)
            unfinished = np.flatnonzero(search.unfinished)
            if len(unfinished):
                wanted = np.flatnonzero(scratch.wanted)
                for start in range(0, len(wanted), memory.n_slots):
                    lines = wanted[start : start + memory.n_slots]
                    self._fetch_tails(memory, lines)
                    screen(programs, self._limits, plain, search, unfinished, lines, True, scratch, stop)
                scratch.wanted[:] = False

    def _noise_in_speeds(self, kind: Search, inputs: Inputs, rtol: float) -> Array:
        """Return for each query the change in a flow, along its direction, that is only rounding. A point has none."""
        if kind == Search.RAY and rtol:
            return max(TRACE, rtol) * (np.abs(inputs.v) @ self._network.scales)
        if kind == Search.RAY:
            return self._noise * lengths(inputs.v)
        if kind == Search.BLOCKING:
            return self._noise * lengths(inputs.x)
        return np.zeros(inputs.size)

    def _rank(
        self,
        kind: Search,
        inputs: Inputs,
        floor: Array,
        *,
        k: int = 1,
        by_line: bool = False,
        ids: Array | None = None,
        rtol: float = 0.0,
    ) -> Found:
        """Return the k rows of least score, in order, for all queries or only for `ids`. `Screening` has the terms."""
        found = _blank_ranking(inputs.size, k)
        search = Screening(
            kind=int(kind),
            x=inputs.x,
            v=inputs.v,
            owner=inputs.owner,
            floor=floor,
            rtol=rtol,
            noise=self._noise_in_speeds(kind, inputs, rtol),
            stretch=_STRETCH.get(kind, 1.0),
            by_line=by_line,
            value=found.value,
            row=found.row,
            steps=found.steps,
            unfinished=np.zeros(inputs.size, bool),
        )
        self._screen(search, np.arange(inputs.size) if ids is None else ids)
        if k == 1:
            return found
        order = np.lexsort((found.row, found.value))
        return Found(np.take_along_axis(found.value, order, 1), np.take_along_axis(found.row, order, 1), found.steps)

    def _missed_beyond_terms(self, x: Array, atol: float, uncertainty: Array, k: int) -> Found:
        """Return the k worst rows that one point misses by more than `atol |a| + |a|.uncertainty`.

        The screening knows a row's norm, but not its entries. So the rows that it finds are written out.
        """
        count = max(2 * k, _FIRST_WRITTEN_OUT)
        while True:
            ranked = self._rank(Search.VIOLATION, Inputs(x[None], uncertainty[None]), np.array([atol]), k=count)
            numbers = ranked.row[ranked.row >= 0]
            rows = self.written_out(np.sort(numbers))
            excess = rows.A @ x - rows.b
            excess[rows.equal] = np.abs(excess[rows.equal])
            missed = rows.numbers[excess > atol * lengths(rows.A) + np.abs(rows.A) @ uncertainty]
            worst = np.flatnonzero(np.isin(numbers, missed))[:k]
            if len(worst) == k or len(numbers) < count:
                break
            count *= _WRITTEN_OUT_GROWTH

        found = _blank_ranking(1, k)
        found.value[0, : len(worst)] = ranked.value[0, worst]
        found.row[0, : len(worst)] = numbers[worst]
        return found

    def _violated(self, query: Query, x: Array, sizes: Array) -> Found:
        """Return for each point a row that it violates beyond the tolerances, or -1. `sizes` are their lengths."""
        found = self._rank(Search.POINT, Inputs(x), np.full(len(x), query.atol), rtol=query.rtol)
        in_doubt = (found.row[:, 0] >= 0) & (-found.value[:, 0] <= query.atol + query.rtol * sizes)
        for i in np.flatnonzero(in_doubt):
            found.put(np.array([i]), self._missed_beyond_terms(x[i], query.atol, query.rtol * np.abs(x[i]), 1))
        return found

    def _rays(self, query: Query, inputs: Inputs, sizes: Array) -> Found:
        """Return each ray's t and the row that it hits; or NaN, and a row that its origin violates."""
        violated = np.full(inputs.size, -1)
        if not query.assume_inside:
            violated = self._violated(query, inputs.x, sizes).row[inputs.owner, 0]
        starts_inside = violated < 0

        # Whether a ray is parallel to a row goes by their angle, unless the query asks for the row's own terms.
        parallel = getattr(query, "parallel", ())
        angle_rtol = 0.0 if parallel else query.rtol
        terms_rtol = query.rtol if parallel else 0.0
        floor = angle_rtol * lengths(inputs.v) + np.linalg.norm(parallel)
        hits = self._rank(Search.RAY, inputs, floor, ids=np.flatnonzero(starts_inside), rtol=terms_rtol)
        t = np.where(starts_inside, hits.value[:, 0], np.nan)
        return Found(t, np.maximum(violated, hits.row[:, 0]), hits.steps)

    def _loadings(self, inputs: Inputs, k: int) -> Found:
        """Return each point's k most loaded lines, padded with NaN and -1.

        Along a last axis, `value` has the loading and the flow, and `row` has the branch and the outage.
        """
        n_ranked = min(k, len(self._limited_lines) or 1)
        found = self._rank(Search.OWN, inputs, np.zeros(inputs.size), k=n_ranked, by_line=True)
        branch, outage, side = self._numbering.split(found.row)
        exists = found.row >= 0
        ratings = self._network.model.ratings[self._numbering.line_of[branch], (outage >= 0).astype(int)]
        loading = np.where(exists, -found.value, np.nan) + 0.0  # adding 0 turns -0.0 into 0.0
        flow = loading * np.where(side == 0, 1, -1) * ratings + 0.0

        value = np.full((inputs.size, k, 2), np.nan)
        value[:, :n_ranked] = np.stack([loading, flow], axis=-1)
        row = np.full((inputs.size, k, 2), -1)
        row[:, :n_ranked] = np.where(exists[..., None], np.stack([branch, outage], axis=-1), -1)
        return Found(value, row, found.steps)

    def _for_a_solver(self, kind: Search, inputs: Inputs, k: int) -> Found:
        """Return up to k rows that each point violates, or that block each direction, beyond its uncertainty.

        A line's rows are much alike, so each line gives its worst. Only a row that is really alone may come alone.
        """
        most_uncertainty = lengths(inputs.v)  # for a row of norm 1
        floor = most_uncertainty if kind == Search.BLOCKING else np.zeros(inputs.size)
        by_line = k > 2
        found = self._rank(kind, inputs, floor, k=k, by_line=by_line)
        if by_line:
            alone = np.flatnonzero((found.row[:, 0] >= 0) & (found.row[:, 1] < 0))
            if len(alone):
                worst_two = self._rank(kind, inputs.take(alone), floor[alone], k=2)
                found.value[alone, :2] = worst_two.value
                found.row[alone, :2] = worst_two.row

        if kind == Search.VIOLATION:
            in_doubt = ((found.row >= 0) & (-found.value <= most_uncertainty[:, None])).any(axis=1)
            for i in np.flatnonzero(in_doubt):
                found.put(np.array([i]), self._missed_beyond_terms(inputs.x[i], 0.0, inputs.v[i], k))
        return found

    def search(self, query: Query, inputs: Inputs, tally: Tally) -> Found:
        """Do the query's search for these inputs, add the work to the tally, and return the answers."""
        start = time.perf_counter()
        kind = Search(query.search or 0)
        with np.errstate(over="ignore"):
            sizes = lengths(inputs.x)
        if not sizes.max() < _LARGEST_SCHEDULE:
            largest = np.abs(inputs.x).max()
            raise InputError(f"a point has a coordinate of {largest:g}: give MW, below {_LARGEST_SCHEDULE:g}")

        if kind == Search.POINT:
            violated = self._violated(query, inputs.x, sizes)
            found = Found(violated.value[:, 0], violated.row[:, 0], violated.steps)
        elif kind == Search.RAY:
            found = self._rays(query, inputs, sizes)
        elif kind == Search.OWN:
            found = self._loadings(inputs, query.k)
        elif kind == Search.MARGIN:
            found = self._rank(kind, inputs, sizes, k=query.k, by_line=query.name == "nearest")
        else:
            found = self._for_a_solver(kind, inputs, query.k)

        tally.settle("screening of outages", inputs.size)
        tally.spend(0, time.perf_counter() - start)
        return found
