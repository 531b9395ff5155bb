"""The answers to a batch of linear programmes."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from distmem._types import Array


class OptimumStatus(IntEnum):
    """How a maximisation ended."""

    OPTIMAL = 0
    UNBOUNDED = 1
    EMPTY = 2
    UNPROVED = 3


OPTIMAL, UNBOUNDED, EMPTY, UNPROVED = map(int, OptimumStatus)
LOW_ENOUGH = 4  # the caller asked only whether the maximum is below some value, and it is


class Optima(NamedTuple):
    status: Array
    value: Array
    terms: Array  # the size of the terms that the value is the sum of
    point: Array  # for UNBOUNDED, a ray; for UNPROVED, where the solver stopped
    facets: Array  # (q, d + 1), since a conflict can take that many
    weights: Array

    @classmethod
    def blank(cls, count: int, n_dims: int) -> "Optima":
        proofs = np.full((count, n_dims + 1), -1, np.int64), np.zeros((count, n_dims + 1))
        values = np.full(count, np.nan), np.zeros(count), np.zeros((count, n_dims))
        return cls(np.full(count, UNPROVED, np.int8), *values, *proofs)

    def put(self, places: Array | slice, other: "Optima") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[places] = theirs


class Programmes(NamedTuple):
    """The questions."""

    objectives: Array
    enough: Array  # a bound that is no higher ends the work
    without: Array  # the number of a row to leave out, or -1

    def take(self, picks: Array | slice) -> "Programmes":
        return Programmes(*(part[picks] for part in self))
