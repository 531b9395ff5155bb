"""Every search on a grid's rows, without writing them out.

After an outage o, line l carries `f[l] + share * f[o]`. A pair's *weight* is `|share| * weights[o]`, and a point's
*heaviness* is the greatest `|f[o]| / weights[o]`. So the outage adds at most their product. Each line has its pairs by
falling weight, and stops at the first that cannot bring its flow up to what counts. If it runs out of the pairs that
were kept, it needs its *tail*: all the others. A tail that is not at hand is asked for, and the line is done again.

A ray is screened by testing its current end, as a point.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import SumProgram, run_inline
from distmem.forms.grid.kernels.lanes import (
    BESIDES,
    BY_NORM,
    BY_RATING,
    LANES,
    LIGHTNESS,
    VECTOR_BYTES,
    exceeding,
    least_room,
    mix,
    raise_to,
    transpose,
)
from distmem.forms.grid.kernels.ranking import CLOSED, HUGE, aim, distance, enter, enter_again, try_plain_rows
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
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import BLOCKING, MARGIN, RAY

FUZZ = 1e-10  # of a rating: computed flows are not exact, so one that exceeds it by less counts as within it
_MOST_FOR_TWO_PASSES = 64  # entries of a ranking. A second pass may search the whole ranking for each line's entry

# The passes over the lines, by what they test of each.
_TRIAL = 0  # its row with no outage, and its heaviest pair
_AFTER_TRIAL = 1  # all that a trial has left
_WHOLE = 2  # everything
_TAILS = 3  # its tail, which an earlier call did not have
# The lists of a line's pairs, in the order in which they are tested.
_FIRST_TIER, _KEPT_TIER, _TAIL_TIER = range(3)


@inner
def _solve(
    programs: tuple[SumProgram, SumProgram], x: Array, ids: Array, constant: float, work: Array, out: Array
) -> None:
    """Set `out` to the flows at `x[ids]`. `constant` is 1 for points, and 0 for directions."""
    first_coordinate = len(work) - x.shape[1]
    transpose(address(work[first_coordinate]), address(x), address(ids), x.shape[1])
    for lane in range(LANES):
        work[first_coordinate - 1, lane] = constant
    run_inline(programs[0], work, work)
    run_inline(programs[1], work, out)


@inner
def _score_pair(
    search: Screening,
    scratch: ScreenScratch,
    mask: int,
    line: int,
    failed: int,
    share: float,
    rating: float,
    norm: float,
    row: int,
) -> None:
    """Score a pair in the lanes of this mask, and rank it. `row` is its limit on flow from the "from" end."""
    flows = scratch.flows
    while mask:
        lane = lowest_bit(mask)
        mask = mask & (mask - 1)
        query = scratch.ids[lane]
        which = DIRECTION if search.kind == RAY else TESTED
        flow = flows[which, line, lane] + share * flows[which, failed, lane]
        side = np.int64(flow < 0)
        size = abs(flow)

        if search.kind == RAY:
            start = (flows[ORIGIN, line, lane] + share * flows[ORIGIN, failed, lane]) * (1 - 2 * side)
            if size > search.floor[query] * norm + search.noise[query] and norm > 0:
                enter(search, query, greater(rating - start, 0.0) / size, row + side)
            continue

        score = -size / rating if search.kind == LOADING else distance(search.stretch * rating - size, norm)
        if norm == 0 and search.kind != LOADING and (search.kind == BLOCKING or size <= rating * (1 + FUZZ)):
            continue  # no coordinate moves this flow, so it matters only if it is over its limit
        if not search.by_line:
            enter(search, query, score, row + side)
            if search.kind == MARGIN:
                enter(search, query, distance(rating + size, norm), row + 1 - side)
            aim(search, query, search.value[query, 0], scratch.state, lane)
        elif score < lesser(scratch.best[lane], search.value[query, 0]):
            scratch.best[lane] = score
            scratch.best_row[lane] = row + side
            scratch.has_best[0] = True
            aim(search, query, score, scratch.state, lane)


@inner
def _room(limits: LineLimits, line: int, low: int, scratch: ScreenScratch) -> float:
    """Return the greatest weight of a pair that cannot count. `low` is the column of facts with the least norm."""
    flow = address(scratch.flows) + VECTOR_BYTES * line
    facts = limits.facts
    return least_room(address(scratch.state), flow, facts[line, AFTER], facts[line, low], facts[line, low + 1])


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
    rating = limits.facts[line, AFTER]
    room = _room(limits, line, low, scratch)
    for k in range(start, stop):
        failed = np.int64(pairs.failed[k])
        share = pairs.shares[k]
        if abs(share) * limits.weights[failed] <= room:
            break
        norm = pairs.norms[k]
        mask = exceeding(state, flows + VECTOR_BYTES * line, share, flows + VECTOR_BYTES * failed, rating, norm)
        if mask:
            row = 2 * (limits.branch[line] + limits.n_branches * (limits.branch[failed] + 1))
            _score_pair(search, scratch, mask, line, failed, share, rating, norm, row)
            room = _room(limits, line, low, scratch)
    return room


@inner
def _test_without_outage(limits: LineLimits, line: int, search: Screening, scratch: ScreenScratch) -> None:
    """Test a line's flow against the rating that holds when nothing has failed."""
    flow = address(scratch.flows) + VECTOR_BYTES * line
    rating = limits.facts[line, BASE]
    norm = limits.facts[line, NORM]
    mask = exceeding(address(scratch.state), flow, 0.0, flow, rating, norm)
    if mask and rating < np.inf:
        _score_pair(search, scratch, mask, line, line, 0.0, rating, norm, 2 * limits.branch[line])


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
                start += 1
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
        if exceeding(state, flow, 0.0, flow, facts[line, BASE], facts[line, NORM]):
            break
        room = least_room(state, flow, facts[line, AFTER], facts[line, LOW], facts[line, HIGH])
        if greater(facts[line, FIRST], facts[line, TAIL]) > room:
            break
        at += 1
    return at


@inner
def _enter_best_of_line(search: Screening, scratch: ScreenScratch, is_repeat: bool, n_branches: int) -> None:
    """Rank each lane's best row of the line in hand. `is_repeat` says that an earlier pass may have ranked the line."""
    for lane in range(LANES):
        if scratch.best[lane] < np.inf:
            query = scratch.ids[lane]
            if is_repeat:
                enter_again(search, query, scratch.best[lane], scratch.best_row[lane], n_branches)
            else:
                enter(search, query, scratch.best[lane], scratch.best_row[lane])
            aim(search, query, search.value[query, 0], scratch.state, lane)
            scratch.best[lane] = np.inf
            scratch.has_best[0] = False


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
            _enter_best_of_line(search, scratch, is_repeat, limits.n_branches)
        at = _next_line(limits, lines, at + 1, scratch)
    return wants_tail


@inner
def _aim_points(search: Screening, scratch: ScreenScratch, count: int) -> bool:
    """Aim the first `count` lanes at their points' answers so far, and close the rest. Return whether any is open."""
    is_open = False
    for lane in range(LANES):
        query = scratch.ids[lane]
        aim(search, query, search.value[query, 0] if lane < count else -np.inf, scratch.state, lane)
        is_open |= scratch.state[BESIDES, lane] < CLOSED
    return is_open


@inner
def _aim_rays(limits: LineLimits, search: Screening, scratch: ScreenScratch, count: int, is_trial: bool) -> bool:
    """Set the tested flows to those at the rays' ends so far, and aim the lanes. Return whether any is open.

    Lanes from `count` on are closed. A ray that has no end yet tests its direction.
    """
    state = scratch.state
    flows = scratch.flows
    # Both are borrowed until the flows are mixed. `ends` first holds the greatest speed of a flow, in ratings.
    ends = scratch.best
    origin_factors = state[LIGHTNESS]
    for lane in range(LANES):
        ends[lane] = 0
    if is_trial:
        for line in range(flows.shape[1]):
            raise_to(address(ends), address(flows[DIRECTION]) + VECTOR_BYTES * line, 1 / limits.facts[line, BASE])

    is_open = False
    for lane in range(LANES):
        query = scratch.ids[lane]
        t = search.value[query, 0] if lane < count else -np.inf
        aim(search, query, -np.inf if t == 0 else t, state, lane)
        t = lesser(t, 2 / ends[lane])  # by then, some line has gone from one limit to the other
        if 0 <= t < HUGE:
            ends[lane] = t
            origin_factors[lane] = 1.0
        else:
            ends[lane] = 1.0
            origin_factors[lane] = 0.0
            if t > 0:  # any row that it approaches counts
                state[BY_RATING, lane] = 0
                state[BY_NORM, lane] = search.floor[query]
                state[BESIDES, lane] = search.noise[query]
        is_open |= state[BESIDES, lane] < CLOSED

    if is_open:
        for line in range(flows.shape[1]):
            offset = VECTOR_BYTES * line
            origin = address(flows[ORIGIN]) + offset
            direction = address(flows[DIRECTION]) + offset
            mix(address(flows) + offset, address(origin_factors), origin, address(ends), direction)
    return is_open


@inner
def _weigh(limits: LineLimits, scratch: ScreenScratch) -> None:
    """Set each lane's `LIGHTNESS` to 1 over the heaviness of its tested flows."""
    for lane in range(LANES):
        scratch.state[LIGHTNESS, lane] = 1 / HUGE
    heaviness = address(scratch.state) + VECTOR_BYTES * LIGHTNESS
    for line in limits.outages:
        raise_to(heaviness, address(scratch.flows) + VECTOR_BYTES * line, 1 / limits.weights[line])
    for lane in range(LANES):
        scratch.state[LIGHTNESS, lane] = 1 / scratch.state[LIGHTNESS, lane]


@inner
def _make_pass(
    limits: LineLimits, lines: Array, scope: int, search: Screening, scratch: ScreenScratch, count: int
) -> None:
    """Make the pass `scope` for the `count` queries in hand, whose flows are solved."""
    if search.kind == RAY:
        is_open = _aim_rays(limits, search, scratch, count, scope == _TRIAL)
    else:
        is_open = _aim_points(search, scratch, count)
    for lane in range(LANES):
        scratch.best[lane] = np.inf

    if is_open:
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

    origins = scratch.best_row  # borrowed: rays are never ranked by line
    for first in range(0, len(ids), LANES):
        count = lesser(LANES, len(ids) - first)
        for lane in range(LANES):
            scratch.ids[lane] = ids[first + lesser(lane, count - 1)]
            if lane < count and not only_tails and search.kind != LOADING:
                try_plain_rows(plain, search, scratch.ids[lane])
        if stop[0]:
            return

        if search.kind == RAY:
            if first == 0 or len(search.x) > 1:  # an origin that all rays share is solved once
                for lane in range(LANES):
                    origins[lane] = search.owner[scratch.ids[lane]]
                _solve(programs, search.x, origins, 1.0, scratch.work, scratch.flows[ORIGIN])
            _solve(programs, search.v, scratch.ids, 0.0, scratch.work, scratch.flows[DIRECTION])
        else:
            constant = 0.0 if search.kind == BLOCKING else 1.0
            _solve(programs, search.x, scratch.ids, constant, scratch.work, scratch.flows[TESTED])

        for scope in range(first_pass, last_pass + 1):
            _make_pass(limits, lines, scope, search, scratch, count)
