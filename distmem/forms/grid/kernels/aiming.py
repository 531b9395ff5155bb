"""Puts queries in the lanes, solves for their flows, and sets what each lane looks for."""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import SumProgram, run_inline
from distmem.forms.grid.kernels.lanes import (
    BESIDES,
    BY_NORM,
    BY_RATING,
    LANES,
    LIGHTNESS,
    SCENARIOS,
    VECTOR_BYTES,
    mix,
    raise_to,
    transpose,
)
from distmem.forms.grid.kernels.ranking import CLOSED, HUGE, aim
from distmem.forms.grid.kernels.records import (
    BASE,
    DIRECTION,
    ORIGIN,
    TESTED,
    Conditions,
    LineLimits,
    Screening,
    ScreenScratch,
)
from distmem.forms.grid.reading.model import NO_LIMIT
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import address, lesser
from distmem.queries.search import BLOCKING, RAY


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
def _take_ratings(conditions: Conditions, scratch: ScreenScratch) -> None:
    """Put the ratings of the lanes' scenarios in the state, with `HUGE` for no limit."""
    table = conditions.ratings
    for column in range(table.n_columns):
        for lane in range(LANES):
            # Unsigned, so that indexing needs no test for negative places.
            rating = table.cells[np.uint64(scratch.ids[lane] * table.down + column * table.across)]
            scratch.state[SCENARIOS + column, lane] = rating if 0 < rating < NO_LIMIT else HUGE


@inner
def _add_loads(conditions: Conditions, scratch: ScreenScratch) -> None:
    """Add to the tested flows what the loads of the lanes' scenarios add."""
    for flow in range(len(conditions.shifts)):
        for lane in range(LANES):
            scratch.flows[TESTED, flow, lane] += conditions.shifts[flow, np.uint64(scratch.ids[lane])]


@inner
def take_queries(
    programs: tuple[SumProgram, SumProgram], search: Screening, ids: Array, first: int, scratch: ScreenScratch
) -> int:
    """Put the queries from `ids[first]` on in the lanes, solve for their flows, and return how many they are."""
    count = lesser(LANES, len(ids) - first)
    for lane in range(LANES):
        scratch.ids[lane] = ids[first + lesser(lane, count - 1)]

    if search.kind == RAY:
        origins = scratch.best_row  # borrowed: rays are never ranked by line
        if first == 0 or len(search.x) > 1:  # an origin that all rays share is solved once
            for lane in range(LANES):
                origins[lane] = search.owner[scratch.ids[lane]]
            _solve(programs, search.x, origins, 1.0, scratch.work, scratch.flows[ORIGIN])
        _solve(programs, search.v, scratch.ids, 0.0, scratch.work, scratch.flows[DIRECTION])
    else:
        constant = 0.0 if search.kind == BLOCKING else 1.0
        _solve(programs, search.x, scratch.ids, constant, scratch.work, scratch.flows[TESTED])
        _take_ratings(search.conditions, scratch)
        if constant:
            _add_loads(search.conditions, scratch)
    return count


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
        for line in range(len(limits.facts)):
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
        for line in range(flows.shape[1] - 1):
            offset = VECTOR_BYTES * line
            origin = address(flows[ORIGIN]) + offset
            direction = address(flows[DIRECTION]) + offset
            mix(address(flows) + offset, address(origin_factors), origin, address(ends), direction)
    return is_open


@inner
def aim_lanes(limits: LineLimits, search: Screening, scratch: ScreenScratch, count: int, is_trial: bool) -> bool:
    """Aim the first `count` lanes at their answers so far, and close the rest. Return whether any is open."""
    if search.kind == RAY:
        is_open = _aim_rays(limits, search, scratch, count, is_trial)
    else:
        is_open = _aim_points(search, scratch, count)
    for lane in range(LANES):
        scratch.best[lane] = np.inf
    return is_open
