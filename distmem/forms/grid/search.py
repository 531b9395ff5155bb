"""A grid in memory, and its searches. They set up the screening kernel, and work out the tails that it asks for."""

import time

import numpy as np

from distmem._errors import InputError
from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.grid.failures import Failures
from distmem.forms.grid.kernels.doubles import screen_doubles
from distmem.forms.grid.kernels.flows import TRACE
from distmem.forms.grid.kernels.records import AFTER, BASE, Doubles, LineLimits, Screening
from distmem.forms.grid.kernels.scoring import FUZZ
from distmem.forms.grid.kernels.screen import screen
from distmem.forms.grid.memory import ThreadMemory
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.pairs import LineMeasures, SortedPairs, mend_norms, sort_pairs
from distmem.forms.grid.rows import GridRows
from distmem.forms.grid.scenarios import conditions_of, limits_under, most_at_once, ratings_at
from distmem.forms.rows.lending import borrowed
from distmem.geometry.matrices import lengths
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.queries.search import Search

_LARGEST_SCHEDULE = 1e100  # in MW: far enough below the kernel's `HUGE`, which stands for infinity
_FIRST_WRITTEN_OUT = 16  # rows, for a point that is within the tolerance of some
_WRITTEN_OUT_GROWTH = 8  # the factor on that count while it is too small. Each try costs a whole screening
# The factor on every rating, where it is not 1. A solver's rows are a little stricter than a point's, so that what it
# finds is inside. A direction is tested with b as 0.
_STRETCH = {Search.POINT: 1 + FUZZ, Search.VIOLATION: 1 + FUZZ / 2, Search.BLOCKING: 0.0}


def _blank_ranking(count: int, k: int) -> Found:
    return Found(value=np.full((count, k), np.inf), row=np.full((count, k), -1), steps=np.zeros(count, np.int64))


def _limited_lines(limits: LineLimits) -> Array:
    return np.flatnonzero(np.minimum(limits.facts[:, BASE], limits.facts[:, AFTER]) < np.inf)


class LoadedGrid:
    """A whole grid in memory. It answers searches, from any number of threads. `rows` writes rows out by number."""

    def __init__(
        self,
        failures: Failures,
        measures: LineMeasures,
        numbering: GridNumbering,
        limits: LineLimits,
        doubles: Doubles | None,
    ) -> None:
        network = self._network = failures.network
        self._failures = failures
        self._measures = measures
        self._numbering = numbering
        self._limits = limits
        self._doubles = doubles
        self.rows = GridRows(failures, numbering)
        self._lines = _limited_lines(limits)
        self._noise = TRACE * float(np.linalg.norm(network.scales))  # in a flow, for a direction of length 1
        self._idle: list[ThreadMemory] = []

    def _fetch_tails(self, memory: ThreadMemory, lines: Array) -> None:
        """Work out these lines' tails. The build may have rounded otherwise, so a tail is all that it did not keep."""
        kept = self._limits.kept
        stored = SortedPairs(kept.failed, kept.shares, kept.norms)
        for line, (pairs, _) in zip(lines, sort_pairs(self._failures, self._measures, lines, 0.0), strict=True):
            start = kept.stops[line - 1] if line else 0  # before `kept.starts`, which skips the line's first pairs
            tail = pairs.without(stored.take(np.arange(start, kept.stops[line])))
            mend_norms(self._failures, np.full(len(tail.failed), line), tail)
            memory.keep_tail(line, tail)

    def _screen(self, limits: LineLimits, search: Screening, ids: Array) -> None:
        """Screen all rows for the queries `ids`, and go back to any that needed tails. Far doubles come last."""
        programs = self._network.to_angles, self._network.to_flows
        plain = self._numbering.plain
        limited = self._lines if limits is self._limits else _limited_lines(limits)
        stop = np.zeros(1, bool)
        with borrowed(self._idle, lambda: ThreadMemory(self._failures)) as memory, flagging(stop):
            scratch = memory.scratch
            screen(programs, limits, plain, search, ids, limited, False, scratch, stop)
            unfinished = np.flatnonzero(search.unfinished)
            if len(unfinished):
                wanted = np.flatnonzero(scratch.wanted)
                for start in range(0, len(wanted), memory.n_slots):
                    lines = wanted[start : start + memory.n_slots]
                    self._fetch_tails(memory, lines)
                    screen(programs, limits, plain, search, unfinished, lines, True, scratch, stop)
                scratch.wanted[:] = False
            if self._doubles is not None:
                lines = np.flatnonzero(np.isfinite(limits.facts[:, AFTER]))
                screen_doubles(programs, limits, self._doubles, search, ids, lines, scratch, memory.for_doubles, stop)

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
            conditions=conditions_of(self._network, inputs.changes),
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
        self._screen(limits_under(self._limits, inputs.changes), search, np.arange(inputs.size) if ids is None else ids)
        if k == 1:
            return found
        order = np.lexsort((found.row, found.value))
        return Found(np.take_along_axis(found.value, order, 1), np.take_along_axis(found.row, order, 1), found.steps)

    def _missed_beyond_terms(self, point: Inputs, atol: float, k: int) -> Found:
        """Return the k worst rows that one point misses by more than `atol |a| + |a|.v`.

        The screening knows a row's norm, but not its entries. So the rows that it finds are written out.
        """
        x = point.x[0]
        uncertainty = point.v[0]
        count = max(2 * k, _FIRST_WRITTEN_OUT)
        while True:
            ranked = self._rank(Search.VIOLATION, point, np.array([atol]), k=count)
            numbers = ranked.row[ranked.row >= 0]
            rows = self.rows.written_out(np.sort(numbers), point.changes)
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

    def _violated(self, query: Query, points: Inputs, sizes: Array) -> Found:
        """Return for each point a row that it violates beyond the tolerances, or -1. `sizes` are their lengths."""
        found = self._rank(Search.POINT, points, np.full(points.size, query.atol), rtol=query.rtol)
        in_doubt = (found.row[:, 0] >= 0) & (-found.value[:, 0] <= query.atol + query.rtol * sizes)
        for place in np.argwhere(in_doubt):
            point = points.take(place)
            found.put(place, self._missed_beyond_terms(point._replace(v=query.rtol * np.abs(point.x)), query.atol, 1))
        return found

    def _rays(self, query: Query, inputs: Inputs, sizes: Array) -> Found:
        """Return each ray's t and the row that it hits; or NaN, and a row that its origin violates."""
        violated = np.full(inputs.size, -1)
        if not query.assume_inside:
            violated = self._violated(query, Inputs(inputs.x), sizes).row[inputs.owner, 0]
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

        Along a last axis, `value` has the loading, flow and rating, and `row` has the branch, outage and facet.
        """
        changes_ratings = inputs.changes is not None and inputs.changes.ratings is not None
        n_ranked = min(k, self._network.n_lines if changes_ratings else len(self._lines) or 1)
        found = self._rank(Search.OWN, inputs, np.zeros(inputs.size), k=n_ranked, by_line=True)
        branch, outage, side = self._numbering.split(found.row)
        exists = found.row >= 0
        queries = np.arange(inputs.size)[:, None]
        ratings = ratings_at(self._network.model, inputs.changes, queries, self._numbering.line_of[branch], outage)
        loading = np.where(exists, -found.value, np.nan) + 0.0  # adding 0 turns -0.0 into 0.0
        flow = loading * np.where(side == 0, 1, -1) * ratings + 0.0

        value = np.full((inputs.size, k, 3), np.nan)
        value[:, :n_ranked] = np.stack([loading, flow, ratings], axis=-1)
        row = np.full((inputs.size, k, 3), -1)
        row[:, :n_ranked] = np.where(exists[..., None], np.stack([branch, outage, found.row], axis=-1), -1)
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
            for place in np.argwhere(in_doubt):
                found.put(place, self._missed_beyond_terms(inputs.take(place), 0.0, k))
        return found

    def search(self, query: Query, inputs: Inputs, tally: Tally) -> Found:
        """Do the query's search for these inputs, add the work to the tally, and return the answers."""
        has_loads = inputs.changes is not None and inputs.changes.loads is not None
        most = most_at_once(self._network) if has_loads else inputs.size
        if inputs.size > most:
            pieces = np.split(np.arange(inputs.size), range(most, inputs.size, most))
            answers = (self.search(query, inputs.take(piece), tally) for piece in pieces)
            return Found._make(map(np.concatenate, zip(*answers, strict=True)))

        start = time.perf_counter()
        kind = Search(query.search or 0)
        with np.errstate(over="ignore"):
            sizes = lengths(inputs.x)
        if not sizes.max() < _LARGEST_SCHEDULE:
            largest = np.abs(inputs.x).max()
            raise InputError(f"a point has a coordinate of {largest:g}: give MW, below {_LARGEST_SCHEDULE:g}")

        if kind == Search.POINT:
            violated = self._violated(query, Inputs(inputs.x, changes=inputs.changes), sizes)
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
