"""LPs, what solvers claim of them, and what is proved."""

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
    rows: Array  # (q, d + 1), since a conflict can take that many
    weights: Array

    @classmethod
    def blank(cls, count: int, n_dims: int) -> "Claims":
        proofs = np.full((count, n_dims + 1), -1, np.int64), np.zeros((count, n_dims + 1))
        return cls(np.full(count, UNPROVED, np.int8), np.zeros((count, n_dims)), *proofs)

    def take(self, picks: Any) -> "Claims":
        return Claims(*(part[picks] for part in self))

    def put(self, places: Any, other: "Claims") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[places] = theirs


class Maxima(NamedTuple):
    """The claims that passed, and their values. The others are UNPROVED."""

    value: Array
    status: Array
    point: Array
    rows: Array
    weights: Array


class Problems(NamedTuple):
    """The questions."""

    objectives: Array
    enough: Array  # a bound that is no higher ends the work, with the claim OPTIMAL
    without: Array  # the number of a row to leave out, or -1

    def take(self, picks: Any) -> "Problems":
        return Problems(*(part[picks] for part in self))


def few_rows(n_dims: int) -> int:
    """So many rows are simply all held, by a solver or a walk."""
    return max(2048, 8 * n_dims)
