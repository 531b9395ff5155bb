"""Every search on a grid's rows, without writing them out.

After an outage o, line l carries `f[l] + share * f[o]`. A pair's *weight* is `|share| * weights[o]`, and a point's
*heaviness* is the greatest `|f[o]| / weights[o]`. So the outage adds at most their product. Each line has its pairs by
falling weight, and stops at the first that cannot bring its flow up to what counts. If it runs out of the pairs that
were kept, it needs its *tail*: all the others. A tail that is not at hand is asked for, and the line is done again.

A ranking is a heap with its worst entry first. A ray tests its current end, as a point.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import Program, run_inline
from distmem.forms.grid.kernels.lanes import (
    BESIDES,
    BY_NORM,
    BY_RATING,
    LANES,
    LIGHTNESS,
    ROW,
    exceeding,
    least_room,
    mix,
    raise_to,
    transpose,
)
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import BLOCKING, DRIFT, MARGIN, OWN, POINT, RAY

LOADING = OWN
# Of each line: its two ratings, its norm, and the range of its pairs' norms. Then that range for its tail alone. Then
# the greatest weight in its tail, among its first pairs, and among its other kept ones; -inf where there are none.
BASE, AFTER, NORM, LOW, HIGH, TAIL_LOW, TAIL_HIGH, TAIL, FIRST, KEPT = range(10)
FUZZ = 1e-10  # of a rating: computed flows are not exact, so one that exceeds it by less counts as within it
_TIE = 1e-13  # a row that beats the answer by less is not looked for
_HUGE = 1e150
_MOST_FOR_TWO_PASSES = 64  # entries of a ranking


class Pairs(NamedTuple):
    """Each line's, by falling weight."""

    starts: Array  # -1 for a tail that is not at hand
    stops: Array
    failed: Array  # lines
    shares: Array
    norms: Array


class Limits(NamedTuple):
    lines: Array  # (lines, 10)
    branch: Array
    weights: Array
    outages: Array
    n_branches: int
    first: Pairs  # a few for each line, which lie together in memory
    kept: Pairs  # those that follow


class Plain(NamedTuple):
    """Sparse rows on the coordinates themselves."""

    numbers: Array
    starts: Array
    columns: Array
    values: Array
    b: Array
    norms: Array
    equal: Array


class Search(NamedTuple):
    kind: int
    x: Array
    v: Array  # directions, or each coordinate's uncertainty
    owner: Array
    floor: Array  # each query's: the distance, or the speed for a row's norm of 1, below which nothing counts
    rtol: float  # of a plain row's terms, which a point may miss it by besides, and which a ray's speed must exceed
    noise: Array  # each direction's: a speed that is only rounding
    stretch: float  # of every rating
    by_line: bool  # a ranking has one entry for each line, at most
    value: Array  # (queries, k)
    row: Array
    steps: Array
    unfinished: Array  # a mask: some line wanted its tail


class ScreenScratch(NamedTuple):
    work: Array  # the angles, then a row for constants, then the coordinates
    flows: Array  # (3, lines, LANES): what is tested, and a ray's origin's and direction's
    state: Array
    ids: Array  # the queries in hand
    best: Array  # each lane's score on the line in hand, where there is one entry for each
    best_facet: Array
    has_best: Array  # one flag, for any lane
    wanted: Array  # a mask of lines
    tails: Pairs


@inner
def _solve(programs: tuple[Program, Program], x: Array, ids: Array, constant: float, work: Array, out: Array) -> None:
    first = len(work) - x.shape[1]
    transpose(address(work[first]), address(x), address(ids), x.shape[1])
    for lane in range(LANES):
        work[first - 1, lane] = constant
    run_inline(programs[0], work, work)
    run_inline(programs[1], work, out)


@inner
def _aim(search: Search, q: int, bar: float, state: Array, lane: int) -> None:
    """Set what counts in a lane, where only a score below `bar` does."""
    by_rating = search.stretch
    by_norm = 0.0
    besides = 0.0
    if search.kind == LOADING:
        by_rating = greater(-bar, -1.0)
    elif search.kind == MARGIN:
        by_norm = lesser(greater(-bar, -_HUGE), _HUGE)
    elif search.kind != RAY:
        by_norm = lesser(greater(-bar, search.floor[q]), _HUGE)
        besides = search.noise[q]
    if (search.kind == POINT and bar < 0) or bar == -np.inf:
        besides = 1e300
    state[BY_RATING, lane] = by_rating + _TIE * abs(by_rating)
    state[BY_NORM, lane] = by_norm + _TIE * abs(by_norm)
    state[BESIDES, lane] = besides


@inner
def _enter(search: Search, q: int, score: float, facet: int, n_branches: int) -> None:
    """Put a row in its query's ranking. With `n_branches`, it competes with any entry of its line."""
    k = search.value.shape[1]
    at = 0
    for place in range(k if n_branches and k > 1 else 0):
        other = search.row[q, place]
        if 0 <= other < 2 * n_branches * (n_branches + 1) and (other // 2 - facet // 2) % n_branches == 0:
            at = place
    if score < search.value[q, at]:
        while 2 * at + 1 < k:
            child = 2 * at + 1
            if child + 1 < k and search.value[q, child + 1] > search.value[q, child]:
                child += 1
            if search.value[q, child] <= score:
                break
            search.value[q, at] = search.value[q, child]
            search.row[q, at] = search.row[q, child]
            at = child
        search.value[q, at] = score
        search.row[q, at] = facet
        search.steps[q] += 1


@inner
def _distance(slack: float, norm: float) -> float:
    return slack / norm if norm > 0 else -np.inf if slack < 0 else np.inf


@inner
def _test_plain(plain: Plain, search: Search, q: int) -> None:
    kind = search.kind
    origin = search.owner[q] if search.kind == RAY else q
    for i in range(len(plain.b) if kind != LOADING else 0):
        slack = plain.b[i] * (kind != BLOCKING)
        other = 0.0
        allowed = search.floor[q] * plain.norms[i]
        for k in range(plain.starts[i], plain.starts[i + 1]):
            product = plain.values[k] * search.x[origin, plain.columns[k]]
            slack -= product
            term = plain.values[k] * search.v[q, plain.columns[k]] if len(search.v) else 0.0
            allowed += search.rtol * abs(term if kind == RAY else product)
            other += term if kind == RAY else abs(term)  # the speed, or the uncertainty
        if kind == RAY:
            slack, speed = (-slack, -other) if plain.equal[i] and other < 0 else (slack, other)
            if speed > allowed:
                drift = DRIFT * plain.norms[i] * (speed <= search.rtol * plain.norms[i])
                _enter(search, q, greater(slack, drift) / speed, plain.numbers[i], 0)
        else:
            slack = -abs(slack) if plain.equal[i] else slack
            if kind == MARGIN or -slack > (allowed if kind == POINT else other):
                _enter(search, q, _distance(slack, plain.norms[i]), plain.numbers[i], 0)


@inner
def _offer(
    search: Search,
    space: ScreenScratch,
    mask: int,
    line: int,
    failed: int,
    share: float,
    rating: float,
    norm: float,
    facet: int,
) -> None:
    """Score a pair in the lanes of this mask. `facet` is its limit on flow from the "from" end."""
    flows = space.flows
    while mask:
        lane = lowest_bit(mask)
        q = space.ids[lane]
        mask = mask & (mask - 1)
        which = 2 * (search.kind == RAY)
        flow = flows[which, line, lane] + share * flows[which, failed, lane]
        side = np.int64(flow < 0)
        size = abs(flow)
        if search.kind == RAY:
            start = (flows[1, line, lane] + share * flows[1, failed, lane]) * (1 - 2 * side)
            if size > search.floor[q] * norm + search.noise[q] and norm > 0:
                _enter(search, q, greater(rating - start, 0.0) / size, facet + side, 0)
            continue
        score = -size / rating if search.kind == LOADING else _distance(search.stretch * rating - size, norm)
        if norm == 0 and search.kind != LOADING and (search.kind == BLOCKING or size <= rating * (1 + FUZZ)):
            continue
        if not search.by_line:
            _enter(search, q, score, facet + side, 0)
            if search.kind == MARGIN:
                _enter(search, q, _distance(rating + size, norm), facet + 1 - side, 0)
            _aim(search, q, search.value[q, 0], space.state, lane)
        elif score < lesser(space.best[lane], search.value[q, 0]):
            space.best[lane] = score
            space.best_facet[lane] = facet + side
            space.has_best[0] = True
            _aim(search, q, score, space.state, lane)


@inner
def _room(limits: Limits, line: int, low: int, space: ScreenScratch) -> float:
    """The greatest weight that cannot count. `low` is the column with the least norm."""
    flow = address(space.flows) + ROW * line
    facts = limits.lines
    return least_room(address(space.state), flow, facts[line, AFTER], facts[line, low], facts[line, low + 1])


@inner
def _test_pairs(
    limits: Limits, pairs: Pairs, line: int, start: int, stop: int, low: int, search: Search, space: ScreenScratch
) -> float:
    """Returns the line's room after them."""
    state = address(space.state)
    flows = address(space.flows)
    rating = limits.lines[line, AFTER]
    room = _room(limits, line, low, space)
    for k in range(start, stop):
        failed = np.int64(pairs.failed[k])
        share = pairs.shares[k]
        if abs(share) * limits.weights[failed] <= room:
            break
        mask = exceeding(state, flows + ROW * line, share, flows + ROW * failed, rating, pairs.norms[k])
        if mask:
            facet = 2 * (limits.branch[line] + limits.n_branches * (limits.branch[failed] + 1))
            _offer(search, space, mask, line, failed, share, rating, pairs.norms[k], facet)
            room = _room(limits, line, low, space)
    return room


@inner
def _next_line(limits: Limits, lines: Array, at: int, space: ScreenScratch) -> int:
    """The first place from `at` on whose line has a row that might count."""
    state = address(space.state)
    facts = limits.lines
    while at < len(lines):
        line = np.uint64(lines[np.uint64(at)])
        flow = address(space.flows) + ROW * np.int64(line)
        if exceeding(state, flow, 0.0, flow, facts[line, BASE], facts[line, NORM]):
            break
        room = least_room(state, flow, facts[line, AFTER], facts[line, LOW], facts[line, HIGH])
        if greater(facts[line, FIRST], facts[line, TAIL]) > room:
            break
        at += 1
    return at


@inner
def _test_lines(limits: Limits, lines: Array, skip: int, depth: int, search: Search, space: ScreenScratch) -> bool:
    """Test each line's rows from `skip` up to `depth`, where its own comes first. Returns whether a tail is wanted."""
    facts = limits.lines
    begin = 0 if search.by_line else skip
    wants = False
    at = _next_line(limits, lines, 0, space)
    while at < len(lines):
        line = lines[at]
        room = -np.inf
        own = address(space.flows) + ROW * line
        base = facts[line, BASE]
        mask = exceeding(address(space.state), own, 0.0, own, base, facts[line, NORM])
        if mask and begin == 0 and base < np.inf:
            _offer(search, space, mask, line, line, 0.0, base, facts[line, NORM], 2 * limits.branch[line])
        for tier in range(3 if depth > 2 else 1):
            pairs = limits.first if tier == 0 else limits.kept if tier == 1 else space.tails
            heaviest = facts[line, FIRST if tier == 0 else KEPT if tier == 1 else TAIL]
            start = pairs.starts[line]
            if heaviest > room and (tier == 2 or begin <= 2):
                stop = lesser(pairs.stops[line], start + depth - 1)
                low = TAIL_LOW if tier == 2 else LOW
                room = _test_pairs(limits, pairs, line, start + (tier == 0 and begin == 2), stop, low, search, space)
                if start < 0 and heaviest > room:
                    space.wanted[line] = wants = True
        if space.has_best[0]:
            _close_line(search, space, limits.n_branches if skip else 0)
        at = _next_line(limits, lines, at + 1, space)
    return wants


@inner
def _close_line(search: Search, space: ScreenScratch, n_branches: int) -> None:
    for lane in range(LANES):
        if space.best[lane] < np.inf:
            q = space.ids[lane]
            _enter(search, q, space.best[lane], space.best_facet[lane], n_branches)
            _aim(search, q, search.value[q, 0], space.state, lane)
            space.best[lane] = np.inf
            space.has_best[0] = False


@inner
def _prepare(limits: Limits, search: Search, space: ScreenScratch, count: int, is_trial: bool) -> bool:
    """Set the lanes for the answers so far, and say whether any is open. Those from `count` on are idle."""
    state = space.state
    flows = space.flows
    ends = space.best
    is_open = False
    if search.kind == RAY:
        for lane in range(LANES):
            ends[lane] = 0
        for line in range(flows.shape[1] if is_trial else 0):
            raise_to(address(ends), address(flows[2]) + ROW * line, 1 / limits.lines[line, BASE])
    for lane in range(LANES):
        q = space.ids[lane]
        bar = search.value[q, 0] if lane < count else -np.inf
        _aim(search, q, -np.inf if search.kind == RAY and bar == 0 else bar, state, lane)
        if search.kind == RAY:
            bar = lesser(bar, 2 / ends[lane])  # by then, some line has gone from one limit to the other
            endless = not 0 <= bar < _HUGE
            ends[lane], state[LIGHTNESS, lane] = (1.0, 0.0) if endless else (bar, 1.0)
            if endless and bar > 0:  # any row that it approaches counts
                state[BY_RATING, lane] = 0
                state[BY_NORM, lane] = search.floor[q]
                state[BESIDES, lane] = search.noise[q]
        is_open |= state[BESIDES, lane] < 1e300
    for line in range(flows.shape[1] if search.kind == RAY and is_open else 0):
        at = ROW * line
        mix(
            address(flows) + at,
            address(state[LIGHTNESS]),
            address(flows[1]) + at,
            address(ends),
            address(flows[2]) + at,
        )
    for lane in range(LANES):
        space.best[lane] = np.inf
    return is_open


@inner
def _weigh(limits: Limits, space: ScreenScratch) -> None:
    for lane in range(LANES):
        space.state[LIGHTNESS, lane] = 1 / _HUGE
    for line in limits.outages:
        raise_to(address(space.state) + ROW * LIGHTNESS, address(space.flows) + ROW * line, 1 / limits.weights[line])
    for lane in range(LANES):
        space.state[LIGHTNESS, lane] = 1 / space.state[LIGHTNESS, lane]


@kernel
def screen(
    programs: tuple[Program, Program],
    limits: Limits,
    plain: Plain,
    search: Search,
    ids: Array,
    lines: Array,
    again: bool,
    space: ScreenScratch,
    stop: Array,
) -> None:
    """Search these lines for these queries. `again` says that they lacked only their tails."""
    everything = len(limits.lines) + 3
    origins = space.best_facet
    two_passes = not again and search.value.shape[1] <= _MOST_FOR_TWO_PASSES
    for first in range(0, len(ids), LANES):
        count = lesser(LANES, len(ids) - first)
        for lane in range(LANES):
            space.ids[lane] = ids[first + lesser(lane, count - 1)]
            if lane < count and not again:
                _test_plain(plain, search, space.ids[lane])
        if stop[0]:
            return
        if search.kind == RAY:
            if first == 0 or len(search.x) > 1:
                for lane in range(LANES):
                    origins[lane] = search.owner[space.ids[lane]]
                _solve(programs, search.x, origins, 1.0, space.work, space.flows[1])
            _solve(programs, search.v, space.ids, 0.0, space.work, space.flows[2])
        else:
            _solve(programs, search.x, space.ids, 1.0 * (search.kind != BLOCKING), space.work, space.flows[0])
        # A first pass, with one outage for each line, comes so near to the answer that the second skips nearly all.
        for turn in range(0 if two_passes else 1, 2):
            if _prepare(limits, search, space, count, turn == 0):
                if search.kind == RAY or turn == 0 or not two_passes:
                    _weigh(limits, space)
                skip = everything if again else 2 * turn * two_passes
                if _test_lines(limits, lines, skip, everything if turn else 2, search, space):
                    for lane in range(count):
                        search.unfinished[space.ids[lane]] = True
