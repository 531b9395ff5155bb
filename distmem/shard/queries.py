"""Queries in the form that the kernels take, and the calls that hand them over."""

import numpy as np

from distmem._types import Array
from distmem.geometry.frame import Frame
from distmem.kernels import blocks, buckets, isa, quantise, recheck
from distmem.kernels.layout import FAN, LANES, TERMS, Queries, empty_tiles
from distmem.shard.model import Common, Shard
from distmem.shard.tables import flip_order


def scaled_norms(x: Array, factor: float) -> Array:
    out = np.empty(len(x))
    recheck.norms(x, factor, out)
    return out


def _whiten(x: Array, origin: Array, frame: Frame) -> tuple[Array, Array]:
    y, slop, diagonal = np.empty_like(x), np.empty(len(x)), frame.backward.ndim == 1
    scale = frame.backward if diagonal else np.ones(len(origin))
    quantise.centre_and_slop(x, origin, scale, frame.drift, frame.grain, y, slop)
    with np.errstate(over="ignore", invalid="ignore"):
        return y if diagonal else y @ frame.backward, slop


def prepare(
    kind: int, common: Common, x: Array, tol: Array, v: Array | None = None, parallel: Array | None = None
) -> Queries:
    """Queries with no answer yet. Their records are written by `encode_all`."""
    count, d = x.shape
    frame, path = common.frame, isa.chosen()
    v = np.empty((0, d)) if v is None else v
    (zx, slop_x), (zv, slop_v) = _whiten(x, frame.center, frame), _whiten(v, np.zeros(d), frame)
    terms = np.zeros((count, TERMS + -(-d // 4) * (4 if path == isa.PORTABLE else 1)), np.float32)
    return Queries(
        kind=kind,
        path=path,
        limits=common.limits,
        x=x,
        v=v,
        zx=zx,
        zv=zv,
        slop_x=slop_x,
        slop_v=slop_v,
        tol=tol,
        parallel=np.empty(0) if parallel is None else parallel,
        value=np.full(count, np.inf),
        facet=np.full(count, -1, np.int64),
        steps=np.zeros(count, np.int64),
        done=np.zeros(count, bool),
        stalled=np.zeros(count, bool),
        terms=terms,
        codes=terms.view(np.int8),
        z=np.empty(d + 1),
        lanes=np.zeros(2 * LANES, np.int64),
        masks=np.zeros(LANES, np.int64),
    )


def pending(queries: Queries, ids: Array) -> Array:
    """A fresh array of those `ids` that are not settled."""
    return ids.compress(~queries.done.take(ids))


def search_tree(shard: Shard, queries: Queries, ids: Array) -> tuple[int, int]:
    # No cut leaves more than 3/4 of the rows on one side, which bounds the depth, and so the stack.
    scratch = np.empty(128 * FAN, np.int32), np.empty(2 * queries.x.shape[1] + 5, np.float32)
    return blocks.search(shard.rows, shard.tiles, shard.tree, queries, ids, *scratch, np.empty(FAN, np.float32))


class Probes:
    """The buckets of one table that some queries look into. Shards share hyperplanes, so one plan serves all."""

    def __init__(self, table: int, projections: Array, n_probes: int, ids: Array) -> None:
        bits = projections.shape[1]
        flips = flip_order(bits)[:n_probes]
        self.table, self.starts = table, np.zeros((1 << bits) + 2, np.int64)
        self.visitors = np.empty(len(ids) * len(flips), np.int32)
        probed = np.empty((len(ids), len(flips)), np.int32)
        buckets.plan_probes(projections, flips, ids, probed, self.starts, self.visitors, np.zeros(bits, np.int64))

    def scan(self, shard: Shard, queries: Queries) -> int:
        """Scan the shard's buckets, and return how many (query, row) pairs that came to."""
        quads, bounds = shard.codes.shape[1], shard.bounds[self.table]
        buckets.scan_buckets(
            shard.rows,
            shard.codes,
            shard.tiles,
            shard.members[self.table],
            bounds,
            queries,
            self.starts,
            self.visitors,
            empty_tiles(16, quads),
        )
        return int(np.diff(self.starts[:-1]) @ np.diff(bounds))
