"""The stages that answer queries on some shards. Each settles what it can, and passes on the rest."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from distmem._types import Array
from distmem.kernels import quantise, recheck, scan
from distmem.kernels.layout import POINT, ROOM, TILE, Queries
from distmem.shard import selftest
from distmem.shard.model import Common, Shard, gather_cycles, scan_cycles
from distmem.shard.queries import Probes, pending, search_tree
from distmem.shard.tables import project

_SAMPLE_TILES = 8
# Bounds the boundary iteration on a shard, whatever the arithmetic does. Rays need two or three.
_MOST_ROUNDS = 64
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

    def __init__(self, shards: Sequence[Shard], common: Common, queries: Queries) -> None:
        self.shards, self.common, self.queries = shards, common, queries
        self.ids = np.arange(len(queries.x), dtype=np.int32)
        self.tally = Tally()

    @contextmanager
    def _stage(self, name: str, shard: Shard) -> Iterator[None]:
        before, start = np.count_nonzero(self.queries.done), time.perf_counter()
        yield
        self.tally.settled[name] += int(np.count_nonzero(self.queries.done) - before)
        seconds = self.tally.seconds
        seconds[shard.number] = seconds.get(shard.number, 0.0) + time.perf_counter() - start

    def _scan(self, stage: str, shard: Shard, start: int, stop: int, ids: Array) -> None:
        selftest.verify("scan", self.queries.path)
        with self._stage(stage, shard):
            scan.scan(shard.rows, shard.tiles, shard.tops, start, stop, self.queries, pending(self.queries, ids))

    def _probe(self, table: int, projections: Array, n_probes: int, ids: Array, shards: Sequence[Shard]) -> None:
        selftest.verify("buckets", self.queries.path)
        step = max(1, _MOST_PROBES_AT_ONCE // n_probes)
        for start in range(0, len(ids), step):
            probes = Probes(table, projections[start : start + step], n_probes, ids[start : start + step])
            for shard in shards:
                with self._stage("lsh", shard):
                    self.tally.probed += probes.scan(shard, self.queries)

    def _shares(self, n_probes: int) -> list[int]:
        """Probes for each table that gets any."""
        n_tables = len(self.common.planes)
        return [len(range(table, n_probes, n_tables)) for table in range(min(n_tables, n_probes))]

    def begin(self) -> None:
        """Rows without a reflection, then the ball about the centre."""
        queries = self.queries
        for shard in self.shards:
            for picks, sign in ((shard.plain, 1.0), (shard.equal, 1.0), (shard.equal, -1.0)):
                if len(picks):
                    with self._stage("plain", shard):
                        recheck.scan_plain(shard.rows, picks, sign, queries, self.ids)
        self.ids = pending(queries, self.ids)
        quantise.encode_all(queries, self.ids)
        if queries.kind == POINT:
            self.ids = self.ids.compress((queries.terms[:, ROOM] <= self.common.top).take(self.ids))

    def exact(self) -> None:
        flat = [shard for shard in self.shards if shard.tree is None]
        sampled = min(_SAMPLE_TILES, flat[0].n_tiles) if flat else 0
        if flat:
            self._scan("sample", flat[0], 0, sampled, self.ids)
            if self.queries.kind == POINT:
                self._probe_while_it_pays(flat)
        for shard in self.shards:
            self._finish(shard, sampled if flat and shard is flat[0] else 0, self.ids)

    def _finish(self, shard: Shard, start: int, ids: Array) -> None:
        if shard.tree is not None:
            selftest.verify("tree", self.queries.path)
            with self._stage("blocks", shard):
                search_tree(shard, self.queries, ids)
        elif start < shard.n_tiles:
            self._scan("scan", shard, start, shard.n_tiles, ids)

    def _probe_while_it_pays(self, shards: Sequence[Shard]) -> None:
        """Look in each query's own bucket, table by table, while that saves more scanning than it costs."""
        planes, n_rows = self.common.planes, TILE * sum(shard.n_tiles for shard in shards)
        ids, caught, d = pending(self.queries, self.ids), None, planes.shape[2]
        for table in range(len(planes) if n_rows else 0):
            cost = gather_cycles(d) / scan_cycles(d) + len(ids) * (
                1.5 / (1 << planes.shape[1]) + 300 / n_rows
            )  # in whole scans
            # The scan would find a point that is just outside some 40% of the way through.
            if cost > (0.02 * len(ids) if caught is None else 0.4 * caught):
                return
            self._probe(table, project(self.queries.zx[ids], planes[table : table + 1])[:, 0], 1, ids, shards)
            left = pending(self.queries, ids)
            ids, caught = left, len(ids) - len(left)

    def approximate_membership(self, n_probes: int) -> None:
        """The paper's oracle: outside if a candidate from some shard is nearer than the centre."""
        projections = project(self.queries.zx, self.common.planes)
        for table, share in enumerate(self._shares(n_probes)):
            ids = pending(self.queries, self.ids)
            self._probe(table, projections[ids, table], share, ids, self.shards)

    def approximate_boundary(self, n_probes: int, eps: float) -> None:
        """The paper's Algorithm 1. Each shard starts from the least t of those before it.

        A ray starts at infinity, and steps back to each facet that cuts it sooner. It stops when a whole
        round of tables finds its point inside, or when fallback steps have passed its origin. Those steps
        move only the point that is looked up: t stays on a facet, so it is never too short.
        """
        queries, shares = self.queries, self._shares(n_probes)
        origins, directions = (project(z, self.common.planes) for z in (queries.zx, queries.zv))
        for shard in self.shards:
            self._scan("sample", shard, 0, min(_SAMPLE_TILES, shard.n_tiles), self.ids)
            ids = pending(queries, self.ids)
            quiet, share = np.zeros(len(ids), int), np.ones(len(ids))  # the point is at `share` of t
            for turn in range(_MOST_ROUNDS * len(shares)):
                if not len(ids):
                    break
                table, t, steps = turn % len(shares), queries.value[ids, None], queries.steps[ids]
                with np.errstate(all="ignore"):
                    points = origins[ids, table] / (t * share[:, None]) + directions[ids, table]
                    points = points.astype(np.float32)
                queries.stalled[ids] = False
                self._probe(table, points, shares[table], ids, [shard])
                moved = queries.steps[ids] > steps
                fallback = queries.stalled[ids] & ~moved & (t[:, 0] < np.inf)
                queries.steps[ids] += fallback
                share = np.where(moved, 1.0, share - eps * fallback)
                quiet = np.where(moved | fallback, 0, quiet + 1)
                going = (quiet < len(shares)) & (share > 0) & ~queries.done[ids]
                ids, quiet, share = ids[going], quiet[going], share[going]
            # Only a full scan can show that nothing blocks a ray.
            self._finish(shard, 0, self.ids[queries.value[self.ids] == np.inf])
