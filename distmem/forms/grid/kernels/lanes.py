"""SIMD operations on *vectors* of `LANES` float64 values, with one lane for each query in hand.

Vectors, and arrays of them, are passed by their addresses.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic

LANES = 16
VECTOR_BYTES = 8 * LANES
# A *state* is some vectors that say what each lane looks for. A flow *counts* if its size exceeds
# `rating * BY_RATING + norm * BY_NORM + BESIDES`. `LIGHTNESS` is 1 over the heaviness that `screen.py` defines.
# `ONES` is 1 in every lane. The columns of the lanes' scenarios of ratings follow it, from `SCENARIOS` on.
BY_RATING, BY_NORM, BESIDES, LIGHTNESS, ONES, SCENARIOS = range(6)
# A rating is a number, and the place of a vector of the state. Their product is the rating in each lane.
Rating = tuple[float, int]
_RATING = types.Tuple((types.float64, types.int64))
_VECTOR = Vector(f64, LANES)


def _multiply_add(code: Code, x: Any, y: Any, total: Any) -> Any:
    return code.call(f"llvm.fmuladd.v{LANES}f64", _VECTOR, x, y, total)


def _absolute(code: Code, x: Any) -> Any:
    return code.call(f"llvm.fabs.v{LANES}f64", _VECTOR, x)


def _lesser(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


def _threshold(code: Code, state: Any, rating: Any, norm: Any) -> Any:
    """Emit the flow above which a row of this rating and norm counts, in each lane."""
    by_rating, by_norm, besides = (code.load(_VECTOR, state, VECTOR_BYTES * k) for k in (BY_RATING, BY_NORM, BESIDES))
    size, place = cgutils.unpack_tuple(code.b, rating)
    ratings = code.b.fmul(code.splat(size, LANES), code.load(_VECTOR, code.at(state, place, VECTOR_BYTES)))
    norms = code.splat(norm, LANES)
    return _multiply_add(code, by_rating, ratings, _multiply_add(code, by_norm, norms, besides))


@intrinsic
def weighted_sum(_: Any, out: Any, vectors: Any, places: Any, factors: Any, count: Any) -> Any:
    """Set `out = factors[:count] @ vectors[places[:count]]`. The places are int32."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        out, vectors, places, factors, count = args
        code = Code(builder)
        total = code.variable(ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, count) as loop:
            place = builder.sext(code.load(i32, code.at(places, loop.index, 4)), i64)
            vector = code.load(_VECTOR, code.at(vectors, place, VECTOR_BYTES))
            factor = code.splat(code.load(f64, code.at(factors, loop.index, 8)), LANES)
            builder.store(_multiply_add(code, factor, vector, builder.load(total)), total)
        code.store(builder.load(total), out)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def transpose(_: Any, out: Any, points: Any, ids: Any, length: Any) -> Any:
    """Set `out[:length] = points[ids].T`, where each point has `length` coordinates."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        out, points, ids, length = args
        code = Code(builder)
        starts = [code.at(points, builder.mul(code.load(i64, ids, 8 * lane), length), 8) for lane in range(LANES)]
        with cgutils.for_range(builder, length) as loop:
            vector = ir.Constant(_VECTOR, ir.Undefined)
            offset = builder.mul(loop.index, i64(8))
            for lane, start in enumerate(starts):
                vector = builder.insert_element(vector, code.load(f64, start, offset), i32(lane))
            code.store(vector, code.at(out, loop.index, VECTOR_BYTES))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


@intrinsic
def mix(_: Any, out: Any, factors: Any, vector: Any, other_factors: Any, other: Any) -> Any:
    """Set `out = factors * vector + other_factors * other`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        code = Code(builder)
        factors, vector, other_factors, other = (code.load(_VECTOR, at) for at in args[1:])
        code.store(_multiply_add(code, factors, vector, builder.fmul(other_factors, other)), args[0])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


@intrinsic
def raise_to(_: Any, out: Any, vector: Any, factor: Any) -> Any:
    """Set `out = max(out, factor * |vector|)`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        out, vector, factor = args
        code = Code(builder)
        scaled = builder.fmul(_absolute(code, code.load(_VECTOR, vector)), code.splat(factor, LANES))
        code.store(code.greater(scaled, code.load(_VECTOR, out)), out)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate


@intrinsic
def exceeding(_: Any, state: Any, flow: Any, share: Any, other: Any, rating: Any, norm: Any) -> Any:
    """Return the lanes in which `flow + share * other` counts, as bits."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        state, flow, share, other, rating, norm = args
        code = Code(builder)
        after = _multiply_add(code, code.splat(share, LANES), code.load(_VECTOR, other), code.load(_VECTOR, flow))
        return code.bits(builder.fcmp_ordered(">", _absolute(code, after), _threshold(code, state, rating, norm)))

    return types.int64(types.int64, types.int64, types.float64, types.int64, _RATING, types.float64), generate


@intrinsic
def least_room(_: Any, state: Any, flow: Any, rating: Any, low: Any, high: Any) -> Any:
    """Return how much this flow can grow before it counts, times `LIGHTNESS`.

    That is the least over all lanes, and over all norms from `low` to `high`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        state, flow, rating, low, high = args
        code = Code(builder)
        threshold = _lesser(builder, _threshold(code, state, rating, low), _threshold(code, state, rating, high))
        room = builder.fsub(threshold, _absolute(code, code.load(_VECTOR, flow)))
        lightness = code.load(_VECTOR, state, VECTOR_BYTES * LIGHTNESS)
        return code.fold(partial(_lesser, builder), builder.fmul(room, lightness))

    return types.float64(types.int64, types.int64, _RATING, types.float64, types.float64), generate


@intrinsic
def blend(_: Any, out: Any, factor: Any, vector: Any, other_factor: Any, other: Any) -> Any:
    """Set `out = factor * vector + other_factor * other`, where the factors are the same in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        out, factor, vector, other_factor, other = args
        code = Code(builder)
        second = builder.fmul(code.splat(other_factor, LANES), code.load(_VECTOR, other))
        code.store(_multiply_add(code, code.splat(factor, LANES), code.load(_VECTOR, vector), second), out)
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, types.int64, types.float64, types.int64), generate


@intrinsic
def set_size(_: Any, out: Any, vector: Any) -> Any:
    """Set `out = |vector|`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        code = Code(builder)
        code.store(_absolute(code, code.load(_VECTOR, args[1])), args[0])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64), generate


@intrinsic
def keep_two(_: Any, greatest: Any, vector: Any, factor: Any) -> Any:
    """Keep in the two vectors at `greatest` each lane's two greatest values, of those and `factor * vector`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        greatest, vector, factor = args
        code = Code(builder)
        new = builder.fmul(code.load(_VECTOR, vector), code.splat(factor, LANES))
        first = code.load(_VECTOR, greatest)
        second = code.load(_VECTOR, greatest, VECTOR_BYTES)
        code.store(code.greater(first, new), greatest)
        code.store(code.greater(second, _lesser(builder, first, new)), greatest, VECTOR_BYTES)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float64), generate
