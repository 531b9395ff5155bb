"""Bounding all the children of a node of the tree of boxes at once, one to each lane of a vector."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.forms.dense.kernels.records import FAN
from distmem.jit.llvm.code import Code, Vector, f32, i64, intrinsic

_PROBE_TERMS = 5  # the numbers in a probe before its pairs


@intrinsic
def box_bounds(_: Any, node: Any, d: Any, probe: Any, out: Any) -> Any:
    """Write a bound on `w.z + reach * unit / r` for each child to `out`. Return the bits of those not below the level.

    `w.z` is at most its value at the box's best corner. For any `f = m z` with `m > 0` it is also at
    most `(|w|^2 + |f|^2 - distance(f, box)^2) / 2m`, which is far tighter where the w lie on a shell.
    `probe` holds float32: level, reach, rounding, |f|^2, 1 / 2m, then each (z_j, f_j).
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        node, d, probe, out = args
        code = Code(builder)
        floats = Vector(f32, FAN)
        zero = ir.Constant(floats, None)

        def sides(index: Any, count: int) -> list[Any]:
            """Load `count` of the node's vectors, from the low side of coordinate `index` on."""
            return [code.load(floats, node, code.at(i64(4 * FAN * k), index, 8 * FAN)) for k in range(count)]

        corner = code.variable(zero)
        squares = code.variable(zero)
        with cgutils.for_range(builder, d) as loop:
            low, high = sides(loop.index, 2)
            pair = code.at(i64(4 * _PROBE_TERMS), loop.index, 8)
            z = code.splat(code.load(f32, probe, pair), FAN)
            f = code.splat(code.load(f32, probe, builder.add(pair, i64(4))), FAN)
            best_side = builder.select(builder.fcmp_ordered(">", z, zero), high, low)
            builder.store(code.fma(best_side, z, builder.load(corner)), corner)
            gap = code.greater(code.greater(builder.fsub(low, f), builder.fsub(f, high)), zero)
            builder.store(code.fma(gap, gap, builder.load(squares)), squares)

        terms = [code.splat(code.load(f32, probe, 4 * k), FAN) for k in range(_PROBE_TERMS)]
        level, reach, rounding, foot_square, half_inverse = terms
        low, high, top = sides(d, 3)
        # The distance is rounded down, so that the bound still holds.
        shell = code.fma(builder.load(squares), code.splat(f32(-0.9999), FAN), code.fma(top, top, foot_square))
        shell = builder.fmul(shell, half_inverse)
        at_corner = builder.load(corner)
        bound = builder.select(builder.fcmp_ordered("<", shell, at_corner), shell, at_corner)
        closeness = builder.select(builder.fcmp_ordered(">", reach, zero), high, low)
        bound = code.fma(top, rounding, code.fma(closeness, reach, bound))
        code.store(bound, out)
        return code.bits(builder.fcmp_unordered(">=", bound, level))

    return types.int64(types.int64, types.int64, types.int64, types.int64), generate
