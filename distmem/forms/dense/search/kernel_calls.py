"""Queries in the form that the kernels take, and the calls that hand them over."""

from collections.abc import Sequence
from operator import call
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels import balls, bound, buckets, scan
from distmem.forms.dense.kernels import tree as trees
from distmem.forms.dense.kernels.records import (
    FAN,
    FINE_SPAN,
    LANES,
    NO_SPAN,
    SPAN,
    Answers,
    Queries,
    Scratch,
    Work,
    empty_tiles,
)
from distmem.forms.dense.llvm.sweep import LEVEL_ONLY, OF_BALLS, WITH_REACH, compiled_sweep
from distmem.forms.dense.lsh import flip_order
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search.float_rows import read_cost
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.dense.whitening import Frame
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TERMS, TILE
from distmem.queries.search import BLOCKING, MARGIN, RAY

_MOST_DIMS_FOR_COARSE = 200


def whiten(x: Array, origin: Array, frame: Frame, z: Array, rounding: Array) -> None:
    if frame.backward.ndim == 1:
        bound.centre_and_rounding(x, origin, frame.backward, frame.offset_error, frame.value_error, z, rounding)
        return
    y = np.empty_like(x)
    bound.centre_and_rounding(x, origin, np.ones(len(origin)), frame.offset_error, frame.value_error, y, rounding)
    with np.errstate(over="ignore", invalid="ignore"):
        np.matmul(y, frame.backward, out=z)


def _whiten(x: Array, origin: Array, frame: Frame) -> tuple[Array, Array]:
    z = np.empty_like(x)
    rounding = np.empty(len(x))
    whiten(x, origin, frame, z, rounding)
    return z, rounding


def _scratch(kind: int, common: Common, count: int, span: int) -> Scratch:
    path = choice.chosen()
    d = len(common.frame.center)
    isa = choice.ALL[path].with_span(span)
    quads = -(-d // 4)
    n_terms = WITH_REACH if kind == MARGIN else LEVEL_ONLY
    span = isa.span
    sweep_lanes, sweep_one = (compiled_sweep(path, lanes, n_terms, span) for lanes in (LANES, 1))
    terms = np.zeros((count, TERMS + quads * (4 if isa.float_codes else 1) + (span and -(-quads // span))), np.float32)
    lanes = np.zeros(2 * LANES, np.int64), np.zeros(LANES, np.int64)
    space = np.empty((count, 2)), np.empty(d + 1), *lanes, np.full(count, np.inf)
    codes = float(isa.top_code), float(isa.offset), isa.float_codes, span
    return Scratch(sweep_lanes, sweep_one, *codes, common.limits, terms, terms.view(np.int8), *space, 0.0, read_cost(d))


def prepare_one(kind: int, common: Common) -> tuple[Queries, Answers]:
    """Room for one point, ray or margin."""
    so_far = (np.empty((1, 1)), np.empty((1, 1), np.int64), np.empty(1, np.int64)) if kind == MARGIN else None
    x, v = np.zeros((2, 1, len(common.frame.center)))
    return prepare(kind, common.frame.center, x, (0.0, 0.0), v if kind == RAY else None, np.zeros(1), so_far)


def span_for(shards: Sequence[Shard], n_dims: int) -> int:
    """Codes must be fine where many rows come near a query's threshold: rows that are alike, or in many dimensions."""
    if all(shard.tree for shard in shards):
        return NO_SPAN
    return FINE_SPAN if n_dims > _MOST_DIMS_FOR_COARSE or any(shard.balls for shard in shards) else SPAN


def for_codes(queries: Queries, answers: Answers, common: Common, span: int) -> Work:
    """Whitened, and with room for the records, which `encode_all` writes."""
    frame = common.frame
    zero = np.zeros(queries.x.shape[1])
    zx, rounding_x = _whiten(queries.x, zero if queries.kind == BLOCKING else frame.center, frame)
    zv, rounding_v = _whiten(queries.v, zero, frame) if queries.kind == RAY else (queries.zv, queries.rounding_v)
    queries = queries._replace(zx=zx, zv=zv, rounding_x=rounding_x, rounding_v=rounding_v)
    return Work(queries, answers, _scratch(queries.kind, common, len(zx), span))


def some_of(queries: Queries, answers: Answers, ids: Array) -> tuple[Queries, Answers]:
    """A copy of these queries and their answers, before whitening."""
    parts = {name: part[ids] for name in ("x", "v", "parallel") if len(part := getattr(queries, name))}
    return queries._replace(**parts), Answers._make(
        [*(part[ids] if len(part) else part for part in answers[:-1]), answers.fetched]
    )


def pending(answers: Answers, ids: Array) -> Array:
    """A fresh array of those `ids` that are not settled."""
    return ids.compress(~answers.done.take(ids))


def tree_call(shard: Shard, work: Work, ids: Array) -> tuple[Any, ...]:
    """A kernel and its arguments."""
    # No cut leaves more than 3/4 of the rows on one side, which bounds the depth, and so the stack.
    space = np.empty(128 * FAN, np.int32), np.empty(2 * work.queries.x.shape[1] + 5, np.float32)
    return trees.search, shard.rows, shard.tiles, shard.tree, *work, ids, *space, np.empty(FAN, np.float32)


def balls_call(shard: Shard, work: Work, ids: Array) -> tuple[Any, ...]:
    sweep = compiled_sweep(choice.chosen(), LANES, OF_BALLS, work.scratch.span)
    space = np.empty(TILE * len(ids), np.int32), np.empty(TILE, np.int64)
    return balls.scan_balls, shard.rows, shard.tiles, shard.balls, sweep, *work, ids, *space


def leaders_call(shard: Shard, work: Work, ids: Array) -> tuple[Any, ...]:
    assert shard.balls is not None
    leaders = shard.balls.leaders
    count = len(shard.balls.leaders.codes)
    tiles = leaders._replace(nearness=leaders.nearness.reshape(count, -1)[:, :TILE].flatten())
    return scan.scan, shard.rows, tiles, np.full(count, np.inf), 0, count, *work, ids


def search_tree(shard: Shard, work: Work, ids: Array) -> tuple[int, int]:
    return call(*tree_call(shard, work, ids))


def scan_balls(shard: Shard, work: Work, ids: Array) -> None:
    call(*balls_call(shard, work, ids))


class Probes:
    """The buckets of one table that some queries look into. Shards share hyperplanes, so one plan serves all."""

    def __init__(self, table: int, projections: Array, n_probes: int, ids: Array) -> None:
        bits = projections.shape[1]
        flips = flip_order(bits)[:n_probes]
        self.table = table
        self.starts = np.zeros((1 << bits) + 2, np.int64)
        self.visitors = np.empty(len(ids) * len(flips), np.int32)
        probed = np.empty((len(ids), len(flips)), np.int32)
        buckets.plan_probes(projections, flips, ids, probed, self.starts, self.visitors, np.zeros(bits, np.int64))

    def scan(self, shard: Shard, work: Work) -> int:
        """Scan the shard's buckets, and return how many (query, row) pairs that came to."""
        tables = shard.tables
        quads = tables.codes.shape[1]
        bounds = tables.bounds[self.table]
        buckets.scan_buckets(
            shard.rows,
            tables.codes,
            shard.tiles,
            tables.members[self.table],
            bounds,
            *work,
            self.starts,
            self.visitors,
            empty_tiles(16, quads),
        )
        return int(np.diff(self.starts[:-1]) @ np.diff(bounds))
