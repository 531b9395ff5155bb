"""The inner loops of the hull's kernels, on addresses."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f32, f64, i64, intrinsic
from distmem.jit.llvm.float64_product import FEW, STRIP
from distmem.jit.llvm.vectors import WIDTH

_LANES = Vector(f32, STRIP)
_VECTOR = Vector(f64, WIDTH)


@intrinsic
def next_strip(_: Any, strips: Any, d: Any, start: Any, stop: Any, group: Any, scores: Any, masks: Any) -> Any:
    """Go from strip `start` until some score reaches its direction's bar; return that strip, or `stop`.

    `group` is float32 (d + 1, FEW): the directions, then their bars. The strip's scores go to `scores`, and as bits
    to `masks` those that pass.
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (strips, d, start, stop, group, scores, masks) = args
        c = Code(b)
        found = c.variable(stop)
        end = b.append_basic_block()
        bars = c.at(group, d, 4 * FEW)
        with cgutils.for_range(b, stop, start=start) as outer:
            strip = c.at(strips, b.mul(outer.index, d), 4 * STRIP)
            sums = [c.variable(ir.Constant(_LANES, None)) for _ in range(FEW)]
            with cgutils.for_range(b, d) as loop:
                column = c.load(_LANES, c.at(strip, loop.index, 4 * STRIP))
                factors = c.at(group, loop.index, 4 * FEW)
                for k, total in enumerate(sums):
                    b.store(c.fma(column, c.splat(c.load(f32, factors, 4 * k), STRIP), b.load(total)), total)
            sums = [b.load(total) for total in sums]
            over = [b.fsub(total, c.splat(c.load(f32, bars, 4 * k), STRIP)) for k, total in enumerate(sums)]
            with c.if_any(b.fcmp_ordered(">=", reduce(c.greater, over), ir.Constant(_LANES, None))):
                for k, total in enumerate(sums):
                    c.store(total, scores, 4 * STRIP * k)
                    c.store(c.bits(b.fcmp_ordered(">=", over[k], ir.Constant(_LANES, None))), masks, 8 * k)
                b.store(outer.index, found)
                b.branch(end)
        b.branch(end)
        b.position_at_end(end)
        return b.load(found)

    return types.int64(*[types.int64] * 7), generate


@intrinsic
def rotate(_: Any, first: Any, second: Any, cosine: Any, sine: Any, length: Any) -> Any:
    """A plane rotation of two float64 vectors, whose length is a multiple of `WIDTH`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (first, second, cosine, sine, length) = args
        c = Code(b)
        cosine = c.splat(cosine, WIDTH)
        sine = c.splat(sine, WIDTH)
        with cgutils.for_range_slice(b, i64(0), b.mul(length, i64(8)), i64(8 * WIDTH)) as (offset, _):
            x = c.load(_VECTOR, first, offset)
            y = c.load(_VECTOR, second, offset)
            c.store(b.fadd(b.fmul(cosine, x), b.fmul(sine, y)), first, offset)
            c.store(b.fsub(b.fmul(cosine, y), b.fmul(sine, x)), second, offset)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64, types.float64, types.int64), generate
