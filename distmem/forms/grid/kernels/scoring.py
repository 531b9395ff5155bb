"""Scores the rows that a screening could not clear, lane by lane, and ranks them."""

import numpy as np

from distmem.forms.grid.kernels.lanes import LANES, ONES, VECTOR_BYTES, Rating, exceeding
from distmem.forms.grid.kernels.ranking import HUGE, aim, distance, enter, enter_again
from distmem.forms.grid.kernels.records import (
    DIRECTION,
    LOADING,
    NORM,
    ORIGIN,
    TESTED,
    LineLimits,
    Screening,
    ScreenScratch,
)
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import address, greater, lesser, lowest_bit
from distmem.queries.search import BLOCKING, MARGIN, RAY

FUZZ = 1e-10  # of a rating: computed flows are not exact, so one that exceeds it by less counts as within it


@inner
def rating_of(limits: LineLimits, line: int, which: int) -> Rating:
    """Return a line's rating `BASE` or `AFTER`."""
    return limits.facts[line, which], int(np.int64(limits.rated_by[line, which]))


@inner
def row_number(limits: LineLimits, line: int, outage: int) -> int:
    """Return the number of the limit on a line's flow from its "from" end, after the outage of this number."""
    return 2 * (limits.numbers[line] + limits.n_branches * (outage + 1))


@inner
def score_pair(
    search: Screening,
    scratch: ScreenScratch,
    mask: int,
    line: int,
    failed: int,
    share: float,
    ratings: Rating,
    norm: float,
    row: int,
) -> None:
    """Score a pair in the lanes of this mask, and rank it. `row` is its limit on flow from the "from" end."""
    flows = scratch.flows
    while mask:
        lane = lowest_bit(mask)
        mask = mask & (mask - 1)
        factor = scratch.state[ratings[1], lane]
        if factor == HUGE:  # this lane's scenario leaves the line with no limit
            continue
        rating = ratings[0] * factor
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
def enter_best_of_line(search: Screening, scratch: ScreenScratch, is_repeat: bool, limits: LineLimits) -> None:
    """Rank each lane's best row of the line in hand. `is_repeat` says that an earlier pass may have ranked the line."""
    for lane in range(LANES):
        if scratch.best[lane] < np.inf:
            query = scratch.ids[lane]
            if is_repeat:
                enter_again(search, query, scratch.best[lane], scratch.best_row[lane], limits)
            else:
                enter(search, query, scratch.best[lane], scratch.best_row[lane])
            aim(search, query, search.value[query, 0], scratch.state, lane)
            scratch.best[lane] = np.inf
            scratch.has_best[0] = False


@inner
def test_angles(limits: LineLimits, search: Screening, scratch: ScreenScratch) -> None:
    """Test the limits on angles, and rank those that count. Unlike a rating, each has only one side."""
    angles = limits.angles
    flows = scratch.flows
    for k in range(len(angles.lines)):
        line = angles.lines[k]
        bound = angles.bounds[k]
        norm = limits.facts[line, NORM]
        flow = address(flows) + VECTOR_BYTES * line
        mask = exceeding(address(scratch.state), flow, 0.0, flow, (bound, ONES), norm)
        while mask:
            lane = lowest_bit(mask)
            mask = mask & (mask - 1)
            query = scratch.ids[lane]
            if search.kind == RAY:
                speed = angles.signs[k] * flows[DIRECTION, line, lane]
                if speed > search.floor[query] * norm + search.noise[query] and norm > 0:
                    slack = bound - angles.signs[k] * flows[ORIGIN, line, lane]
                    enter(search, query, greater(slack, 0.0) / speed, angles.numbers[k])
                continue

            signed = angles.signs[k] * flows[TESTED, line, lane]
            slack = -signed if search.kind == BLOCKING else bound + (search.stretch - 1) * abs(bound) - signed
            counts = search.kind == MARGIN or -slack > search.floor[query] * norm + search.noise[query]
            if counts and (norm > 0 or (search.kind != BLOCKING and signed > bound + FUZZ * abs(bound))):
                enter(search, query, distance(slack, norm), angles.numbers[k])
                aim(search, query, search.value[query, 0], scratch.state, lane)
