"""Small operations that Numba does not offer."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.code import Code, Vector, f64, i1, i8, i32, i64, intrinsic


def _sum_of_products(c: Code, count: Any, product: Callable[[Any, Any], Any]) -> Any:
    """In one fixed order, unfused, so that every CPU gives the same bits. `product` takes a type and an offset."""
    b = c.b

    def add(total: Any, kind: Any, offset: Any) -> None:
        b.store(b.fadd(b.load(total), product(kind, offset)), total)

    wide = c.variable(ir.Constant(Vector(f64, 8), None))
    with cgutils.for_range(b, b.lshr(count, i64(3))) as loop:
        add(wide, Vector(f64, 8), b.mul(loop.index, i64(64)))
    total = c.variable(c.fold(b.fadd, b.load(wide)))
    with cgutils.for_range(b, count, start=b.and_(count, i64(-8))) as loop:
        add(total, f64, b.mul(loop.index, i64(8)))
    return b.load(total)


@intrinsic
def dot(_: Any, left: Any, right: Any, count: Any) -> Any:
    """The float64 dot product of the arrays at two addresses."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count = args
        c = Code(b)
        return _sum_of_products(c, count, lambda kind, at: b.fmul(c.load(kind, left, at), c.load(kind, right, at)))

    return types.float64(*[types.int64] * 3), generate


@intrinsic
def size_of_terms(_: Any, left: Any, right: Any, count: Any, factor: Any) -> Any:
    """`|factor left|.|right|`, for the arrays at two addresses. A small factor keeps the sum from overflowing."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count, factor = args
        c = Code(b)

        def product(kind: Any, at: Any) -> Any:
            scale, name = (factor, "f64") if kind is f64 else (c.splat(factor, 8), "v8f64")
            term = b.fmul(b.fmul(c.load(kind, left, at), scale), c.load(kind, right, at))
            return c.call(f"llvm.fabs.{name}", kind, term)

        return _sum_of_products(c, count, product)

    return types.float64(*[types.int64] * 3, types.float64), generate


@intrinsic
def code_dot(_: Any, codes: Any, x: Any, v: Any, share: Any, count: Any) -> Any:
    """`c.(x + share v)` in float64, for the row of a tile whose first quad is at `codes`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (codes, x, v, share, count) = args
        c = Code(b)

        def add(total: Any, octets: Any, j: Any) -> None:
            width = octets.type.count
            kind = Vector(f64, width)
            signed = b.sitofp(b.xor(octets, ir.Constant(octets.type, [-128] * width)), kind)
            fma = f"llvm.fmuladd.v{width}f64"
            (start, way) = (c.load(kind, c.at(side, j, 8)) for side in (x, v))
            point = c.call(fma, kind, way, c.splat(share, width), start)
            b.store(c.call(fma, kind, signed, point, b.load(total)), total)

        wide, rest = (c.variable(ir.Constant(Vector(f64, width), None)) for width in (8, 1))
        with cgutils.for_range(b, b.lshr(count, i64(3))) as loop:
            quads = (c.load(Vector(i8, 4), c.at(codes, loop.index, 8 * TILE), 4 * TILE * k) for k in range(2))
            add(wide, c.shuffle(next(quads), next(quads), list(range(8))), b.shl(loop.index, i64(3)))
        with cgutils.for_range(b, count, start=b.and_(count, i64(-8))) as loop:
            quad = c.at(codes, b.lshr(loop.index, i64(2)), 4 * TILE)
            add(rest, c.load(Vector(i8, 1), quad, b.and_(loop.index, i64(3))), loop.index)
        return b.fadd(c.fold(b.fadd, b.load(wide)), c.fold(b.fadd, b.load(rest)))

    return types.float64(types.int64, types.int64, types.int64, types.float64, types.int64), generate


@intrinsic
def transpose(_: Any, sources: Any, offset: Any, out: Any) -> Any:
    """Take 8 words at `offset` from each of 8 addresses, and write them as 8 lines of a tile."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        sources, offset, out = args
        c = Code(b)
        lines = [c.load(Vector(i32, 8), c.load(i64, sources, 8 * k), offset) for k in range(8)]
        for _ in range(3):
            lines = [
                c.shuffle(lines[k], lines[k + 4], [half + j // 2 + 8 * (j % 2) for j in range(8)])
                for k in range(4)
                for half in (0, 4)
            ]
        for k, line in enumerate(lines):
            c.store(line, out, 4 * TILE * k)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 3), generate


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        pointer = b.inttoptr(args[0], i8.as_pointer())
        Code(b).call("llvm.prefetch.p0", ir.VoidType(), pointer, i32(0), i32(2), i32(1))
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.cttz(args[0], i1(1))

    return types.int64(types.int64), generate


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.ctpop(args[0])

    return types.int64(types.int64), generate


def _chooser(test: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(types.unliteral(first), types.unliteral(second))

        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            return b.select(context.get_function(test, types.boolean(kind, kind))(b, args[::-1]), *args[::-1])

        return kind(kind, kind), generate

    return choose


# As Python's `min` and `max`, which Numba would compile apart for every pair of types.
lesser = _chooser(operator.lt)
greater = _chooser(operator.gt)


@intrinsic
def as_word(_: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda _, b, __, args: b.bitcast(args[0], i64)


@intrinsic
def as_float(_: Any, word: Any) -> Any:
    return types.float64(types.int64), lambda _, b, __, args: b.bitcast(args[0], f64)


@intrinsic
def address(_: Any, array: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.ptrtoint(context.make_array(array)(context, b, args[0]).data, i64)

    return types.int64(array), generate
