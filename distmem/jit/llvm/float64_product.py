"""The inner loop of the float64 product of rows and queries. Scores stay in registers unless one passes its bar.

Rows come in strips. A strip holds `d` lines of `STRIP` coefficients, one for each coordinate, and then a line of sides.
"""

from functools import reduce
from typing import Any

from numba.core import cgutils
from numba.core.types import boolean, int64

from distmem.jit.instruction_sets.choice import features
from distmem.jit.llvm.code import Code, Vector, f64, i1, i64, intrinsic

STRIP = 16  # rows that are multiplied together
QUERIES_AT_ONCE = 6  # queries that are multiplied together; their sums must fit in the registers
BAR, WEIGHT = range(2)  # the places of the two float64 values in a query's state
_STATE_BYTES = 16
_LINE_BYTES = 8 * STRIP
_ALL_BITS = -1
_ALL_BUT_THE_SIGN = (1 << 63) - 1


def _scores(code: Code, lanes: Vector, strip: Any, d: Any, points: list[Any], weights: list[Any]) -> list[Any]:
    """Return a vector of scores for each query, for as many rows from the address `strip` as `lanes` holds."""
    builder = code.b
    sides = code.load(lanes, code.at(strip, d, _LINE_BYTES))
    sums = [code.variable(builder.fmul(sides, code.splat(weight, lanes.count))) for weight in weights]
    with cgutils.for_range(builder, d) as loop:
        column = code.load(lanes, code.at(strip, loop.index, _LINE_BYTES))
        for total, point in zip(sums, points, strict=True):
            x = code.splat(code.load(f64, code.at(point, loop.index, 8)), lanes.count)
            builder.store(code.fma(column, x, builder.load(total)), total)
    return [builder.load(total) for total in sums]


def _masked(code: Code, values: Any, kept_bits: Any) -> Any:
    """Return a vector of floats with only these bits kept."""
    words = code.b.bitcast(values, kept_bits.type)
    return code.b.bitcast(code.b.and_(words, kept_bits), values.type)


def _passes_bar(code: Code, values: Any, state: Any, query: int) -> Any:
    """Return a flag for each score that is not below the query's bar. NaN passes."""
    bar = code.load(f64, state, _STATE_BYTES * query + 8 * BAR)
    return code.b.fcmp_unordered(">=", values, code.splat(bar, values.type.count))


def _write_out(code: Code, sums: list[Any], passed: list[Any], row: int, scores: Any, masks: Any) -> None:
    """Store each query's scores from this row of the strip on, and set the bits of those that pass in its mask."""
    for query, (total, flags) in enumerate(zip(sums, passed, strict=True)):
        code.store(total, scores, 8 * (STRIP * query + row))
        old_bits = code.load(i64, masks, 8 * query)
        new_bits = code.b.shl(code.bits(flags), i64(row))
        code.store(code.b.or_(old_bits, new_bits), masks, 8 * query)


@intrinsic
def multiply_strips(
    _: Any, strips: Any, d: Any, start: Any, stop: Any, both_ways: Any, points: Any, state: Any, scores: Any, masks: Any
) -> Any:
    """Go from strip `start` until a score is not below its query's bar; return that strip, or `stop`.

    A score is `strip[:d].T @ point + weight * strip[d]`, or with `both_ways` its size. `points` holds addresses, and
    `state` each query's bar and weight. The strip's scores go to `scores`, and as bits to `masks` those that pass.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        strips, d, start, stop, both_ways, addresses, state, scores, masks = args
        code = Code(builder)
        width = STRIP if "+avx512f" in features() else STRIP // 2  # so that the sums stay in registers
        lanes = Vector(f64, width)
        last_strip = code.variable(stop)
        flagged = code.variable(i1(0))
        end = builder.append_basic_block()
        points = [code.load(i64, addresses, 8 * query) for query in range(QUERIES_AT_ONCE)]
        kept_bits = code.splat(builder.select(both_ways, i64(_ALL_BUT_THE_SIGN), i64(_ALL_BITS)), width)

        with cgutils.for_range(builder, stop, start=start) as loop:
            strip = code.at(strips, builder.mul(loop.index, builder.add(d, i64(1))), _LINE_BYTES)
            for row in range(0, STRIP, width):
                weights = [code.load(f64, state, _STATE_BYTES * query + 8 * WEIGHT) for query in range(QUERIES_AT_ONCE)]
                sums = _scores(code, lanes, code.at(strip, row, 8), d, points, weights)
                sums = [_masked(code, total, kept_bits) for total in sums]
                passed = [_passes_bar(code, total, state, query) for query, total in enumerate(sums)]
                with code.if_any(reduce(builder.or_, passed)):
                    builder.store(i1(1), flagged)
                    _write_out(code, sums, passed, row, scores, masks)
            with builder.if_then(builder.load(flagged), likely=False):
                builder.store(loop.index, last_strip)
                builder.branch(end)

        builder.branch(end)
        builder.position_at_end(end)
        return builder.load(last_strip)

    return int64(int64, int64, int64, int64, boolean, int64, int64, int64, int64), generate
