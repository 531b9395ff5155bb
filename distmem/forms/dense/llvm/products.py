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

GROUP = 16  # queries that are packed together, one to each lane
PANEL = 4  # dense rows that are packed together, and share each load of the queries
PARTS = 9  # of a dot product: one for each residue, and the rest
# The rows of a group's state. Each has an entry for each query.
TOL = 0  # atol
VALUE = 1  # its best answer so far
PARALLEL = 2  # rtol |v|
LAST_ROW = 3  # the number of the last row in its ranking

Terms = Callable[[Any], list[Any]]  # emits, for an index, one term for each of some sums


def packing_order(d: int) -> Array:
    """Return the coordinates in the order in which they are packed, part by part."""
    whole = d - d % 8
    return np.concatenate([np.arange(whole).reshape(-1, 8).T.ravel(), np.arange(whole, d)]).astype(np.int32)


def _add_terms(code: Code, sums: list[Any], low: Any, high: Any, terms: Terms) -> list[Any]:
    """Emit a loop that adds the terms from `low` to `high` to these sums, and return the totals."""
    totals = [code.variable(first) for first in sums]
    with cgutils.for_range(code.b, high, start=low) as loop:
        for total, term in zip(totals, terms(loop.index), strict=True):
            code.b.store(code.b.fadd(code.b.load(total), term), total)
    return [code.b.load(total) for total in totals]


def _add_pairwise(code: Code, part: Callable[[int], list[Any]], first: int = 0, stride: int = 1) -> list[Any]:
    """Emit the sum of the eight parts, in the same tree as `primitives.dot`."""
    if stride == 8:
        return part(first)
    halves = (_add_pairwise(code, part, start, 2 * stride) for start in (first, first + stride))
    return [code.b.fadd(*pair) for pair in zip(*halves, strict=True)]


def _panel(code: Code, lanes: Vector, panel: Any, group: Any, d: Any, out: Any) -> None:
    """Emit the products of a panel's rows with as many of a group's queries as there are lanes."""
    builder = code.b
    steps = code.b.lshr(d, i64(3))

    def terms(j: Any) -> list[Any]:
        x = code.load(lanes, code.at(group, j, 8 * GROUP))
        entries = code.at(panel, j, 8 * PANEL)
        return [builder.fmul(code.splat(code.load(f64, entries, 8 * k), lanes.count), x) for k in range(PANEL)]

    def part(residue: int) -> list[Any]:
        low = builder.mul(steps, i64(residue))
        return _add_terms(code, terms(low), builder.add(low, i64(1)), builder.add(low, steps), terms)

    heads = [code.variable(ir.Constant(lanes, None)) for _ in range(PANEL)]
    with builder.if_then(builder.icmp_signed(">", steps, i64(0))):
        for head, total in zip(heads, _add_pairwise(code, part), strict=True):
            builder.store(total, head)
    sums = [builder.load(head) for head in heads]
    totals = _add_terms(code, sums, builder.shl(steps, i64(3)), d, terms)
    for k, total in enumerate(totals):
        code.store(total, out, 8 * GROUP * k)


@intrinsic
def panel_products(_: Any, panel: Any, group: Any, d: Any, out: Any) -> Any:
    """Write the products `out[row, query]` of `panel[coordinate, row]` and `group[coordinate, query]`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        panel, group, d, out = args
        code = Code(builder)
        width = GROUP if "+avx512f" in features() else GROUP // 2  # so that the sums stay in registers
        with cgutils.for_range_slice(builder, i64(0), i64(8 * GROUP), i64(8 * width)) as (offset, _):
            _panel(code, Vector(f64, width), panel, builder.add(group, offset), d, builder.add(out, offset))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


@intrinsic
def sparse_products(_: Any, values: Any, places: Any, bounds: Any, group: Any, out: Any) -> Any:
    """Write the products `out[query]` of one row without its zeros. Its part k is `bounds[k]:bounds[k + 1]`."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        values, places, bounds, group, out = args
        code = Code(builder)
        lanes = Vector(f64, GROUP)
        ends = [builder.sext(code.load(i32, bounds, 4 * k), i64) for k in range(PARTS + 1)]

        def terms(k: Any) -> list[Any]:
            x = code.load(lanes, code.at(group, builder.sext(code.load(i32, code.at(places, k, 4)), i64), 8 * GROUP))
            return [builder.fmul(code.splat(code.load(f64, code.at(values, k, 8)), GROUP), x)]

        head = _add_pairwise(code, lambda k: _add_terms(code, [ir.Constant(lanes, None)], ends[k], ends[k + 1], terms))
        code.store(_add_terms(code, head, ends[-2], ends[-1], terms)[0], out)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), generate


class _RowTests:
    """Emits the tests of whether one row may change the answers of a group's queries. They mirror `recheck`."""

    def __init__(self, builder: Any, args: list[Any]) -> None:
        self.code = Code(builder)
        self.products, self.state, side, norm, self.equal, self.extra = args
        self.lanes = Vector(f64, GROUP)
        self.norm = self.code.splat(norm, GROUP)
        self.gap = builder.fsub(self.code.splat(side, GROUP), self.code.load(self.lanes, self.products))
        self.inside = builder.select(self.equal, builder.fneg(self.magnitude(self.gap)), self.gap)
        self.overflowed = builder.fcmp_unordered(">=", self.magnitude(self.gap), self.constant(np.inf))

    def constant(self, value: float) -> Any:
        """Return this value in every lane."""
        return ir.Constant(self.lanes, [value] * GROUP)

    def magnitude(self, values: Any) -> Any:
        """Emit the absolute value of each lane."""
        return self.code.call(f"llvm.fabs.v{GROUP}f64", self.lanes, values)

    def of_queries(self, what: int) -> Any:
        """Load one row of the group's state, such as `VALUE`."""
        return self.code.load(self.lanes, self.state, 8 * GROUP * what)

    def violated(self) -> Any:
        """Emit whether each point may violate the row by more than atol."""
        builder = self.code.b
        almost_minus_one = self.constant(2.0**-50 - 1)  # so that rounding hides no violation
        allowed = builder.fmul(self.of_queries(TOL), builder.fmul(self.norm, almost_minus_one))
        return builder.or_(builder.fcmp_ordered("<", self.inside, allowed), self.overflowed)

    def nearer(self) -> Any:
        """Emit whether the row may enter each point's ranking of margins."""
        builder = self.code.b
        value = self.of_queries(VALUE)
        distance = builder.fdiv(self.inside, self.norm)
        number = self.code.splat(builder.sitofp(self.extra, f64), GROUP)
        ties = builder.fcmp_ordered("==", distance, value)
        wins_tie = builder.and_(ties, builder.fcmp_ordered("<", number, self.of_queries(LAST_ROW)))
        return builder.or_(builder.or_(builder.fcmp_ordered("<", distance, value), wins_tie), self.overflowed)

    def sooner(self) -> Any:
        """Emit whether the row may cut each ray short, or be violated by its origin."""
        builder = self.code.b
        zero = self.constant(0.0)
        speed = self.code.load(self.lanes, self.extra)
        turned = builder.and_(self.code.splat(self.equal, GROUP), builder.fcmp_ordered("<", speed, zero))
        speed, gap = (builder.select(turned, builder.fneg(value), value) for value in (speed, self.gap))
        blocks = builder.fcmp_ordered(">", speed, builder.fmul(self.of_queries(PARALLEL), self.norm))
        t = builder.fdiv(builder.select(builder.fcmp_ordered(">", gap, zero), gap, zero), speed)
        return builder.or_(builder.and_(blocks, builder.fcmp_ordered("<", t, self.of_queries(VALUE))), self.violated())


def _as_intrinsic(which: Callable[[_RowTests], Any]) -> Any:
    """Return an intrinsic that makes one of the tests of `_RowTests`."""

    @intrinsic
    def test(_: Any, products: Any, state: Any, side: Any, norm: Any, equal: Any, extra: Any) -> Any:
        """Return the bits of the queries that the row may change. `extra` is its number, or its speeds' address."""

        def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
            return Code(builder).bits(which(_RowTests(builder, args)))

        return types.int64(types.int64, types.int64, types.float64, types.float64, types.boolean, types.int64), generate

    return test


violated = _as_intrinsic(_RowTests.violated)
nearer = _as_intrinsic(_RowTests.nearer)
sooner = _as_intrinsic(_RowTests.sooner)
