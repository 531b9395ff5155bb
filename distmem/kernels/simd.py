"""Vector code, written as LLVM instructions. Arguments that name memory are plain addresses."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import reduce
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from distmem.kernels import isa
from distmem.kernels.layout import FAN, FLOOR, LANES, LEVEL, PULL, TERMS, TILE

i1, i8, i16, i32, i64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
f32, f64 = ir.FloatType(), ir.DoubleType()
Vector = ir.VectorType
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers do not pass the first argument


class _Code:
    """Shorthand over LLVM's builder."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def at(self, address: Any, index: Any, size: int = 1) -> Any:
        return self.b.add(address, self.b.mul(i64(index) if isinstance(index, int) else index, i64(size)))

    def _pointer(self, kind: Any, address: Any, offset: Any) -> Any:
        base = self.b.inttoptr(address, i8.as_pointer())
        byte = self.b.gep(base, [i64(offset) if isinstance(offset, int) else offset])
        return self.b.bitcast(byte, kind.as_pointer())

    def load(self, kind: Any, address: Any, offset: Any = 0) -> Any:
        return self.b.load(self._pointer(kind, address, offset), align=1)

    def store(self, value: Any, address: Any, offset: Any = 0) -> None:
        self.b.store(value, self._pointer(value.type, address, offset), align=1)

    def shuffle(self, left: Any, right: Any, picks: list[int]) -> Any:
        return self.b.shuffle_vector(left, right, ir.Constant(Vector(i32, len(picks)), picks))

    def splat(self, value: Any, width: int) -> Any:
        blank = ir.Constant(Vector(value.type, width), ir.Undefined)
        return self.shuffle(self.b.insert_element(blank, value, i32(0)), blank, [0] * width)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), args)

    def fma(self, x: Any, y: Any, total: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{x.type.count}f32", x.type, x, y, total)

    def bits(self, flags: Any) -> Any:
        """A vector of flags as the low bits of an int64."""
        return self.b.zext(self.b.bitcast(flags, ir.IntType(flags.type.count)), i64)

    def if_any(self, flags: Any) -> Any:
        return self.b.if_then(self.b.icmp_unsigned("!=", self.bits(flags), i64(0)), likely=False)

    def variable(self, start: Any) -> Any:
        return cgutils.alloca_once_value(self.b, start)


# Each step adds four coordinates of one query (at `record`, quad `quad`) to one vector of rows.
# They use each target's own instruction: a generic partial reduction may mix up the lanes.


def _step_vnni(c: _Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    query = c.splat(c.load(i32, record, c.at(i64(4 * TERMS), quad, 4)), 16)
    # LLVM 22 takes bytes here, and upgrades this older signature as it parses.
    return c.call("llvm.x86.avx512.vpdpbusd.512", total.type, total, codes, query)


def _step_avx2(c: _Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    query = c.splat(c.load(i32, record, c.at(i64(4 * TERMS), quad, 4)), 8)
    octets, shorts = Vector(i8, 32), Vector(i16, 16)
    # Queries have 7 bits on this path: 2 * 255 * 63 fits int16, so the pairs cannot saturate.
    pairs = c.call("llvm.x86.avx2.pmadd.ub.sw", shorts, c.b.bitcast(codes, octets), c.b.bitcast(query, octets))
    return c.b.add(total, c.call("llvm.x86.avx2.pmadd.wd", total.type, pairs, ir.Constant(shorts, [1] * 16)))


def _step_portable(c: _Code, total: Any, codes: Any, record: Any, quad: Any) -> Any:
    def constant(value: int) -> Any:
        return c.splat(i32(value), total.type.count)

    signed = c.b.xor(codes, constant(0x80808080))
    for k in range(4):
        code = c.b.ashr(c.b.shl(signed, constant(24 - 8 * k)), constant(24))
        query = c.load(f32, record, c.at(i64(4 * (TERMS + k)), quad, 16))
        total = c.fma(c.b.sitofp(code, total.type), c.splat(query, total.type.count), total)
    return total


# path: (step, type of a sum, rows in a vector, vectors and queries that share the registers)
_SHAPES: dict[int, tuple[Callable[..., Any], Any, int, int, int]] = {
    isa.VNNI: (_step_vnni, i32, 16, 2, 8),
    isa.AVX2: (_step_avx2, i32, 8, 2, 4),
    isa.PORTABLE: (_step_portable, f32, 16, 1, 4),
}


def _sums(
    c: _Code, path: int, tile: Any, quads: Any, records: list[Any], firsts: list[Any], start: int
) -> list[list[Any]]:
    """Each record's first value, plus its dot products with the rows of a tile from `start` on."""
    step, _, width, vectors, _ = _SHAPES[path]
    sums = [[c.variable(c.splat(first, width)) for _ in range(vectors)] for first in firsts]
    with cgutils.for_range(c.b, quads) as loop:
        for k in range(vectors):
            offset = c.at(i64(4 * (start + k * width)), loop.index, 4 * TILE)
            codes = c.load(Vector(i32, width), tile, offset)
            for record, totals in zip(records, sums, strict=True):
                c.b.store(step(c, c.b.load(totals[k]), codes, record, loop.index), totals[k])
    return [[c.b.load(total) for total in totals] for totals in sums]


def _head_start(c: _Code, record: Any, least_gain: Any) -> Any:
    """An integer that leaves a sum negative only if it clears the threshold of every row in the run."""
    bar = c.b.fadd(c.b.fmul(c.load(f32, record, 4 * LEVEL), least_gain), c.load(f32, record, 4 * FLOOR))
    for test, limit in ((">", f32(-(2**30))), ("<", f32(2**30))):
        bar = c.b.select(c.b.fcmp_ordered(test, bar, limit), bar, limit)
    return c.b.sub(i32(1), c.b.fptosi(bar, i32))


def _flag(
    c: _Code, scores: list[list[Any]], records: list[Any], scales: list[Any], start: int, masks: Any, flagged: Any
) -> None:
    """Compare each score with its own row's threshold. `scales` are the gains, and the leans if they count."""
    floats = scores[0][0].type
    floors, anywhere = [], ir.Constant(Vector(i1, floats.count), None)
    for record, row in zip(records, scores, strict=True):
        floor, level, pull = (c.splat(c.load(f32, record, 4 * term), floats.count) for term in (FLOOR, LEVEL, PULL))
        for k in range(len(row)):
            gain, *leans = (c.load(floats, scale, 4 * (start + k * floats.count)) for scale in scales)
            row[k] = c.fma(c.b.fneg(gain), level, row[k])
            for lean in leans:
                row[k] = c.fma(lean, pull, row[k])
        top = c.b.select(c.b.fcmp_ordered(">", row[0], row[-1]), row[0], row[-1])
        anywhere = c.b.or_(anywhere, c.b.fcmp_ordered(">=", top, floor))
        floors.append(floor)
    with c.if_any(anywhere):
        c.b.store(i1(1), flagged)
        for number, (floor, row) in enumerate(zip(floors, scores, strict=True)):
            mask = c.load(i64, masks, 8 * number)
            for k, score in enumerate(row):
                bits = c.bits(c.b.fcmp_ordered(">=", score, floor))
                mask = c.b.or_(mask, c.b.shl(bits, i64(start + k * floats.count)))
            c.store(mask, masks, 8 * number)


def _tile(c: _Code, path: int, records: list[Any], heads: list[Any], args: list[Any], flagged: Any) -> None:
    """With `heads`, one test of the sums' signs clears most tiles, before any threshold is worked out."""
    tile, quads, masks, *scales = args
    _, kind, width, vectors, together = _SHAPES[path]
    for lane, start in product(range(0, len(records), together), range(0, TILE, width * vectors)):
        some = records[lane : lane + together]
        firsts = heads[lane : lane + together] or [kind(0)] * len(some)
        sums = _sums(c, path, tile, quads, some, firsts, start)
        with ExitStack() as stack:
            if heads:
                signs = reduce(c.b.and_, [total for row in sums for total in row])
                stack.enter_context(c.if_any(c.b.icmp_signed(">=", signs, ir.Constant(signs.type, None))))
            if kind is i32:
                sums = [
                    [c.b.sitofp(c.b.sub(total, c.splat(first, width)), Vector(f32, width)) for total in row]
                    for first, row in zip(firsts, sums, strict=True)
                ]
            _flag(c, sums, some, scales, start, c.at(masks, 8 * lane), flagged)


def _sweep(n_lanes: int) -> Any:
    @intrinsic
    def sweep(
        _: Any,
        path: Any,
        leaning: Any,
        tiles: Any,
        quads: Any,
        gains: Any,
        leans: Any,
        lanes: Any,
        masks: Any,
        start: Any,
        stop: Any,
        least_gain: Any,
    ) -> Any:
        """Scan tiles from `start` until one has a row that a lane cannot clear; return it, or `stop`.

        Those rows' bits are added to `masks`. No score leaves the registers.
        """

        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            path, leaning, tiles, quads, gains, leans, lanes, masks, start, stop, least_gain = args
            c = _Code(b)
            found, flagged = c.variable(stop), c.variable(i1(0))
            records = [c.load(i64, lanes, 8 * k) for k in range(n_lanes)]
            end = b.append_basic_block("swept")
            absent = b.append_basic_block("absent")
            cases = b.switch(b.add(b.add(path, path), leaning), absent)
            b.position_at_end(absent)  # flagging no row here would put every point inside
            context.call_conv.return_user_exc(
                b, RuntimeError, ("this kernel was compiled without that instruction set",)
            )
            for each in isa.available():
                for lean in (0, 1):
                    case = b.append_basic_block("case")
                    cases.add_case(i64(2 * each + lean), case)
                    b.position_at_end(case)
                    quick = n_lanes > 1 and not lean and each != isa.PORTABLE
                    heads = [_head_start(c, record, least_gain) for record in records] if quick else []
                    with cgutils.for_range(b, stop, start=start) as loop:
                        tile = c.at(tiles, b.mul(loop.index, quads), 4 * TILE)
                        scales = [c.at(address, loop.index, 4 * TILE) for address in (gains, leans)[: 1 + lean]]
                        _tile(c, each, records, heads, [tile, quads, masks, *scales], flagged)
                        with b.if_then(b.load(flagged), likely=False):
                            b.store(loop.index, found)
                            b.branch(end)
                    b.branch(end)
            b.position_at_end(end)
            return b.load(found)

        return types.int64(*[types.int64] * 10, types.float32), generate

    return sweep


sweep_lanes, sweep_one = _sweep(LANES), _sweep(1)


@intrinsic
def box_bounds(_: Any, node: Any, d: Any, probe: Any, out: Any) -> Any:
    """Bound `w.z + pull * unit / r` for a node's children, to `out`. Bits mark those not below the level.

    `w.z` is at most its value at the box's best corner. For any `f = m z` with `m > 0` it is also at
    most `(|w|^2 + |f|^2 - distance(f, box)^2) / 2m`, which is far tighter where the w lie on a shell.
    `probe` holds float32: level, pull, slop, |f|^2, 1 / 2m, then each (z_j, f_j).
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        node, d, probe, out = args
        c, floats = _Code(b), Vector(f32, FAN)
        zero = ir.Constant(floats, None)

        def greater(x: Any, y: Any) -> Any:
            return b.select(b.fcmp_ordered(">", x, y), x, y)

        def sides(index: Any, count: int) -> list[Any]:
            return [c.load(floats, node, c.at(i64(4 * FAN * k), index, 8 * FAN)) for k in range(count)]

        corner, squares = c.variable(zero), c.variable(zero)
        with cgutils.for_range(b, d) as loop:
            low, high = sides(loop.index, 2)
            z, f = (c.splat(c.load(f32, probe, c.at(i64(k), loop.index, 8)), FAN) for k in (20, 24))
            b.store(c.fma(b.select(b.fcmp_ordered(">", z, zero), high, low), z, b.load(corner)), corner)
            gap = greater(greater(b.fsub(low, f), b.fsub(f, high)), zero)
            b.store(c.fma(gap, gap, b.load(squares)), squares)
        level, pull, slop, foot, half = (c.splat(c.load(f32, probe, 4 * k), FAN) for k in range(5))
        low, high, top = sides(d, 3)
        shell = c.fma(b.load(squares), c.splat(f32(-0.9999), FAN), c.fma(top, top, foot))
        shell = b.fmul(shell, half)
        bound = b.select(b.fcmp_ordered("<", shell, b.load(corner)), shell, b.load(corner))
        bound = c.fma(top, slop, c.fma(b.select(b.fcmp_ordered(">", pull, zero), high, low), pull, bound))
        c.store(bound, out)
        return c.bits(b.fcmp_unordered(">=", bound, level))

    return types.int64(*[types.int64] * 4), generate


@intrinsic
def dot(_: Any, left: Any, right: Any, count: Any) -> Any:
    """A float64 dot product in one fixed order, unfused, so that every CPU gives the same bits."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        left, right, count = args
        c = _Code(b)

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
        c = _Code(b)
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
        _Code(b).call("llvm.prefetch.p0", ir.VoidType(), pointer, i32(0), i32(2), i32(1))
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.cttz(args[0], i1(1))

    return types.int64(types.int64), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        return b.ptrtoint(context.make_array(array)(context, b, args[0]).data, i64)

    return types.int64(array), generate
