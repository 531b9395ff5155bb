"""Operations on rows of `LANES` float64 values, one for each point in hand. Rows are given by their addresses."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic

LANES = 16
ROW = 8 * LANES  # bytes
# The rows of a state. A flow counts if it exceeds `rating * BY_RATING + norm * BY_NORM + BESIDES`.
BY_RATING, BY_NORM, BESIDES, LIGHTNESS = range(4)
_ROW = Vector(f64, LANES)


def _fma(c: Code, x: Any, y: Any, total: Any) -> Any:
    return c.call(f"llvm.fmuladd.v{LANES}f64", _ROW, x, y, total)


def _size(c: Code, x: Any) -> Any:
    return c.call(f"llvm.fabs.v{LANES}f64", _ROW, x)


def _limit(c: Code, state: Any, rating: Any, norm: Any) -> Any:
    by_rating, by_norm, besides = (c.load(_ROW, state, ROW * k) for k in (BY_RATING, BY_NORM, BESIDES))
    return _fma(c, by_rating, c.splat(rating, LANES), _fma(c, by_norm, c.splat(norm, LANES), besides))


def _lesser(c: Code) -> Callable[[Any, Any], Any]:
    return lambda x, y: c.b.select(c.b.fcmp_ordered("<", x, y), x, y)


@intrinsic
def combine_rows(_: Any, out: Any, rows: Any, places: Any, values: Any, count: Any) -> Any:
    """`out = values[:count] @ rows[places[:count]]`, with int32 places."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (out, rows, places, values, count) = args
        c = Code(b)
        total = c.variable(ir.Constant(_ROW, None))
        with cgutils.for_range(b, count) as loop:
            row = c.load(_ROW, c.at(rows, b.sext(c.load(i32, c.at(places, loop.index, 4)), i64), ROW))
            b.store(_fma(c, c.splat(c.load(f64, c.at(values, loop.index, 8)), LANES), row, b.load(total)), total)
        c.store(b.load(total), out)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def transpose(_: Any, out: Any, points: Any, ids: Any, length: Any) -> Any:
    """`out[:length] = points[ids].T`, for points of that length."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (out, points, ids, length) = args
        c = Code(b)
        starts = [c.at(points, b.mul(c.load(i64, ids, 8 * lane), length), 8) for lane in range(LANES)]
        with cgutils.for_range(b, length) as loop:
            row = ir.Constant(_ROW, ir.Undefined)
            offset = b.mul(loop.index, i64(8))
            for lane, start in enumerate(starts):
                row = b.insert_element(row, c.load(f64, start, offset), i32(lane))
            c.store(row, c.at(out, loop.index, ROW))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


@intrinsic
def mix(_: Any, out: Any, factors: Any, row: Any, other_factors: Any, other: Any) -> Any:
    """`out = factors * row + other_factors * other`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        c = Code(b)
        factors, row, other_factors, other = (c.load(_ROW, at) for at in args[1:])
        c.store(_fma(c, factors, row, b.fmul(other_factors, other)), args[0])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def raise_to(_: Any, out: Any, row: Any, factor: Any) -> Any:
    """`out = max(out, factor * |row|)`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (out, row, factor) = args
        c = Code(b)
        c.store(c.greater(b.fmul(_size(c, c.load(_ROW, row)), c.splat(factor, LANES)), c.load(_ROW, out)), out)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


@intrinsic
def exceeding(_: Any, state: Any, flow: Any, share: Any, other: Any, rating: Any, norm: Any) -> Any:
    """The lanes in which `flow + share * other` counts, as bits."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (state, flow, share, other, rating, norm) = args
        c = Code(b)
        after = _fma(c, c.splat(share, LANES), c.load(_ROW, other), c.load(_ROW, flow))
        return c.bits(b.fcmp_ordered(">", _size(c, after), _limit(c, state, rating, norm)))

    return types.int64(types.int64, types.int64, types.float64, types.int64, types.float64, types.float64), generate


@intrinsic
def least_room(_: Any, state: Any, flow: Any, rating: Any, low: Any, high: Any) -> Any:
    """How much this flow can grow before it counts, times `LIGHTNESS`, in any lane and for any norm in a range."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (state, flow, rating, low, high) = args
        c = Code(b)
        limit = _lesser(c)(_limit(c, state, rating, low), _limit(c, state, rating, high))
        room = b.fsub(limit, _size(c, c.load(_ROW, flow)))
        return c.fold(_lesser(c), b.fmul(room, c.load(_ROW, state, ROW * LIGHTNESS)))

    return types.float64(types.int64, types.int64, *[types.float64] * 3), generate
