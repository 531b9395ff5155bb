"""Queries in the form that the kernels take, and the calls that hand them over."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.costs import read_cost
from distmem.forms.dense.kernels import balls, bound, buckets, probes, scan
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
)
from distmem.forms.dense.kernels.tiles import room_to_gather
from distmem.forms.dense.llvm.sweep import LEVEL_ONLY, OF_BALLS, WITH_REACH, compiled_sweep
from distmem.forms.dense.lsh import flip_order
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.dense.whitening import Whitening
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TERMS, TILE
from distmem.queries.search import BLOCKING, MARGIN, RAY

_MOST_DIMS_FOR_COARSE = 200  # beyond this, so many rows come near a query's threshold that finer codes pay
_MOST_TREE_DEPTH = 128  # ample, since no cut leaves more than 3/4 of the rows on one side
_BUCKET_TILES = 16  # of a bucket's rows that are gathered at once: few enough to stay in cache
_MOST_SHARES = 4  # a table gets at most so many times its even share of a query's probes. More would hardly help


class KernelCall(NamedTuple):
    """A kernel with its arguments. A block runs it once; `one_query` keeps it, to run for query after query."""

    kernel: Any
    arguments: tuple[Any, ...]

    def run(self) -> Any:
        """Call the kernel, and return its result."""
        return self.kernel(*self.arguments)


def whiten(x: Array, origin: Array, frame: Whitening, z: Array, rounding: Array) -> None:
    """Write the whitened form of `x - origin` to `z`, and its bound on float64's error to `rounding`."""
    if frame.backward.ndim == 1:
        bound.centre_and_rounding(x, origin, frame.backward, frame.offset_error, frame.value_error, z, rounding)
        return
    y = np.empty_like(x)
    bound.centre_and_rounding(x, origin, np.ones(len(origin)), frame.offset_error, frame.value_error, y, rounding)
    with np.errstate(over="ignore", invalid="ignore"):
        np.matmul(y, frame.backward, out=z)


def _whitened(x: Array, origin: Array, frame: Whitening) -> tuple[Array, Array]:
    """Return the two arrays that `whiten` writes."""
    z = np.empty_like(x)
    rounding = np.empty(len(x))
    whiten(x, origin, frame, z, rounding)
    return z, rounding


def _make_scratch(kind: int, common: Common, n_queries: int, span: int) -> Scratch:
    """Return room for so many queries' records, laid out for this CPU's instruction set."""
    chosen = choice.chosen()
    instruction_set = choice.ALL[chosen].with_span(span)
    span = instruction_set.span
    n_terms = WITH_REACH if kind == MARGIN else LEVEL_ONLY

    d = len(common.frame.center)
    quads = math.ceil(d / 4)
    code_words = 4 * quads if instruction_set.float_codes else quads
    n_spans = math.ceil(quads / span) if span else 0
    terms = np.zeros((n_queries, TERMS + code_words + n_spans), np.float32)
    return Scratch(
        sweep_lanes=compiled_sweep(chosen, LANES, n_terms, span),
        sweep_one=compiled_sweep(chosen, 1, n_terms, span),
        top_code=float(instruction_set.top_code),
        offset=float(instruction_set.offset),
        float_codes=instruction_set.float_codes,
        span=span,
        limits=common.limits,
        terms=terms,
        codes=terms.view(np.int8),
        fine=np.empty((n_queries, 2)),
        z=np.empty(d + 1),
        lanes=np.zeros(2 * LANES, np.int64),
        masks=np.zeros(LANES, np.int64),
        budget=np.full(n_queries, np.inf),
        budget_per_tile=0.0,
        read_cost=read_cost(d),
    )


def prepare_one(kind: int, common: Common) -> tuple[Queries, Answers]:
    """Return blank records with room for one point, ray or margin."""
    so_far = (np.empty((1, 1)), np.empty((1, 1), np.int64), np.empty(1, np.int64)) if kind == MARGIN else None
    x, v = np.zeros((2, 1, len(common.frame.center)))
    return prepare(kind, common.frame.center, x, v=v if kind == RAY else None, parallel=np.zeros(1), so_far=so_far)


def span_for(shards: Sequence[Shard], n_dims: int) -> int:
    """Return the number of quads whose sums stay in 16 bits. A shorter span allows a query finer codes.

    Codes must be fine where many rows come near a query's threshold: rows that are alike, or in many dimensions.
    """
    if all(shard.tree for shard in shards):
        return NO_SPAN
    return FINE_SPAN if n_dims > _MOST_DIMS_FOR_COARSE or any(shard.balls for shard in shards) else SPAN


def for_codes(queries: Queries, answers: Answers, common: Common, span: int) -> Work:
    """Return the queries whitened, with room for their records, which `bound.encode_all` writes."""
    frame = common.frame
    zero = np.zeros(queries.x.shape[1])
    zx, rounding_x = _whitened(queries.x, zero if queries.kind == BLOCKING else frame.center, frame)
    zv, rounding_v = _whitened(queries.v, zero, frame) if queries.kind == RAY else (queries.zv, queries.rounding_v)
    queries = queries._replace(zx=zx, zv=zv, rounding_x=rounding_x, rounding_v=rounding_v)
    return Work(queries, answers, _make_scratch(queries.kind, common, len(zx), span))


def copy_of(queries: Queries, answers: Answers, ids: Array) -> tuple[Queries, Answers]:
    """Return a copy of the queries at these places, and of their answers. They must not be whitened yet."""

    def picked(record: Queries | Answers, *names: str) -> dict[str, Any]:
        fields = {name: getattr(record, name) for name in names}
        return {name: array[ids] for name, array in fields.items() if len(array)}

    return (
        queries._replace(**picked(queries, "x", "v", "parallel")),
        answers._replace(**picked(answers, "value", "row", "steps", "done", "stalled", "scores", "ranking")),
    )


def pending(answers: Answers, ids: Array) -> Array:
    """Return a new array of those `ids` whose queries are not settled."""
    return ids.compress(~answers.done.take(ids))


def tree_call(shard: Shard, work: Work, ids: Array) -> KernelCall:
    """Return the call that searches a shard's tree. Its result is the numbers of nodes and of tiles visited."""
    stack = np.empty(_MOST_TREE_DEPTH * FAN, np.int32)
    probe = np.empty(2 * work.queries.x.shape[1] + 5, np.float32)  # as `box_bounds` lays it out
    bounds = np.empty(FAN, np.float32)
    return KernelCall(trees.search, (shard.rows, shard.tiles, shard.tree, *work, ids, stack, probe, bounds))


def balls_call(shard: Shard, work: Work, ids: Array) -> KernelCall:
    """Return the call that scans each of a shard's balls for the queries that reach into it."""
    sweep = compiled_sweep(choice.chosen(), LANES, OF_BALLS, work.scratch.span)
    visitors = np.empty(TILE * len(ids), np.int32)
    ends = np.empty(TILE, np.int64)
    return KernelCall(balls.scan_balls, (shard.rows, shard.tiles, shard.balls, sweep, *work, ids, visitors, ends))


def leaders_call(shard: Shard, work: Work, ids: Array) -> KernelCall:
    """Return the call that scans the leaders of a shard's balls as ordinary rows."""
    assert shard.balls is not None
    leaders = shard.balls.leaders
    n_tiles = len(leaders.codes)
    nearness = leaders.nearness.reshape(n_tiles, -1)[:, :TILE].flatten()  # without the balls' widths
    tiles = leaders._replace(nearness=nearness)
    tops = np.full(n_tiles, np.inf)
    return KernelCall(scan.scan, (shard.rows, tiles, tops, 0, n_tiles, *work, ids))


class Probes:
    """The buckets that some queries look into. Shards share hyperplanes, so one plan serves all.

    `projections` are the queries' on the planes of consecutive tables, from `first_table` on. The queries that look
    into the k-th bucket of those tables are `visitors[starts[k]:starts[k + 1]]`.
    """

    def __init__(self, first_table: int, projections: Array, n_probes: int, ids: Array) -> None:
        _, n_tables, bits = projections.shape
        n_probes = min(n_probes, n_tables << bits)
        flips = flip_order(bits)[: min(n_probes, math.ceil(_MOST_SHARES * n_probes / n_tables))]
        self._first = first_table << bits
        self.starts = np.zeros((n_tables << bits) + 2, np.int64)
        self.visitors = np.empty(len(ids) * n_probes, np.int32)
        candidates = np.empty(n_tables * len(flips), np.int32)
        costs = np.empty(len(candidates), np.float32)
        probed = np.empty((len(ids), n_probes), np.int32)
        keys = probes.plane_keys(projections)
        probes.plan_probes(keys, flips, ids, candidates, costs, probed, self.starts, self.visitors)

    def scan(self, shard: Shard, work: Work) -> int:
        """Scan the shard's buckets, and return how many (query, row) pairs that came to."""
        entries, members, bounds = shard.tables
        bounds = bounds[self._first :][: len(self.starts) - 1]
        ids = np.zeros(np.diff(self.starts).max(), np.int32)
        spare = room_to_gather(_BUCKET_TILES, shard.tiles.codes.shape[1])
        arguments = (shard.rows, entries, members, bounds, *work, self.starts, self.visitors, ids, spare)
        return int(buckets.scan_buckets(*arguments))
