"""From a range of the user's rows to a shard's arrays: reflect, whiten, encode and hash them, and try block bounds.

Nothing here depends on the CPU's vector width.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense import distinct_rows, lsh
from distmem.forms.dense.building.balls import Grouping, find_balls
from distmem.forms.dense.costs import scan_cycles
from distmem.forms.dense.kernels import bound
from distmem.forms.dense.kernels import tree as trees
from distmem.forms.dense.kernels.building import write_tops
from distmem.forms.dense.kernels.records import FAN, LARGE, SMALL, Limits, RecheckRows, Tree
from distmem.forms.dense.originals import OriginalsInMemory
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.reflections import Reflections, lengths, slacks
from distmem.forms.dense.search.kernel_calls import for_codes, span_for, tree_call
from distmem.forms.dense.shard import MOST_DIMS_FOR_TREE, SPARE_BYTES, Common, Shard, ShardSummary
from distmem.forms.dense.whitening import Whitening
from distmem.forms.rows.lengths import sort_out
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.search import RAY

_LEAST_ROWS_FOR_BOUNDS = 2048  # fewer are scanned too quickly for block bounds to save much
_MOST_SCANNED_WITH_BALLS = 0.6  # balls are kept only if a query then scans less than this share of the rows
_TRIAL_RAYS = 64  # by which a tree's cost is judged
# A large shard first grows a tree of every 16th row. If queries visit this share of that, a tree of all the rows costs
# them about twice what the scan does, or more.
_LEAST_ROWS_FOR_FORECAST = 1 << 17
_FORECAST_STRIDE = 16
_HOPELESS_SHARE = 0.7
_RUN_ROWS = 8192  # in the scan's order, each run of so many rows is sorted by gain
# Rows are reflected about this many entries at a time, so that they stay in cache.
_STEP_ENTRIES = 1 << 17
_LEAST_STEP_ROWS = 512
_MOST_STEP_ROWS = 4096


def _reflect(rows: RecheckRows, usable: Array, frame: Whitening, planes: Array) -> tuple[Reflections, Limits]:
    """Encode and hash those of the usable rows that have a reflection. Return them, and the limits of their codes."""
    n, d = rows.A.shape
    out = Reflections(
        rows=np.empty(n, np.int32),
        codes=np.full((n, 4 * math.ceil(d / 4)), 128, np.uint8),
        gains=np.empty(n, np.float32),
        nearness=np.empty(n, np.float32),
        lengths=np.empty(n),
        hashes=np.empty((n, len(planes)), np.uint16),
        values=np.empty((n if d <= MOST_DIMS_FOR_TREE else 0, d + 2), np.float32),
    )
    count = 0
    error = 0.0
    size = 0.0
    step = max(_LEAST_STEP_ROWS, min(_MOST_STEP_ROWS, _STEP_ENTRIES // d))
    for start in range(0, n, step):
        part = slice(start, start + step)
        slack, reflected = slacks(rows.A[part], rows.b[part], frame.center)
        with np.errstate(all="ignore"):
            w = frame.whiten(rows.A[part] / slack[:, None])
            tops = np.empty(len(w))
            write_tops(w, tops)
            gains = 1 / np.maximum(tops / 127, SMALL)
            closeness = frame.unit * rows.norms[part] / slack
            kept = np.flatnonzero(usable[part] & reflected & (gains > SMALL) & (gains * closeness < LARGE))
        if len(kept) < len(w):
            w = w[kept]

        target = slice(count, count + len(kept))
        count = target.stop
        out.rows[target] = start + kept
        out.gains[target] = gains[kept]
        out.lengths[target] = lengths(w)
        out.nearness[target] = np.maximum(out.gains[target] * closeness[kept], SMALL)
        out.hashes[target] = lsh.hash_rows(w, planes)
        if len(out.values):
            out.values[target, :d] = w
            out.values[target, d] = closeness[kept]
            out.values[target, d + 1] = out.lengths[target]
        part_error, part_size = bound.encode_rows(w, out.gains[target], out.codes[target])
        error = max(error, part_error)
        size = max(size, part_size)

    reflections = Reflections._make(array[:count] for array in out)
    return reflections, Limits(error=error, size=size, unit=frame.unit, stretch=frame.stretch)


def _tables(reflections: Reflections, order: Array, bits: int) -> dict[str, Array]:
    """Return the stored arrays of the LSH tables, for the reflections in this order."""
    members, bounds = lsh.fill_tables(reflections.hashes.take(order, axis=0), bits)
    return {"members": members, "bounds": bounds}


def _arrange(reflections: Reflections, order: Array) -> dict[str, Array]:
    """Return the stored arrays of the reflections in this order, but for their LSH tables."""
    longest_from_here = np.maximum.accumulate(reflections.lengths[order][::-1])[::-1]
    return {
        "rows": reflections.rows[order],
        "codes": reflections.codes.take(order, axis=0),
        "gains": reflections.gains[order],
        "leans": reflections.nearness[order],
        "tops": longest_from_here[::TILE].copy(),
    }


def _scan_order(reflections: Reflections, in_balls: Array, rng: np.random.Generator) -> Array:
    """Return the order in which to scan the reflections that are in no ball.

    Near planes come first, since they settle the most. Equally near ones come at random, to be a fair sample.
    """
    loose = np.delete(np.arange(len(reflections.rows)), in_balls)
    order = loose[np.argsort(-reflections.lengths[loose] * rng.uniform(1, 1.001, len(loose)))]
    # The scan's quick test takes the least gain of a run of tiles, so neighbours should have like gains.
    for start in range(_RUN_ROWS, len(order), _RUN_ROWS):
        run = order[start : start + _RUN_ROWS]
        run[:] = run[np.argsort(reflections.gains[run])]
    return order


def _arrange_for_scan(
    reflections: Reflections, balls: Grouping | None, bits: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Return the stored arrays of a shard without a tree. The rows of its balls, if any, come before the loose ones."""
    in_balls = np.empty(0, np.int64) if balls is None else balls.members
    order = np.concatenate([in_balls, _scan_order(reflections, in_balls, rng)])
    arrays = _arrange(reflections, order) | _tables(reflections, order, bits)
    if balls is not None:
        leaders = np.argsort(order)[balls.leaders].astype(np.int32)
        arrays |= {"leaders": leaders, "ends": balls.ends, "widths": balls.widths}
    return arrays


def _grow_tree(values: Array) -> tuple[Array, Tree]:
    """Return the order of the reflections in a tree of boxes, and that tree."""
    d = values.shape[1] - 2
    most_nodes = len(values) // TILE + 2
    order = np.arange(len(values), dtype=np.int32)
    spans, children = np.zeros((2, most_nodes, FAN, 2), np.int32)
    counts = np.zeros(most_nodes, np.int32)
    n_nodes = trees.grow(values[:, :d].copy(), order, spans, children, counts)
    tree = Tree(np.zeros((n_nodes, 2 * d + 3, FAN), np.float32), children[:n_nodes], counts[:n_nodes])
    trees.enclose(values.take(order, axis=0), spans, tree)
    return order, tree


class _TreeCost(NamedTuple):
    """What a tree costs a query, in cycles."""

    point: float  # for a point on the boundary
    mean: float  # of that, and of a ray from the centre
    most: float  # for a query that can skip nothing


def _tree_cost(shard: Shard, common: Common, rng: np.random.Generator) -> _TreeCost:
    """Return the cost of a shard's tree, by trying some rays from the centre, and then the points where they end."""
    assert shard.tree is not None
    frame = common.frame
    d = len(frame.center)
    directions = frame.unwhiten(rng.standard_normal((_TRIAL_RAYS, d)))
    origins = np.tile(frame.center, (_TRIAL_RAYS, 1))
    queries, answers = prepare(
        RAY, frame.center, origins, tolerances=(np.inf, 0.0), v=directions, parallel=np.zeros(_TRIAL_RAYS)
    )
    rays = for_codes(queries, answers, common, span_for([shard], d))
    node_cycles = 6 * d + 80
    tile_cycles = 2 * d + 40

    def search() -> float:
        n_nodes, n_tiles = tree_call(shard, rays, np.arange(_TRIAL_RAYS, dtype=np.int32)).run()
        return (n_nodes * node_cycles + n_tiles * tile_cycles) / _TRIAL_RAYS

    ray_cycles = search()
    point_cycles = search()  # the rays are now at their ends
    most = len(shard.tree.counts) * node_cycles + shard.n_tiles * tile_cycles
    return _TreeCost(point=point_cycles, mean=(ray_cycles + point_cycles) / 2, most=most)


def _tree_may_pay(
    source: OriginalsInMemory,
    reflections: Reflections,
    common: Common,
    arrays: dict[str, Array],
    rng: np.random.Generator,
) -> bool:
    """Say whether a tree is worth growing, which is half of a shard's work. A tree of some of the rows tells that."""
    if len(reflections.rows) < _LEAST_ROWS_FOR_FORECAST:
        return True
    sample = Reflections._make(array[::_FORECAST_STRIDE] for array in reflections)
    order, tree = _grow_tree(sample.values)
    with_tree = arrays | _arrange(sample, order) | tree._asdict()
    cost = _tree_cost(Shard(0, source, lambda _: with_tree), common, rng)
    return cost.mean < _HOPELESS_SHARE * cost.most


def _tree_fits(tree: Tree, n_rows: int, d: int) -> bool:
    """Say whether a tree fits in the memory that is spare for each row, with what its codes' padding leaves unused."""
    padding = -d % 4
    return sum(array.nbytes for array in tree) <= (SPARE_BYTES + 3 - padding) * n_rows


def _index_reflections(
    source: OriginalsInMemory,
    reflections: Reflections,
    common: Common,
    arrays: dict[str, Array],
    rng: np.random.Generator,
) -> tuple[dict[str, Array], float]:
    """Choose the cheapest of a tree, balls and a plain scan. Return `arrays` with its arrays added, and its cycles."""
    count = len(reflections.rows)
    d = len(common.frame.center)
    bits = common.planes.shape[1]
    if count < _LEAST_ROWS_FOR_BOUNDS:
        return arrays | _arrange_for_scan(reflections, None, bits, rng), count * scan_cycles(d)

    balls = find_balls(reflections, common.limits.error, common.frame, rng)
    if balls is not None and balls.rows_scanned < _MOST_SCANNED_WITH_BALLS * count:
        cycles = balls.rows_scanned * scan_cycles(d)
    else:
        balls = None
        cycles = count * scan_cycles(d)

    # Rows that make balls come in clusters, which a sample would thin out.
    if d <= MOST_DIMS_FOR_TREE and (balls is not None or _tree_may_pay(source, reflections, common, arrays, rng)):
        order, tree = _grow_tree(reflections.values)
        with_tree = arrays | _arrange(reflections, order) | tree._asdict()
        cost = _tree_cost(Shard(0, source, lambda _: with_tree), common, rng)
        if _tree_fits(tree, count, d) and cost.mean < cycles:
            return with_tree | _tables(reflections, order, bits), cost.point
    return arrays | _arrange_for_scan(reflections, balls, bits, rng), cycles


def build_shard(
    source: OriginalsInMemory, equal: Array, frame: Whitening, planes: Array, seed: int
) -> tuple[dict[str, Array], ShardSummary]:
    """Return the arrays to store for these rows, by the format's names, and their summary. `equal` masks equalities."""
    rows = source.rows
    n, d = rows.A.shape
    rng = np.random.default_rng([seed, 2, rows.first])
    ignored, impossible = sort_out(rows.b, rows.norms, equal)
    usable = ~(ignored | impossible)
    reflections, limits = _reflect(rows, usable & ~equal, frame, planes)
    top = float(reflections.lengths.max(initial=0))

    plain = usable & ~equal
    plain[reflections.rows] = False
    arrays = {
        "plain": np.flatnonzero(plain).astype(np.int32),
        "equal": np.flatnonzero(usable & equal).astype(np.int32),
        "sketch": distinct_rows.sketch_rows(rows.A, rows.b, rows.norms, usable),
    }
    common = Common(frame=frame, planes=planes, limits=limits, top=top, impossible=np.empty(0, int))
    arrays, coded_cycles = _index_reflections(source, reflections, common, arrays, rng)

    plain_cycles = (len(arrays["plain"]) + 2 * len(arrays["equal"])) * (d / 4 + 20)
    in_memory = (rows.A, rows.b, rows.norms, *arrays.values(), arrays["codes"])  # the codes are held twice
    return arrays, ShardSummary(
        start=rows.first,
        stop=rows.first + n,
        error=limits.error,
        size=limits.size,
        top=top,
        n_plain=len(arrays["plain"]),
        n_ignored=int(ignored.sum()),
        impossible=rows.first + int(impossible.argmax()) if impossible.any() else -1,
        has_tree="boxes" in arrays,
        cycles=coded_cycles + plain_cycles,
        nbytes=sum(array.nbytes for array in in_memory),
    )
