"""The cascade: the stages that take a block of queries through some shards.

Each stage settles the queries that it can, and passes on the rest. The names are those that the dashboard shows.

1. "plain": the rows that have no reflection are tested in float64.
2. "ball": a point that is nearer to the centre than every row's plane is inside.
3. "sample": the first few tiles settle the points that are far outside.
4. "scan": the codes of the reflections are compared with those of the queries.
5. "blocks": a tree of boxes, or balls of similar reflections, let a query skip whole groups of rows.

`Cascade.begin` runs the first two stages, and `Cascade.exact` the others. In LSH mode, `membership` and `boundary`
call `Cascade.probe` instead of `exact`, and so look only at the reflections in a few buckets.

Where rows tie, the codes clear none of them. So each query has a budget of rechecks, which is a share of what all the
rows would cost in float64. A query that exceeds its budget is set aside, and is finished in float64.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.dense.costs import dense_cycles, pass_cycles, recheck_cycles
from distmem.forms.dense.kernels import bound, scan
from distmem.forms.dense.kernels.records import MIN_LENGTH, READS, Answers, Queries, Work
from distmem.forms.dense.search import selftest
from distmem.forms.dense.search.estimates import coded_cycles, float_cycles
from distmem.forms.dense.search.float_rows import scan_rows
from distmem.forms.dense.search.kernel_calls import (
    Probes,
    balls_call,
    copy_of,
    for_codes,
    leaders_call,
    pending,
    span_for,
    tree_call,
)
from distmem.forms.dense.shard import Common, Shard
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.block import Tally
from distmem.queries.search import MARGIN, POINT, VIOLATION

_SAMPLE_TILES = 8  # a larger sample settles more points, but every query pays for it
_LEAST_TILES_TO_SAMPLE = 4 * _SAMPLE_TILES  # with no more than these, the sample would be much of the scan
_MOST_PROBES_AT_ONCE = 1 << 23  # bounds the memory of a plan of LSH probes
_MOST_QUERIES_AT_ONCE = 2048  # bounds the memory of the lists of queries that reach into each ball

# A large block on few rows first tries the codes on a few queries, to see whether rows tie. On many rows there is no
# trial, since each query finds that out for next to nothing.
_LEAST_QUERIES_FOR_TRIAL = 256
_MOST_CYCLES_FOR_TRIAL = 5000  # of a query in float64, for each dimension
_LEAST_DIMS_COUNTED = 40  # fewer dimensions do not lower that limit
_TRIAL_QUERIES = 8
_MOST_TIED_SHARE = 0.6  # if this much of the trial ends in float64, the whole block goes there at once

# A query's budget, in rechecks. More wastes time on the queries that tie; less sends to float64 some that do not.
_LEAST_RECHECKS = 64
_MOST_FIXED_RECHECKS = 256
_RECHECKS_PER_RANK = 16  # for each place of a ranking
# These are shares of what the same rows would cost the query in float64.
_FIXED_SHARE = 0.5  # on top of `_LEAST_RECHECKS`, up to `_MOST_FIXED_RECHECKS`
_SCAN_START_SHARE = 0.05  # given before a scan
_SCAN_EARNED_SHARE = 0.7  # earned tile by tile as the scan goes
_BLOCKS_SHARE = 0.3  # given before a search by block bounds
# A few queries go through the block bounds first. Once most of a group run out, the next gets a part of its budget.
_FIRST_QUERIES = 32
_PART_AFTER_TIES = 0.05
# A search for any violated rows that has found enough reads about this many more, in the hope of worse ones.
_READS_FOR_WORSE = 256


class Cascade:
    """One block of queries on its way through some shards. The stages write their results to `answers`.

    Attributes:
        ids: The places in the block of the queries that `begin` left to be searched.
        tally: How many queries each stage settled, and the time spent on each shard.
        coded: Whether `begin` chose to use the codes.
        work: The queries as the kernels take them. It is set only if `coded` is true.
    """

    work: Work

    def __init__(self, shards: Sequence[Shard], common: Common, queries: Queries, answers: Answers) -> None:
        self.shards = shards
        self.common = common
        self.queries = queries
        self.answers = answers
        self.ids = np.arange(len(queries.x), dtype=np.int32)
        self.tally = Tally()
        self.coded = False
        self._n_dims = queries.x.shape[1]
        self._instruction_set = choice.chosen()
        self._tied_tiles = 0  # finished in float64, summed over the queries

    def begin(self, for_lsh: bool = False) -> None:
        """Test the rows that have no reflection, and then encode the queries that are left.

        Where the codes do not pay, all the other rows are tested in float64 instead, and nothing is left to do.
        """
        for shard in self.shards:
            for picks, equal in ((shard.plain, False), (shard.equal, True)):
                if len(picks):
                    with self._stage("plain", shard):
                        self._in_float64(shard, picks, self.ids, equal)
        self.ids = pending(self.answers, self.ids)

        if for_lsh or self.queries.kind > MARGIN or self.codes_pay():
            self._encode(for_lsh)
            return
        for shard in self.shards:
            with self._stage("scan", shard):
                self._in_float64(shard, shard.reflected, self.ids)

    def codes_pay(self) -> bool:
        """Say whether the codes are quicker than float64 alone.

        They are not where the rows are as few as the dimensions, nor where most queries would end in float64 anyway.
        """
        kind = self.queries.kind
        without_codes = float_cycles(self.shards, kind)
        if coded_cycles(self.shards, self.common, kind) > without_codes:
            return False
        few_queries = len(self.ids) < _LEAST_QUERIES_FOR_TRIAL
        many_rows = without_codes > _MOST_CYCLES_FOR_TRIAL * max(self._n_dims, _LEAST_DIMS_COUNTED)
        return few_queries or many_rows or not self._most_queries_tie()

    def _most_queries_tie(self) -> bool:
        """Try the codes on a copy of a few queries, and say whether most of the work ended in float64."""
        ids = self.ids[:: len(self.ids) // _TRIAL_QUERIES][:_TRIAL_QUERIES]
        queries, answers = copy_of(self.queries, self.answers, ids)
        trial = Cascade(self.shards, self.common, queries, answers)
        trial._encode(for_lsh=False)
        trial.exact()
        return trial._tied_tiles >= _MOST_TIED_SHARE * len(ids) * sum(shard.n_tiles for shard in self.shards)

    def _encode(self, for_lsh: bool) -> None:
        """Whiten and encode the queries, and drop the points that lie in the ball about the centre."""
        self.work = for_codes(self.queries, self.answers, self.common, span_for(self.shards, self._n_dims))
        self.coded = True
        ball_applies = self.queries.kind in (POINT, VIOLATION)
        only_trees = all(shard.tree for shard in self.shards)  # a tree's search encodes for itself
        if ball_applies or for_lsh or not only_trees:
            bound.encode_all(*self.work, self.ids)
        if ball_applies:
            beyond_ball = self.work.scratch.terms[:, MIN_LENGTH] <= self.common.top
            self.ids = self.ids.compress(beyond_ball.take(self.ids))

    def exact(self, any_rows: bool = False) -> None:
        """Search every reflection of every shard, for the queries that `begin` left.

        With `any_rows`, a search for violated rows that has found enough need not find the worst.
        """
        if not self.coded:
            return
        if any_rows and not all(shard.source.keeps_all for shard in self.shards):
            self.work.scratch.budget[:] = _READS_FOR_WORSE + _RECHECKS_PER_RANK * self.answers.ranking.shape[1]
        if self.queries.kind != POINT:
            for shard in self.shards:
                self._try_leaders(shard)

        first_tiles = {shard: shard.first_loose for shard in self.shards}
        sampled = next((shard for shard in self.shards if shard.tree is None), None)
        if sampled is not None and sampled.n_tiles - sampled.first_loose > _LEAST_TILES_TO_SAMPLE:
            first_tiles[sampled] = self.sample(sampled)

        # Each shard is told to expect as many reads for each of its rows as the one before it had.
        reads_per_row = 0.0
        for shard in self.shards:
            reads_before = self.answers.fetched[READS]
            expected_reads = reads_per_row * shard.source.count
            shard.source.expect(expected_reads)
            self.finish(shard, self.ids, first_tiles[shard])
            reads = self.answers.fetched[READS] - reads_before
            shard.source.expect(reads - expected_reads)
            reads_per_row = reads / max(shard.source.count, 1)

    def _try_leaders(self, shard: Shard) -> None:
        """Scan the balls' leaders. That brings a ray or a ranking near its answer, so that it reaches few balls."""
        if shard.balls is not None:
            self._verify("scan")
            with self._stage("sample", shard):
                leaders_call(shard, self.work, pending(self.answers, self.ids)).run()

    def sample(self, shard: Shard) -> int:
        """Scan the first few tiles that are in no ball, and return the tile at which the rest begin."""
        stop = min(shard.first_loose + _SAMPLE_TILES, shard.n_tiles)
        with self._stage("sample", shard):
            self._scan(shard, shard.first_loose, stop, self.ids)
        return stop

    def finish(self, shard: Shard, ids: Array, start: int) -> None:
        """Search all of a shard's reflections for these queries, except for the loose tiles before `start`."""
        if self.queries.kind > MARGIN:
            self._find_violations(shard, ids, start)
            return
        # What a tile costs a query in float64, counted in rechecks.
        tile_cost = TILE * dense_cycles(self._n_dims) / recheck_cycles(self._n_dims)
        fixed_budget = self._fixed_budget(shard, tile_cost, len(ids))

        if shard.tree is None and start < shard.n_tiles:
            with self._stage("scan", shard):
                self.work.scratch.budget[ids] = fixed_budget + _SCAN_START_SHARE * tile_cost * shard.n_tiles
                budget_per_tile = _SCAN_EARNED_SHARE * tile_cost
                self._scan(shard, start, shard.n_tiles, ids, budget_per_tile)
                over_budget = self._close_budgets(ids)
                self._finish_in_float64(shard, over_budget)
            if len(over_budget):
                ids = np.setdiff1d(ids, over_budget, assume_unique=True)

        if shard.has_block_bounds:
            with self._stage("blocks", shard):
                more_budget = _BLOCKS_SHARE * tile_cost * shard.n_tiles
                self._search_blocks_on_budget(shard, pending(self.answers, ids), fixed_budget, more_budget)

    def _fixed_budget(self, shard: Shard, tile_cost: float, n_queries: int) -> float:
        """Return the rechecks that a query may make on this shard, whichever stage searches it."""
        budget = min(_MOST_FIXED_RECHECKS, _LEAST_RECHECKS + _FIXED_SHARE * tile_cost * shard.n_tiles)
        budget += _RECHECKS_PER_RANK * self.answers.ranking.shape[1]
        if shard.source.keeps_all:
            return budget
        # Each recheck may be a read. In float64, the queries would share the cost of reading every row.
        pass_cost = pass_cycles(shard.n_coded, self._n_dims) / recheck_cycles(self._n_dims)
        return budget * self.work.scratch.read_cost + pass_cost / max(n_queries, 1)

    def _find_violations(self, shard: Shard, ids: Array, start: int) -> None:
        """Finish a shard for a ranking of violated rows, which never falls back to float64."""
        if shard.tree is None and start < shard.n_tiles:
            with self._stage("scan", shard):
                self._scan(shard, start, shard.n_tiles, ids)
        if shard.has_block_bounds:
            with self._stage("blocks", shard):
                for first in range(0, len(ids), _MOST_QUERIES_AT_ONCE):
                    self._search_blocks(shard, pending(self.answers, ids[first : first + _MOST_QUERIES_AT_ONCE]))

    def _search_blocks_on_budget(self, shard: Shard, ids: Array, fixed_budget: float, more_budget: float) -> None:
        """Search by block bounds, a group of queries at a time, and finish in float64 those that run out of budget."""
        if not len(ids):
            return
        group_size = _MOST_QUERIES_AT_ONCE if shard.tree is None else len(ids)
        first_size = _FIRST_QUERIES if len(ids) > 4 * _FIRST_QUERIES else len(ids)
        set_aside = []
        part = 1.0
        start = 0
        stop = first_size
        while start < len(ids):
            group = ids[start:stop]
            self.work.scratch.budget[group] = fixed_budget + part * more_budget
            self._search_blocks(shard, group)
            over_budget = self._close_budgets(group)
            set_aside.append(over_budget)
            part = _PART_AFTER_TIES if 2 * len(over_budget) > len(group) else 1.0
            start = stop
            stop += group_size
        self._finish_in_float64(shard, np.concatenate(set_aside))

    def _close_budgets(self, ids: Array) -> Array:
        """Lift these queries' budgets, and return the queries that had run out."""
        budget = self.work.scratch.budget
        over_budget = ids.compress(budget.take(ids) < 0)
        budget[ids] = np.inf
        return over_budget

    def _finish_in_float64(self, shard: Shard, ids: Array) -> None:
        """Take up the queries that were set aside, and test all of the shard's reflected rows for them."""
        if len(ids):
            self.answers.done[ids] = False
            self._tied_tiles += len(ids) * shard.n_tiles
            self._in_float64(shard, shard.reflected, ids)
            bound.encode_all(*self.work, pending(self.answers, ids))

    def probe(self, table: int, projections: Array, n_probes: int, ids: Array, shards: Sequence[Shard]) -> None:
        """Scan `n_probes` buckets for each query, chosen by its projections on the LSH tables from `table` on."""
        self._verify("buckets")
        step = max(1, _MOST_PROBES_AT_ONCE // n_probes)
        for start in range(0, len(ids), step):
            probes = Probes(table, projections[start : start + step], n_probes, ids[start : start + step])
            for shard in shards:
                with self._stage("lsh", shard):
                    self.tally.probed += probes.scan(shard, self.work)

    @contextmanager
    def _stage(self, name: str, shard: Shard) -> Iterator[None]:
        """Tally the enclosed work under this name, let an interrupt stop it, and raise if a row could not be read."""
        done_before = np.count_nonzero(self.answers.done)
        start = time.perf_counter()
        with flagging(self.answers.done):
            yield
        shard.source.check(self.answers.fetched)
        self.tally.settle(name, np.count_nonzero(self.answers.done) - done_before)
        self.tally.spend(shard.number, time.perf_counter() - start)

    def _verify(self, kernel: str) -> None:
        selftest.verify(kernel, self._instruction_set, self.work.scratch.span)

    def _scan(self, shard: Shard, start: int, stop: int, ids: Array, budget_per_tile: float = 0.0) -> None:
        """Scan the tiles from `start` to `stop` for those of these queries that are not settled."""
        self._verify("scan")
        queries, answers, scratch = self.work
        scratch = scratch._replace(budget_per_tile=budget_per_tile)
        scan.scan(shard.rows, shard.tiles, shard.tops, start, stop, queries, answers, scratch, pending(answers, ids))

    def _search_blocks(self, shard: Shard, ids: Array) -> None:
        """Search the shard's tree, or its balls if it has none."""
        if shard.tree is None:
            self._verify("balls")
            balls_call(shard, self.work, ids).run()
        else:
            self._verify("tree")
            tree_call(shard, self.work, ids).run()

    def _in_float64(self, shard: Shard, picks: Array, ids: Array, equal: bool = False) -> None:
        """Test the rows at the places `picks` without their codes. `equal` says that they are equalities."""
        if not len(picks) or not len(ids):
            return
        verify = partial(selftest.verify, instruction_set=self._instruction_set)
        for rows, places in shard.source.in_memory(picks):
            scan_rows(rows, places, equal, self.queries, self.answers, ids, verify)
            ids = pending(self.answers, ids)
            if not len(ids):
                break
