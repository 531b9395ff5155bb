"""A grid in memory, and its searches."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distmem._errors import InputError
from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.grid.kernels import screen
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.screen import FUZZ, Limits, Pairs, ScreenScratch
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import Numbering
from distmem.forms.grid.pairs import Own, Sorted, mend_norms, shares_of, sort_pairs
from distmem.forms.grid.reading.model import Model
from distmem.geometry.protocol import RowSet, lengths, merge
from distmem.jit.arrays import aligned
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

TAIL_BYTES = 64 << 20  # that each thread keeps
PAIR_BYTES = 20
_FIRST_PAIRS = 6
_LARGEST = 1e100  # of a schedule, in MW
_FIRST_WRITTEN_OUT = 16  # rows, for a point that is within the tolerance of some


def n_tails(n_lines: int, n_outages: int) -> int:
    return min(n_lines, max(LANES, TAIL_BYTES // (PAIR_BYTES * max(n_outages, 1))))


def make_limits(model: Model, own: Own, n_branches: int, counts: Array, bounds: Array, pairs: Sorted) -> Limits:
    """From what the build stored."""
    stops = counts.cumsum()
    few = np.minimum(counts, _FIRST_PAIRS)
    starts = stops - counts
    heaviest = np.full((2, len(counts)), -np.inf)
    picks = np.arange(few.sum()) + np.repeat(starts - (few.cumsum() - few), few)
    first = Pairs(few.cumsum() - few, few.cumsum(), pairs.failed[picks], pairs.shares[picks], pairs.norms[picks])
    for out, at in zip(heaviest, (starts, starts + few), strict=True):
        out[at < stops] = np.abs(pairs.shares[at[at < stops]]) * own.weights[pairs.failed[at[at < stops]]]
    lines = np.ascontiguousarray(np.column_stack([model.ratings, own.norms, bounds, *heaviest]))
    return Limits(
        lines, model.branch, own.weights, model.outages, n_branches, first, Pairs(starts + few, stops, *pairs)
    )


class _Bench:
    """One thread's arrays, with the tails that it has worked out."""

    def __init__(self, network: Network) -> None:
        m = network.n_lines
        self.length = len(network.model.outages)
        self.held = np.full(n_tails(m, self.length), -1)
        self.turn = 0
        size = len(self.held) * self.length
        lanes = np.zeros((2, LANES), np.int64)
        tails = Pairs(np.full(m, -1), np.full(m, -1), np.empty(size, np.int32), np.empty(size), np.empty(size))
        rows = network.space()[0], aligned((3, m, LANES), np.float64), aligned((4, LANES), np.float64)
        self.space = ScreenScratch(
            *rows, lanes[0], np.empty(LANES), lanes[1], np.zeros(1, bool), np.zeros(m, bool), tails
        )


class Part:
    def __init__(self, network: Network, own: Own, numbering: Numbering, limits: Limits) -> None:
        self.network = network
        self.own = own
        self._numbering = numbering
        self._limits = limits
        self._plain_rows = numbering.plain_rows(len(network.scales))
        self._lines = np.flatnonzero(np.isfinite(network.model.ratings).any(axis=1))
        self._noise = TRACE * float(np.linalg.norm(network.scales))
        self._idle = list[_Bench]()

    def written_out(self, numbers: Array) -> RowSet:
        """The rows with these ascending numbers, which must be the grid's."""
        numbering = self._numbering
        network = self.network
        computed = numbers[numbers < numbering.first_plain]
        branch, outage, side = numbering.split(computed)
        lines, failed = numbering.line_of[[branch, outage]]
        after = outage >= 0
        signs = 1.0 - 2 * side
        shares = np.zeros(len(lines))
        shares[after] = shares_of(network, self.own, lines[after], failed[after])
        A = signs[:, None] * network.rows(lines, failed, shares) + 0.0
        at_zero = network.at_zero[lines] + shares * network.at_zero[failed]
        b = network.model.ratings[lines, after.astype(int)] - signs * at_zero
        others = self._plain_rows.take(np.searchsorted(numbering.plain.numbers, numbers[len(computed) :])).dense()
        rows = RowSet(computed, A, b, np.zeros(len(b), bool))
        return merge(rows, others) if len(others.b) else rows

    @contextmanager
    def _bench(self) -> Iterator[_Bench]:
        """One that has failed is dropped."""
        try:
            bench = self._idle.pop()
        except IndexError:
            bench = _Bench(self.network)
        yield bench
        self._idle.append(bench)

    def _fetch_tails(self, bench: _Bench, lines: Array) -> None:
        """In place of the oldest. The build may have rounded otherwise, so a tail is just what it did not keep."""
        tails = bench.space.tails
        kept = self._limits.kept
        for line, (pairs, _) in zip(lines, sort_pairs(self.network, self.own, lines, 0.0), strict=True):
            stored = kept.failed[kept.stops[line - 1] if line else 0 : kept.stops[line]]
            others = ~np.isin(pairs.failed, stored, kind="table")
            pairs = Sorted(*(part[others] for part in pairs))
            mend_norms(self.network, np.full(len(pairs.failed), line), pairs)
            slot = bench.turn
            bench.turn = (bench.turn + 1) % len(bench.held)
            if (old := bench.held[slot]) >= 0:
                tails.starts[old] = tails.stops[old] = -1
            start = slot * bench.length
            stop = slot * bench.length + len(pairs.failed)
            tails.failed[start:stop], tails.shares[start:stop], tails.norms[start:stop] = pairs
            tails.starts[line] = start
            tails.stops[line] = stop
            bench.held[slot] = line

    def _screen(self, search: screen.Search, ids: Array) -> None:
        given = self.network.programs, self._limits, self._numbering.plain, search
        with self._bench() as bench, flagging(stop := np.zeros(1, bool)):
            screen.screen(*given, ids, self._lines, False, bench.space, stop)
            if len(again := np.flatnonzero(search.unfinished)):
                wanted = np.flatnonzero(bench.space.wanted)
                step = len(bench.held)
                for lines in np.split(wanted, range(step, len(wanted), step)):
                    self._fetch_tails(bench, lines)
                    screen.screen(*given, again, lines, True, bench.space, stop)
                bench.space.wanted[:] = False

    def _find(
        self,
        kind: Search,
        inputs: Inputs,
        floor: Array,
        k: int,
        by_line: bool,
        ids: Array | None = None,
        rtol: float = 0.0,
    ) -> Found:
        """Rankings come sorted."""
        count = inputs.size
        (x, v, owner) = inputs[:3]
        found = Found(np.full((count, k), np.inf), np.full((count, k), -1), np.zeros(count, np.int64))
        moving = v if kind == Search.RAY else x if kind == Search.BLOCKING else None
        noise = np.zeros(count) if moving is None else self._noise * lengths(moving)
        if kind == Search.RAY and rtol:
            noise = max(TRACE, rtol) * (np.abs(v) @ self.network.scales)
        stretch = {Search.POINT: 1 + FUZZ, Search.VIOLATION: 1 + FUZZ / 2, Search.BLOCKING: 0.0}.get(kind, 1.0)
        search = screen.Search(
            int(kind), x, v, owner, floor, rtol, noise, stretch, by_line, *found, np.zeros(count, bool)
        )
        self._screen(search, np.arange(count) if ids is None else ids)
        if k == 1:
            return found
        order = np.lexsort((found.row, found.value))
        return Found(np.take_along_axis(found.value, order, 1), np.take_along_axis(found.row, order, 1), found.steps)

    def _by_own_terms(self, x: Array, atol: float, uncertainty: Array, k: int) -> Found:
        """For one point, the k worst rows that it misses by more than `atol |a| + |a|.uncertainty`.

        The screening knows a row's norm, but not its entries. So the rows that it finds are written out.
        """
        found = Found(np.full((1, k), np.inf), np.full((1, k), -1), np.zeros(1, np.int64))
        count = max(2 * k, _FIRST_WRITTEN_OUT)
        while True:
            ranked = self._find(Search.VIOLATION, Inputs(x[None], uncertainty[None]), np.array([atol]), count, False)
            facets = ranked.row[ranked.row >= 0]
            rows = self.written_out(np.sort(facets))
            excess = rows.A @ x - rows.b
            excess[rows.equal] = np.abs(excess[rows.equal])
            missed = rows.numbers[excess > atol * lengths(rows.A) + np.abs(rows.A) @ uncertainty]
            worst = np.flatnonzero(np.isin(facets, missed))[:k]
            if len(worst) == k or len(facets) < count:
                found.value[0, : len(worst)] = ranked.value[0, worst]
                found.row[0, : len(worst)] = facets[worst]
                return found
            count *= 8

    def _violated(self, query: Query, x: Array, sizes: Array) -> Found:
        found = self._find(Search.POINT, Inputs(x), np.full(len(x), query.atol), 1, False, rtol=query.rtol)
        for q in np.flatnonzero((found.row[:, 0] >= 0) & (-found.value[:, 0] <= query.atol + query.rtol * sizes)):
            found.put(np.array([q]), self._by_own_terms(x[q], query.atol, query.rtol * np.abs(x[q]), 1))
        return found

    def _rays(self, query: Query, inputs: Inputs, sizes: Array) -> Found:
        outside = np.full(inputs.size, -1)
        if not query.assume_inside:
            outside = self._violated(query, inputs.x, sizes).row[inputs.owner, 0]
        parallel = getattr(query, "parallel", ())
        by_angle, by_terms = (0.0, query.rtol) if parallel else (query.rtol, 0.0)
        floor = by_angle * lengths(inputs.v) + np.linalg.norm(parallel)
        t, facet, steps = self._find(Search.RAY, inputs, floor, 1, False, np.flatnonzero(outside < 0), by_terms)
        return Found(np.where(outside < 0, t[:, 0], np.nan), np.maximum(outside, facet[:, 0]), steps)

    def _loadings(self, inputs: Inputs, k: int) -> Found:
        found = self._find(Search.OWN, inputs, np.zeros(inputs.size), min(k, len(self._lines) or 1), True)
        (branch, outage, side) = self._numbering.split(found.row)
        held = found.row >= 0
        loading = np.where(held, -found.value, np.nan) + 0.0
        flow = loading * (1 - 2 * side) * self.network.model.ratings[self._numbering.line_of[branch], 1 * (outage >= 0)]
        value = np.full((inputs.size, k, 2), np.nan)
        facet = np.full((inputs.size, k, 2), -1)
        value[:, : held.shape[1]] = np.stack([loading, flow + 0.0], axis=-1)
        facet[:, : held.shape[1]] = np.where(held[..., None], np.stack([branch, outage], axis=-1), -1)
        return Found(value, facet, found.steps)

    def _for_a_solver(self, kind: Search, inputs: Inputs, k: int) -> Found:
        """A line's rows are much alike, so each gives its worst. Only a row that is really alone may come alone."""
        most = lengths(inputs.v)  # that the uncertainty can come to, for a row of norm 1
        floor = most if kind == Search.BLOCKING else np.zeros(inputs.size)
        found = self._find(kind, inputs, floor, k, k > 2)
        if k > 2 and len(lone := np.flatnonzero((found.row[:, 0] >= 0) & (found.row[:, 1] < 0))):
            found.value[lone, :2], found.row[lone, :2], _ = self._find(kind, inputs.take(lone), floor[lone], 2, False)
        if kind == Search.VIOLATION:
            for q in np.flatnonzero(((found.row >= 0) & (-found.value <= most[:, None])).any(axis=1)):
                found.put(np.array([q]), self._by_own_terms(inputs.x[q], 0.0, inputs.v[q], k))
        return found

    def search(self, query: Query, inputs: Inputs, tally: Tally) -> Found:
        start = time.perf_counter()
        kind = Search(query.search or 0)
        with np.errstate(over="ignore"):
            if not (sizes := lengths(inputs.x)).max() < _LARGEST:
                raise InputError(f"a point has a coordinate of {np.abs(inputs.x).max():g}: give MW, below {_LARGEST:g}")
        if kind == Search.POINT:
            value, facet, steps = self._violated(query, inputs.x, sizes)
            found = Found(value[:, 0], facet[:, 0], steps)
        elif kind == Search.RAY:
            found = self._rays(query, inputs, sizes)
        elif kind == Search.OWN:
            found = self._loadings(inputs, query.k)
        elif kind == Search.MARGIN:
            found = self._find(kind, inputs, sizes, query.k, query.name == "nearest")
        else:
            found = self._for_a_solver(kind, inputs, query.k)
        tally.settle("screening of outages", inputs.size)
        tally.spend(0, time.perf_counter() - start)
        return found
