"""The contract's rules in float64, on the user's own numbers. Every answer comes from here."""

import math

import numpy as np

from distmem._types import Array
from distmem.kernels.bound import encode, second_look
from distmem.kernels.jit import inner, kernel
from distmem.kernels.llvm.memory import call, floats
from distmem.kernels.llvm.primitives import (
    address,
    as_float,
    as_word,
    count_bits,
    dot,
    greater,
    lesser,
    lowest_bit,
    prefetch,
    size_of_terms,
)
from distmem.kernels.prefetching import prefetch_rows
from distmem.kernels.records import (
    ATOL,
    BLOCKING,
    DRIFT,
    FLOOR,
    LOOKS,
    MARGIN,
    POINT,
    READS,
    RTOL,
    TILE,
    UNKEPT,
    VIOLATION,
    Answers,
    Queries,
    Rows,
    Scratch,
    Tiles,
)

_SHRINK = 2.0**-600
_SHORT = 64  # dimensions
_CACHED = 1 << 20  # entries of rows so few that a recheck finds them in the CPU's cache


@inner
def scaled_norm(x: Array, i: int, factor: float) -> float:
    """`factor` times the Euclidean norm of a row, safe from overflow and underflow."""
    d = x.shape[1]
    row = address(x) + 8 * d * i
    total = dot(row, row, d)
    if 1e-200 < total < 1e200:
        return factor * math.sqrt(total)
    total, scale = 0.0, _SHRINK if total > 1 else 1 / _SHRINK
    for j in range(d):
        total += (x[i, j] * scale) * (x[i, j] * scale)
    return factor * math.sqrt(total) / scale


@kernel
def norms(x: Array, factor: float, out: Array) -> None:
    for i in range(x.shape[0]):
        out[i] = scaled_norm(x, i, factor)


@inner
def top_pattern(v: Array, i: int) -> int:
    """The bits of a row's greatest magnitude. Magnitudes order as those do, and an integer maximum vectorises."""
    pattern = 0
    for j in range(v.shape[1]):
        pattern = greater(pattern, as_word(v[i, j]) & 0x7FFFFFFFFFFFFFFF)
    return pattern


@kernel
def normalise(v: Array, valid: Array, out: Array, exponents: Array) -> None:
    """Divide each valid direction by the power of two that brings its greatest entry into [1/2, 1)."""
    for i in range(v.shape[0]):
        pattern = top_pattern(v, i)
        valid[i] &= 0 < pattern < 0x7FF0000000000000
        exponent = exponents[i] = math.frexp(as_float(pattern))[1] if valid[i] else 0
        if abs(exponent) < 1000:
            factor = as_float(1023 - exponent << 52)
            for j in range(v.shape[1]):
                out[i, j] = v[i, j] * factor
        else:
            for j in range(v.shape[1]):
                out[i, j] = math.ldexp(v[i, j], -exponent)


@kernel
def end_rays(
    value: Array, facet: Array, steps: Array, exponents: Array, t: Array, status: Array, steps_out: Array
) -> None:
    """Undo `normalise`, and give each ray its `RayStatus`: 1 for having no row, plus 2 for having no t."""
    for i in range(len(t)):
        status[i] = (facet[i] < 0) + 2 * (value[i] != value[i])
        steps_out[i], exponent = 0 if status[i] else steps[i], exponents[i]
        scaled = value[i] * as_float(1023 - exponent << 52) if abs(exponent) < 1000 else math.ldexp(value[i], -exponent)
        t[i] = scaled + 0.0


@inner
def row_number(rows: Rows, i: int) -> int:
    return rows.numbers[i] if len(rows.numbers) else rows.first + i


@inner
def _rank(answers: Answers, q: int, score: float, number: int) -> bool:
    """Enter a row in query q's ranking, where ties go by number. Say whether the last score changed."""
    scores, ranking, last = answers.scores, answers.ranking, answers.scores.shape[1] - 1
    place = last + 1
    while place and (
        score < scores[q, place - 1] or (score == scores[q, place - 1] and number < ranking[q, place - 1])
    ):
        place -= 1
    if place > last or (place and ranking[q, place - 1] == number):
        return False
    for k in range(last, place, -1):
        scores[q, k], ranking[q, k] = scores[q, k - 1], ranking[q, k - 1]
    scores[q, place], ranking[q, place] = score, number
    changed, answers.value[q] = scores[q, last] < answers.value[q], scores[q, last]
    return changed


@inner
def _violation(a: int, b: float, excess: float, equal: bool, queries: Queries, q: int) -> float:
    """Minus the row's gauge, if it excludes every point within the query's uncertainty. Else infinity."""
    d, allowed = queries.x.shape[1], 0.0
    for j in range(d):
        allowed += abs(floats(a)[j]) * queries.v[q, j]
    if excess <= allowed:
        return np.inf
    slack = b - dot(a, address(queries.center), d)
    if equal or not slack > 1e-90 * excess:  # there is no gauge
        return -1e90 * (2 - allowed / excess)
    return -excess / slack - (queries.kind == VIOLATION)


@inner
def _gap(a: int, b: float, norm: float, x: int, d: int) -> tuple[float, float]:
    """`b - a.x`, and that as a distance."""
    gap = b - dot(a, x, d)
    if abs(gap) < np.inf:
        return gap, gap / norm
    gap = b * _SHRINK  # a.x overflowed
    for j in range(d):
        gap -= floats(a)[j] * (floats(x)[j] * _SHRINK)
    return gap / _SHRINK, gap / norm / _SHRINK


@kernel
def margins(rows: Rows, picks: Array, x: Array, out: Array) -> None:
    """Of one point, to rows that need no fetching."""
    for k in range(len(picks)):
        i = np.int64(picks[k])
        out[k] = _gap(address(rows.A) + 8 * len(x) * i, rows.b[i], rows.norms[i], address(x), len(x))[1]


@inner
def recheck(
    rows: Rows, first: int, mask: int, picks: Array, equal: bool, queries: Queries, answers: Answers, q: int
) -> bool:
    """Try query q against the rows `picks[first + bit]`. Say whether its best answer changed."""
    d, changed = rows.A.shape[1], False
    x = address(queries.x) + 8 * d * q
    atol = queries.tolerances[ATOL]
    while mask and not answers.done[q]:
        i = np.int64(picks[first + lowest_bit(mask)])
        mask &= mask - 1
        if rows.fetch:
            a = call(rows.fetch, rows.reader, i, address(answers.fetched), 1)
            b, norm = floats(a)[d], floats(a)[d + 1]
        else:
            a, b, norm = address(rows.A) + 8 * d * i, rows.b[i], rows.norms[i]
        gap, distance = _gap(a, 0.0 if queries.kind == BLOCKING else b, norm, x, d)
        distance = -abs(distance) if equal else distance

        if queries.kind >= MARGIN:
            if queries.kind != MARGIN:
                distance = _violation(a, b, abs(gap), equal, queries, q) if distance < 0 else np.inf
            if distance <= answers.value[q] and distance < np.inf:
                changed |= _rank(answers, q, distance, row_number(rows, i))
            continue
        if -distance > atol and -distance > atol + size_of_terms(a, x, d, queries.tolerances[RTOL] / norm):
            answers.value[q], answers.done[q] = np.nan, True
        elif queries.kind == POINT:
            continue
        else:
            speed = dot(a, address(queries.v) + 8 * d * q, d)
            if equal and speed < 0:
                speed, gap = -speed, -gap
            least = queries.parallel[q] * norm
            if len(queries.parallel_sizes):
                gap, least = greater(gap, DRIFT * norm * (speed <= least)), 0.0
                for j in range(d):
                    least += abs(floats(a)[j]) * (
                        queries.parallel_sizes[j] + queries.parallel[q] * abs(queries.v[q, j])
                    )
            if not speed > least:
                if speed > 0 and answers.value[q] * speed > gap:
                    answers.stalled[q] = True
                continue
            t = greater(gap, 0.0) / speed
            if not t < answers.value[q]:
                continue
            answers.value[q], answers.done[q] = t, t == 0
            answers.steps[q] += 1
        answers.facet[q], changed = row_number(rows, i), True
    return changed


@inner
def _worth_a_look(rows: Rows, queries: Queries, answers: Answers, scratch: Scratch) -> bool:
    """A second look at a long row costs what its recheck would in memory, so it must be paid for by reads of files."""
    if not rows.fetch and rows.A.size <= _CACHED:
        return False
    if queries.x.shape[1] <= _SHORT or queries.kind > MARGIN:
        return True
    return answers.fetched[LOOKS] < answers.fetched[READS] * scratch.read_cost


@inner
def follow_up(
    rows: Rows, tiles: Tiles, tile: int, mask: int, queries: Queries, answers: Answers, scratch: Scratch, q: int
) -> bool:
    """Recheck what the scan flagged, and bring the query's record up to date."""
    if answers.done[q]:
        return False
    left = mask
    if _worth_a_look(rows, queries, answers, scratch):
        prefetch(address(tiles.rows) + 4 * (TILE * tile + lowest_bit(mask)))
        left = second_look(tiles, tile, mask, queries, answers, scratch, q)
        prefetch_rows(rows, tiles, tile, 0 if queries.kind == POINT else left)  # one row mostly settles a point
        answers.fetched[LOOKS] += count_bits(mask)
    answers.fetched[UNKEPT] = 0.0
    changed = recheck(rows, tile * TILE, left, tiles.rows, False, queries, answers, q)
    spent = count_bits(mask) + answers.fetched[UNKEPT] * scratch.read_cost
    if queries.kind > MARGIN:  # its budget shapes the answer, so what the cache holds must not count
        spent = count_bits(left) if answers.value[q] < np.inf else 0
    scratch.budget[q] = np.inf if answers.done[q] else scratch.budget[q] - spent
    if answers.done[q] or scratch.budget[q] < 0:
        scratch.terms[q, FLOOR], answers.done[q] = np.inf, True
    elif changed:
        encode(queries, answers, scratch, q)
    return changed


@kernel
def scan_plain(rows: Rows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array) -> None:
    """Test every one of these rows, for a few queries. They must be encoded afterwards."""
    for first in range(0, len(picks), 32):
        mask = (1 << lesser(32, len(picks) - first)) - 1
        for k in range(len(ids)):
            if not answers.done[ids[k]]:
                recheck(rows, first, mask, picks, equal, queries, answers, np.int64(ids[k]))
