"""The certified bound, on which every answer rests: when the int8 scan may clear a row unseen.

**The question.** A row's reflection is `u = a / (b - a.p*)`. Whitening turns it into `w = u M`, and a query's offset
from the centre into `z = (x - p*) N`, where `M N^T = I`. With r the distance from p* to the row's plane, every kind
of query asks the same. A row matters only if

    w.z + reach / r >= level                                                                                (1)

Membership has level 1 and reach 0. So has a ray, at its current point; while that point is at infinity, z is the
direction and the level is 0. Margin has level 1, and its k-th best distance so far as the reach. The search for the
worst violations has the k-th worst gauge so far as its level.

**Float64.** The answer comes from `a.x - b`, not from w.z. Both are rounded, and M and N are inverse only to
rounding. Since `|u_j| <= |w| spread_j`, they differ, in the units of (1), by at most `|w| rounding`, where

    rounding = sum_j offset_error_j |x_j - p*_j| + value_error_j (|x_j| + |p*_j|)

`rounding_factors` gives the two factors, and `centre_and_rounding` the sum.

**Int8.** A row is held as `gain w = c + e`, with codes c. Over all rows, `|e| <= limits.error` and
`|c| <= limits.size`. A query is held as `z / step = q + f`, with codes q, `length = |z| / step` and `error = |f|`. So

    gain w.z / step = c.q + e.(q + f) + c.f

Times `gain / step`, (1) can therefore hold only if `c.q + doubt + gain reach / (r step) >= gain level / step`, where
`doubt` is the sum of

    limits.error * length                              e.(q + f), by Cauchy-Schwarz
    limits.size * error                                c.f, likewise
    (limits.size + limits.error) * rounding / step     float64, since gain |w| <= |c| + |e|
    limits.size * d 2^-23 (length + error)             sums that are taken in float32, on the portable path
    2^-21 * 255 * 127 * d                              the sum's conversion to float32
    2 * SMALL * |scaled_reach|                         a nearness that was raised to SMALL

**The scan** sums `(c + offset).q`, because some instructions want one side unsigned. With the row's
`nearness = gain limits.unit / r`, it flags the row for a float64 recheck when

    sum - gain * LEVEL + nearness * REACH >= FLOOR

    LEVEL = level / step      REACH = scaled_reach = reach / (limits.unit step)      FLOOR = offset sum(q) - doubt

Each of the three is moved by `_MARGIN` towards a needless recheck, which covers the float32 of that comparison.

**A second look** at a flagged row takes `c.z / step` in float64, before the row itself is read. That has no `c.f`, and
since no entry of e exceeds 1/2, `|e.z|` is at most `sum |z_j| / 2` as well. Its own rounding is within `rounding`.

**16-bit sums** wrap, which is harmless where the whole fits. Each covers two codes of every quad of a span, starts
at minus their share of `128 sum(q)`, and so ends at their share of c.q. The step keeps `127 sum |q_j|` below 2^15.

**Balls.** A row within `radius` of its leader has `w.z <= w_leader.z + radius |z|`, and a rounding that is greater by
at most `radius rounding`. If its `1 / r` is within `spread / limits.unit` of the leader's, the leader's test holds for
it too, once `gain radius LENGTH + gain spread |REACH|` is added, where `LENGTH = length + rounding / step`.

**Short rows.** By Cauchy-Schwarz, and `1 / r = |u| <= limits.stretch |w|`, (1) needs

    |w| >= MIN_LENGTH = level / (|z| + rounding + reach limits.stretch)
"""

import math

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import (
    DOUBT,
    FLOOR,
    LENGTH,
    LEVEL,
    MIN_LENGTH,
    REACH,
    SCALE,
    SMALL,
    Answers,
    Queries,
    Scratch,
    Tiles,
)
from distmem.forms.dense.llvm.codes import code_dot
from distmem.jit.compiling import inner, kernel, loose_inner, loose_kernel
from distmem.jit.instruction_sets.layout import TERMS, TILE
from distmem.jit.llvm.primitives import address, as_float, as_word, greater, lesser, lowest_bit
from distmem.queries.search import MARGIN, POINT, RAY, VIOLATION

_MARGIN = 2e-6  # many float32 roundings
_MOST_SHORT = 258  # the greatest sum of the sizes of a query's codes in one 16-bit sum: times 127, it is below 2^15
_SHORT_AIM = _MOST_SHORT - 5  # a step that is too fine is raised to aim at this, which leaves room for rounding
_ALL_BUT_SIGN = 0x7FFFFFFFFFFFFFFF  # the bits of a float64's size
_EPS = float(np.finfo(np.float64).eps)


def rounding_factors(forward: Array, backward: Array) -> tuple[Array, Array]:
    """Return `offset_error` and `value_error` for the maps M and N, which are vectors when diagonal."""
    relative = 2 * (len(forward) + 8) * _EPS  # of a dot product, twice over
    # The factor 2 allows for M and N being inverse only to rounding.
    if forward.ndim == 1:
        spread = 2 * backward
        return relative * spread, relative * spread
    spread = 2 * np.linalg.norm(backward, axis=1)
    miss = np.abs(np.eye(len(forward)) - forward @ backward.T) + relative * (np.abs(forward) @ np.abs(backward).T)
    return spread @ miss + relative * spread, relative * spread


@loose_kernel
def encode_rows(w: Array, gains: Array, codes: Array) -> tuple[float, float]:
    """Write the codes of these whitened reflections, as uint8 plus 128. Return the greatest |e| and |c|."""
    worst = 0.0
    widest = 0.0
    for i in range(w.shape[0]):
        gain = np.float64(gains[i])
        error = 0.0
        size = 0.0
        for j in range(w.shape[1]):
            exact = w[i, j] * gain
            code = lesser(greater(np.rint(exact), -127.0), 127.0)
            codes[i, j] = np.int32(code) + 128
            error += (exact - code) ** 2
            size += code * code
        worst = greater(worst, error)
        widest = greater(widest, size)
    return math.sqrt(worst) * (1 + _MARGIN), math.sqrt(widest) * (1 + _MARGIN)


@loose_inner
def _fit_short_sums(z: Array, d: int, span: int, step: float) -> float:
    """Return a step, from this one up, at which no 16-bit sum can overflow.

    Each span has two sums: one of the first two codes of each quad, and one of the second two.
    """
    while True:
        most = 0.0
        scale = 1.0 / step
        for low in range(0, d, 4 * span):
            both = 0.0
            second = 0.0
            for j in range(low, lesser(low + 4 * span, d)):
                size = abs(np.rint(z[np.uint64(j)] * scale))
                both = both + size
                second = second + (size if j & 2 else 0.0)
            most = greater(most, greater(second, both - second))
        if most <= _MOST_SHORT:
            return step
        step *= most / _SHORT_AIM


@inner
def _start_short_sums(scratch: Scratch, q: int, d: int) -> None:
    """Write the value at which each 16-bit sum starts into query q's record, after its codes, low byte first."""
    place = 4 * TERMS + (d + 3) // 4 * 4
    for low in range(0, d, 4 * scratch.span):
        both = 0
        second = 0
        for j in range(low, lesser(low + 4 * scratch.span, d)):
            code = scratch.codes[q, np.uint64(4 * TERMS + j)]
            both = both + code
            second = second + (code if j & 2 else 0)
        for total in (both - second, second):
            scratch.codes[q, place] = -128 * total
            scratch.codes[q, place + 1] = (-128 * total) >> 8
            place += 2


@loose_inner
def _pose(queries: Queries, answers: Answers, z: Array, q: int) -> tuple[float, float, float]:
    """Put query q in the form of (1), for its best answer so far. Write z; return the level, reach and rounding."""
    d = queries.x.shape[1]
    level = 1.0
    reach = 0.0
    rounding = queries.rounding_x[q]
    value = answers.value[q]
    if queries.kind != RAY:
        for j in range(d):
            z[j] = queries.zx[q, j]
        if queries.kind == MARGIN:
            reach = value
        elif queries.kind != POINT:
            least_gauge = 1.0 if queries.kind == VIOLATION else 0.0
            level = lesser(greater(-value * (1 - 1e-9), least_gauge), 1e100)
    elif value == np.inf:
        level = 0.0
        rounding = queries.rounding_v[q]
        for j in range(d):
            z[j] = queries.zv[q, j]
    else:
        rounding += value * queries.rounding_v[q]
        for j in range(d):
            z[j] = queries.zx[q, j] + value * queries.zv[q, j]
    return level, reach, rounding


@inner
def _clear_nothing(scratch: Scratch, q: int, d: int) -> None:
    """Give query q a record that flags every row, so that float64 sees them all."""
    for j in range(scratch.terms.shape[1]):
        scratch.terms[q, j] = 0.0
    for j in range(d + 1):
        scratch.z[j] = 0.0
    scratch.terms[q, FLOOR] = -np.inf
    scratch.fine[q, SCALE] = 0.0


@inner
def _write_codes(scratch: Scratch, q: int, d: int) -> None:
    """Round `scratch.z`, which is in units of the step, into query q's record."""
    z = scratch.z
    if scratch.float_codes:
        for j in range(d):
            scratch.terms[q, np.uint64(TERMS + j)] = np.rint(z[j])
    else:
        for j in range(d):
            scratch.codes[q, np.uint64(4 * TERMS + j)] = np.int32(np.rint(z[j]))
    if scratch.span:
        _start_short_sums(scratch, q, d)


@loose_inner
def encode(queries: Queries, answers: Answers, scratch: Scratch, q: int) -> None:
    """Write the record of query q for its best answer so far: its codes, and the terms of its threshold."""
    z = scratch.z
    terms = scratch.terms
    limits = scratch.limits
    d = queries.x.shape[1]
    level, reach, rounding = _pose(queries, answers, z, q)

    # Magnitudes order as their bit patterns do, and an integer maximum vectorises.
    pattern = np.int64(0)
    for j in range(d):
        pattern = greater(pattern, as_word(z[j]) & _ALL_BUT_SIGN)
    top = as_float(pattern)
    step = greater(top / scratch.top_code, SMALL * level)
    scaled_reach = reach / limits.unit / step
    if not (top < 1e300 and step > 1e-300 and abs(scaled_reach) < 1e18 and rounding / step < 1e18):
        _clear_nothing(scratch, q, d)  # it is out of float32's range
        return

    if scratch.span:
        step = _fit_short_sums(z, d, scratch.span, step)
        scaled_reach = reach / limits.unit / step
    scale = 1.0 / step
    length = 0.0
    sizes = 0.0
    error = 0.0
    total = 0.0
    for j in range(d):
        exact = z[j] * scale
        code = np.rint(exact)
        z[j] = exact
        length += exact * exact
        sizes += abs(exact)
        error += (exact - code) * (exact - code)
        total += code
    _write_codes(scratch, q, d)

    length = math.sqrt(length)
    error = math.sqrt(error)
    rounding = rounding * scale
    z[d] = rounding
    error += d * 2.0**-23 * (length + error)  # the portable path sums in float32
    doubt = limits.error * length + limits.size * error + (limits.size + limits.error) * rounding
    doubt += 2.0**-21 * 255 * 127 * d + 2 * SMALL * abs(scaled_reach)  # scores as float32; nearness raised to SMALL
    terms[q, FLOOR] = scratch.offset * total - doubt * (1 + _MARGIN)

    # The second look's doubt has no term for the rounding of the query.
    doubt = lesser(limits.error * length, 0.5 * sizes) + 2 * (limits.size + limits.error) * rounding
    doubt += 2 * SMALL * abs(scaled_reach) + 1e-9 * limits.size * length
    scratch.fine[q, SCALE] = scale
    scratch.fine[q, DOUBT] = doubt * (1 + 1e-4)

    terms[q, LEVEL] = level * scale * (1 - _MARGIN)
    terms[q, REACH] = scaled_reach + _MARGIN * abs(scaled_reach)
    terms[q, LENGTH] = (length + rounding) * (1 + _MARGIN)
    # By Cauchy-Schwarz, no row with a shorter w than this can matter.
    min_length = level * (1 - _MARGIN) / ((length + rounding) * step + greater(reach, 0.0) * limits.stretch + 1e-30)
    terms[q, MIN_LENGTH] = min_length if min_length > 1e-30 else 0.0


@inner
def second_look(
    tiles: Tiles, tile: int, mask: int, queries: Queries, answers: Answers, scratch: Scratch, q: int
) -> int:
    """Test a tile's flagged rows again by their codes, against the unrounded query. Return the mask of those left."""
    d = queries.x.shape[1]
    value = answers.value[q]
    scale = scratch.fine[q, SCALE]
    left = mask
    x = address(queries.zx) + 8 * d * q
    v = address(queries.zv) + 8 * d * q
    ray = queries.kind == RAY
    # The point is `x + share * v`. For a ray that is still at infinity, it is the direction alone.
    x = v if ray and value == np.inf else x
    share = value if ray and value < np.inf else 0.0
    while left and scale:
        k = lowest_bit(left)
        left &= left - 1
        codes = address(tiles.codes) + 4 * (tile * tiles.codes.shape[1] * TILE + k)
        score = code_dot(codes, x, v if ray else x, share, d) * scale + scratch.fine[q, DOUBT]
        if queries.kind == MARGIN:
            score += np.float64(tiles.nearness[tile * TILE + k]) * scratch.terms[q, REACH]
        if -np.inf < score < np.float64(tiles.gains[tile * TILE + k]) * scratch.terms[q, LEVEL]:
            mask ^= 1 << k
    return mask


@kernel
def encode_all(queries: Queries, answers: Answers, scratch: Scratch, ids: Array) -> None:
    """Write the records of the queries `ids`."""
    for k in range(len(ids)):
        encode(queries, answers, scratch, np.int64(ids[k]))


@loose_kernel
def centre_and_rounding(
    x: Array, center: Array, scale: Array, offset_error: Array, value_error: Array, y: Array, rounding: Array
) -> None:
    """Write `y = (x - center) * scale` for each point, and its `rounding`."""
    for i in range(x.shape[0]):
        total = 0.0
        for j in range(x.shape[1]):
            total += offset_error[j] * abs(x[i, j] - center[j]) + value_error[j] * (abs(x[i, j]) + abs(center[j]))
        rounding[i] = total
        _centre(x, center, scale, y, i)


@inner
def _centre(x: Array, center: Array, scale: Array, y: Array, i: int) -> None:
    """Write row i of y. This is apart from its loose caller, so that the subtraction is not reordered."""
    for j in range(x.shape[1]):
        y[i, j] = (x[i, j] - center[j]) * scale[j]
