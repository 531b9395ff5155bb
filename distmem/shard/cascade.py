"""The stages that answer queries on some shards. Each settles what it can, and passes on the rest."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from distmem._types import Array
from distmem.kernels import bound, recheck, scan
from distmem.kernels.records import MIN_LENGTH, POINT, TILE, VIOLATION, Work
from distmem.shard import selftest
from distmem.shard.kernel_calls import Probes, pending, search_tree
from distmem.shard.lsh import project
from distmem.shard.model import Common, Shard, gather_cycles, scan_cycles

SAMPLE_TILES = 8
_MOST_PROBES_AT_ONCE = 1 << 23


@dataclass
class Tally:
    """Where the work went."""

    settled: Counter[str] = field(default_factory=Counter)  # queries, by stage
    seconds: dict[int, float] = field(default_factory=dict)  # by shard
    probed: int = 0  # (query, row) pairs in LSH buckets

    def add(self, other: "Tally") -> None:
        self.settled += other.settled
        self.probed += other.probed
        for number, seconds in other.seconds.items():
            self.seconds[number] = self.seconds.get(number, 0.0) + seconds


class Cascade:
    """One block of queries on its way through some shards."""

    def __init__(self, shards: Sequence[Shard], common: Common, work: Work) -> None:
        self.shards, self.common, self.work = shards, common, work
        self.ids = np.arange(len(work.queries.x), dtype=np.int32)
        self.tally = Tally()

    @contextmanager
    def _stage(self, name: str, shard: Shard) -> Iterator[None]:
        before, start = np.count_nonzero(self.work.answers.done), time.perf_counter()
        yield
        self.tally.settled[name] += int(np.count_nonzero(self.work.answers.done) - before)
        seconds = self.tally.seconds
        seconds[shard.number] = seconds.get(shard.number, 0.0) + time.perf_counter() - start

    def scan(self, stage: str, shard: Shard, start: int, stop: int, ids: Array) -> None:
        selftest.verify("scan", self.work.scratch.path)
        with self._stage(stage, shard):
            scan.scan(shard.rows, shard.tiles, shard.tops, start, stop, *self.work, pending(self.work, ids))

    def probe(self, table: int, projections: Array, n_probes: int, ids: Array, shards: Sequence[Shard]) -> None:
        selftest.verify("buckets", self.work.scratch.path)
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

    def begin(self) -> None:
        """Rows without a reflection, then the ball about the centre."""
        work = self.work
        for shard in self.shards:
            for picks, equal in ((shard.plain, False), (shard.equal, True)):
                if len(picks):
                    with self._stage("plain", shard):
                        recheck.scan_plain(shard.rows, picks, equal, work.queries, work.answers, self.ids)
        self.ids = pending(work, self.ids)
        bound.encode_all(*work, self.ids)
        if work.queries.kind in (POINT, VIOLATION):
            self.ids = self.ids.compress((work.scratch.terms[:, MIN_LENGTH] <= self.common.top).take(self.ids))

    def exact(self) -> None:
        flat = [shard for shard in self.shards if shard.tree is None]
        sampled = min(SAMPLE_TILES, flat[0].n_tiles) if flat else 0
        if flat:
            self.scan("sample", flat[0], 0, sampled, self.ids)
            if self.work.queries.kind == POINT:
                self._probe_while_it_pays(flat)
        for shard in self.shards:
            self.finish(shard, sampled if flat and shard is flat[0] else 0, self.ids)

    def finish(self, shard: Shard, start: int, ids: Array) -> None:
        if shard.tree is not None:
            selftest.verify("tree", self.work.scratch.path)
            with self._stage("blocks", shard):
                search_tree(shard, self.work, ids)
        elif start < shard.n_tiles:
            self.scan("scan", shard, start, shard.n_tiles, ids)

    def _probe_while_it_pays(self, shards: Sequence[Shard]) -> None:
        """Look in each query's own bucket, table by table, while that saves more scanning than it costs."""
        planes, n_rows = self.common.planes, TILE * sum(shard.n_tiles for shard in shards)
        ids, caught, d = pending(self.work, self.ids), None, planes.shape[2]
        for table in range(len(planes) if n_rows else 0):
            cost = gather_cycles(d) / scan_cycles(d) + len(ids) * (
                1.5 / (1 << planes.shape[1]) + 300 / n_rows
            )  # in whole scans
            # The scan would find a point that is just outside some 40% of the way through.
            if cost > (0.02 * len(ids) if caught is None else 0.4 * caught):
                return
            self.probe(table, project(self.work.queries.zx[ids], planes[table : table + 1])[:, 0], 1, ids, shards)
            left = pending(self.work, ids)
            ids, caught = left, len(ids) - len(left)
