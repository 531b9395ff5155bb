"""Puts the weights that prove one scenario's maximum on the rows of another, which it settles."""

import numpy as np

from distmem._types import Array
from distmem.formats.polytopes.bounds import BoundRows, Replacement
from distmem.geometry.scenarios.solver import Optimum


def carried_over(best: Optimum, own: BoundRows, solved: Replacement, wanted: Replacement) -> tuple[Array, Array]:
    """Give the ascending rows and their weights after the replacement `wanted`, of an answer after `solved`.

    A weight on a bound that is not there goes to the new bound on the same side, which is no looser.
    """
    gone = BoundRows.joined([own.take(np.searchsorted(own.numbers, wanted.dropped)), solved.added])
    moves = np.isin(best.rows, gone.numbers)
    rows = best.rows.copy()
    weights = best.weights.copy()
    added = wanted.added
    for k in np.flatnonzero(moves):
        place = np.searchsorted(gone.numbers, rows[k])
        pull = weights[k] * gone.entries[place]  # on the coordinate: upwards, or downwards if it is negative
        (heir,) = np.flatnonzero((added.columns == gone.columns[place]) & added.sides[:, int(pull > 0)])
        rows[k] = added.numbers[heir]
        weights[k] = pull / added.entries[heir]
    rows, places = np.unique(rows, return_inverse=True)
    return rows, np.bincount(places, weights, len(rows))
