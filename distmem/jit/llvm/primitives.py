"""Small operations that kernels need and Numba does not offer: sums in a fixed order, bit tricks and addresses."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import boolean, float64, int64, unliteral, void

from distmem.jit.llvm.code import Code, Vector, f64, i1, i8, i32, i64, intrinsic


def _sum_of_products(code: Code, count: Any, product: Callable[[Any, Any], Any]) -> Any:
    """Sum `count` products in one fixed order, unfused, so that every CPU gives the same bits.

    They are summed eight at a time, and the rest one by one. `product` takes an LLVM type and an offset in bytes.
    """
    builder = code.b

    def add(total: Any, kind: Any, offset: Any) -> None:
        builder.store(builder.fadd(builder.load(total), product(kind, offset)), total)

    lane_sums = code.variable(ir.Constant(Vector(f64, 8), None))
    with cgutils.for_range(builder, builder.lshr(count, i64(3))) as loop:
        add(lane_sums, Vector(f64, 8), builder.mul(loop.index, i64(64)))

    total = code.variable(code.fold(builder.fadd, builder.load(lane_sums)))
    with cgutils.for_range(builder, count, start=builder.and_(count, i64(-8))) as loop:
        add(total, f64, builder.mul(loop.index, i64(8)))
    return builder.load(total)


@intrinsic
def dot(_: Any, left: Any, right: Any, count: Any) -> Any:
    """Return the dot product of the float64 arrays at two addresses, with the same bits on every CPU."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count = args
        code = Code(builder)

        def product(kind: Any, offset: Any) -> Any:
            return builder.fmul(code.load(kind, left, offset), code.load(kind, right, offset))

        return _sum_of_products(code, count, product)

    return float64(int64, int64, int64), generate


@intrinsic
def size_of_terms(_: Any, left: Any, right: Any, count: Any, factor: Any) -> Any:
    """Return `|factor left|.|right|` for the arrays at two addresses. A small factor keeps the sum from overflowing."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count, factor = args
        code = Code(builder)

        def product(kind: Any, offset: Any) -> Any:
            scale = factor if kind is f64 else code.splat(factor, 8)
            scaled = builder.fmul(code.load(kind, left, offset), scale)
            term = builder.fmul(scaled, code.load(kind, right, offset))
            return code.call("llvm.fabs.f64" if kind is f64 else "llvm.fabs.v8f64", kind, term)

        return _sum_of_products(code, count, product)

    return float64(int64, int64, int64, float64), generate


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask the CPU to bring the memory at this address into its cache."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        pointer = builder.inttoptr(args[0], i8.as_pointer())
        for_reading = i32(0)
        locality = i32(2)  # from 0, for memory that is used once, to 3, for the nearest cache
        is_data = i32(1)
        Code(builder).call("llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, locality, is_data)
        return context.get_dummy_value()

    return void(int64), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Return the place of the lowest bit that is set. The mask must not be 0."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.cttz(args[0], i1(1))

    return int64(int64), generate


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    """Return the number of bits that are set."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.ctpop(args[0])

    return int64(int64), generate


def _chooser(beats: Callable[[Any, Any], Any]) -> Any:
    """Make an intrinsic that returns its second argument if that `beats` the first, and otherwise the first."""

    @intrinsic
    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(unliteral(first), unliteral(second))

        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            first, second = args
            compare = context.get_function(beats, boolean(kind, kind))
            return builder.select(compare(builder, [second, first]), second, first)

        return kind(kind, kind), generate

    return choose


# These stand for Python's `min` and `max`, which Numba would compile apart for every pair of types.
lesser = _chooser(operator.lt)
greater = _chooser(operator.gt)


@intrinsic
def as_word(_: Any, value: Any) -> Any:
    """Return the bits of a float64 as an int64."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.bitcast(args[0], i64)

    return int64(float64), generate


@intrinsic
def as_float(_: Any, word: Any) -> Any:
    """Return the float64 that has the bits of an int64."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.bitcast(args[0], f64)

    return float64(int64), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Return the address of an array's first item."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        return builder.ptrtoint(
            builder.extract_value(args[0], context.data_model_manager[array].get_field_position("data")), i64
        )

    return int64(array), generate
