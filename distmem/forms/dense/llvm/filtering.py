"""The float32 filter's inner loops: the matrix product, and the passes over one query's scores.

`search/float_filter.py` derives the bounds. A strip holds `STRIP` rows, one to each lane of a vector.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f32, i64, intrinsic
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP

_LANES = Vector(f32, STRIP)
_LOWEST = ir.Constant(_LANES, [float("-inf")] * STRIP)


def _scores(code: Code, strips: Any, index: Any, d: Any, points: Any, weights: list[Any] | None = None) -> list[Any]:
    """Emit one strip's scores for each of `QUERIES_AT_ONCE` points: `strip[:d].T @ point + weight * strip[d]`."""
    strip = code.at(strips, code.b.mul(index, code.b.add(d, i64(1))), 4 * STRIP)
    sides = code.load(_LANES, code.at(strip, d, 4 * STRIP))
    sums = [
        code.variable(code.b.fmul(sides, code.splat(weights[k], STRIP)) if weights else sides)
        for k in range(QUERIES_AT_ONCE)
    ]
    with cgutils.for_range(code.b, d) as loop:
        column = code.load(_LANES, code.at(strip, loop.index, 4 * STRIP))
        for k, total in enumerate(sums):
            x = code.splat(code.load(f32, code.at(code.at(points, d, 4 * k), loop.index, 4)), STRIP)
            code.b.store(code.fma(column, x, code.b.load(total)), total)
    return [code.b.load(total) for total in sums]


@intrinsic
def raise_tops(_: Any, strips: Any, n_strips: Any, d: Any, points: Any, tops: Any) -> Any:
    """Raise each of `QUERIES_AT_ONCE` points' entries in `tops` to its greatest score on these strips.

    All are float32.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        strips, n_strips, d, points, tops = args
        code = Code(builder)
        best = [code.variable(_LOWEST) for _ in range(QUERIES_AT_ONCE)]
        with cgutils.for_range(builder, n_strips) as loop:
            for top, total in zip(best, _scores(code, strips, loop.index, d, points), strict=True):
                builder.store(code.greater(total, builder.load(top)), top)
        for k, top in enumerate(best):
            code.store(
                code.greater(code.fold(code.greater, builder.load(top)), code.load(f32, tops, 4 * k)), tops, 4 * k
            )
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def write_scores(_: Any, strips: Any, n_strips: Any, d: Any, points: Any, rays: Any, out: Any, stride: Any) -> Any:
    """Write `QUERIES_AT_ONCE` points' scores, `stride` bytes apart. With `rays`, every second one is a direction."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        strips, n_strips, d, points, rays, out, stride = args
        code = Code(builder)
        weights = [f32(1), builder.select(rays, f32(0), f32(1))] * (QUERIES_AT_ONCE // 2)
        with cgutils.for_range(builder, n_strips) as loop:
            for k, total in enumerate(_scores(code, strips, loop.index, d, points, weights)):
                code.store(total, code.at(code.at(out, stride, k), loop.index, 4 * STRIP))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4, types.boolean, *[types.int64] * 2), generate


def _greatest(bound: Callable[..., Any]) -> Any:
    """Return an intrinsic that gives the greatest value of `bound` over all of a query's strips."""

    @intrinsic
    def greatest(_: Any, scores: Any, others: Any, n_strips: Any, band: Any, other_band: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            scores, others, n_strips, band, other_band = args
            code = Code(builder)
            top = code.variable(_LOWEST)
            band = code.splat(band, STRIP)
            other_band = code.splat(other_band, STRIP)
            with cgutils.for_range(builder, n_strips) as loop:
                strip = code.load(_LANES, code.at(scores, loop.index, 4 * STRIP))
                other_strip = code.load(_LANES, code.at(others, loop.index, 4 * STRIP))
                bounds = bound(code, strip, other_strip, band, other_band)
                builder.store(code.greater(bounds, builder.load(top)), top)
            return code.fold(code.greater, builder.load(top))

        return types.float32(types.int64, types.int64, types.int64, types.float32, types.float32), generate

    return greatest


def _flags(test: Callable[..., Any]) -> Any:
    """Return an intrinsic that gives, as bits, the rows of one strip that pass `test`."""

    @intrinsic
    def flags(_: Any, scores: Any, others: Any, band: Any, other_band: Any, bar: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            code = Code(builder)
            strip, other_strip = (code.load(_LANES, address) for address in args[:2])
            band, other_band, bar = (code.splat(number, STRIP) for number in args[2:])
            return code.bits(test(code, strip, other_strip, band, other_band, bar))

        return types.int64(types.int64, types.int64, types.float32, types.float32, types.float32), generate

    return flags


def _least_depth(code: Code, scores: Any, ratios: Any, band: Any, _: Any) -> Any:
    """Emit a lower bound on each row's depth, which is minus its margin."""
    return code.b.fmul(code.b.fsub(scores, band), ratios)


def _may_be_as_deep(code: Code, scores: Any, ratios: Any, band: Any, _: Any, bar: Any) -> Any:
    """Emit whether the upper bound on each row's depth reaches the bar."""
    return code.b.fcmp_unordered(">=", code.b.fmul(code.b.fadd(scores, band), ratios), bar)


def _least_rate(code: Code, scores: Any, speeds: Any, band: Any, speed_band: Any) -> Any:
    """Emit a lower bound on each row's rate, which is 1 / t."""
    return code.b.fdiv(code.b.fsub(speeds, speed_band), code.greater(code.b.fsub(band, scores), band))


def _may_be_as_soon(code: Code, scores: Any, speeds: Any, band: Any, speed_band: Any, bar: Any) -> Any:
    """Emit whether each row's rate may reach the bar, or the ray's origin may violate the row."""
    zero = ir.Constant(_LANES, None)
    highest_score = code.b.fadd(scores, band)
    lead = code.fma(highest_score, bar, code.b.fadd(speeds, speed_band))
    may_be_violated = code.b.fcmp_unordered(">=", highest_score, zero)
    may_be_soon = code.b.fcmp_unordered(">=", lead, zero)
    return code.b.or_(may_be_violated, may_be_soon)


# The greatest lower bound over a query's strips; and as bits, the rows of one strip whose upper bound reaches a bar.
surest_depth = _greatest(_least_depth)
as_deep = _flags(_may_be_as_deep)
surest_rate = _greatest(_least_rate)
as_soon = _flags(_may_be_as_soon)
