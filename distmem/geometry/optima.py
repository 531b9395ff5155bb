"""The records of linear programs: what is asked, what solvers claim, and what is proved."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array


class OptimumStatus(IntEnum):
    """How a maximisation ended."""

    OPTIMAL = 0
    """The value, its point and its weights have passed the checker."""
    UNBOUNDED = 1
    """The value is inf: no row blocks some direction in which it grows."""
    EMPTY = 2
    """The value is -inf: the polytope has no point."""
    UNPROVED = 3
    """The value is nan: float64 could prove none of those."""


OPTIMAL, UNBOUNDED, EMPTY, UNPROVED = map(int, OptimumStatus)


class Claims(NamedTuple):
    """What a solver says, with its certificates. None of it counts until the checker has seen it."""

    status: Array
    point: Array  # for UNBOUNDED, a ray; for EMPTY and UNPROVED, where the solver stopped
    rows: Array  # the numbers of the rows that have weights, or -1. Each has d + 1, since a conflict can take that many
    weights: Array

    @classmethod
    def blank(cls, count: int, n_dims: int) -> "Claims":
        """Claims that are all UNPROVED, with no rows."""
        return cls(
            status=np.full(count, UNPROVED, np.int8),
            point=np.zeros((count, n_dims)),
            rows=np.full((count, n_dims + 1), -1, np.int64),
            weights=np.zeros((count, n_dims + 1)),
        )

    def take(self, picks: Any) -> "Claims":
        """The claims that `picks` selects."""
        return Claims._make(field[picks] for field in self)

    def put(self, places: Any, other: "Claims") -> None:
        """Overwrite the claims at these places with those of `other`."""
        for old, new in zip(self, other, strict=True):
            old[places] = new


class Maxima(NamedTuple):
    """The claims that passed, and their values. The others are UNPROVED."""

    value: Array
    status: Array
    point: Array
    rows: Array
    weights: Array

    def take(self, picks: Any) -> "Maxima":
        """The answers that `picks` selects."""
        return Maxima._make(field[picks] for field in self)


class Problems(NamedTuple):
    """A batch of LPs over one polytope."""

    objectives: Array
    enough: Array  # a bound that is no higher ends the work, with the claim OPTIMAL
    without: Array  # the number of a row to leave out, or -1

    @classmethod
    def plain(cls, objectives: Array) -> "Problems":
        """Problems that ask for the whole maximum, over all the rows."""
        count = len(objectives)
        return cls(objectives, enough=np.full(count, -np.inf), without=np.full(count, -1))

    def take(self, picks: Any) -> "Problems":
        """The problems that `picks` selects."""
        return Problems._make(field[picks] for field in self)


def few_rows(n_dims: int) -> int:
    """The number of rows up to which a solver or a walk simply holds them all.

    A greater one would save scans, and make each step dearer.
    """
    return max(2048, 8 * n_dims)
