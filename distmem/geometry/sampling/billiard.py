"""The billiard walk on unit rows `G z <= h`, within a ball about 0.

A reflection changes each row's speed by a multiple of its cosine with the mirror. With those cosines kept, a
reflection costs one pass over the rows, whatever the dimension.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from distmem._types import Array
from distmem.jit.compiling import kernel
from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import WIDTH, add_multiple, combine_wide, dot

# What is summed for each chain.
WITHIN, FLOWN, REFLECTIONS, REFUSED = range(4)
_REFRESH = 8  # flights, after which the slacks are worked out afresh


class Table(NamedTuple):
    """The rows are padded with some that never block."""

    rows: Array
    columns: Array  # the same, transposed
    sides: Array
    cosines: Array  # of some rows with all: line `i % len(cosines)` is for row i
    owners: Array  # the row that each line is for, or -1
    slack: Array
    speed: Array


@intrinsic
def _move(_: Any, slack: Any, speed: Any, t: Any, cosines: Any, factor: Any, length: Any) -> Any:
    """`slack -= t * speed`, then `speed += factor * cosines`. Give the row that will be met first, or -1."""

    def generate(context: Any, b: Any, signature: Any, args: list[Any]) -> Any:
        slack, speed, t, cosines, factor, length = args
        c = Code(b)
        reals = Vector(f64, WIDTH)
        wholes = Vector(i64, WIDTH)
        t, factor, tiny = (c.splat(value, WIDTH) for value in (t, factor, f64(1e-200)))
        best = c.variable(ir.Constant(reals, None))
        places = c.variable(c.splat(i64(-1), WIDTH))
        with cgutils.for_range_slice(b, i64(0), length, i64(WIDTH)) as (row, _):
            offset = b.mul(row, i64(8))
            old = c.load(reals, speed, offset)
            left = b.fsub(c.load(reals, slack, offset), b.fmul(t, old))
            new = b.fadd(old, b.fmul(factor, c.load(reals, cosines, offset)))
            c.store(left, slack, offset)
            c.store(new, speed, offset)
            rate = b.fdiv(new, b.select(b.fcmp_ordered(">", left, tiny), left, tiny))
            sooner = b.fcmp_ordered(">", rate, b.load(best))
            here = b.add(c.splat(row, WIDTH), ir.Constant(wholes, list(range(WIDTH))))
            b.store(b.select(sooner, rate, b.load(best)), best)
            b.store(b.select(sooner, here, b.load(places)), places)
        rates = b.load(best)
        rows = b.load(places)
        for half in (4, 2, 1):
            pairs = [[c.shuffle(v, v, list(range(k, k + half))) for k in (0, half)] for v in (rates, rows)]
            first = b.fcmp_ordered(">=", *pairs[0])
            rates, rows = (b.select(first, *pair) for pair in pairs)
        return b.extract_element(rows, i32(0))

    return types.int64(types.int64, types.int64, types.float64, types.int64, types.float64, types.int64), generate


@kernel
def fly(
    table: Table,
    z: Array,
    directions: Array,
    lengths: Array,
    radii: tuple[float, float],
    most: int,
    out: Array,
    sums: Array,
) -> None:
    """Fly chain c from `z[c]` along `directions[step, c]`, which is used up, and write where each flight ends.

    `radii` are of the ball that reflects, and of one whose share of the way is measured. A flight with more than
    `most` reflections is refused: the chain stays where it was.
    """
    (k, m) = table.columns.shape
    width = z.shape[1]
    (outer, inner) = radii
    slack = address(table.slack)
    speed = address(table.speed)
    sides = address(table.sides)
    columns = address(table.columns)
    for c in range(len(z)):
        stale = True
        for step in range(len(lengths)):
            x = address(out[step, c])
            v = address(directions[step, c])
            for j in range(width):
                out[step, c, j] = z[c, j]
            if stale or step % _REFRESH == 0:
                combine_wide(slack, x, k, columns, m)
                for i in range(m):
                    table.slack[i] = table.sides[i] - table.slack[i]
            combine_wide(speed, v, k, columns, m)
            left = lengths[step, c]
            within = 0.0
            count = 0
            row = _move(slack, speed, 0.0, sides, 0.0, m)
            while count <= most:
                t = max(table.slack[row], 0.0) / table.speed[row] if row >= 0 else np.inf
                along, squared = (dot(x, v, width), dot(x, x, width)) if inner > 0 else (0.0, 0.0)
                to_ball = max(math.sqrt(max(along**2 - squared + outer**2, 0.0)) - along, 0.0)
                on_ball = to_ball < t
                t = min(t, to_ball, left)
                half = math.sqrt(max(along**2 - squared + inner**2, 0.0))
                within += max(min(half - along, t) - max(-half - along, 0.0), 0.0)
                add_multiple(x, t, v, width)
                left -= t
                if left <= 0 or on_ball:
                    add_multiple(slack, -t, speed, m)
                    if left <= 0:
                        break
                    factor = -2 * dot(x, v, width) / dot(x, x, width)
                    add_multiple(v, factor, x, width)
                    add_multiple(speed, factor, sides, m)
                    row = _move(slack, speed, 0.0, slack, -factor, m)
                else:
                    line = row % len(table.owners)
                    mirror = address(table.rows[row])
                    factor = -2 * table.speed[row]
                    if table.owners[line] != row:
                        combine_wide(address(table.cosines[line]), mirror, k, columns, m)
                        table.owners[line] = row
                    add_multiple(v, factor, mirror, width)
                    row = _move(slack, speed, t, address(table.cosines[line]), factor, m)
                count += 1
            stale = count > most
            sums[c, REFLECTIONS] += count
            sums[c, REFUSED] += stale
            sums[c, WITHIN] += within
            sums[c, FLOWN] += lengths[step, c] - left
            for j in range(width):
                z[c, j] = out[step, c, j] = z[c, j] if stale else out[step, c, j]
