"""The scan's inner loop. Each instruction set's is a function of its own, which the kernels call by its address."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache, reduce
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.forms.dense.kernels.records import FINE_SPAN, FLOOR, LENGTH, LEVEL, REACH
from distmem.jit.compiling import c_function
from distmem.jit.instruction_sets.choice import ALL, available
from distmem.jit.instruction_sets.description import InstructionSet
from distmem.jit.instruction_sets.layout import TERMS, TILE
from distmem.jit.llvm.code import Code, Vector, f32, i1, i32, i64, intrinsic

# How many terms a sweep weighs, beside the level: none; the reach; or the reach, the length and the reach's size.
LEVEL_ONLY = 0
WITH_REACH = 1
OF_BALLS = 3
_KIND = ir.FunctionType(i64, [*[i64] * 8, f32])


def _sums(
    c: Code, isa: InstructionSet, codes: Any, quads: tuple[Any, Any], records: list[Any], firsts: list[Any]
) -> list[list[Any]]:
    """Each record's first value, plus its dot products, with the rows at `codes`. `quads` is a start and a count."""
    sums = [[c.variable(c.splat(first, isa.width)) for _ in range(isa.vectors)] for first in firsts]

    def add(turn: Any) -> None:
        quad = c.b.add(quads[0], turn)
        for k in range(isa.vectors):
            some = c.load(Vector(i32, isa.width), codes, c.at(i64(4 * k * isa.width), quad, 4 * TILE))
            for record, totals in zip(records, sums, strict=True):
                c.b.store(isa.step(c, c.b.load(totals[k]), some, record, quad), totals[k])

    if isinstance(quads[1], ir.Constant) and quads[1].constant <= FINE_SPAN:  # so short that a loop would cost a tenth
        for turn in range(quads[1].constant):
            add(i64(turn))
    else:
        with cgutils.for_range(c.b, quads[1]) as loop:
            add(loop.index)
    return [[c.b.load(total) for total in totals] for totals in sums]


def _whole_sums(
    c: Code, isa: InstructionSet, codes: Any, quads: Any, records: list[Any], firsts: list[Any]
) -> list[list[Any]]:
    if (widen := isa.widen) is None:
        return _sums(c, isa, codes, (i64(0), quads), records, firsts)
    sums = [[c.variable(c.splat(first, isa.width)) for _ in range(isa.vectors)] for first in firsts]

    def add_span(span: Any, count: Any) -> None:
        low = c.b.mul(span, i64(isa.span))
        starts = [c.load(i32, record, c.at(i64(4 * TERMS), c.b.add(quads, span), 4)) for record in records]
        for totals, parts in zip(sums, _sums(c, isa, codes, (low, count), records, starts), strict=True):
            for total, part in zip(totals, parts, strict=True):
                c.b.store(c.b.add(c.b.load(total), widen(c, part)), total)

    whole = c.b.udiv(quads, i64(isa.span))
    rest = c.b.urem(quads, i64(isa.span))
    with cgutils.for_range(c.b, whole) as loop:
        add_span(loop.index, i64(isa.span))
    with c.b.if_then(c.b.icmp_signed(">", rest, i64(0))):
        add_span(whole, rest)
    return [[c.b.load(total) for total in totals] for totals in sums]


def _head_start(c: Code, record: Any, least_gain: Any) -> Any:
    """An integer that leaves a sum negative only if it clears the threshold of every row in the run."""
    bar = c.b.fadd(c.b.fmul(c.load(f32, record, 4 * LEVEL), least_gain), c.load(f32, record, 4 * FLOOR))
    for test, limit in ((">", f32(-(2**30))), ("<", f32(2**30))):
        bar = c.b.select(c.b.fcmp_ordered(test, bar, limit), bar, limit)
    return c.b.sub(i32(1), c.b.fptosi(bar, i32))


def _flag(
    c: Code, scores: list[list[Any]], records: list[Any], scales: list[Any], start: int, masks: Any, flagged: Any
) -> None:
    """Compare each score with its own row's threshold. `scales` are the addresses of what the terms multiply."""
    floats = scores[0][0].type
    floors = []
    anywhere = ir.Constant(Vector(i1, floats.count), None)
    for record, row in zip(records, scores, strict=True):
        floor, level, reach, length = (c.load(f32, record, 4 * term) for term in (FLOOR, LEVEL, REACH, LENGTH))
        terms = c.b.fneg(level), reach, length, c.call("llvm.fabs.f32", f32, reach)
        for k, (scale, term) in product(range(len(row)), zip(scales, terms, strict=False)):
            row[k] = c.fma(c.load(floats, scale, 4 * (start + k * floats.count)), c.splat(term, floats.count), row[k])
        floor = c.splat(floor, floats.count)
        top = reduce(c.greater, row)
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


def _tile(c: Code, isa: InstructionSet, records: list[Any], heads: list[Any], args: list[Any], flagged: Any) -> None:
    """With `heads`, one test of the sums' signs clears most tiles, before any threshold is worked out."""
    tile, quads, masks, *scales = args
    kind = f32 if isa.float_codes else i32
    width = isa.width
    vectors = isa.vectors
    together = isa.queries
    for lane, start in product(range(0, len(records), together), range(0, TILE, width * vectors)):
        some = records[lane : lane + together]
        firsts = heads[lane : lane + together] or [kind(0)] * len(some)
        sums = _whole_sums(c, isa, c.at(tile, start, 4), quads, some, firsts)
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


def _generate(c: Code, isa: InstructionSet, n_lanes: int, n_terms: int, args: list[Any]) -> Any:
    b = c.b
    (tiles, quads, gains, nearness, lanes, masks, start, stop, least_gain) = args
    found = c.variable(stop)
    flagged = c.variable(i1(0))
    end = b.append_basic_block("swept")
    if n_lanes == 1:  # its sums have all the registers
        isa = replace(isa, vectors=min(TILE // isa.width, isa.vectors * isa.queries))
    records = [c.load(i64, lanes, 8 * k) for k in range(n_lanes)]
    quick = n_lanes > 1 and n_terms == LEVEL_ONLY and not isa.float_codes
    heads = [_head_start(c, record, least_gain) for record in records] if quick else []
    with cgutils.for_range(b, stop, start=start) as loop:
        tile = c.at(tiles, b.mul(loop.index, quads), 4 * TILE)
        more = c.at(nearness, loop.index, 4 * TILE * n_terms)
        scales = [c.at(gains, loop.index, 4 * TILE), *(c.at(more, k, 4 * TILE) for k in range(n_terms))]
        _tile(c, isa, records, heads, [tile, quads, masks, *scales], flagged)
        with b.if_then(b.load(flagged), likely=False):
            b.store(loop.index, found)
            b.branch(end)
    b.branch(end)
    b.position_at_end(end)
    return b.load(found)


@cache
def compiled_sweep(path: int, n_lanes: int, n_terms: int, span: int) -> int:
    """Its address, which `sweep` takes. It is compiled when first asked for."""
    if path not in available():
        raise RuntimeError(f"this CPU does not have the instruction set {ALL[path].name}")

    @intrinsic
    def body(_: Any, args: Any) -> Any:
        def generate(context: Any, b: Any, signature: Any, values: list[Any]) -> Any:
            return _generate(Code(b), ALL[path].with_span(span), n_lanes, n_terms, cgutils.unpack_tuple(b, values[0]))

        return types.int64(args), generate

    def swept(
        tiles: int, quads: int, gains: int, nearness: int, lanes: int, masks: int, start: int, stop: int, gain: float
    ) -> Any:
        return body((tiles, quads, gains, nearness, lanes, masks, start, stop, gain))

    name = f"sweep_{ALL[path].name.replace('-', '_')}_{n_lanes}_{n_terms}_{span}"
    return c_function(name, swept, (*[types.int64] * 8, types.float32))


@intrinsic
def sweep(_: Any, function: Any, tiles: Any, lanes: Any, masks: Any, start: Any, stop: Any, least_gain: Any) -> Any:
    """Scan tiles from `start` until one has a row that a lane cannot clear; return it, or `stop`.

    Those rows' bits are added to `masks`. No score leaves the registers.
    """

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        function, parts, *rest = args
        pairs = zip(tiles.types[:3], cgutils.unpack_tuple(b, parts), strict=False)
        arrays = [context.make_array(kind)(context, b, part) for kind, part in pairs]
        codes, gains, nearness = (b.ptrtoint(array.data, i64) for array in arrays)
        callee = b.inttoptr(function, _KIND.as_pointer())
        return b.call(callee, [codes, b.extract_value(arrays[0].shape, 1), gains, nearness, *rest])

    return types.int64(types.int64, tiles, *[types.int64] * 4, types.float32), generate
