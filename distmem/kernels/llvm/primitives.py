"""Small operations that Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.kernels.llvm.code import Code, Vector, f64, i1, i8, i32, i64, intrinsic
from distmem.kernels.records import TILE


@intrinsic
def dot(_: Any, left: Any, right: Any, count: Any) -> Any:
    """A float64 dot product in one fixed order, unfused, so that every CPU gives the same bits."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count = args
        c = Code(b)

        def add(total: Any, kind: Any, offset: Any) -> None:
            product = b.fmul(c.load(kind, left, offset), c.load(kind, right, offset))
            b.store(b.fadd(b.load(total), product), total)

        wide = c.variable(ir.Constant(Vector(f64, 8), None))
        with cgutils.for_range(b, b.lshr(count, i64(3))) as loop:
            add(wide, Vector(f64, 8), b.mul(loop.index, i64(64)))
        sums = b.load(wide)
        for half in (4, 2, 1):
            sums = b.fadd(*(c.shuffle(sums, sums, list(range(k, k + half))) for k in (0, half)))
        total = c.variable(b.extract_element(sums, i32(0)))
        with cgutils.for_range(b, count, start=b.and_(count, i64(-8))) as loop:
            add(total, f64, b.mul(loop.index, i64(8)))
        return b.load(total)

    return types.float64(*[types.int64] * 3), generate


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


@intrinsic
def address(_: Any, array: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.ptrtoint(context.make_array(array)(context, b, args[0]).data, i64)

    return types.int64(array), generate
