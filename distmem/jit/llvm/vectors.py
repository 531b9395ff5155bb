"""Float64 vector operations on addresses. Lengths are multiples of `WIDTH`, so that short vectors are quick too."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic

WIDTH = 8
_VECTOR = Vector(f64, WIDTH)
_BYTES = 8 * WIDTH
_ZERO = ir.Constant(_VECTOR, None)


def padded(length: int, multiple: int = WIDTH) -> int:
    return -(-max(length, 1) // multiple) * multiple


def _add_product(c: Code, total: Any, x: Any, y: Any) -> Any:
    return c.call(f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, x, y, total)


def _offsets(b: Any, length: Any, step: int = WIDTH) -> Any:
    """A loop over the byte offsets of a vector's pieces."""
    return cgutils.for_range_slice(b, i64(0), b.mul(length, i64(8)), i64(8 * step))


def _inner_product(absolute: bool) -> Any:
    @intrinsic
    def inner_product(_: Any, left: Any, right: Any, length: Any) -> Any:
        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            c = Code(b)
            total = c.variable(_ZERO)
            with _offsets(b, args[2]) as (offset, _):
                pair = [c.load(_VECTOR, side, offset) for side in args[:2]]
                pair = [c.call(f"llvm.fabs.v{WIDTH}f64", _VECTOR, x) for x in pair] if absolute else pair
                b.store(_add_product(c, b.load(total), *pair), total)
            sums = b.load(total)
            for half in (4, 2, 1):
                sums = b.fadd(*(c.shuffle(sums, sums, list(range(k, k + half))) for k in (0, half)))
            return b.extract_element(sums, i32(0))

        return types.float64(*[types.int64] * 3), generate

    return inner_product


dot = _inner_product(False)
absolute_dot = _inner_product(True)


@intrinsic
def add_multiple(_: Any, out: Any, factor: Any, vector: Any, length: Any) -> Any:
    """`out += factor * vector`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        out, factor, vector, length = args
        c = Code(b)
        with _offsets(b, length) as (offset, _):
            old = c.load(_VECTOR, out, offset)
            part = c.load(_VECTOR, vector, offset)
            c.store(_add_product(c, old, c.splat(factor, WIDTH), part), out, offset)
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, types.int64, types.int64), generate


def _combination(vectors: int) -> Any:
    @intrinsic
    def combination(_: Any, out: Any, factors: Any, count: Any, matrix: Any, length: Any) -> Any:
        """`out = factors[:count] @ matrix`, whose rows have this length."""

        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            out, factors, count, matrix, length = args
            c = Code(b)
            with _offsets(b, length, vectors * WIDTH) as (offset, _):
                totals = [c.variable(_ZERO) for _ in range(vectors)]
                with cgutils.for_range(b, count) as loop:
                    factor = c.splat(c.load(f64, c.at(factors, loop.index, 8)), WIDTH)
                    row = c.at(b.add(matrix, offset), b.mul(loop.index, length), 8)
                    for k, total in enumerate(totals):
                        b.store(_add_product(c, b.load(total), factor, c.load(_VECTOR, row, k * _BYTES)), total)
                for k, total in enumerate(totals):
                    c.store(b.load(total), b.add(out, offset), k * _BYTES)
            return context.get_dummy_value()

        return types.void(*[types.int64] * 5), generate

    return combination


combine = _combination(1)
combine_wide = _combination(4)


@intrinsic
def subtract_exactly(_: Any, high: Any, low: Any, factor: Any, vector: Any, length: Any) -> Any:
    """`high + low -= factor * vector`, in twice the precision (Ogita, Rump and Oishi's Dot2)."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        high, low, factor, vector, length = args
        c = Code(b)
        factors = c.splat(b.fneg(factor), WIDTH)
        with _offsets(b, length) as (offset, _):
            old = c.load(_VECTOR, high, offset)
            part = c.load(_VECTOR, vector, offset)
            product = b.fmul(factors, part)
            lost = c.call(f"llvm.fma.v{WIDTH}f64", _VECTOR, factors, part, b.fneg(product))
            total = b.fadd(old, product)
            taken = b.fsub(total, old)
            lost = b.fadd(lost, b.fadd(b.fsub(old, b.fsub(total, taken)), b.fsub(product, taken)))
            c.store(total, high, offset)
            c.store(b.fadd(c.load(_VECTOR, low, offset), lost), low, offset)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64, types.int64, types.int64), generate


@intrinsic
def bits_beyond(_: Any, values: Any, lower: Any, upper: Any, scales: Any, bar: Any) -> Any:
    """Which of 32 values lie beyond their bounds by more than `bar / scale`, as bits."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        c = Code(b)
        wide = Vector(f64, 4 * WIDTH)
        values, lower, upper, scales = (c.load(wide, address) for address in args[:4])
        bar = c.splat(args[4], wide.count)
        sides = (b.fmul(b.fsub(*pair), scales) for pair in ((values, upper), (lower, values)))
        return c.bits(b.or_(*(b.fcmp_ordered(">", side, bar) for side in sides)))

    return types.int64(*[types.int64] * 4, types.float64), generate
