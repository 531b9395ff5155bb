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
from distmem.forms.dense.search.kernel_calls import Probes, balls_call, for_codes, tree_call
from distmem.forms.dense.shard import Common, Shard
from distmem.forms.dense.whitening import Whitening
from distmem.jit.instruction_sets import choice
from distmem.jit.instruction_sets.layout import TILE
from distmem.queries.block import Inputs
from distmem.queries.contains import Contains, Inside
from distmem.queries.search import POINT

_DIMS = 6  # so that the cross-polytope's 64 rows fill two tiles


def _cross_polytope() -> tuple[Shard, Common]:
    """Return the shard of `|x|_1 <= 1`, whose rows int8 holds exactly, in one box, one ball and one bucket."""
    d = _DIMS
    n = 2 * TILE
    A = 1.0 - 2 * ((np.arange(n)[:, None] >> np.arange(d)) & 1)
    top = 3.0  # at least |w|, which is the root of 6
    codes = np.full((n, 8), 128, np.uint8)
    codes[:, :d] = 128 + 127 * A
    boxes = np.full((1, 2 * d + 3, FAN), top, np.float32)
    boxes[0, 0 : 2 * d : 2] = -top
    places = np.arange(n, dtype=np.int32)
    gains = np.full(n, 127, np.float32)
    arrays: dict[str, Array] = {
        "rows": places,
        "codes": codes,
        "gains": gains,
        "leans": gains,
        "tops": np.full(2, top),
        "plain": np.empty(0, np.int32),
        "equal": np.empty(0, np.int32),
        "members": places[None],
        "bounds": np.array([[0, n, n]], np.int32),
        "boxes": boxes,
        "children": np.tile(np.array([0, 2], np.int32), (1, FAN, 1)),
        "counts": np.ones(1, np.int32),
        "leaders": places[:1],
        "ends": np.array([n], np.int32),
        "widths": np.array([[700, 0]], np.float32),  # more than the gain times the distance between any two rows
    }
    frame = Whitening(
        center=np.zeros(d),
        forward=np.ones(d),
        backward=np.ones(d),
        offset_error=np.full(d, 1e-14),
        value_error=np.full(d, 1e-14),
        unit=1.0,
        stretch=1.0,
    )
    limits = Limits(error=0.0, size=top * 127, unit=1.0, stretch=1.0)
    planes = np.ones((1, 1, d), np.float32)
    common = Common(frame=frame, planes=planes, limits=limits, top=top, impossible=np.empty(0, int))
    return Shard(0, OriginalsInMemory(A, np.ones(n)), lambda _: arrays), common


def _known_points(shard: Shard) -> tuple[Array, Array]:
    """Return a point just beyond each row and some just inside, and the row that each violates, or -1.

    They fill whole groups of lanes, and one is left over.
    """
    violated = np.concatenate([np.arange(len(shard.rows.b)), np.full(LANES + 1, -1)])
    gauges = np.where(violated < 0, 0.999, 1.001)
    return shard.rows.A[violated] * gauges[:, None] / _DIMS, violated


@cache
def verify_filter(names_a_row: bool) -> None:
    """Raise if the float32 filter errs on the known case. `names_a_row` says which of its two kernels to try."""
    shard, common = _cross_polytope()
    x, expected = _known_points(shard)
    query = Contains(0, 0) if names_a_row else Inside(0, 0)
    found, _ = FloatFilter([shard], common).search(query, Inputs(x))
    if not np.array_equal(found.row, expected if names_a_row else np.minimum(expected, 0)):
        raise RuntimeError("the float32 kernel gives wrong answers on a known case on this machine: please report this")


@cache
def verify(kernel: str, instruction_set: int, span: int = 0) -> None:
    """Raise if a kernel errs on the known case. Trying a kernel compiles it.

    `kernel` is "scan", "tree", "balls", "buckets", "product" or "ordered".
    """
    shard, common = _cross_polytope()
    x, expected = _known_points(shard)
    queries, answers = prepare(POINT, common.frame.center, x)
    ids = np.arange(len(x), dtype=np.int32)
    if kernel == "product":
        float_rows.by_product(shard.rows, shard.tiles.rows, False, queries, answers, ids)
    elif kernel == "ordered":
        float_rows.in_order(shard.rows, shard.tiles.rows, False, queries, answers, ids, sparse=False)
    else:
        work = for_codes(queries, answers, common, span)
        bound.encode_all(*work, ids)
        if kernel == "balls":
            balls_call(shard, work, ids).run()
        elif kernel == "scan":
            scan.scan(shard.rows, shard.tiles, shard.tops, 0, shard.n_tiles, *work, ids)
        elif kernel == "tree":
            tree_call(shard, work, ids).run()
        else:
            Probes(0, np.full((len(x), 1, 1), -1, np.float32), 1, ids).scan(shard, work)

    if not np.array_equal(answers.row, expected):
        raise RuntimeError(
            f"the {choice.NAMES[instruction_set]} kernel gives wrong answers on a known case on this machine, "
            "so it is not used: set DISTMEM_KERNEL=portable, and please report this"
        )
