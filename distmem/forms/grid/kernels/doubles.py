"""Every search on the rows for two outages at once, without writing them out, or even visiting them.

Let L[l, a] be the share of a's flow that l takes when a alone fails. After a and b fail, l carries

    f[l] + L[l, a] x[a, b] + L[l, b] x[b, a],    where    x[a, b] = (f[a] + L[a, b] f[b]) / (1 - L[a, b] L[b, a]).

Where that divisor is small, or the formula does not hold, the double is *coupled*. It is then a compound contingency,
which `screen.py` has tested already. For all the other, *far* doubles, a line's *reach* bounds its x. So an outage adds
at most its *term* `|L[l, a]| reach[a]`, and a line whose two greatest terms leave it below what counts is cleared.

Few lines are left. On each, the heaviest outage whose term takes half of the room is tried with every partner, until
the two greatest terms of the remaining outages clear the line.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.aiming import aim_lanes, take_queries
from distmem.forms.grid.kernels.flows import SumProgram
from distmem.forms.grid.kernels.lanes import (
    BY_NORM,
    LANES,
    LIGHTNESS,
    VECTOR_BYTES,
    Rating,
    blend,
    exceeding,
    keep_two,
    least_room,
    raise_to,
    set_size,
)
from distmem.forms.grid.kernels.ranking import HUGE
from distmem.forms.grid.kernels.records import (
    AFTER,
    DIRECTION,
    FIRST,
    GIVEN,
    GRAM,
    LOADING,
    NORM,
    ORIGIN,
    TAIL,
    TAKEN,
    Doubles,
    DoublesScratch,
    LineLimits,
    Screening,
    ScreenScratch,
)
from distmem.forms.grid.kernels.scoring import enter_best_of_line, rating_of, row_number, score_pair
from distmem.forms.grid.kernels.sieve import CANCELLED, without_noise
from distmem.forms.grid.kernels.whole_rows import fetch, solved_norm
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, greater, lesser
from distmem.queries.search import RAY

# The rows of `DoublesScratch.vectors`: the two greatest terms, a term, the size of the line's flow, the greatest ratio
# of a flow or a reach to its line's weight, and the size of each lane's `BY_NORM`.
N_VECTORS = 6
_GREATEST, _SECOND, _TERM, _SIZE, _HEAVINESS, _PER_NORM = range(N_VECTORS)
_LIGHT = 1 / 8  # of a line's room. Lighter pairs get one bound: a smaller share reads more, and clears a few more lines
_SQUARE_ERROR = 1e-10  # of its terms: more than a squared norm that is summed from products of rows can be off by


@inner
def _vector(memory: DoublesScratch, which: int) -> int:
    return int(address(memory.vectors) + VECTOR_BYTES * which)


@inner
def _fill(memory: DoublesScratch, which: int, value: float) -> None:
    for lane in range(LANES):
        memory.vectors[which, lane] = value


@inner
def _weigh(limits: LineLimits, vectors: int, memory: DoublesScratch) -> None:
    """Set `_HEAVINESS` from the vector that each line has at this address."""
    _fill(memory, _HEAVINESS, 1 / HUGE)
    for line in limits.drivers:
        raise_to(_vector(memory, _HEAVINESS), vectors + VECTOR_BYTES * line, 1 / limits.weights[line])


@inner
def _set_reach(limits: LineLimits, doubles: Doubles, scratch: ScreenScratch, memory: DoublesScratch) -> None:
    """Set each line's reach for the tested flows, and each lane's `LIGHTNESS` for those reaches."""
    known = doubles.couplings
    flows = address(scratch.flows)
    term = _vector(memory, _TERM)
    _weigh(limits, flows, memory)
    for line in limits.drivers:
        flow = flows + VECTOR_BYTES * line
        reach = address(memory.reach) + VECTOR_BYTES * line
        set_size(term, flow)
        blend(reach, known.others[line, 0], term, known.others[line, 1], _vector(memory, _HEAVINESS))
        for k in range(known.partners.shape[1]):
            partner = flows + VECTOR_BYTES * np.int64(known.partners[line, k])
            blend(term, known.gains[line, k, 0], flow, known.gains[line, k, 1], partner)
            raise_to(reach, term, 1.0)

    _weigh(limits, address(memory.reach), memory)
    for lane in range(LANES):
        scratch.state[LIGHTNESS, lane] = 1 / memory.vectors[_HEAVINESS, lane]


@inner
def _begin_terms(line: int, scratch: ScreenScratch, memory: DoublesScratch) -> None:
    """Start a search for the two greatest terms on a line."""
    _fill(memory, _GREATEST, 0.0)
    _fill(memory, _SECOND, 0.0)
    set_size(_vector(memory, _SIZE), address(scratch.flows) + VECTOR_BYTES * line)


@inner
def _two_terms_count(rating: Rating, norm: float, scratch: ScreenScratch, memory: DoublesScratch) -> bool:
    """Return whether the two greatest terms bring the line in hand up to what counts, in any lane."""
    both = _vector(memory, _TERM)
    blend(both, 1.0, _vector(memory, _GREATEST), 1.0, _vector(memory, _SECOND))
    return bool(exceeding(address(scratch.state), _vector(memory, _SIZE), 1.0, both, rating, norm))


@inner
def _may_count(limits: LineLimits, doubles: Doubles, line: int, scratch: ScreenScratch, memory: DoublesScratch) -> bool:
    """Return whether a far double might count on this line, as far as its stored pairs can tell."""
    facts = limits.facts
    rating = rating_of(limits, line, AFTER)
    low = greater(facts[line, NORM] - doubles.spreads[line], 0.0)
    high = facts[line, NORM] + doubles.spreads[line]
    room = least_room(address(scratch.state), address(scratch.flows) + VECTOR_BYTES * line, rating, low, high)
    if 2 * greater(facts[line, FIRST], facts[line, TAIL]) <= room:
        return False
    if room < 0:
        return True

    pairs = limits.kept
    greatest = _vector(memory, _GREATEST)
    _begin_terms(line, scratch, memory)
    unread = greater(facts[line, TAIL], 0.0)
    k = pairs.stops[line - 1] if line else 0  # before `pairs.starts`, which skips the line's first pairs
    while k < pairs.stops[line]:
        code = np.int64(pairs.failed[k])
        share = abs(pairs.shares[k])
        if share * limits.weights[code] <= _LIGHT * room:
            unread = greater(unread, share * limits.weights[code])
            break
        if code < len(facts):
            keep_two(greatest, address(memory.reach) + VECTOR_BYTES * code, share)
        k += 1 + limits.n_terms[code]
    for _ in range(2):
        keep_two(greatest, _vector(memory, _HEAVINESS), unread)
    return _two_terms_count(rating, low, scratch, memory) or _two_terms_count(rating, high, scratch, memory)


@inner
def _find_suspects(
    limits: LineLimits, doubles: Doubles, line: int, scratch: ScreenScratch, memory: DoublesScratch
) -> int:
    """List the remaining outages whose terms take half of this line's room, the heaviest first. Return their number.

    It is 0 if the two greatest terms clear the line. Here a term includes all that the outage can change in what
    counts, by way of the row's norm.
    """
    state = address(scratch.state)
    rating = rating_of(limits, line, AFTER)
    norm = limits.facts[line, NORM]
    term = _vector(memory, _TERM)
    per_norm = _vector(memory, _PER_NORM)
    set_size(per_norm, state + VECTOR_BYTES * BY_NORM)
    _begin_terms(line, scratch, memory)

    count = 0
    heaviest = -1.0
    for failed in range(len(memory.is_done)):
        if memory.is_done[failed]:
            continue
        share = abs(memory.own[TAKEN, failed])
        reach = address(memory.reach) + VECTOR_BYTES * failed
        blend(term, share, reach, share * doubles.couplings.norms[failed], per_norm)
        keep_two(_vector(memory, _GREATEST), term, 1.0)
        if exceeding(state, _vector(memory, _SIZE), 2.0, term, rating, norm):
            memory.suspects[count] = failed
            if share * limits.weights[failed] > heaviest:
                heaviest = share * limits.weights[failed]
                memory.suspects[count] = memory.suspects[0]
                memory.suspects[0] = failed
            count += 1
    return count if _two_terms_count(rating, norm, scratch, memory) else 0


@inner
def _mark_coupled(doubles: Doubles, failed: int, flag: bool, memory: DoublesScratch) -> None:
    for k in range(doubles.coupled.starts[failed], doubles.coupled.starts[failed + 1]):
        memory.is_coupled[doubles.coupled.lines[k]] = flag


@inner
def _score_double(
    limits: LineLimits,
    search: Screening,
    scratch: ScreenScratch,
    mask: int,
    line: int,
    failed: tuple[int, int],
    shares: tuple[float, float],
    norm: float,
) -> None:
    """Score a double in the lanes of this mask. The last of the tested flows is the sum of its two terms."""
    spare = scratch.flows.shape[1] - 1
    if search.kind == RAY:
        for which in range(ORIGIN, DIRECTION + 1):
            flows = address(scratch.flows[which])
            one = flows + VECTOR_BYTES * failed[0]
            other = flows + VECTOR_BYTES * failed[1]
            blend(flows + VECTOR_BYTES * spare, shares[0], one, shares[1], other)
    low = limits.numbers[lesser(failed[0], failed[1])]
    high = limits.numbers[greater(failed[0], failed[1])]
    row = row_number(limits, line, limits.n_branches + high * (high - 1) // 2 + low)
    score_pair(search, scratch, mask, line, spare, 1.0, rating_of(limits, line, AFTER), norm, row)


@inner
def _test_partners(
    limits: LineLimits,
    doubles: Doubles,
    line: int,
    failed: int,
    search: Screening,
    scratch: ScreenScratch,
    memory: DoublesScratch,
) -> None:
    """Test a line after this outage and each far partner that remains. The cache has the outage's whole rows."""
    facts = limits.facts
    state = address(scratch.state)
    flows = address(scratch.flows)
    flow = flows + VECTOR_BYTES * line
    added = flows + VECTOR_BYTES * (scratch.flows.shape[1] - 1)
    rating = rating_of(limits, line, AFTER)
    own = memory.own
    theirs = memory.cache.rows[memory.cache.slot_of[failed]]

    for other in range(len(memory.is_done)):
        if memory.is_done[other] or memory.is_coupled[other]:
            continue
        gain = 1 / (1 - theirs[TAKEN, other] * theirs[GIVEN, other])
        share = without_noise(gain * (own[TAKEN, failed] + own[TAKEN, other] * theirs[GIVEN, other]))
        other_share = without_noise(gain * (own[TAKEN, other] + own[TAKEN, failed] * theirs[TAKEN, other]))
        blend(added, share, flows + VECTOR_BYTES * failed, other_share, flows + VECTOR_BYTES * other)

        norm = 0.0
        if search.kind != LOADING:
            terms = (
                facts[line, NORM] ** 2 + (share * facts[failed, NORM]) ** 2 + (other_share * facts[other, NORM]) ** 2
            )
            crossed = share * own[GRAM, failed] + other_share * (own[GRAM, other] + share * theirs[GRAM, other])
            square = terms + 2 * crossed
            norm = np.sqrt(greater(square, 0.0))
            if square < CANCELLED * terms:
                error = np.sqrt(_SQUARE_ERROR * terms)
                counts = exceeding(state, flow, 1.0, added, rating, greater(norm - error, 0.0))
                if not counts | exceeding(state, flow, 1.0, added, rating, norm + error):
                    continue
                norm = solved_norm(doubles.programs, line, failed, share, other, other_share, scratch.work)

        mask = exceeding(state, flow, 1.0, added, rating, norm)
        if mask:
            _score_double(limits, search, scratch, mask, line, (failed, other), (share, other_share), norm)


@inner
def _take_line(doubles: Doubles, line: int, slot: int, memory: DoublesScratch) -> None:
    """Make this line the one in hand. Its rows are copied, since its slot may be given to another."""
    for failed in range(len(memory.is_done)):
        memory.is_done[failed] = not doubles.may_fail[failed]
        memory.own[TAKEN, failed] = memory.cache.rows[slot, TAKEN, failed]
        memory.own[GRAM, failed] = memory.cache.rows[slot, GRAM, failed]
    for k in range(doubles.idle.starts[line], doubles.idle.starts[line + 1]):
        memory.is_done[doubles.idle.lines[k]] = True


@inner
def _n_changes(search: Screening, scratch: ScreenScratch) -> int:
    total = 0
    for lane in range(LANES):
        total += search.steps[scratch.ids[lane]]
    return total


@kernel
def screen_doubles(
    programs: tuple[SumProgram, SumProgram],
    limits: LineLimits,
    doubles: Doubles,
    search: Screening,
    ids: Array,
    lines: Array,
    scratch: ScreenScratch,
    memory: DoublesScratch,
    stop: Array,
) -> None:
    """Search the far doubles on these lines for the queries `ids`, whose other rows have all been searched.

    It ends early once `stop[0]` is set.
    """
    facts = limits.facts
    for first in range(0, len(ids), LANES):
        if stop[0]:
            return
        count = take_queries(programs, search, ids, first, scratch)
        if not aim_lanes(limits, search, scratch, count, False):
            continue
        _set_reach(limits, doubles, scratch, memory)
        n_left = 0
        for line in lines:
            if _may_count(limits, doubles, line, scratch, memory):
                memory.queue[n_left] = line
                n_left += 1

        for at in range(n_left):
            line = memory.queue[at]
            if not _may_count(limits, doubles, line, scratch, memory):  # the answers have improved since
                continue
            slot = fetch(programs, doubles.programs, facts, memory.cache, memory.queue, at, n_left, scratch.work)
            _take_line(doubles, line, slot, memory)
            while not stop[0]:
                n_suspects = _find_suspects(limits, doubles, line, scratch, memory)
                if not n_suspects:
                    break
                fetch(programs, doubles.programs, facts, memory.cache, memory.suspects, 0, n_suspects, scratch.work)
                failed = memory.suspects[0]
                memory.is_done[failed] = True
                n_changes = _n_changes(search, scratch)
                _mark_coupled(doubles, failed, True, memory)
                _test_partners(limits, doubles, line, failed, search, scratch, memory)
                _mark_coupled(doubles, failed, False, memory)
                if search.kind == RAY and _n_changes(search, scratch) > n_changes:
                    aim_lanes(limits, search, scratch, count, False)
                    _set_reach(limits, doubles, scratch, memory)
            if scratch.has_best[0]:
                enter_best_of_line(search, scratch, True, limits)
