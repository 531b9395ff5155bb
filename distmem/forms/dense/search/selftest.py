"""Each process tries a scanning kernel on a known case, before it trusts it with a user's rows."""

from functools import cache

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels import bound, scan
from distmem.forms.dense.kernels.records import FAN, LANES, Limits
from distmem.forms.dense.originals import OriginalsInMemory
from distmem.forms.dense.rechecking import prepare
from distmem.forms.dense.search import float_rows
from distmem.forms.dense.search.float_filter import FloatFilter
from distmem.forms.dense.search.kernel_calls import Probes, for_codes, scan_balls, search_tree
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.dense.whitening import Frame
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.block import Inputs
from distmem.queries.contains import Contains, Inside
from distmem.queries.search import POINT


def _cross_polytope() -> tuple[Shard, Common]:
    """The 64 rows of `|x|_1 <= 1`, which int8 holds exactly, with one block, one ball and one bucket for all."""
    d = 6
    n = 2 * TILE
    A = 1.0 - 2 * (np.arange(n)[:, None] >> np.arange(d) & 1)
    codes = np.full((n, 8), 128, np.uint8)
    codes[:, :d] = 128 + 127 * A
    boxes = np.full((1, 2 * d + 3, FAN), 3, np.float32)
    boxes[0, 0 : 2 * d : 2] = -3
    numbers = np.arange(n, dtype=np.int32)
    none = np.empty(0, np.int32)
    gains = np.full(n, 127, np.float32)
    arrays: dict[str, Array] = {
        "rows": numbers,
        "codes": codes,
        "gains": gains,
        "leans": gains,
        "tops": np.full(2, 3.0),
    }
    arrays |= {"plain": none, "equal": none, "members": numbers[None], "bounds": np.array([[0, n, n]], np.int32)}
    arrays |= {
        "boxes": boxes,
        "children": np.tile(np.array([0, 2], np.int32), (1, FAN, 1)),
        "counts": np.ones(1, np.int32),
    }
    arrays |= {"leaders": numbers[:1], "ends": np.array([n], np.int32), "widths": np.array([[700, 0]], np.float32)}
    frame = Frame(np.zeros(d), np.ones(d), np.ones(d), np.full(d, 1e-14), np.full(d, 1e-14), 1.0, 1.0)
    common = Common(frame, np.ones((1, 1, d), np.float32), Limits(0.0, 3 * 127.0, 1.0, 1.0), 3.0, np.empty(0, int))
    return Shard(0, OriginalsInMemory(A, np.ones(n)), lambda _: arrays), common


def _known_points(shard: Shard) -> tuple[Array, Array]:
    """A point just beyond each facet, and some just within: whole groups of lanes, and one left over."""
    facets = np.concatenate([np.arange(len(shard.rows.b)), np.full(LANES + 1, -1)])
    return shard.rows.A[facets] * np.where(facets < 0, 0.999, 1.001)[:, None] / 6, facets


@cache
def verify_filter(chooses: bool) -> None:
    shard, common = _cross_polytope()
    x, expected = _known_points(shard)
    facets = FloatFilter([shard], common).search((Contains if chooses else Inside)(0, 0), Inputs(x))[0].row
    if not np.array_equal(facets, expected if chooses else np.minimum(expected, 0)):
        raise RuntimeError("the float32 kernel gives wrong answers on a known case on this machine: please report this")


@cache
def verify(kernel: str, path: int, span: int = 0) -> None:
    """`kernel` is "scan", "tree", "balls", "buckets", "product" or "ordered". Trying one compiles it."""
    shard, common = _cross_polytope()
    x, expected = _known_points(shard)
    (queries, answers) = prepare(POINT, common.frame.center, x)
    ids = np.arange(len(x), dtype=np.int32)
    if kernel not in ("product", "ordered"):
        work = for_codes(queries, answers, common, span)
        bound.encode_all(*work, ids)
    if kernel == "product":
        float_rows.by_product(shard.rows, shard.tiles.rows, False, queries, answers, ids)
    elif kernel == "ordered":
        float_rows.in_order(shard.rows, shard.tiles.rows, False, queries, answers, ids, False)
    elif kernel == "balls":
        scan_balls(shard, work, ids)
    elif kernel == "scan":
        scan.scan(shard.rows, shard.tiles, shard.tops, 0, shard.n_tiles, *work, ids)
    elif kernel == "tree":
        search_tree(shard, work, ids)
    else:
        Probes(0, np.full((len(x), 1), -1, np.float32), 1, ids).scan(shard, work)
    if not np.array_equal(answers.row, expected):
        raise RuntimeError(
            f"the {choice.NAMES[path]} kernel gives wrong answers on a known case on this machine, so it is not used: "
            "set DISTMEM_KERNEL=portable, and please report this"
        )
