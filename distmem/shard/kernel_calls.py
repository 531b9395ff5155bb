"""Queries in the form that the kernels take, and the calls that hand them over."""

from collections.abc import Sequence

import numpy as np

from distmem._types import Array
from distmem.kernels import bound, buckets, recheck
from distmem.kernels import tree as trees
from distmem.kernels.instruction_sets import choice
from distmem.kernels.records import (
    BLOCKING,
    FAN,
    LANES,
    MARGIN,
    RAY,
    TERMS,
    Answers,
    Queries,
    Scratch,
    Work,
    empty_tiles,
)
from distmem.shard.lsh import flip_order
from distmem.shard.model import Common, Shard
from distmem.shard.whitening import Frame


def scaled_norms(x: Array, factor: float) -> Array:
    out = np.empty(len(x))
    recheck.norms(x, factor, out)
    return out


def _whiten(x: Array, origin: Array, frame: Frame) -> tuple[Array, Array]:
    y, rounding, diagonal = np.empty_like(x), np.empty(len(x)), frame.backward.ndim == 1
    scale = frame.backward if diagonal else np.ones(len(origin))
    bound.centre_and_rounding(x, origin, scale, frame.offset_error, frame.value_error, y, rounding)
    with np.errstate(over="ignore", invalid="ignore"):
        return y if diagonal else y @ frame.backward, rounding


def prepare(
    kind: int,
    common: Common,
    x: Array,
    tol: Array,
    v: Array | None = None,
    parallel: Array | None = None,
    so_far: Sequence[Array] | None = None,
) -> Work:
    """`so_far` is the value, facet and steps that earlier shards gave, or their ranking with its scores.

    `encode_all` writes the records.
    """
    count, d = x.shape
    frame, path, none = common.frame, choice.chosen(), np.empty((0, d))
    v, parallel = none if v is None else v, np.empty(0) if parallel is None else parallel
    zx, rounding_x = _whiten(x, np.zeros(d) if kind == BLOCKING else frame.center, frame)
    zv, rounding_v = _whiten(v, np.zeros(d), frame) if kind == RAY else (none, parallel)
    queries = Queries(kind, x, v, frame.center, zx, zv, rounding_x, rounding_v, tol, parallel, np.empty(0))
    value, facet, steps = so_far or (np.full(count, np.inf), np.full(count, -1, np.int64), np.zeros(count, np.int64))
    scores, ranking = none, np.empty((0, 0), np.int64)
    if kind >= MARGIN:
        scores, ranking, value, facet = value, facet, value[:, -1].copy(), np.empty(0, np.int64)
    answers = Answers(value, facet, steps, np.zeros(count, bool), np.zeros(count, bool), scores, ranking)
    isa = choice.ALL[path]
    terms = np.zeros((count, TERMS + -(-d // 4) * (4 if isa.float_codes else 1)), np.float32)
    space = np.empty(d + 1), np.zeros(2 * LANES, np.int64), np.zeros(LANES, np.int64)
    scratch = Scratch(path, float(isa.top_code), isa.float_codes, common.limits, terms, terms.view(np.int8), *space)
    return Work(queries, answers, scratch)


def pending(work: Work, ids: Array) -> Array:
    """A fresh array of those `ids` that are not settled."""
    return ids.compress(~work.answers.done.take(ids))


def search_tree(shard: Shard, work: Work, ids: Array) -> tuple[int, int]:
    # No cut leaves more than 3/4 of the rows on one side, which bounds the depth, and so the stack.
    scratch = np.empty(128 * FAN, np.int32), np.empty(2 * work.queries.x.shape[1] + 5, np.float32)
    return trees.search(shard.rows, shard.tiles, shard.tree, *work, ids, *scratch, np.empty(FAN, np.float32))


class Probes:
    """The buckets of one table that some queries look into. Shards share hyperplanes, so one plan serves all."""

    def __init__(self, table: int, projections: Array, n_probes: int, ids: Array) -> None:
        bits = projections.shape[1]
        flips = flip_order(bits)[:n_probes]
        self.table, self.starts = table, np.zeros((1 << bits) + 2, np.int64)
        self.visitors = np.empty(len(ids) * len(flips), np.int32)
        probed = np.empty((len(ids), len(flips)), np.int32)
        buckets.plan_probes(projections, flips, ids, probed, self.starts, self.visitors, np.zeros(bits, np.int64))

    def scan(self, shard: Shard, work: Work) -> int:
        """Scan the shard's buckets, and return how many (query, row) pairs that came to."""
        quads, bounds = shard.codes.shape[1], shard.bounds[self.table]
        buckets.scan_buckets(
            shard.rows,
            shard.codes,
            shard.tiles,
            shard.members[self.table],
            bounds,
            *work,
            self.starts,
            self.visitors,
            empty_tiles(16, quads),
        )
        return int(np.diff(self.starts[:-1]) @ np.diff(bounds))
