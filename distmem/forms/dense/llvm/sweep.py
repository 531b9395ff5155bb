"""The sweep, which is the scan's inner loop: it compares tiles of rows with a few queries, until some row is flagged.

Each instruction set's sweep is a function of its own, which the kernels call by its address. `kernels.bound` derives
the comparison.
"""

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

# How many terms a sweep weighs beside the level.
LEVEL_ONLY = 0
WITH_REACH = 1  # for margins
OF_BALLS = 3  # the reach, the length and the reach's size
_MOST_HEAD_START = 2**30  # which leaves an int32 room for the sum
_SWEEP_TYPE = ir.FunctionType(i64, [*[i64] * 8, f32])


def _sums(
    code: Code,
    instruction_set: InstructionSet,
    codes: Any,
    first_quad: Any,
    n_quads: Any,
    records: list[Any],
    firsts: list[Any],
) -> list[list[Any]]:
    """Emit each record's first value plus its dot products, over these quads, with the rows at `codes`."""
    sums = [
        [code.variable(code.splat(first, instruction_set.width)) for _ in range(instruction_set.vectors)]
        for first in firsts
    ]

    def add(turn: Any) -> None:
        quad = code.b.add(first_quad, turn)
        for k in range(instruction_set.vectors):
            row_codes = code.load(
                Vector(i32, instruction_set.width), codes, code.at(i64(4 * k * instruction_set.width), quad, 4 * TILE)
            )
            for record, totals in zip(records, sums, strict=True):
                code.b.store(instruction_set.step(code, code.b.load(totals[k]), row_codes, record, quad), totals[k])

    if isinstance(n_quads, ir.Constant) and n_quads.constant <= FINE_SPAN:  # so short that a loop would cost a tenth
        for turn in range(n_quads.constant):
            add(i64(turn))
    else:
        with cgutils.for_range(code.b, n_quads) as loop:
            add(loop.index)
    return [[code.b.load(total) for total in totals] for totals in sums]


def _whole_sums(
    code: Code, instruction_set: InstructionSet, codes: Any, quads: Any, records: list[Any], firsts: list[Any]
) -> list[list[Any]]:
    """Emit the sums of `_sums` over all the quads. Where sums are in 16 bits, they are widened after each span."""
    widen = instruction_set.widen
    if widen is None:
        return _sums(code, instruction_set, codes, i64(0), quads, records, firsts)
    sums = [
        [code.variable(code.splat(first, instruction_set.width)) for _ in range(instruction_set.vectors)]
        for first in firsts
    ]

    def add_span(span: Any, count: Any) -> None:
        low = code.b.mul(span, i64(instruction_set.span))
        starts = [code.load(i32, record, code.at(i64(4 * TERMS), code.b.add(quads, span), 4)) for record in records]
        for totals, parts in zip(sums, _sums(code, instruction_set, codes, low, count, records, starts), strict=True):
            for total, part in zip(totals, parts, strict=True):
                code.b.store(code.b.add(code.b.load(total), widen(code, part)), total)

    whole = code.b.udiv(quads, i64(instruction_set.span))
    rest = code.b.urem(quads, i64(instruction_set.span))
    with cgutils.for_range(code.b, whole) as loop:
        add_span(loop.index, i64(instruction_set.span))
    with code.b.if_then(code.b.icmp_signed(">", rest, i64(0))):
        add_span(whole, rest)
    return [[code.b.load(total) for total in totals] for totals in sums]


def _head_start(code: Code, record: Any, least_gain: Any) -> Any:
    """Emit an integer to start a query's sums at, such that a negative sum clears its row anywhere in the run."""
    bar = code.b.fadd(code.b.fmul(code.load(f32, record, 4 * LEVEL), least_gain), code.load(f32, record, 4 * FLOOR))
    for test, limit in ((">", f32(-_MOST_HEAD_START)), ("<", f32(_MOST_HEAD_START))):
        bar = code.b.select(code.b.fcmp_ordered(test, bar, limit), bar, limit)
    return code.b.sub(i32(1), code.b.fptosi(bar, i32))


def _flag(
    code: Code, scores: list[list[Any]], records: list[Any], scales: list[Any], start: int, masks: Any, flagged: Any
) -> None:
    """Emit the comparison of each score with its own row's threshold, which sets the masks' bits and `flagged`.

    `scales` are the addresses of the rows' numbers that the terms of a record multiply.
    """
    floats = scores[0][0].type
    floors = []
    anywhere = ir.Constant(Vector(i1, floats.count), None)
    for record, row in zip(records, scores, strict=True):
        floor, level, reach, length = (code.load(f32, record, 4 * term) for term in (FLOOR, LEVEL, REACH, LENGTH))
        terms = code.b.fneg(level), reach, length, code.call("llvm.fabs.f32", f32, reach)
        for k, (scale, term) in product(range(len(row)), zip(scales, terms, strict=False)):
            factors = code.load(floats, scale, 4 * (start + k * floats.count))
            row[k] = code.fma(factors, code.splat(term, floats.count), row[k])
        floor = code.splat(floor, floats.count)
        top = reduce(code.greater, row)
        anywhere = code.b.or_(anywhere, code.b.fcmp_ordered(">=", top, floor))
        floors.append(floor)

    with code.if_any(anywhere):
        code.b.store(i1(1), flagged)
        for number, (floor, row) in enumerate(zip(floors, scores, strict=True)):
            mask = code.load(i64, masks, 8 * number)
            for k, score in enumerate(row):
                bits = code.bits(code.b.fcmp_ordered(">=", score, floor))
                mask = code.b.or_(mask, code.b.shl(bits, i64(start + k * floats.count)))
            code.store(mask, masks, 8 * number)


def _sweep_tile(
    code: Code,
    instruction_set: InstructionSet,
    records: list[Any],
    head_starts: list[Any],
    tile: Any,
    quads: Any,
    scales: list[Any],
    masks: Any,
    flagged: Any,
) -> None:
    """Emit the comparison of one tile with every lane.

    With `head_starts`, one test of the sums' signs clears most tiles, before any threshold is worked out.
    """
    kind = f32 if instruction_set.float_codes else i32
    width = instruction_set.width
    vectors = instruction_set.vectors
    together = instruction_set.queries
    for lane, start in product(range(0, len(records), together), range(0, TILE, width * vectors)):
        group = records[lane : lane + together]
        firsts = head_starts[lane : lane + together] if head_starts else [kind(0)] * len(group)
        sums = _whole_sums(code, instruction_set, code.at(tile, start, 4), quads, group, firsts)
        with ExitStack() as stack:
            if head_starts:
                signs = reduce(code.b.and_, [total for row in sums for total in row])
                stack.enter_context(code.if_any(code.b.icmp_signed(">=", signs, ir.Constant(signs.type, None))))
            if kind is i32:
                sums = [
                    [code.b.sitofp(code.b.sub(total, code.splat(first, width)), Vector(f32, width)) for total in row]
                    for first, row in zip(firsts, sums, strict=True)
                ]
            _flag(code, sums, group, scales, start, code.at(masks, 8 * lane), flagged)


def _emit_sweep(code: Code, instruction_set: InstructionSet, n_lanes: int, n_terms: int, args: list[Any]) -> Any:
    """Emit the loop over the tiles. Its value is the first tile with a flagged row, or `stop`."""
    builder = code.b
    tiles, quads, gains, nearness, lanes, masks, start, stop, least_gain = args
    flagged_tile = code.variable(stop)
    flagged = code.variable(i1(0))
    end = builder.append_basic_block("swept")
    if n_lanes == 1:  # its sums have all the registers
        instruction_set = replace(
            instruction_set,
            vectors=min(TILE // instruction_set.width, instruction_set.vectors * instruction_set.queries),
        )
    records = [code.load(i64, lanes, 8 * k) for k in range(n_lanes)]
    quick = n_lanes > 1 and n_terms == LEVEL_ONLY and not instruction_set.float_codes
    head_starts = [_head_start(code, record, least_gain) for record in records] if quick else []
    with cgutils.for_range(builder, stop, start=start) as loop:
        tile = code.at(tiles, builder.mul(loop.index, quads), 4 * TILE)
        more = code.at(nearness, loop.index, 4 * TILE * n_terms)
        scales = [code.at(gains, loop.index, 4 * TILE), *(code.at(more, k, 4 * TILE) for k in range(n_terms))]
        _sweep_tile(code, instruction_set, records, head_starts, tile, quads, scales, masks, flagged)
        with builder.if_then(builder.load(flagged), likely=False):
            builder.store(loop.index, flagged_tile)
            builder.branch(end)
    builder.branch(end)
    builder.position_at_end(end)
    return builder.load(flagged_tile)


@cache
def compiled_sweep(chosen: int, n_lanes: int, n_terms: int, span: int) -> int:
    """Return the address of the chosen instruction set's sweep, which `sweep` takes. The first call compiles it."""
    if chosen not in available():
        raise RuntimeError(f"this CPU does not have the instruction set {ALL[chosen].name}")

    @intrinsic
    def body(_: Any, args: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            instruction_set = ALL[chosen].with_span(span)
            return _emit_sweep(
                Code(builder), instruction_set, n_lanes, n_terms, cgutils.unpack_tuple(builder, values[0])
            )

        return types.int64(args), generate

    def swept(
        tiles: int, quads: int, gains: int, nearness: int, lanes: int, masks: int, start: int, stop: int, gain: float
    ) -> Any:
        return body((tiles, quads, gains, nearness, lanes, masks, start, stop, gain))

    name = f"sweep_{ALL[chosen].name.replace('-', '_')}_{n_lanes}_{n_terms}_{span}"
    return c_function(name, swept, (*[types.int64] * 8, types.float32))


@intrinsic
def sweep(_: Any, function: Any, tiles: Any, lanes: Any, masks: Any, start: Any, stop: Any, least_gain: Any) -> Any:
    """Scan tiles from `start` until one has a row that a lane cannot clear; return it, or `stop`.

    Those rows' bits are added to `masks`. No score leaves the registers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        function, parts, lanes, masks, start, stop, least_gain = args
        pairs = zip(tiles.types[:3], cgutils.unpack_tuple(builder, parts), strict=False)
        arrays = [context.make_array(kind)(context, builder, part) for kind, part in pairs]
        codes, gains, nearness = (builder.ptrtoint(array.data, i64) for array in arrays)
        callee = builder.inttoptr(function, _SWEEP_TYPE.as_pointer())
        quads = builder.extract_value(arrays[0].shape, 1)
        return builder.call(callee, [codes, quads, gains, nearness, lanes, masks, start, stop, least_gain])

    return types.int64(types.int64, tiles, *[types.int64] * 4, types.float32), generate
