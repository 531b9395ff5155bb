"""The stages that answer queries on some shards. Each settles what it can, and passes on the rest."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import call

import numpy as np

from distmem._stopping import flagging
from distmem._types import Array
from distmem.forms.dense.kernels import bound, scan
from distmem.forms.dense.kernels.records import MIN_LENGTH, READS, Answers, Queries, Work
from distmem.forms.dense.search import selftest
from distmem.forms.dense.search.costs import coded_cycles, float_cycles
from distmem.forms.dense.search.float_rows import dense_cycles, recheck_cycles, scan_rows
from distmem.forms.dense.search.kernel_calls import (
    Probes,
    for_codes,
    leaders_call,
    pending,
    scan_balls,
    search_tree,
    some_of,
    span_for,
)
from distmem.forms.dense.shard import Common, Shard
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.block import Tally
from distmem.queries.search import MARGIN, POINT, VIOLATION

SAMPLE_TILES = 8
_MOST_PROBES_AT_ONCE = 1 << 23
# A large block on few rows first tries a few queries. On many rows, finding out for each costs next to nothing.
_LEAST_FOR_TRIAL = 256
_MOST_CYCLES_FOR_TRIAL = 5000  # the latter for each dimension
_FIRST_QUERIES = 32
_MOST_QUERIES = 2048  # in one pass through block bounds; the latter through balls
_READS_FOR_WORSE = 256
_PASS_CYCLES = 15  # to read, check and pack an entry of a whole file


class Cascade:
    """One block of queries on its way through some shards."""

    work: Work  # once `begin` has found that the codes are to be used

    def __init__(self, shards: Sequence[Shard], common: Common, queries: Queries, answers: Answers) -> None:
        self.shards = shards
        self.common = common
        self.queries = queries
        self.answers = answers
        self.ids = np.arange(len(queries.x), dtype=np.int32)
        self.tally = Tally()
        self.path = choice.chosen()
        self.coded = False
        self._tied_tiles = 0  # the latter over all queries
        self._reads_per_row = 0.0  # on the shard before

    @contextmanager
    def _stage(self, name: str, shard: Shard) -> Iterator[None]:
        before = np.count_nonzero(self.answers.done)
        start = time.perf_counter()
        with flagging(self.answers.done):
            yield
        shard.source.check(self.answers.fetched)
        self.tally.settle(name, np.count_nonzero(self.answers.done) - before)
        self.tally.spend(shard.number, time.perf_counter() - start)

    def _verify(self, kernel: str) -> None:
        selftest.verify(kernel, self.path, self.work.scratch.span)

    def _scan(self, shard: Shard, start: int, stop: int, ids: Array, budget_per_tile: float = 0.0) -> None:
        self._verify("scan")
        queries, answers, scratch = self.work
        scratch = scratch._replace(budget_per_tile=budget_per_tile)
        scan.scan(
            shard.rows, shard.tiles, shard.tops, start, stop, queries, answers, scratch, pending(self.answers, ids)
        )

    def _in_float64(self, shard: Shard, picks: Array, equal: bool, ids: Array) -> None:
        verify = partial(selftest.verify, path=self.path)
        for rows, some in shard.source.in_memory(picks) if len(picks) and len(ids) else ():
            scan_rows(rows, some, equal, self.queries, self.answers, ids, verify)
            if not len(ids := pending(self.answers, ids)):
                break

    def sample(self, shard: Shard) -> int:
        """Scan the first few tiles, and say where the rest begin."""
        stop = min(shard.first_loose + SAMPLE_TILES, shard.n_tiles)
        with self._stage("sample", shard):
            self._scan(shard, shard.first_loose, stop, self.ids)
        return stop

    def try_leaders(self, shard: Shard) -> None:
        """The balls' leaders bring a ray or a ranking near its answer, so that it reaches into few balls."""
        if shard.balls is not None:
            self._verify("scan")
            with self._stage("sample", shard):
                call(*leaders_call(shard, self.work, pending(self.answers, self.ids)))

    def probe(self, table: int, projections: Array, n_probes: int, ids: Array, shards: Sequence[Shard]) -> None:
        self._verify("buckets")
        step = max(1, _MOST_PROBES_AT_ONCE // n_probes)
        for start in range(0, len(ids), step):
            probes = Probes(table, projections[start : start + step], n_probes, ids[start : start + step])
            for shard in shards:
                with self._stage("lsh", shard):
                    self.tally.probed += probes.scan(shard, self.work)

    def shares(self, n_probes: int) -> list[int]:
        """Probes for each table that gets any."""
        n_tables = len(self.common.planes)
        return [len(range(table, n_probes, n_tables)) for table in range(min(n_tables, n_probes))]

    def _codes_pay(self) -> bool:
        """Not where the rows are as few as the dimensions, nor where most queries would end in float64 anyway."""
        kind = self.queries.kind
        count = len(self.ids)
        without = float_cycles(self.shards, kind)
        cost = coded_cycles(self.shards, self.common, kind)
        if (
            cost > without
            or count < _LEAST_FOR_TRIAL
            or without > _MOST_CYCLES_FOR_TRIAL * max(self.queries.x.shape[1], 40)
        ):
            return cost <= without
        picks = self.ids[:: count // 8][:8]
        trial = Cascade(self.shards, self.common, *some_of(self.queries, self.answers, picks))
        trial._encode()
        trial.exact()
        return trial._tied_tiles < 0.6 * len(picks) * sum(shard.n_tiles for shard in self.shards)

    def _encode(self, for_lsh: bool = False) -> None:
        span = span_for(self.shards, self.queries.x.shape[1])
        self.work = for_codes(self.queries, self.answers, self.common, span)
        self.coded = True
        by_ball = self.queries.kind in (POINT, VIOLATION)
        if by_ball or for_lsh or not all(shard.tree for shard in self.shards):  # a tree's search encodes for itself
            bound.encode_all(*self.work, self.ids)
        if by_ball:
            self.ids = self.ids.compress((self.work.scratch.terms[:, MIN_LENGTH] <= self.common.top).take(self.ids))

    def begin(self, coded: bool = False) -> None:
        """Rows without a reflection; then the ball about the centre, or all other rows where their codes do not pay."""
        for shard in self.shards:
            for picks, equal in ((shard.plain, False), (shard.equal, True)):
                if len(picks):
                    with self._stage("plain", shard):
                        self._in_float64(shard, picks, equal, self.ids)
        self.ids = pending(self.answers, self.ids)
        if coded or self.queries.kind > MARGIN or self._codes_pay():
            return self._encode(coded)
        for shard in self.shards:
            with self._stage("scan", shard):
                self._in_float64(shard, shard.reflected, False, self.ids)

    def exact(self, any_rows: bool = False) -> None:
        """With `any_rows`, a search for violations that has enough reads only a few rows in the hope of worse."""
        if not self.coded:
            return
        if any_rows and not all(shard.source.keeps_all for shard in self.shards):
            self.work.scratch.budget[:] = _READS_FOR_WORSE + 16 * self.answers.ranking.shape[1]
        for shard in self.shards if self.queries.kind != POINT else ():
            self.try_leaders(shard)
        flat = [shard for shard in self.shards if shard.tree is None]
        starts = {}
        if flat and flat[0].n_tiles - flat[0].first_loose > 4 * SAMPLE_TILES:
            starts[flat[0]] = self.sample(flat[0])
        for shard in self.shards:
            before = self.answers.fetched[READS]
            source = shard.source
            source.expect(guess := self._reads_per_row * source.count)
            self.finish(shard, self.ids, starts.get(shard, shard.first_loose))
            reads = self.answers.fetched[READS] - before
            source.expect(reads - guess)
            self._reads_per_row = reads / max(source.count, 1)

    def finish(self, shard: Shard, ids: Array, start: int) -> None:
        """Every row of a shard, but for the loose tiles before `start`.

        Where rows tie, the codes clear none of them. So a query's rechecks may cost a share of what all the rows
        would in float64, and one that needs more is set aside for that.
        """
        work = self.work
        d = self.work.queries.x.shape[1]
        if work.queries.kind > MARGIN:
            return self._find_violations(shard, ids, start)
        per_tile = TILE * dense_cycles(d) / recheck_cycles(d)
        few = min(256, 64 + 0.5 * per_tile * shard.n_tiles) + 16 * work.answers.ranking.shape[1]
        if not shard.source.keeps_all:  # the queries would share the cost of reading every row
            few = few * work.scratch.read_cost + _PASS_CYCLES * d * shard.n_coded / recheck_cycles(d) / max(len(ids), 1)
        if shard.tree is None and start < shard.n_tiles:
            with self._stage("scan", shard):
                work.scratch.budget[ids] = few + 0.05 * per_tile * shard.n_tiles
                self._scan(shard, start, shard.n_tiles, ids, 0.7 * per_tile)
                self._finish_in_float64(shard, over_budget := self._over_budget(ids))
            ids = np.setdiff1d(ids, over_budget, assume_unique=True) if len(over_budget) else ids
        if shard.tree is not None or shard.balls is not None:
            with self._stage("blocks", shard):
                self._by_blocks(shard, pending(self.answers, ids), few, 0.3 * per_tile * shard.n_tiles)

    def _find_violations(self, shard: Shard, ids: Array, start: int) -> None:
        if shard.tree is None and start < shard.n_tiles:
            with self._stage("scan", shard):
                self._scan(shard, start, shard.n_tiles, ids)
        if shard.tree is not None or shard.balls is not None:
            with self._stage("blocks", shard):
                for first in range(0, len(ids), _MOST_QUERIES):
                    self._search(shard, pending(self.answers, ids[first : first + _MOST_QUERIES]))

    def _search(self, shard: Shard, ids: Array) -> None:
        self._verify("balls" if shard.tree is None else "tree")
        (scan_balls if shard.tree is None else search_tree)(shard, self.work, ids)

    def _by_blocks(self, shard: Shard, ids: Array, few: float, budget: float) -> None:
        most = _MOST_QUERIES if shard.tree is None else len(ids)
        over_budget = []
        start = 0
        stop = _FIRST_QUERIES if len(ids) > 4 * _FIRST_QUERIES else len(ids)
        share = 1.0
        while len(some := ids[start:stop]):
            self.work.scratch.budget[some] = few + share * budget
            self._search(shard, some)
            over_budget.append(self._over_budget(some))
            start = stop
            stop = stop + most
            share = 0.05 if 2 * len(over_budget[-1]) > len(some) else 1.0
        self._finish_in_float64(shard, np.concatenate(over_budget) if over_budget else ids)

    def _over_budget(self, ids: Array) -> Array:
        budget = self.work.scratch.budget
        over_budget = ids.compress(budget.take(ids) < 0)
        budget[ids] = np.inf
        return over_budget

    def _finish_in_float64(self, shard: Shard, ids: Array) -> None:
        if len(ids):
            self.answers.done[ids] = False
            self._tied_tiles += len(ids) * shard.n_tiles
            self._in_float64(shard, shard.reflected, False, ids)
            bound.encode_all(*self.work, pending(self.answers, ids))
