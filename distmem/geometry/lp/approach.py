"""Nearest points, by Goldfarb and Idnani's method on a working set that the oracle feeds. Nothing is checked here."""

from collections.abc import Callable

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.kernels import nearest
from distmem.geometry.lp.working_set import ANY_ROWS_ROUNDS, MOST_ROUNDS, WorkingSet, run_kernel
from distmem.jit.llvm.vectors import padded

STILL = 2.0**-46  # of a point's greatest coordinate: a move that is only rounding

# Takes some problems' places, their points, and `any_rows`. It gives what `Polytope.violated` does.
Oracle = Callable[[Array, Array, bool], Array]


def approach(
    working: WorkingSet, targets: Array, floors: Array, without: Array, turned: bool, violated: Oracle, most_rows: int
) -> nearest.Active:
    """The points that are nearest to the targets. Each may be off by `floors`, and leaves out the row `without`.

    `turned` says that the coordinates are not the user's own axes. A problem is given up once it rests on more rows
    than `most_rows`.
    """
    count, d = targets.shape
    active = nearest.start(targets, count, working.list_length)
    floors = floors + np.zeros(targets.shape)
    settings = nearest.NearestSettings(
        floors=floors, without=without, enough=np.full(count, -np.inf), turned=turned, most_rows=most_rows
    )

    scratch = np.zeros((4, padded(d)))
    before = np.full((count, d), np.nan)
    ids = np.arange(count)
    for turn in range(MOST_ROUNDS):
        run_kernel(nearest.advance, working.pool, *working.lists(), active, settings, scratch, ids)
        if working.complete:
            break
        now = active.points[ids, :d]
        # A point that the last rows did not move is as near to them as rounding lets it come.
        moved = ~(np.abs(now - before[ids]).max(axis=1) <= STILL * np.abs(now).max(axis=1))
        moved &= np.isfinite(now).all(axis=1) & (active.counts[ids] <= most_rows)
        before[ids] = now
        ids = ids[moved]
        worst = violated(ids, now[moved], turn < ANY_ROWS_ROUNDS)
        ids = working.end_round(active.listed, active.n_listed, ids, worst, turn)
        if not len(ids):
            break
    return active
