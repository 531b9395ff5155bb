"""The scan's inner loop, for every instruction set that this CPU has."""

from contextlib import ExitStack
from functools import reduce
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from distmem.kernels.instruction_sets.choice import ALL, available
from distmem.kernels.instruction_sets.description import InstructionSet
from distmem.kernels.llvm.code import Code, Vector, f32, i1, i32, i64, intrinsic
from distmem.kernels.records import FLOOR, LANES, LEVEL, REACH, TILE


def _sums(
    c: Code, isa: InstructionSet, tile: Any, quads: Any, records: list[Any], firsts: list[Any], start: int
) -> list[list[Any]]:
    """Each record's first value, plus its dot products with the rows of a tile from `start` on."""
    step, width, vectors = isa.step, isa.width, isa.vectors
    sums = [[c.variable(c.splat(first, width)) for _ in range(vectors)] for first in firsts]
    with cgutils.for_range(c.b, quads) as loop:
        for k in range(vectors):
            offset = c.at(i64(4 * (start + k * width)), loop.index, 4 * TILE)
            codes = c.load(Vector(i32, width), tile, offset)
            for record, totals in zip(records, sums, strict=True):
                c.b.store(step(c, c.b.load(totals[k]), codes, record, loop.index), totals[k])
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
    """Compare each score with its own row's threshold. `scales` are the gains, and the nearness if they count."""
    floats = scores[0][0].type
    floors, anywhere = [], ir.Constant(Vector(i1, floats.count), None)
    for record, row in zip(records, scores, strict=True):
        floor, level, reach = (c.splat(c.load(f32, record, 4 * term), floats.count) for term in (FLOOR, LEVEL, REACH))
        for k in range(len(row)):
            gain, *nearness = (c.load(floats, scale, 4 * (start + k * floats.count)) for scale in scales)
            row[k] = c.fma(c.b.fneg(gain), level, row[k])
            for near in nearness:
                row[k] = c.fma(near, reach, row[k])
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


def _tile(c: Code, isa: InstructionSet, records: list[Any], heads: list[Any], args: list[Any], flagged: Any) -> None:
    """With `heads`, one test of the sums' signs clears most tiles, before any threshold is worked out."""
    tile, quads, masks, *scales = args
    kind, width, vectors, together = f32 if isa.float_codes else i32, isa.width, isa.vectors, isa.queries
    for lane, start in product(range(0, len(records), together), range(0, TILE, width * vectors)):
        some = records[lane : lane + together]
        firsts = heads[lane : lane + together] or [kind(0)] * len(some)
        sums = _sums(c, isa, tile, quads, some, firsts, start)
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
        with_reach: Any,
        tiles: Any,
        quads: Any,
        gains: Any,
        nearness: Any,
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
            path, with_reach, tiles, quads, gains, nearness, lanes, masks, start, stop, least_gain = args
            c = Code(b)
            found, flagged = c.variable(stop), c.variable(i1(0))
            records = [c.load(i64, lanes, 8 * k) for k in range(n_lanes)]
            end = b.append_basic_block("swept")
            absent = b.append_basic_block("absent")
            cases = b.switch(b.add(b.add(path, path), with_reach), absent)
            b.position_at_end(absent)  # flagging no row here would put every point inside
            context.call_conv.return_user_exc(
                b, RuntimeError, ("this kernel was compiled without that instruction set",)
            )
            for each in available():
                for reaching in (0, 1):
                    case = b.append_basic_block("case")
                    cases.add_case(i64(2 * each + reaching), case)
                    b.position_at_end(case)
                    quick = n_lanes > 1 and not reaching and not ALL[each].float_codes
                    heads = [_head_start(c, record, least_gain) for record in records] if quick else []
                    with cgutils.for_range(b, stop, start=start) as loop:
                        tile = c.at(tiles, b.mul(loop.index, quads), 4 * TILE)
                        scales = [c.at(address, loop.index, 4 * TILE) for address in (gains, nearness)[: 1 + reaching]]
                        _tile(c, ALL[each], records, heads, [tile, quads, masks, *scales], flagged)
                        with b.if_then(b.load(flagged), likely=False):
                            b.store(loop.index, found)
                            b.branch(end)
                    b.branch(end)
            b.position_at_end(end)
            return b.load(found)

        return types.int64(*[types.int64] * 10, types.float32), generate

    return sweep


sweep_lanes, sweep_one = _sweep(LANES), _sweep(1)
