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
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.code import Code, Vector, f64, i32, i64, intrinsic
from distmem.jit.llvm.primitives import address
from distmem.jit.llvm.vectors import WIDTH, add_multiple, combine_wide, dot

# What is summed for each chain: the way within the inner ball, the whole way, reflections, and refused flights.
N_SUMS = 4
WITHIN, FLOWN, REFLECTIONS, REFUSED = range(N_SUMS)
LEAST_SLACK = 1e-200  # stands for a slack of 0 or less, where a speed is divided by it
_REFRESH = 8  # flights, after which the slacks are worked out afresh, since their updates gather rounding


class RowTable(NamedTuple):
    """The rows as the kernel takes them, padded with some that never block; and the kernel's scratch."""

    rows: Array
    columns: Array  # the same, transposed
    sides: Array
    cosines: Array  # of some rows with all: line `i % len(cosines)` is for row i
    owners: Array  # the row that each line of cosines is for, or -1
    slack: Array  # of each row, at the chain in hand
    speed: Array  # of that chain towards each row


@intrinsic
def _move(_: Any, slack: Any, speed: Any, t: Any, cosines: Any, factor: Any, length: Any) -> Any:
    """Do `slack -= t * speed`, then `speed += factor * cosines`. Return the row that will be met first, or -1."""

    def generate(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        slack, speed, t, cosines, factor, length = args
        code = Code(builder)
        reals = Vector(f64, WIDTH)
        wholes = Vector(i64, WIDTH)
        t = code.splat(t, WIDTH)
        factor = code.splat(factor, WIDTH)
        least = code.splat(f64(LEAST_SLACK), WIDTH)

        # Each lane keeps its greatest speed over slack, and the row that has it.
        best_rates = code.variable(ir.Constant(reals, None))
        best_rows = code.variable(code.splat(i64(-1), WIDTH))
        with cgutils.for_range_slice(builder, i64(0), length, i64(WIDTH)) as (row, _):
            offset = builder.mul(row, i64(8))
            old_speed = code.load(reals, speed, offset)
            new_slack = builder.fsub(code.load(reals, slack, offset), builder.fmul(t, old_speed))
            new_speed = builder.fadd(old_speed, builder.fmul(factor, code.load(reals, cosines, offset)))
            code.store(new_slack, slack, offset)
            code.store(new_speed, speed, offset)

            room = builder.select(builder.fcmp_ordered(">", new_slack, least), new_slack, least)
            rate = builder.fdiv(new_speed, room)
            sooner = builder.fcmp_ordered(">", rate, builder.load(best_rates))
            here = builder.add(code.splat(row, WIDTH), ir.Constant(wholes, list(range(WIDTH))))
            builder.store(builder.select(sooner, rate, builder.load(best_rates)), best_rates)
            builder.store(builder.select(sooner, here, builder.load(best_rows)), best_rows)

        def halves(vector: Any, size: int) -> list[Any]:
            return [code.shuffle(vector, vector, list(range(start, start + size))) for start in (0, size)]

        rates = builder.load(best_rates)
        rows = builder.load(best_rows)
        for size in (4, 2, 1):
            low_rates, high_rates = halves(rates, size)
            low_rows, high_rows = halves(rows, size)
            low_wins = builder.fcmp_ordered(">=", low_rates, high_rates)
            rates = builder.select(low_wins, low_rates, high_rates)
            rows = builder.select(low_wins, low_rows, high_rows)
        return builder.extract_element(rows, i32(0))

    return types.int64(types.int64, types.int64, types.float64, types.int64, types.float64, types.int64), generate


@inner
def _reflect_in_ball(table: RowTable, x: int, v: int, width: int) -> int:
    """Reflect the direction at address v in the ball, at the point at address x. Return the next row to be met."""
    m = table.columns.shape[1]
    slack = address(table.slack)
    speed = address(table.speed)
    factor = -2 * dot(x, v, width) / dot(x, x, width)
    add_multiple(v, factor, x, width)
    # The mirror is x itself, whose product with each row is its side less its slack.
    add_multiple(speed, factor, address(table.sides), m)
    return _move(slack, speed, 0.0, slack, -factor, m)


@inner
def _reflect_in_row(table: RowTable, row: int, t: float, v: int, width: int) -> int:
    """Move the slacks on by t, and reflect the direction at address v in the row. Return the next row to be met."""
    k, m = table.columns.shape
    line = row % len(table.owners)
    mirror = address(table.rows[row])
    factor = -2 * table.speed[row]
    if table.owners[line] != row:
        combine_wide(address(table.cosines[line]), mirror, k, address(table.columns), m)
        table.owners[line] = row
    add_multiple(v, factor, mirror, width)
    return _move(address(table.slack), address(table.speed), t, address(table.cosines[line]), factor, m)


@inner
def _flight(
    table: RowTable, x: int, v: int, width: int, length: float, radii: tuple[float, float], most_reflections: int
) -> tuple[float, float, int]:
    """Fly the point at address x along the direction at address v. The table's slacks must be those of that point.

    Return the way that is left, the way within the inner ball, and the number of reflections.
    """
    k, m = table.columns.shape
    outer_radius, inner_radius = radii
    slack = address(table.slack)
    speed = address(table.speed)
    combine_wide(speed, v, k, address(table.columns), m)
    row = _move(slack, speed, 0.0, address(table.sides), 0.0, m)

    left = length
    within = 0.0
    count = 0
    while count <= most_reflections:
        t = max(table.slack[row], 0.0) / table.speed[row] if row >= 0 else np.inf
        along = 0.0
        squared = 0.0
        if inner_radius > 0:
            along = dot(x, v, width)
            squared = dot(x, x, width)
        to_ball = max(math.sqrt(max(along**2 - squared + outer_radius**2, 0.0)) - along, 0.0)
        on_ball = to_ball < t
        t = min(t, to_ball, left)

        half_chord = math.sqrt(max(along**2 - squared + inner_radius**2, 0.0))
        within += max(min(half_chord - along, t) - max(-half_chord - along, 0.0), 0.0)
        add_multiple(x, t, v, width)
        left -= t
        if left <= 0 or on_ball:
            add_multiple(slack, -t, speed, m)
            if left <= 0:
                break
            row = _reflect_in_ball(table, x, v, width)
        else:
            row = _reflect_in_row(table, row, t, v, width)
        count += 1
    return left, within, count


@kernel
def fly(
    table: RowTable,
    z: Array,
    directions: Array,
    lengths: Array,
    radii: tuple[float, float],
    most_reflections: int,
    out: Array,
    sums: Array,
) -> None:
    """Fly each chain from `z[chain]` along `directions[step, chain]`, which is used up. `out` gets each flight's end.

    `radii` are of the ball that reflects, and of one whose share of the way is measured. A flight with too many
    reflections is refused: the chain stays where it was.
    """
    k, m = table.columns.shape
    width = z.shape[1]
    for chain in range(len(z)):
        refused = False
        for step in range(len(lengths)):
            x = address(out[step, chain])
            for j in range(width):
                out[step, chain, j] = z[chain, j]
            if refused or step % _REFRESH == 0:
                combine_wide(address(table.slack), x, k, address(table.columns), m)
                for i in range(m):
                    table.slack[i] = table.sides[i] - table.slack[i]

            v = address(directions[step, chain])
            left, within, count = _flight(table, x, v, width, lengths[step, chain], radii, most_reflections)
            refused = count > most_reflections
            sums[chain, REFLECTIONS] += count
            sums[chain, REFUSED] += refused
            sums[chain, WITHIN] += within
            sums[chain, FLOWN] += lengths[step, chain] - left
            for j in range(width):
                if refused:
                    out[step, chain, j] = z[chain, j]
                else:
                    z[chain, j] = out[step, chain, j]
