"""Float64 vector operations on addresses. Lengths are multiples of `WIDTH`, so that short vectors are quick too."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import float64, int64, void

from distmem.jit.llvm.code import Code, Vector, f64, i64, intrinsic

WIDTH = 8  # float64 values in the widest register, and in a cache line
_VECTOR = Vector(f64, WIDTH)
_BYTES = 8 * WIDTH
_ZERO = ir.Constant(_VECTOR, None)


def padded(length: int, multiple: int = WIDTH) -> int:
    """Round a length up to a positive multiple of `multiple`."""
    return math.ceil(max(length, 1) / multiple) * multiple


def _offsets(builder: Any, length: Any, step: int = WIDTH) -> Any:
    """Return a loop over the byte offsets of a vector's pieces, each of `step` values."""
    return cgutils.for_range_slice(builder, i64(0), builder.mul(length, i64(8)), i64(8 * step))


def _inner_product(absolute: bool) -> Any:
    @intrinsic
    def inner_product(_: Any, left: Any, right: Any, length: Any) -> Any:
        """Return `left . right`, or with `absolute`, `|left| . |right|`."""

        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            left, right, length = args
            code = Code(builder)
            total = code.variable(_ZERO)
            with _offsets(builder, length) as (offset, _):
                x = code.load(_VECTOR, left, offset)
                y = code.load(_VECTOR, right, offset)
                if absolute:
                    x = code.call(f"llvm.fabs.v{WIDTH}f64", _VECTOR, x)
                    y = code.call(f"llvm.fabs.v{WIDTH}f64", _VECTOR, y)
                builder.store(code.fma(x, y, builder.load(total)), total)
            return code.fold(builder.fadd, builder.load(total))

        return float64(int64, int64, int64), generate

    return inner_product


dot = _inner_product(absolute=False)
absolute_dot = _inner_product(absolute=True)


@intrinsic
def add_multiple(_: Any, out: Any, factor: Any, vector: Any, length: Any) -> Any:
    """Do `out += factor * vector`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        out, factor, vector, length = args
        code = Code(builder)
        with _offsets(builder, length) as (offset, _):
            old = code.load(_VECTOR, out, offset)
            piece = code.load(_VECTOR, vector, offset)
            code.store(code.fma(code.splat(factor, WIDTH), piece, old), out, offset)
        return context.get_dummy_value()

    return void(int64, float64, int64, int64), generate


def _combination(n_sums: int) -> Any:
    @intrinsic
    def combination(_: Any, out: Any, factors: Any, count: Any, matrix: Any, length: Any) -> Any:
        """Do `out = factors[:count] @ matrix`. The matrix's rows have `length`, a multiple of `n_sums * WIDTH`."""

        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            out, factors, count, matrix, length = args
            code = Code(builder)
            with _offsets(builder, length, n_sums * WIDTH) as (offset, _):
                totals = [code.variable(_ZERO) for _ in range(n_sums)]
                with cgutils.for_range(builder, count) as loop:
                    factor = code.splat(code.load(f64, code.at(factors, loop.index, 8)), WIDTH)
                    row = code.at(builder.add(matrix, offset), builder.mul(loop.index, length), 8)
                    for k, total in enumerate(totals):
                        old = builder.load(total)
                        builder.store(code.fma(factor, code.load(_VECTOR, row, k * _BYTES), old), total)
                for k, total in enumerate(totals):
                    code.store(builder.load(total), builder.add(out, offset), k * _BYTES)
            return context.get_dummy_value()

        return void(int64, int64, int64, int64, int64), generate

    return combination


combine = _combination(n_sums=1)
combine_wide = _combination(n_sums=4)  # for long rows: the four sums do not wait for each other


@intrinsic
def subtract_exactly(_: Any, high: Any, low: Any, factor: Any, vector: Any, length: Any) -> Any:
    """Do `high + low -= factor * vector`, in twice the precision (Ogita, Rump and Oishi's Dot2)."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        high, low, factor, vector, length = args
        code = Code(builder)
        factors = code.splat(builder.fneg(factor), WIDTH)
        with _offsets(builder, length) as (offset, _):
            old = code.load(_VECTOR, high, offset)
            piece = code.load(_VECTOR, vector, offset)
            product = builder.fmul(factors, piece)
            product_error = code.call(f"llvm.fma.v{WIDTH}f64", _VECTOR, factors, piece, builder.fneg(product))

            total = builder.fadd(old, product)
            taken = builder.fsub(total, old)
            sum_error = builder.fadd(builder.fsub(old, builder.fsub(total, taken)), builder.fsub(product, taken))

            error = builder.fadd(product_error, sum_error)
            code.store(total, high, offset)
            code.store(builder.fadd(code.load(_VECTOR, low, offset), error), low, offset)
        return context.get_dummy_value()

    return void(int64, int64, float64, int64, int64), generate


@intrinsic
def bits_beyond(_: Any, values: Any, lower: Any, upper: Any, scales: Any, bar: Any) -> Any:
    """Return a bit for each of 32 values, set if it lies beyond its bounds by more than `bar / scale`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        code = Code(builder)
        wide = Vector(f64, 4 * WIDTH)
        values, lower, upper, scales = (code.load(wide, address) for address in args[:4])
        bar = code.splat(args[4], wide.count)
        above = builder.fcmp_ordered(">", builder.fmul(builder.fsub(values, upper), scales), bar)
        below = builder.fcmp_ordered(">", builder.fmul(builder.fsub(lower, values), scales), bar)
        return code.bits(builder.or_(above, below))

    return int64(int64, int64, int64, int64, float64), generate
