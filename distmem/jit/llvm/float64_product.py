"""The float64 product's inner loop: its results stay in registers unless one passes its bar."""

from functools import reduce
from typing import Any

from numba.core import cgutils, types

from distmem.jit.instruction_sets.choice import features
from distmem.jit.llvm.code import Code, Vector, f64, i1, i64, intrinsic

STRIP = 16  # rows
FEW = 6  # queries
BAR, WEIGHT = range(2)  # what the product keeps of each of them


def _scores(c: Code, lanes: Vector, strip: Any, d: Any, points: list[Any], weights: list[Any]) -> list[Any]:
    sides = c.load(lanes, c.at(strip, d, 8 * STRIP))
    sums = [c.variable(c.b.fmul(sides, c.splat(weight, lanes.count))) for weight in weights]
    with cgutils.for_range(c.b, d) as loop:
        column = c.load(lanes, c.at(strip, loop.index, 8 * STRIP))
        for total, point in zip(sums, points, strict=True):
            x = c.splat(c.load(f64, c.at(point, loop.index, 8)), lanes.count)
            c.b.store(c.call(f"llvm.fmuladd.v{lanes.count}f64", lanes, column, x, c.b.load(total)), total)
    return [c.b.load(total) for total in sums]


@intrinsic
def multiply_strips(
    _: Any, strips: Any, d: Any, start: Any, stop: Any, both_ways: Any, points: Any, state: Any, scores: Any, masks: Any
) -> Any:
    """Go from strip `start` until a score is not below its query's bar; return that strip, or `stop`.

    A score is `strip[:d].T @ point + weight * strip[d]`, or with `both_ways` its size. `points` holds addresses, and
    `state` each query's bar and weight. The strip's scores go to `scores`, and as bits to `masks` those that pass.
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (strips, d, start, stop, both_ways, points, state, scores, masks) = args
        c = Code(b)
        width = STRIP if "+avx512f" in features() else STRIP // 2  # so that the sums stay in registers
        lanes = Vector(f64, width)
        found = c.variable(stop)
        flagged = c.variable(i1(0))
        end = b.append_basic_block()
        points = [c.load(i64, points, 8 * k) for k in range(FEW)]
        kept_bits = c.splat(b.select(both_ways, i64((1 << 63) - 1), i64(-1)), width)
        with cgutils.for_range(b, stop, start=start) as loop:
            strip = c.at(strips, b.mul(loop.index, b.add(d, i64(1))), 8 * STRIP)
            for row in range(0, STRIP, width):
                weights = [c.load(f64, state, 16 * k + 8 * WEIGHT) for k in range(FEW)]
                sums = _scores(c, lanes, c.at(strip, row, 8), d, points, weights)
                sums = [b.bitcast(b.and_(b.bitcast(total, kept_bits.type), kept_bits), lanes) for total in sums]
                bars = (c.splat(c.load(f64, state, 16 * k + 8 * BAR), width) for k in range(FEW))
                passed = [b.fcmp_unordered(">=", *pair) for pair in zip(sums, bars, strict=True)]
                with c.if_any(reduce(b.or_, passed)):
                    b.store(i1(1), flagged)
                    for k, (total, flags) in enumerate(zip(sums, passed, strict=True)):
                        c.store(total, scores, 8 * (STRIP * k + row))
                        c.store(b.or_(c.load(i64, masks, 8 * k), b.shl(c.bits(flags), i64(row))), masks, 8 * k)
            with b.if_then(b.load(flagged), likely=False):
                b.store(loop.index, found)
                b.branch(end)
        b.branch(end)
        b.position_at_end(end)
        return b.load(found)

    return types.int64(*[types.int64] * 4, types.boolean, *[types.int64] * 4), generate
