"""The sparse scan's inner loop. A vector's lanes are queries."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.jit.llvm.code import Code, Vector, f64, i8, i32, i64, intrinsic

LANES = 16
# The rows of a state. A row is flagged if `(WEIGHT b - a.x) / |a| < BAR`, or if `a.v / |a| > PARALLEL` and `t < END`.
BAR, WEIGHT, PARALLEL, END = range(4)


def _scan(c: Code, width: int, rays: bool, arrays: list[Any], args: list[Any], found: Any, end: Any) -> None:
    b = c.b
    lanes = Vector(f64, width)
    (starts, columns, values, sides, norms, equal) = arrays
    (start, stop, table, state, mask) = args
    bar, weight, parallel, t = (c.load(lanes, state, 8 * LANES * k) for k in range(4))
    with cgutils.for_range(b, stop, start=start) as outer:
        row = outer.index
        sums = [c.variable(ir.Constant(lanes, None)) for _ in range(1 + rays)]
        first, last = (c.load(i64, c.at(starts, row, 8), offset) for offset in (0, 8))
        with cgutils.for_range(b, last, start=first) as loop:
            at = c.at(table, b.sext(c.load(i32, c.at(columns, loop.index, 4)), i64), 8 * width * len(sums))
            entry = c.splat(c.load(f64, c.at(values, loop.index, 8)), width)
            for k, total in enumerate(sums):  # unfused, so that every CPU gives the same bits
                b.store(b.fadd(b.load(total), b.fmul(entry, c.load(lanes, at, 8 * width * k))), total)
        side, norm = (c.splat(c.load(f64, c.at(each, row, 8)), width) for each in (sides, norms))
        gap = b.fsub(b.fmul(side, weight), b.load(sums[0]))
        limit = b.fmul(bar, norm)
        flags = c.variable(c.bits(b.fcmp_unordered("<", gap, limit)))
        if rays:
            speed = b.load(sums[1])
            least = b.fmul(parallel, norm)
            blocks = b.and_(b.fcmp_ordered(">", speed, least), b.fcmp_unordered("<=", gap, b.fmul(t, speed)))
            b.store(b.or_(b.load(flags), c.bits(blocks)), flags)
        with b.if_then(b.icmp_signed("!=", c.load(i8, equal, row), i8(0))):
            beyond = b.fcmp_unordered("<", b.fneg(gap), limit)
            beyond = b.or_(beyond, b.fcmp_ordered(">", b.fneg(speed), least)) if rays else beyond
            b.store(b.or_(b.load(flags), c.bits(beyond)), flags)
        with b.if_then(b.icmp_signed("!=", b.and_(b.load(flags), c.load(i64, mask, 8)), i64(0)), likely=False):
            c.store(b.and_(b.load(flags), c.load(i64, mask, 8)), mask)
            b.store(row, found)
            b.branch(end)
    b.branch(end)


@intrinsic
def next_row(_: Any, rows: Any, wide: Any, rays: Any, start: Any, stop: Any, table: Any, state: Any, mask: Any) -> Any:
    """Go from row `start` until one is flagged for an open lane; return it, or `stop`.

    `table` has each coordinate's value in `LANES` lanes if `wide`, or else in one; for rays, followed by the
    directions'. `mask` is two words: the flagged lanes, which this writes, and the open ones.
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        c = Code(b)
        pairs = zip(rows.types[:6], cgutils.unpack_tuple(b, args[0]), strict=False)
        arrays = [b.ptrtoint(context.make_array(kind)(context, b, part).data, i64) for kind, part in pairs]
        found = c.variable(args[4])
        end = b.append_basic_block()
        choice = b.switch(b.add(b.zext(args[1], i64), b.shl(b.zext(args[2], i64), i64(1))), end)
        for case in range(4):
            choice.add_case(i64(case), block := b.append_basic_block())
            b.position_at_end(block)
            _scan(c, LANES if case & 1 else 1, case > 1, arrays, args[3:], found, end)
        b.position_at_end(end)
        return b.load(found)

    return types.int64(rows, types.boolean, types.boolean, *[types.int64] * 5), generate
