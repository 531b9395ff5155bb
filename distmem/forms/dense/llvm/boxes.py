"""The bounds of all of a tree node's children, in one vector."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.forms.dense.kernels.records import FAN
from distmem.jit.llvm.code import Code, Vector, f32, i64, intrinsic


@intrinsic
def box_bounds(_: Any, node: Any, d: Any, probe: Any, out: Any) -> Any:
    """Bound `w.z + reach * unit / r` for a node's children, to `out`. Bits mark those not below the level.

    `w.z` is at most its value at the box's best corner. For any `f = m z` with `m > 0` it is also at
    most `(|w|^2 + |f|^2 - distance(f, box)^2) / 2m`, which is far tighter where the w lie on a shell.
    `probe` holds float32: level, reach, rounding, |f|^2, 1 / 2m, then each (z_j, f_j).
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        node, d, probe, out = args
        c = Code(b)
        floats = Vector(f32, FAN)
        zero = ir.Constant(floats, None)

        def sides(index: Any, count: int) -> list[Any]:
            return [c.load(floats, node, c.at(i64(4 * FAN * k), index, 8 * FAN)) for k in range(count)]

        corner = c.variable(zero)
        squares = c.variable(zero)
        with cgutils.for_range(b, d) as loop:
            low, high = sides(loop.index, 2)
            z, f = (c.splat(c.load(f32, probe, c.at(i64(k), loop.index, 8)), FAN) for k in (20, 24))
            b.store(c.fma(b.select(b.fcmp_ordered(">", z, zero), high, low), z, b.load(corner)), corner)
            gap = c.greater(c.greater(b.fsub(low, f), b.fsub(f, high)), zero)
            b.store(c.fma(gap, gap, b.load(squares)), squares)
        level, reach, rounding, foot, half = (c.splat(c.load(f32, probe, 4 * k), FAN) for k in range(5))
        low, high, top = sides(d, 3)
        shell = c.fma(b.load(squares), c.splat(f32(-0.9999), FAN), c.fma(top, top, foot))
        shell = b.fmul(shell, half)
        bound = b.select(b.fcmp_ordered("<", shell, b.load(corner)), shell, b.load(corner))
        bound = c.fma(top, rounding, c.fma(b.select(b.fcmp_ordered(">", reach, zero), high, low), reach, bound))
        c.store(bound, out)
        return c.bits(b.fcmp_unordered(">=", bound, level))

    return types.int64(*[types.int64] * 4), generate
