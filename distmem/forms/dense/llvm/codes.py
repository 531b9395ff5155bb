"""Operations on the tiles of a shard's codes: one row's product with a query, and interleaving rows into a tile."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import float64, int64, void

from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.code import Code, Vector, f64, i8, i32, i64, intrinsic

SQUARE = 8  # so many words of so many rows are transposed at once


@intrinsic
def code_dot(_: Any, codes: Any, x: Any, direction: Any, share: Any, count: Any) -> Any:
    """Return a row's codes dotted with `x + share * direction`, in float64. Its first quad is at `codes`, in a tile."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        codes, x, direction, share, count = args
        code = Code(builder)

        def add(total: Any, octets: Any, j: Any) -> None:
            """Add the products of these stored codes, which begin at coordinate `j`."""
            width = octets.type.count
            kind = Vector(f64, width)
            signed = builder.sitofp(builder.xor(octets, ir.Constant(octets.type, [-128] * width)), kind)
            start = code.load(kind, code.at(x, j, 8))
            way = code.load(kind, code.at(direction, j, 8))
            point = code.fma(way, code.splat(share, width), start)
            builder.store(code.fma(signed, point, builder.load(total)), total)

        lane_sums = code.variable(ir.Constant(Vector(f64, 8), None))
        rest = code.variable(ir.Constant(Vector(f64, 1), None))
        with cgutils.for_range(builder, builder.lshr(count, i64(3))) as loop:  # two quads at a time
            quads = [code.load(Vector(i8, 4), code.at(codes, loop.index, 8 * TILE), 4 * TILE * k) for k in range(2)]
            add(lane_sums, code.shuffle(quads[0], quads[1], list(range(8))), builder.shl(loop.index, i64(3)))
        with cgutils.for_range(builder, count, start=builder.and_(count, i64(-8))) as loop:  # the rest, one by one
            quad = code.at(codes, builder.lshr(loop.index, i64(2)), 4 * TILE)
            add(rest, code.load(Vector(i8, 1), quad, builder.and_(loop.index, i64(3))), loop.index)
        total = code.fold(builder.fadd, builder.load(lane_sums))
        return builder.fadd(total, code.fold(builder.fadd, builder.load(rest)))

    return float64(int64, int64, int64, float64, int64), generate


def _transposed(code: Code, sources: list[Any], offset: Any) -> list[Any]:
    """Emit the transpose of the `SQUARE` words at `offset` from each of as many addresses."""
    lines = [code.load(Vector(i32, SQUARE), source, offset) for source in sources]
    for _ in range(3):  # interleaving line k with line k + 4, three times over, transposes them
        lines = [
            code.shuffle(lines[k], lines[k + 4], picks)
            for k in range(4)
            for picks in ([0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15])
        ]
    return lines


@intrinsic
def interleave(_: Any, entries: Any, n_words: Any, picks: Any, last: Any, gains: Any, rows: Any, codes: Any) -> Any:
    """Write the entries `picks[:SQUARE]` into a tile, as `kernels.tiles` lays them out. Arrays go by their addresses.

    `picks[last]` stands in for any later pick.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        entries, n_words, picks, last, gains, rows, codes = args
        code = Code(builder)
        sources = []
        for k in map(i64, range(SQUARE)):
            place = builder.select(builder.icmp_signed("<", last, k), last, k)
            pick = builder.sext(code.load(i32, code.at(picks, place, 4)), i64)
            sources.append(code.at(entries, builder.mul(pick, n_words), 4))

        def write(lines: list[Any], first_quad: Any) -> None:
            for k, line in enumerate(lines):
                code.store(line, code.at(codes, first_quad, 4 * TILE), 4 * TILE * k)

        their_gains, their_places, *quads = _transposed(code, sources, i64(0))
        code.store(their_gains, gains)
        code.store(their_places, rows)
        write(quads, i64(0))
        with cgutils.for_range_slice(builder, i64(SQUARE), n_words, i64(SQUARE)) as (word, _):
            write(_transposed(code, sources, builder.mul(word, i64(4))), builder.sub(word, i64(2)))
        return context.get_dummy_value()

    return void(*[int64] * 7), generate
