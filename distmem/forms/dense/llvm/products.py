"""Float64 dot products for a group of queries at once, with the very bits that `primitives.dot` gives.

That sums the coordinates of each residue modulo 8 apart, adds the eight sums in a tree, and then the last `d % 8`
products one by one. Here a vector's lanes are queries, and coordinates are packed in the order of those nine parts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from distmem._types import Array
from distmem.jit.instruction_sets.choice import features
from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic

GROUP = 16  # queries
PANEL = 4  # rows
PARTS = 9
TOL, VALUE, PARALLEL, LAST_ROW = range(4)  # what a group's state holds of each query

Terms = Callable[[Any], list[Any]]


def packing_order(d: int) -> Array:
    whole = d - d % 8
    return np.concatenate([np.arange(whole).reshape(-1, 8).T.ravel(), np.arange(whole, d)]).astype(np.int32)


def _add_terms(c: Code, sums: list[Any], low: Any, high: Any, terms: Terms) -> list[Any]:
    totals = [c.variable(first) for first in sums]
    with cgutils.for_range(c.b, high, start=low) as loop:
        for total, term in zip(totals, terms(loop.index), strict=True):
            c.b.store(c.b.fadd(c.b.load(total), term), total)
    return [c.b.load(total) for total in totals]


def _tree(c: Code, part: Callable[[int], list[Any]], first: int = 0, stride: int = 1) -> list[Any]:
    if stride == 8:
        return part(first)
    halves = (_tree(c, part, start, 2 * stride) for start in (first, first + stride))
    return [c.b.fadd(*pair) for pair in zip(*halves, strict=True)]


def _panel(c: Code, lanes: Vector, panel: Any, group: Any, d: Any, out: Any) -> None:
    b = c.b
    steps = c.b.lshr(d, i64(3))

    def terms(j: Any) -> list[Any]:
        x = c.load(lanes, c.at(group, j, 8 * GROUP))
        entries = c.at(panel, j, 8 * PANEL)
        return [b.fmul(c.splat(c.load(f64, entries, 8 * k), lanes.count), x) for k in range(PANEL)]

    def part(residue: int) -> list[Any]:
        low = b.mul(steps, i64(residue))
        return _add_terms(c, terms(low), b.add(low, i64(1)), b.add(low, steps), terms)

    heads = [c.variable(ir.Constant(lanes, None)) for _ in range(PANEL)]
    with b.if_then(b.icmp_signed(">", steps, i64(0))):
        for head, total in zip(heads, _tree(c, part), strict=True):
            b.store(total, head)
    for k, total in enumerate(_add_terms(c, [b.load(head) for head in heads], b.shl(steps, i64(3)), d, terms)):
        c.store(total, out, 8 * GROUP * k)


@intrinsic
def panel_products(_: Any, panel: Any, group: Any, d: Any, out: Any) -> Any:
    """`out[row, query]`, from `panel[coordinate, row]` and `group[coordinate, query]`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (panel, group, d, out) = args
        c = Code(b)
        width = GROUP if "+avx512f" in features() else GROUP // 2  # so that the sums stay in registers
        with cgutils.for_range_slice(b, i64(0), i64(8 * GROUP), i64(8 * width)) as (offset, _):
            _panel(c, Vector(f64, width), panel, b.add(group, offset), d, b.add(out, offset))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


@intrinsic
def sparse_products(_: Any, values: Any, places: Any, bounds: Any, group: Any, out: Any) -> Any:
    """`out[query]` for one row without its zeros. Part k is its entries from `bounds[k]` to `bounds[k + 1]`."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        (values, places, bounds, group, out) = args
        c = Code(b)
        lanes = Vector(f64, GROUP)
        ends = [b.sext(c.load(i32, bounds, 4 * k), i64) for k in range(PARTS + 1)]

        def terms(k: Any) -> list[Any]:
            x = c.load(lanes, c.at(group, b.sext(c.load(i32, c.at(places, k, 4)), i64), 8 * GROUP))
            return [b.fmul(c.splat(c.load(f64, c.at(values, k, 8)), GROUP), x)]

        head = _tree(c, lambda k: _add_terms(c, [ir.Constant(lanes, None)], ends[k], ends[k + 1], terms))
        c.store(_add_terms(c, head, ends[-2], ends[-1], terms)[0], out)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


class _Row:
    """One row against a group, in the terms of `recheck`."""

    def __init__(self, builder: Any, args: list[Any]) -> None:
        self.c = Code(builder)
        (self.products, self.state, side, norm, self.equal, self.extra) = args
        self.lanes = Vector(f64, GROUP)
        self.norm = self.c.splat(norm, GROUP)
        self.gap = builder.fsub(self.c.splat(side, GROUP), self.c.load(self.lanes, self.products))
        self.inside = builder.select(self.equal, builder.fneg(self.size(self.gap)), self.gap)
        self.overflowed = builder.fcmp_unordered(">=", self.size(self.gap), self.constant(np.inf))

    def constant(self, value: float) -> Any:
        return ir.Constant(self.lanes, [value] * GROUP)

    def size(self, values: Any) -> Any:
        return self.c.call(f"llvm.fabs.v{GROUP}f64", self.lanes, values)

    def of_queries(self, what: int) -> Any:
        return self.c.load(self.lanes, self.state, 8 * GROUP * what)

    def violated(self) -> Any:
        b = self.c.b
        allowed = b.fmul(self.of_queries(TOL), b.fmul(self.norm, self.constant(2.0**-50 - 1)))
        return b.or_(b.fcmp_ordered("<", self.inside, allowed), self.overflowed)

    def nearer(self) -> Any:
        b = self.c.b
        value = self.of_queries(VALUE)
        distance = b.fdiv(self.inside, self.norm)
        earlier = self.c.splat(b.sitofp(self.extra, f64), GROUP)
        wins_tie = b.and_(
            b.fcmp_ordered("==", distance, value), b.fcmp_ordered("<", earlier, self.of_queries(LAST_ROW))
        )
        return b.or_(b.or_(b.fcmp_ordered("<", distance, value), wins_tie), self.overflowed)

    def sooner(self) -> Any:
        b = self.c.b
        zero = self.constant(0.0)
        speed = self.c.load(self.lanes, self.extra)
        turned = b.and_(self.c.splat(self.equal, GROUP), b.fcmp_ordered("<", speed, zero))
        speed, gap = (b.select(turned, b.fneg(each), each) for each in (speed, self.gap))
        blocks = b.fcmp_ordered(">", speed, b.fmul(self.of_queries(PARALLEL), self.norm))
        t = b.fdiv(b.select(b.fcmp_ordered(">", gap, zero), gap, zero), speed)
        return b.or_(b.and_(blocks, b.fcmp_ordered("<", t, self.of_queries(VALUE))), self.violated())


def _test(which: Callable[[_Row], Any]) -> Any:
    @intrinsic
    def test(_: Any, products: Any, state: Any, side: Any, norm: Any, equal: Any, extra: Any) -> Any:
        """As bits, the queries whose answer the row may change. `extra` is its number, or the address of its speeds."""

        def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
            return Code(b).bits(which(_Row(b, args)))

        return types.int64(types.int64, types.int64, types.float64, types.float64, types.boolean, types.int64), generate

    return test


violated = _test(_Row.violated)
nearer = _test(_Row.nearer)
sooner = _test(_Row.sooner)
