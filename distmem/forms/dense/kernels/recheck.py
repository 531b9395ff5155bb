"""The recheck: testing one row for one query in float64, on the user's own numbers. Every answer comes from here.

A row's `a` and a query's `x` are passed as addresses, since a row may be in an array or in the reader's cache.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.bound import encode, second_look
from distmem.forms.dense.kernels.prefetching import prefetch_rows
from distmem.forms.dense.kernels.records import (
    ATOL,
    FLOOR,
    LOOKS,
    READS,
    RTOL,
    UNKEPT,
    Answers,
    Queries,
    RecheckRows,
    Scratch,
    Tiles,
)
from distmem.forms.dense.llvm.memory import call, floats
from distmem.jit.compiling import inner, kernel
from distmem.jit.instruction_sets.layout import TILE
from distmem.jit.llvm.primitives import (
    address,
    count_bits,
    dot,
    greater,
    lesser,
    lowest_bit,
    prefetch,
    size_of_terms,
)
from distmem.queries.search import BLOCKING, DRIFT, MARGIN, POINT, VIOLATION

_SHRINK = 2.0**-600  # scales a sum that overflowed. It is a power of two, so it adds no rounding
_NO_GAUGE = 1e90  # greater than any gauge that is ranked. Rows that have none rank from here on
_MOST_SHORT_DIMS = 64  # up to so many dimensions, a second look is cheap enough to be always worth it
_CACHED_ENTRIES = 1 << 20  # entries of rows so few that a recheck finds them in the CPU's cache


@inner
def row_number(rows: RecheckRows, i: int) -> int:
    """Return the user's number of the row at place i."""
    return rows.numbers[i] if len(rows.numbers) else rows.first + i


@inner
def _rank(answers: Answers, q: int, score: float, number: int) -> bool:
    """Enter a row in query q's ranking, where ties go by number. Say whether the last score changed."""
    scores = answers.scores
    ranking = answers.ranking
    last = answers.scores.shape[1] - 1
    place = last + 1
    while place and (
        score < scores[q, place - 1] or (score == scores[q, place - 1] and number < ranking[q, place - 1])
    ):
        place -= 1
    if place > last or (place and ranking[q, place - 1] == number):
        return False
    for k in range(last, place, -1):
        scores[q, k] = scores[q, k - 1]
        ranking[q, k] = ranking[q, k - 1]
    scores[q, place] = score
    ranking[q, place] = number
    changed = scores[q, last] < answers.value[q]
    answers.value[q] = scores[q, last]
    return changed


@inner
def _violation_score(a: int, b: float, excess: float, equal: bool, queries: Queries, q: int) -> float:
    """Return minus the row's gauge, if it excludes every point within the query's uncertainty, and else infinity.

    `excess` is `a.x - b`, or `a.x` for a direction.
    """
    d = queries.x.shape[1]
    allowed = 0.0
    for j in range(d):
        allowed += abs(floats(a)[j]) * queries.v[q, j]
    if excess <= allowed:
        return np.inf
    slack = b - dot(a, address(queries.center), d)
    if equal or not slack > 1e-90 * excess:  # there is no gauge
        return -_NO_GAUGE * (2 - allowed / excess)
    return -excess / slack - (1.0 if queries.kind == VIOLATION else 0.0)


@inner
def _gap(a: int, b: float, norm: float, x: int, d: int) -> tuple[float, float]:
    """Return `b - a.x`, and the same divided by |a|, which is the margin."""
    gap = b - dot(a, x, d)
    if abs(gap) < np.inf:
        return gap, gap / norm
    gap = b * _SHRINK  # a.x overflowed
    for j in range(d):
        gap -= floats(a)[j] * (floats(x)[j] * _SHRINK)
    return gap / _SHRINK, gap / norm / _SHRINK


@kernel
def margins(rows: RecheckRows, picks: Array, x: Array, out: Array) -> None:
    """Write one point's margins to the rows `picks`, which must be in memory."""
    for k in range(len(picks)):
        i = np.int64(picks[k])
        out[k] = _gap(address(rows.A) + 8 * len(x) * i, rows.b[i], rows.norms[i], address(x), len(x))[1]


@inner
def _cut_ray(a: int, gap: float, norm: float, equal: bool, queries: Queries, answers: Answers, q: int, d: int) -> bool:
    """Cut ray q short at this row's plane, if the row blocks it before its end so far. Say whether it did."""
    speed = dot(a, address(queries.v) + 8 * d * q, d)
    if equal and speed < 0:
        speed = -speed
        gap = -gap
    least_speed = queries.parallel[q] * norm  # a row that is no faster counts as parallel
    if len(queries.parallel_sizes):  # the row's own terms decide instead, as `Shoot.parallel` says
        gap = greater(gap, DRIFT * norm * (speed <= least_speed))  # a product, to save a branch
        least_speed = 0.0
        for j in range(d):
            least_speed += abs(floats(a)[j]) * (queries.parallel_sizes[j] + queries.parallel[q] * abs(queries.v[q, j]))
    if not speed > least_speed:
        if speed > 0 and answers.value[q] * speed > gap:
            answers.stalled[q] = True
        return False

    t = greater(gap, 0.0) / speed
    if not t < answers.value[q]:
        return False
    answers.value[q] = t
    answers.done[q] = t == 0
    answers.steps[q] += 1
    return True


@inner
def recheck(
    rows: RecheckRows, first: int, mask: int, picks: Array, equal: bool, queries: Queries, answers: Answers, q: int
) -> bool:
    """Test query q against the row `picks[first + bit]` for each bit of the mask. Say whether its answer changed."""
    d = rows.A.shape[1]
    changed = False
    x = address(queries.x) + 8 * d * q
    atol = queries.tolerances[ATOL]
    while mask and not answers.done[q]:
        i = np.int64(picks[first + lowest_bit(mask)])
        mask &= mask - 1
        if rows.fetch:
            a = call(rows.fetch, rows.reader, i, address(answers.fetched), 1)
            b = floats(a)[d]
            norm = floats(a)[d + 1]
        else:
            a = address(rows.A) + 8 * d * i
            b = rows.b[i]
            norm = rows.norms[i]
        gap, distance = _gap(a, 0.0 if queries.kind == BLOCKING else b, norm, x, d)
        distance = -abs(distance) if equal else distance

        if queries.kind >= MARGIN:
            if queries.kind != MARGIN:
                distance = _violation_score(a, b, abs(gap), equal, queries, q) if distance < 0 else np.inf
            if distance <= answers.value[q] and distance < np.inf:
                changed |= _rank(answers, q, distance, row_number(rows, i))
            continue
        # The test against atol alone comes first, because it saves most rows the sum of their terms.
        if -distance > atol and -distance > atol + size_of_terms(a, x, d, queries.tolerances[RTOL] / norm):
            answers.value[q] = np.nan
            answers.done[q] = True
        elif queries.kind == POINT or not _cut_ray(a, gap, norm, equal, queries, answers, q, d):
            continue
        answers.row[q] = row_number(rows, i)
        changed = True
    return changed


@inner
def _worth_a_look(rows: RecheckRows, queries: Queries, answers: Answers, scratch: Scratch) -> bool:
    """Say whether flagged rows should get a second look by their codes before they are rechecked.

    A second look at a long row costs what its recheck would in memory, so it must be paid for by reads of files.
    """
    if not rows.fetch and rows.A.size <= _CACHED_ENTRIES:
        return False
    if queries.x.shape[1] <= _MOST_SHORT_DIMS or queries.kind > MARGIN:
        return True
    return answers.fetched[LOOKS] < answers.fetched[READS] * scratch.read_cost


@inner
def follow_up(
    rows: RecheckRows, tiles: Tiles, tile: int, mask: int, queries: Queries, answers: Answers, scratch: Scratch, q: int
) -> bool:
    """Recheck the rows of a tile that the scan flagged for query q. Say whether its answer changed.

    The rechecks are charged to the query's budget, and its record is brought up to date.
    """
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
        scratch.terms[q, FLOOR] = np.inf  # so that it flags no more rows
        answers.done[q] = True
    elif changed:
        encode(queries, answers, scratch, q)
    return changed


@kernel
def scan_plain(rows: RecheckRows, picks: Array, equal: bool, queries: Queries, answers: Answers, ids: Array) -> None:
    """Recheck every one of the rows `picks` for the few queries `ids`, which must be encoded again afterwards."""
    for first in range(0, len(picks), TILE):
        mask = (1 << lesser(TILE, len(picks) - first)) - 1
        for k in range(len(ids)):
            if not answers.done[ids[k]]:
                recheck(rows, first, mask, picks, equal, queries, answers, np.int64(ids[k]))
