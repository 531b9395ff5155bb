"""From a range of the user's rows to a shard's arrays. Nothing here depends on the CPU's vector width."""

import numpy as np

from distmem._types import Array
from distmem.forms.dense import distinct_rows, lsh
from distmem.forms.dense.building.balls import find_balls
from distmem.forms.dense.kernels import bound
from distmem.forms.dense.kernels import tree as trees
from distmem.forms.dense.kernels.records import FAN, LARGE, SMALL, Limits, Rows, Tree
from distmem.forms.dense.originals import OriginalsInMemory
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.reflections import lengths, slacks
from distmem.forms.dense.search.kernel_calls import for_codes, search_tree, span_for
from distmem.forms.dense.shard import SPARE_BYTES, Common, Shard, Summary, scan_cycles
from distmem.forms.dense.whitening import Frame
from distmem.forms.rows.lengths import sort_out
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.search import RAY

_MOST_DIMS_FOR_TREE = 32
_LEAST_ROWS_FOR_BOUNDS = 2048
_RUN = 8192


def _reflect(rows: Rows, usable: Array, frame: Frame, planes: Array) -> tuple[dict[str, Array], Limits]:
    """Quantise and hash the usable rows that have a reflection, a cache's worth at a time."""
    n, d = rows.A.shape
    out: dict[str, Array] = {
        "rows": np.empty(n, np.int32),
        "codes": np.full((n, -(-d // 4) * 4), 128, np.uint8),
        "gains": np.empty(n, np.float32),
        "nearness": np.empty(n, np.float32),
        "lengths": np.empty(n),
        "hashes": np.empty((n, len(planes)), np.uint16),
        "values": np.empty((n if d <= _MOST_DIMS_FOR_TREE else 0, d + 2), np.float32),
    }
    count = 0
    error = 0.0
    size = 0.0
    step = max(512, min(4096, (1 << 17) // d))
    for start in range(0, n, step):
        part = slice(start, start + step)
        slack, reflected = slacks(rows.A[part], rows.b[part], frame.center)
        with np.errstate(all="ignore"):
            w = frame.whiten(rows.A[part] / slack[:, None])
            gains = 1 / np.maximum(np.maximum(w.max(axis=1), -w.min(axis=1)) / 127, SMALL)
            closeness = frame.unit * rows.norms[part] / slack
            kept = np.flatnonzero(usable[part] & reflected & (gains > SMALL) & (gains * closeness < LARGE))
        w = w if len(kept) == len(w) else w[kept]
        to = slice(count, count + len(kept))
        count = to.stop
        out["rows"][to] = start + kept
        out["gains"][to] = gains[kept]
        out["lengths"][to] = lengths(w)
        out["nearness"][to] = np.maximum(out["gains"][to] * closeness[kept], SMALL)
        out["hashes"][to] = lsh.hash_rows(w, planes)
        if len(out["values"]):
            out["values"][to] = np.column_stack([w, closeness[kept], out["lengths"][to]])
        worst, widest = bound.encode_rows(w, out["gains"][to], out["codes"][to])
        error = max(error, worst)
        size = max(size, widest)
    return {name: array[:count] for name, array in out.items()}, Limits(error, size, frame.unit, frame.stretch)


def _grow_tree(values: Array) -> tuple[Array, Tree]:
    d = values.shape[1] - 2
    most = len(values) // TILE + 2
    order = np.arange(len(values), dtype=np.int32)
    spans, children = np.zeros((2, most, FAN, 2), np.int32)
    counts = np.zeros(most, np.int32)
    n_nodes = trees.grow(values[:, :d].copy(), order, spans, children, counts)
    tree = Tree(np.zeros((n_nodes, 2 * d + 3, FAN), np.float32), children[:n_nodes], counts[:n_nodes])
    trees.enclose(values[order], spans, tree)
    return order, tree


def _arrange(reflections: dict[str, Array], order: Array, bits: int) -> dict[str, Array]:
    arrays = {name: reflections[name].take(order, axis=0) for name in ("rows", "codes", "gains")}
    arrays["leans"] = reflections["nearness"][order]
    arrays["members"], arrays["bounds"] = lsh.fill_tables(reflections["hashes"][order], bits)
    arrays["tops"] = np.maximum.accumulate(reflections["lengths"][order][::-1])[::-1][::TILE].copy()
    return arrays


def _scan_order(reflections: dict[str, Array], without: Array, rng: np.random.Generator) -> Array:
    """Near facets first, since they settle the most. Equally near ones at random, to be a fair sample."""
    loose = np.delete(np.arange(len(reflections["rows"])), without)
    order = loose[np.argsort(-reflections["lengths"][loose] * rng.uniform(1, 1.001, len(loose)))]
    # The scan's quick test takes the least gain of a run of tiles, so neighbours should have like gains.
    for start in range(_RUN, len(order), _RUN):
        run = order[start : start + _RUN]
        run[:] = run[np.argsort(reflections["gains"][run])]
    return order


def _tree_cycles(shard: Shard, common: Common, rng: np.random.Generator) -> tuple[float, float]:
    """The cost through the tree of a ray from the centre, and of the point where it ends, by trying some."""
    frame = common.frame
    d = len(common.frame.center)
    directions = frame.unwhiten(rng.standard_normal((64, d)))
    origins = np.tile(frame.center, (64, 1))
    queries, answers = prepare(RAY, common.frame.center, origins, (np.inf, 0.0), directions, np.zeros(64))
    rays = for_codes(queries, answers, common, span_for([shard], d))
    work = [search_tree(shard, rays, np.arange(64, dtype=np.int32)) for _ in range(2)]
    ray, point = ((n_nodes * (6 * d + 80) + n_tiles * (2 * d + 40)) / 64 for n_nodes, n_tiles in work)
    return ray, point


def build_shard(
    source: OriginalsInMemory, equal: Array, frame: Frame, planes: Array, seed: int
) -> tuple[dict[str, Array], Summary]:
    """`equal` masks the equality rows."""
    rows = source.rows
    (n, d) = source.rows.A.shape
    rng = np.random.default_rng([seed, 2, rows.first])
    ignored, impossible = sort_out(rows.b, rows.norms, equal)
    usable = ~(ignored | impossible)
    reflections, limits = _reflect(rows, usable & ~equal, frame, planes)
    count = len(reflections["rows"])
    top = float(reflections["lengths"].max(initial=0))

    plain = usable & ~equal
    plain[reflections["rows"]] = False
    keys = distinct_rows.row_keys(rows.A, np.where(usable, rows.b, 0), np.where(usable, rows.norms, 1))
    arrays = {
        "plain": np.flatnonzero(plain).astype(np.int32),
        "equal": np.flatnonzero(usable & equal).astype(np.int32),
        "sketch": distinct_rows.registers(keys[usable]),
    }

    cycles = count * scan_cycles(d)
    found = find_balls(reflections, limits.error, frame, rng) if count >= _LEAST_ROWS_FOR_BOUNDS else None
    if found is not None and found.rows_scanned < 0.6 * count:
        cycles = found.rows_scanned * scan_cycles(d)
    else:
        found = None
    if d <= _MOST_DIMS_FOR_TREE and count >= _LEAST_ROWS_FOR_BOUNDS:
        order, tree = _grow_tree(reflections["values"])
        with_tree = arrays | _arrange(reflections, order, planes.shape[1]) | tree._asdict()
        trial = Shard(0, source, lambda _: with_tree)
        ray, point = _tree_cycles(trial, Common(frame, planes, limits, top, np.empty(0, int)), rng)
        fits = sum(array.nbytes for array in tree) <= (SPARE_BYTES + 3 - -d % 4) * count
        if fits and (ray + point) / 2 < cycles:
            arrays = with_tree
            cycles = point
    if "boxes" not in arrays:
        members = np.empty(0, np.int64) if found is None else found.members
        order = np.concatenate([members, _scan_order(reflections, members, rng)])
        arrays |= _arrange(reflections, order, planes.shape[1])
        if found is not None:
            places = np.argsort(order)[found.leaders].astype(np.int32)
            arrays |= {"leaders": places, "ends": found.ends, "widths": found.widths}

    return arrays, Summary(
        start=rows.first,
        stop=rows.first + n,
        error=limits.error,
        size=limits.size,
        top=top,
        n_plain=len(arrays["plain"]),
        n_ignored=int(ignored.sum()),
        impossible=rows.first + int(impossible.argmax()) if impossible.any() else -1,
        has_tree="boxes" in arrays,
        cycles=cycles + (len(arrays["plain"]) + 2 * len(arrays["equal"])) * (d / 4 + 20),
        nbytes=sum(array.nbytes for array in (*rows[:3], *arrays.values(), arrays["codes"])),
    )
