"""The float32 filter's inner loop: a matrix product's, of which only each point's greatest entry is kept."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.kernels.llvm.code import Code, Vector, f32, i64, intrinsic
from distmem.kernels.llvm.screening import FEW, STRIP

_LANES = Vector(f32, STRIP)


@intrinsic
def raise_tops(_: Any, strips: Any, n_strips: Any, d: Any, points: Any, tops: Any) -> Any:
    """Raise each of `FEW` points' top to the greatest `strip[:d].T @ point + strip[d]`. All are float32."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (strips, n_strips, d, points, tops), c = args, Code(b)
        points = [c.at(points, d, 4 * k) for k in range(FEW)]
        best = [c.variable(ir.Constant(_LANES, [float("-inf")] * STRIP)) for _ in points]
        with cgutils.for_range(b, n_strips) as outer:
            strip = c.at(strips, b.mul(outer.index, b.add(d, i64(1))), 4 * STRIP)
            sums = [c.variable(c.load(_LANES, c.at(strip, d, 4 * STRIP))) for _ in points]
            with cgutils.for_range(b, d) as loop:
                column = c.load(_LANES, c.at(strip, loop.index, 4 * STRIP))
                for total, point in zip(sums, points, strict=True):
                    x = c.splat(c.load(f32, c.at(point, loop.index, 4)), STRIP)
                    b.store(c.fma(column, x, b.load(total)), total)
            for top, total in zip(best, sums, strict=True):
                b.store(c.greater(b.load(total), b.load(top)), top)
        for k, top in enumerate(best):
            c.store(c.greater(c.fold(c.greater, b.load(top)), c.load(f32, tops, 4 * k)), tops, 4 * k)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate
