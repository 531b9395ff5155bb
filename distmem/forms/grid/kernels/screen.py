"""Every search on a grid's rows, without writing them out.

After an outage o, line l carries `f[l] + share * f[o]`. A pair's *weight* is `|share| * weights[o]`, and a point's
*heaviness* is the greatest `|f[o]| / weights[o]`. So the outage adds at most their product. Each line has its pairs by
falling weight, and stops at the first that cannot bring its flow up to what counts. If it runs out of the pairs that
were kept, it needs its *tail*: all the others. A tail that is not at hand is asked for, and the line is done again.

A compound contingency adds several such terms, and its pair's weight is the sum of theirs.

Weights and shares do not depend on the ratings or the loads. So a scenario changes only a lane's flows and its room.

A ray is screened by testing its current end, as a point.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.aiming import aim_lanes, take_queries
from distmem.forms.grid.kernels.flows import SumProgram
from distmem.forms.grid.kernels.lanes import (
    LANES,
    LIGHTNESS,
    VECTOR_BYTES,
    exceeding,
    least_room,
    raise_to,
    weighted_sum,
)
from distmem.forms.grid.kernels.ranking import HUGE, try_plain_rows
from distmem.forms.grid.kernels.records import (
    AFTER,
    BASE,
    DIRECTION,
    FIRST,
    HIGH,
    KEPT,
    LOADING,
    LOW,
    NORM,
    ORIGIN,
    TAIL,
    TAIL_LOW,
    TESTED,
    LineLimits,
    Pairs,
    PlainRows,
    Screening,
    ScreenScratch,
)
from distmem.forms.grid.kernels.scoring import enter_best_of_line, rating_of, row_number, score_pair, test_angles
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser
from distmem.queries.search import RAY

_MOST_FOR_TWO_PASSES = 64  # entries of a ranking. A second pass may search the whole ranking for each line's entry

# The passes over the lines, by what they test of each.
_TRIAL = 0  # its row with no outage, and its heaviest pair
_AFTER_TRIAL = 1  # all that a trial has left
_WHOLE = 2  # everything
_TAILS = 3  # its tail, which an earlier call did not have
# The lists of a line's pairs, in the order in which they are tested.
_FIRST_TIER, _KEPT_TIER, _TAIL_TIER = range(3)


@inner
def _room(limits: LineLimits, line: int, low: int, scratch: ScreenScratch) -> float:
    """Return the greatest weight of a pair that cannot count. `low` is the column of facts with the least norm."""
    flow = address(scratch.flows) + VECTOR_BYTES * line
    facts = limits.facts
    return least_room(
        address(scratch.state), flow, rating_of(limits, line, AFTER), facts[line, low], facts[line, low + 1]
    )


@inner
def _sum_terms(pairs: Pairs, start: int, count: int, flows: Array) -> None:
    """Set the last of these flows to the sum of the terms in a range of entries."""
    drivers = address(pairs.failed) + 4 * start
    shares = address(pairs.shares) + 8 * start
    weighted_sum(address(flows) + VECTOR_BYTES * (len(flows) - 1), address(flows), drivers, shares, count)


@inner
def _test_pairs(
    limits: LineLimits,
    pairs: Pairs,
    line: int,
    start: int,
    stop: int,
    low: int,
    search: Screening,
    scratch: ScreenScratch,
) -> float:
    """Test a range of a line's pairs, up to the first that is too light to count. Return the line's room after them."""
    state = address(scratch.state)
    flows = address(scratch.flows)
    rating = rating_of(limits, line, AFTER)
    room = _room(limits, line, low, scratch)
    spare = scratch.flows.shape[1] - 1
    k = start
    while k < stop:
        code = np.int64(pairs.failed[k])
        share = pairs.shares[k]
        if abs(share) * limits.weights[code] <= room:
            break
        norm = pairs.norms[k]
        k += 1
        failed = code
        if code >= spare:  # the contingency is compound, and the sum of its terms stands for a failed line's flow
            _sum_terms(pairs, k, limits.n_terms[code], scratch.flows[TESTED])
            failed = spare
            share = 1.0
            k += limits.n_terms[code]

        mask = exceeding(state, flows + VECTOR_BYTES * line, share, flows + VECTOR_BYTES * failed, rating, norm)
        if mask:
            if code >= spare and search.kind == RAY:
                for which in range(ORIGIN, DIRECTION + 1):
                    _sum_terms(pairs, k - limits.n_terms[code], limits.n_terms[code], scratch.flows[which])
            row = row_number(limits, line, limits.numbers[code])
            score_pair(search, scratch, mask, line, failed, share, rating, norm, row)
            room = _room(limits, line, low, scratch)
    return room


@inner
def _test_without_outage(limits: LineLimits, line: int, search: Screening, scratch: ScreenScratch) -> None:
    """Test a line's flow against the rating that holds when nothing has failed."""
    flow = address(scratch.flows) + VECTOR_BYTES * line
    rating = rating_of(limits, line, BASE)
    norm = limits.facts[line, NORM]
    mask = exceeding(address(scratch.state), flow, 0.0, flow, rating, norm)
    if mask and rating[0] < np.inf:
        score_pair(search, scratch, mask, line, line, 0.0, rating, norm, 2 * limits.numbers[line])


@inner
def _test_outages(limits: LineLimits, line: int, scope: int, search: Screening, scratch: ScreenScratch) -> bool:
    """Test those of a line's pairs that the pass `scope` covers. Return whether it wants a tail that is not at hand."""
    room = -np.inf
    wants_tail = False
    for tier in range(1 if scope == _TRIAL else 3):
        if tier == _FIRST_TIER:
            pairs = limits.first
            heaviest = limits.facts[line, FIRST]
        elif tier == _KEPT_TIER:
            pairs = limits.kept
            heaviest = limits.facts[line, KEPT]
        else:
            pairs = scratch.tails
            heaviest = limits.facts[line, TAIL]

        if heaviest > room and (tier == _TAIL_TIER or scope != _TAILS):
            start = pairs.starts[line]
            stop = pairs.stops[line]
            if scope == _TRIAL:
                stop = lesser(stop, start + 1)
            elif scope == _AFTER_TRIAL and tier == _FIRST_TIER:
                start += 1 + limits.n_terms[pairs.failed[start]]
            low = TAIL_LOW if tier == _TAIL_TIER else LOW
            room = _test_pairs(limits, pairs, line, start, stop, low, search, scratch)
            if start < 0 and heaviest > room:
                scratch.wanted[line] = True
                wants_tail = True
    return wants_tail


@inner
def _next_line(limits: LineLimits, lines: Array, at: int, scratch: ScreenScratch) -> int:
    """Return the first place in `lines`, from `at` on, whose line has a row that might count."""
    state = address(scratch.state)
    facts = limits.facts
    while at < len(lines):
        line = np.uint64(lines[np.uint64(at)])  # unsigned, so that indexing needs no test for negative places
        flow = address(scratch.flows) + VECTOR_BYTES * np.int64(line)
        if exceeding(state, flow, 0.0, flow, rating_of(limits, line, BASE), facts[line, NORM]):
            break
        room = least_room(state, flow, rating_of(limits, line, AFTER), facts[line, LOW], facts[line, HIGH])
        if greater(facts[line, FIRST], facts[line, TAIL]) > room:
            break
        at += 1
    return at


@inner
def _test_lines(limits: LineLimits, lines: Array, scope: int, search: Screening, scratch: ScreenScratch) -> bool:
    """Make the pass `scope` over these lines. Return whether any of them wants a tail that is not at hand."""
    is_repeat = scope in (_AFTER_TRIAL, _TAILS)
    if is_repeat and search.by_line:  # a line's best row is chosen among all of its rows
        scope = _WHOLE
    from_the_top = search.by_line or not is_repeat

    wants_tail = False
    at = _next_line(limits, lines, 0, scratch)
    while at < len(lines):
        line = lines[at]
        if from_the_top:
            _test_without_outage(limits, line, search, scratch)
        wants_tail |= _test_outages(limits, line, scope, search, scratch)
        if scratch.has_best[0]:
            enter_best_of_line(search, scratch, is_repeat, limits)
        at = _next_line(limits, lines, at + 1, scratch)
    return wants_tail


@inner
def _weigh(limits: LineLimits, scratch: ScreenScratch) -> None:
    """Set each lane's `LIGHTNESS` to 1 over the heaviness of its tested flows."""
    for lane in range(LANES):
        scratch.state[LIGHTNESS, lane] = 1 / HUGE
    heaviness = address(scratch.state) + VECTOR_BYTES * LIGHTNESS
    for line in limits.drivers:
        raise_to(heaviness, address(scratch.flows) + VECTOR_BYTES * line, 1 / limits.weights[line])
    for lane in range(LANES):
        scratch.state[LIGHTNESS, lane] = 1 / scratch.state[LIGHTNESS, lane]


@inner
def _make_pass(
    limits: LineLimits, lines: Array, scope: int, search: Screening, scratch: ScreenScratch, count: int
) -> None:
    """Make the pass `scope` for the `count` queries in hand, whose flows are solved."""
    if aim_lanes(limits, search, scratch, count, scope == _TRIAL):
        if scope in (_AFTER_TRIAL, _WHOLE) and search.kind != LOADING:
            test_angles(limits, search, scratch)
        if search.kind == RAY or scope != _AFTER_TRIAL:  # a point's flows are still those that the trial weighed
            _weigh(limits, scratch)
        if _test_lines(limits, lines, scope, search, scratch):
            for lane in range(count):
                search.unfinished[scratch.ids[lane]] = True


@kernel
def screen(
    programs: tuple[SumProgram, SumProgram],
    limits: LineLimits,
    plain: PlainRows,
    search: Screening,
    ids: Array,
    lines: Array,
    only_tails: bool,
    scratch: ScreenScratch,
    stop: Array,
) -> None:
    """Search these lines for the queries `ids`, and put the answers in `search`. It ends early once `stop[0]` is set.

    `only_tails` says that an earlier call has done everything but these lines' tails.
    """
    if only_tails:
        first_pass = last_pass = _TAILS
    elif search.value.shape[1] <= _MOST_FOR_TWO_PASSES:
        # A trial comes so near to the answer that the pass after it skips nearly everything.
        first_pass = _TRIAL
        last_pass = _AFTER_TRIAL
    else:
        first_pass = last_pass = _WHOLE

    for first in range(0, len(ids), LANES):
        if stop[0]:
            return
        count = take_queries(programs, search, ids, first, scratch)
        if not only_tails and search.kind != LOADING:
            for lane in range(count):
                try_plain_rows(plain, search, scratch.ids[lane])
        for scope in range(first_pass, last_pass + 1):
            _make_pass(limits, lines, scope, search, scratch, count)
