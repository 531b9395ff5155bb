"""The float32 filter's inner loops: a matrix product's, and those over a query's scores."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f32, i64, intrinsic
from distmem.jit.llvm.float64_product import FEW, STRIP

_LANES = Vector(f32, STRIP)
_LOWEST = ir.Constant(_LANES, [float("-inf")] * STRIP)


def _scores(c: Code, strips: Any, index: Any, d: Any, points: Any, weights: list[Any] | None = None) -> list[Any]:
    """Of one strip, for `FEW` points: `strip[:d].T @ point + weight * strip[d]`."""
    strip = c.at(strips, c.b.mul(index, c.b.add(d, i64(1))), 4 * STRIP)
    sides = c.load(_LANES, c.at(strip, d, 4 * STRIP))
    sums = [c.variable(c.b.fmul(sides, c.splat(weights[k], STRIP)) if weights else sides) for k in range(FEW)]
    with cgutils.for_range(c.b, d) as loop:
        column = c.load(_LANES, c.at(strip, loop.index, 4 * STRIP))
        for k, total in enumerate(sums):
            x = c.splat(c.load(f32, c.at(c.at(points, d, 4 * k), loop.index, 4)), STRIP)
            c.b.store(c.fma(column, x, c.b.load(total)), total)
    return [c.b.load(total) for total in sums]


@intrinsic
def raise_tops(_: Any, strips: Any, n_strips: Any, d: Any, points: Any, tops: Any) -> Any:
    """Raise each of `FEW` points' top to its greatest score. All are float32."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (strips, n_strips, d, points, tops) = args
        c = Code(b)
        best = [c.variable(_LOWEST) for _ in range(FEW)]
        with cgutils.for_range(b, n_strips) as loop:
            for top, total in zip(best, _scores(c, strips, loop.index, d, points), strict=True):
                b.store(c.greater(total, b.load(top)), top)
        for k, top in enumerate(best):
            c.store(c.greater(c.fold(c.greater, b.load(top)), c.load(f32, tops, 4 * k)), tops, 4 * k)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def write_scores(_: Any, strips: Any, n_strips: Any, d: Any, points: Any, rays: Any, out: Any, stride: Any) -> Any:
    """Write `FEW` points' scores, `stride` bytes apart. With `rays`, every second one is a direction."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (strips, n_strips, d, points, rays, out, stride) = args
        c = Code(b)
        weights = [f32(1), b.select(rays, f32(0), f32(1))] * (FEW // 2)
        with cgutils.for_range(b, n_strips) as loop:
            for k, total in enumerate(_scores(c, strips, loop.index, d, points, weights)):
                c.store(total, c.at(c.at(out, stride, k), loop.index, 4 * STRIP))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4, types.boolean, *[types.int64] * 2), generate


def _greatest(bound: Callable[..., Any]) -> Any:
    @intrinsic
    def greatest(_: Any, scores: Any, others: Any, n_strips: Any, band: Any, other_band: Any) -> Any:
        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            c = Code(b)
            top = c.variable(_LOWEST)
            bands = [c.splat(each, STRIP) for each in args[3:]]
            with cgutils.for_range(b, args[2]) as loop:
                strips = (c.load(_LANES, c.at(each, loop.index, 4 * STRIP)) for each in args[:2])
                b.store(c.greater(bound(c, *strips, *bands), b.load(top)), top)
            return c.fold(c.greater, b.load(top))

        return types.float32(*[types.int64] * 3, *[types.float32] * 2), generate

    return greatest


def _flags(test: Callable[..., Any]) -> Any:
    @intrinsic
    def flags(_: Any, scores: Any, others: Any, band: Any, other_band: Any, bar: Any) -> Any:
        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            c = Code(b)
            return c.bits(
                test(c, *(c.load(_LANES, each) for each in args[:2]), *(c.splat(each, STRIP) for each in args[2:]))
            )

        return types.int64(*[types.int64] * 2, *[types.float32] * 3), generate

    return flags


def _least_depth(c: Code, scores: Any, ratios: Any, band: Any, _: Any) -> Any:
    return c.b.fmul(c.b.fsub(scores, band), ratios)


def _may_be_as_deep(c: Code, scores: Any, ratios: Any, band: Any, _: Any, bar: Any) -> Any:
    return c.b.fcmp_unordered(">=", c.b.fmul(c.b.fadd(scores, band), ratios), bar)


def _least_rate(c: Code, scores: Any, speeds: Any, band: Any, speed_band: Any) -> Any:
    return c.b.fdiv(c.b.fsub(speeds, speed_band), c.greater(c.b.fsub(band, scores), band))


def _may_be_as_soon(c: Code, scores: Any, speeds: Any, band: Any, speed_band: Any, bar: Any) -> Any:
    high = c.b.fadd(scores, band)
    near, soon = (
        c.b.fcmp_unordered(">=", each, ir.Constant(_LANES, None))
        for each in (high, c.fma(high, bar, c.b.fadd(speeds, speed_band)))
    )
    return c.b.or_(near, soon)


# The greatest lower bound over a query's strips; and as bits, the rows of one strip whose upper bound reaches a bar.
surest_depth = _greatest(_least_depth)
as_deep = _flags(_may_be_as_deep)
surest_rate = _greatest(_least_rate)
as_soon = _flags(_may_be_as_soon)
