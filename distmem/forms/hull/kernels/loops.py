"""The two innermost loops of the hull's kernels, written as LLVM vector code. Their arrays are passed by address."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f32, f64, i64, intrinsic
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE, STRIP
from distmem.jit.llvm.vectors import WIDTH

_LANES = Vector(f32, STRIP)
_VECTOR = Vector(f64, WIDTH)


@intrinsic
def next_strip(_: Any, strips: Any, d: Any, start: Any, stop: Any, group: Any, scores: Any, masks: Any) -> Any:
    """Go from strip `start` until some score reaches its direction's bar; return that strip, or `stop`.

    `group` is float32 (d + 1, QUERIES_AT_ONCE): the directions, then their bars. The strip's scores go to `scores`, and
    as bits to `masks` those that pass.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        strips, d, start, stop, group, scores, masks = args
        code = Code(builder)
        first_passing = code.variable(stop)
        end = builder.append_basic_block()
        bars = code.at(group, d, 4 * QUERIES_AT_ONCE)
        with cgutils.for_range(builder, stop, start=start) as outer:
            strip = code.at(strips, builder.mul(outer.index, d), 4 * STRIP)
            sums = [code.variable(ir.Constant(_LANES, None)) for _ in range(QUERIES_AT_ONCE)]
            with cgutils.for_range(builder, d) as loop:
                column = code.load(_LANES, code.at(strip, loop.index, 4 * STRIP))
                factors = code.at(group, loop.index, 4 * QUERIES_AT_ONCE)
                for k, total in enumerate(sums):
                    factor = code.splat(code.load(f32, factors, 4 * k), STRIP)
                    builder.store(code.fma(column, factor, builder.load(total)), total)

            totals = [builder.load(total) for total in sums]
            margins = [
                builder.fsub(total, code.splat(code.load(f32, bars, 4 * k), STRIP)) for k, total in enumerate(totals)
            ]
            zeros = ir.Constant(_LANES, None)
            with code.if_any(builder.fcmp_ordered(">=", reduce(code.greater, margins), zeros)):
                for k, total in enumerate(totals):
                    code.store(total, scores, 4 * STRIP * k)
                    code.store(code.bits(builder.fcmp_ordered(">=", margins[k], zeros)), masks, 8 * k)
                builder.store(outer.index, first_passing)
                builder.branch(end)
        builder.branch(end)
        builder.position_at_end(end)
        return builder.load(first_passing)

    return types.int64(*[types.int64] * 7), generate


@intrinsic
def rotate(_: Any, first: Any, second: Any, cosine: Any, sine: Any, length: Any) -> Any:
    """Apply a plane rotation to two float64 vectors in place. Their length is a multiple of `WIDTH`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        first, second, cosine, sine, length = args
        code = Code(builder)
        cosine = code.splat(cosine, WIDTH)
        sine = code.splat(sine, WIDTH)
        with cgutils.for_range_slice(builder, i64(0), builder.mul(length, i64(8)), i64(8 * WIDTH)) as (offset, _):
            x = code.load(_VECTOR, first, offset)
            y = code.load(_VECTOR, second, offset)
            code.store(builder.fadd(builder.fmul(cosine, x), builder.fmul(sine, y)), first, offset)
            code.store(builder.fsub(builder.fmul(cosine, y), builder.fmul(sine, x)), second, offset)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64, types.float64, types.int64), generate
