"""The inner loop of the sparse scan, in LLVM. It skips the rows that change no answer. A vector's lanes are queries."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f64, i8, i32, i64, intrinsic

LANES = 16
# A *state* is four vectors that say what each lane looks for. A row is flagged if `(WEIGHT b - a.x) / |a| < BAR`, or if
# `a.v / |a| > PARALLEL` and the ray meets it by `t = END`.
BAR, WEIGHT, PARALLEL, END = range(4)
FLAGGED, OPEN = range(2)  # the two words of a mask, which have a bit for each lane


class _RowAddresses(NamedTuple):
    """Where the first arrays of `SparseRows` begin, in the same order."""

    starts: Any
    columns: Any
    values: Any
    b: Any
    norms: Any
    equal: Any


def _emit_products(code: Code, rows: _RowAddresses, row: Any, table: Any, width: int, count: int) -> list[Any]:
    """Emit the products of a row with the table's `count` sets of vectors, and return them."""
    builder = code.b
    lanes = Vector(f64, width)
    sums = [code.variable(ir.Constant(lanes, None)) for _ in range(count)]
    first = code.load(i64, code.at(rows.starts, row, 8))
    last = code.load(i64, code.at(rows.starts, row, 8), 8)
    with cgutils.for_range(builder, last, start=first) as loop:
        column = builder.sext(code.load(i32, code.at(rows.columns, loop.index, 4)), i64)
        vectors = code.at(table, column, 8 * width * count)
        entry = code.splat(code.load(f64, code.at(rows.values, loop.index, 8)), width)
        for k, total in enumerate(sums):  # unfused, so that every CPU gives the same bits
            term = builder.fmul(entry, code.load(lanes, vectors, 8 * width * k))
            builder.store(builder.fadd(builder.load(total), term), total)
    return [builder.load(total) for total in sums]


def _emit_scan(code: Code, width: int, rays: bool, rows: _RowAddresses, args: list[Any], result: Any, end: Any) -> None:
    """Emit one variant of the loop. It stores the first flagged row in `result`, and jumps to the block `end`."""
    builder = code.b
    start, stop, table, state, mask = args
    lanes = Vector(f64, width)
    bar, weight, parallel, t = (code.load(lanes, state, 8 * LANES * k) for k in (BAR, WEIGHT, PARALLEL, END))
    with cgutils.for_range(builder, stop, start=start) as loop:
        row = loop.index
        products = _emit_products(code, rows, row, table, width, 2 if rays else 1)
        b = code.splat(code.load(f64, code.at(rows.b, row, 8)), width)
        norm = code.splat(code.load(f64, code.at(rows.norms, row, 8)), width)
        gap = builder.fsub(builder.fmul(b, weight), products[0])
        least_gap = builder.fmul(bar, norm)
        flags = code.variable(code.bits(builder.fcmp_unordered("<", gap, least_gap)))

        if rays:
            speed = products[1]
            least_speed = builder.fmul(parallel, norm)
            approaches = builder.fcmp_ordered(">", speed, least_speed)
            blocks = builder.and_(approaches, builder.fcmp_unordered("<=", gap, builder.fmul(t, speed)))
            builder.store(builder.or_(builder.load(flags), code.bits(blocks)), flags)

        with builder.if_then(builder.icmp_signed("!=", code.load(i8, rows.equal, row), i8(0))):
            other_side = builder.fcmp_unordered("<", builder.fneg(gap), least_gap)
            if rays:
                other_side = builder.or_(other_side, builder.fcmp_ordered(">", builder.fneg(speed), least_speed))
            builder.store(builder.or_(builder.load(flags), code.bits(other_side)), flags)

        flagged = builder.and_(builder.load(flags), code.load(i64, mask, 8 * OPEN))
        with builder.if_then(builder.icmp_signed("!=", flagged, i64(0)), likely=False):
            code.store(flagged, mask, 8 * FLAGGED)
            builder.store(row, result)
            builder.branch(end)
    builder.branch(end)


@intrinsic
def next_row(_: Any, rows: Any, wide: Any, rays: Any, start: Any, stop: Any, table: Any, state: Any, mask: Any) -> Any:
    """Go from row `start` until one is flagged for an open lane, and return it, or else `stop`.

    `table` has each coordinate's value in `LANES` lanes if `wide`, or else in one; for rays, followed by the
    directions'. The open lanes are read from `mask`, and the flagged ones are written to it.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        code = Code(builder)
        fields = cgutils.unpack_tuple(builder, args[0])
        arrays = (
            context.make_array(rows.types[k])(context, builder, fields[k]) for k in range(len(_RowAddresses._fields))
        )
        addresses = _RowAddresses._make(builder.ptrtoint(array.data, i64) for array in arrays)
        result = code.variable(args[4])  # `stop`
        end = builder.append_basic_block()

        # Each of the four variants has a loop of its own. They are numbered `wide + 2 rays`.
        variant = builder.add(builder.zext(args[1], i64), builder.shl(builder.zext(args[2], i64), i64(1)))
        switch = builder.switch(variant, end)
        for number, (width, for_rays) in enumerate([(1, False), (LANES, False), (1, True), (LANES, True)]):
            block = builder.append_basic_block()
            switch.add_case(i64(number), block)
            builder.position_at_end(block)
            _emit_scan(code, width, for_rays, addresses, args[3:], result, end)
        builder.position_at_end(end)
        return builder.load(result)

    return types.int64(rows, types.boolean, types.boolean, *[types.int64] * 5), generate
