"""Solves for all that ties one line to every other, and keeps that for a while. `doubles.py` needs it of a few."""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE, SumProgram, add_seed, clear, run_inline, seed_inline
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.records import GIVEN, GRAM, NORM, TAKEN, RowCache, RowPrograms
from distmem.jit.compiling import inner


@inner
def _keep(cache: RowCache, count: int, which: int) -> None:
    """Copy what was solved for the batch into its lines' slots. A share that is only rounding becomes 0."""
    least = 0.0 if which == GRAM else TRACE
    for lane in range(count):
        slot = cache.slot_of[cache.batch[lane]]
        for line in range(cache.rows.shape[2]):
            value = cache.solved[line, lane]
            cache.rows[slot, which, line] = value if abs(value) > least else 0.0


@inner
def _choose_batch(cache: RowCache, lines: Array, start: int, stop: int) -> int:
    """Give slots to the first of `lines[start:stop]` that have none, up to a batch. Return how many they are."""
    count = 0
    for at in range(start, stop):
        line = lines[at]
        if cache.slot_of[line] < 0:
            slot = cache.oldest[0]
            cache.oldest[0] = (slot + 1) % len(cache.line_in)
            if cache.line_in[slot] >= 0:
                cache.slot_of[cache.line_in[slot]] = -1
            cache.line_in[slot] = line
            cache.slot_of[line] = slot
            cache.batch[count] = line
            count += 1
            if count == LANES:
                break
    return count


@inner
def fetch(
    to_flows: tuple[SumProgram, SumProgram],
    programs: RowPrograms,
    facts: Array,
    cache: RowCache,
    lines: Array,
    start: int,
    stop: int,
    work: Array,
) -> int:
    """Return the slot of `lines[start]`. If that has to be solved for, the lines up to `stop` fill the other lanes."""
    if cache.slot_of[lines[start]] < 0:
        count = _choose_batch(cache, lines, start, stop)
        seed_inline(programs.flow_seeds, cache.batch, count, work)
        run_inline(programs.to_rows, work, work)
        run_inline(programs.to_shares, work, cache.solved)
        _keep(cache, count, TAKEN)

        # The rows are now the coordinates, so with a constant of 0 the flows are their products with every row.
        constant = len(work) - len(programs.scales) - 1
        for lane in range(count):
            is_noise = facts[cache.batch[lane], NORM] == 0
            for place in range(constant, len(work) if is_noise else constant + 1):
                work[place, lane] = 0.0
        run_inline(to_flows[0], work, work)
        run_inline(to_flows[1], work, cache.solved)
        _keep(cache, count, GRAM)

        seed_inline(programs.pattern_seeds, cache.batch, count, work)
        run_inline(programs.from_pattern, work, work)
        run_inline(to_flows[1], work, cache.solved)
        _keep(cache, count, GIVEN)
    return int(cache.slot_of[lines[start]])


@inner
def solved_norm(
    programs: RowPrograms, line: int, one: int, share: float, other: int, other_share: float, work: Array
) -> float:
    """Return the norm of a line's row when it takes these shares of two others' flows, by writing the row out."""
    clear(work)
    add_seed(programs.flow_seeds, line, 1.0, work, 0)
    add_seed(programs.flow_seeds, one, share, work, 0)
    add_seed(programs.flow_seeds, other, other_share, work, 0)
    run_inline(programs.to_rows, work, work)

    first = len(work) - len(programs.scales)
    square = 0.0
    for column in range(len(programs.scales)):
        entry = work[first + column, 0]
        if abs(entry) > TRACE * programs.scales[column]:
            square += entry * entry
    return float(np.sqrt(square))
