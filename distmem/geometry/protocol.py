"""How geometry sees a polytope."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from distmem._types import Array

CONSTANT = 1e-11  # a unit row that varies less than this along a flat is constant on it


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


class RowSet(NamedTuple):
    """Some of the user's rows, scaled to unit length."""

    numbers: Array
    A: Array
    b: Array

    def take(self, picks: Any) -> "RowSet":
        return RowSet(self.numbers[picks], self.A[picks], self.b[picks])


def merge(*sets: RowSet) -> RowSet:
    """Each row once, in order of first appearance."""
    joined = RowSet(*(np.concatenate(parts) for parts in zip(*sets, strict=True)))
    firsts = np.unique(joined.numbers, return_index=True)[1]
    return joined if len(firsts) == len(joined.numbers) else joined.take(np.sort(firsts))


@dataclass(frozen=True)
class Search:
    """A request for the `count` inequalities nearest to, or most violated by, each of some points."""

    points: Array
    count: int
    known: Array  # rows to leave out
    basis: Array | None = None  # distances are measured in its coordinates
    directions: bool = False  # the points are at infinity
    below: float = np.inf  # leave out rows that are further inside than this

    def depths(self, rows: RowSet) -> Array:
        """Shaped (points, rows)."""
        slack = (0 if self.directions else rows.b) - self.points @ rows.A.T
        if self.basis is not None:
            norms, constant = norms_along(rows.A, self.basis)
            satisfied = slack[:, constant] >= -noise(rows.take(constant), self.points).T
            slack /= np.where(constant, 1, norms)
            slack[:, constant] = np.where(satisfied | self.directions, np.inf, -np.inf)
        slack[:, np.isin(rows.numbers, self.known)] = np.inf
        return slack

    def select(self, rows: RowSet) -> RowSet:
        depths = self.depths(rows)
        chosen = depths < self.below
        if self.count < depths.shape[1]:
            nearest = np.zeros_like(chosen)
            np.put_along_axis(nearest, depths.argpartition(self.count)[:, : self.count], True, axis=1)
            chosen &= nearest
        return rows.take(chosen.any(axis=0))


class Polytope(Protocol):
    """All that geometry may ask."""

    def worst_rows(self, search: Search) -> RowSet:
        """The answer to a search, over all the rows."""

    def chords(self, points: Array, directions: Array) -> Array:
        """The t at which each line leaves, shaped (count, 2): backward, forward."""


def norms_along(A: Array, basis: Array) -> tuple[Array, Array]:
    """The lengths of unit rows in the coordinates of `basis`, and a mask of those constant on its span."""
    norms = lengths(A @ basis)
    flat = basis.shape[1] < basis.shape[0]
    return norms, norms <= (CONSTANT * lengths(basis.T).max(initial=0) if flat else 0)


def noise(rows: RowSet, points: Array) -> Array:
    """Slacks within this of 0 count as 0: the default tolerance, with room for the rounding of a solve."""
    return np.broadcast_to(1e-11 * (1 + np.linalg.norm(points, axis=-1)), (len(rows.b), *points.shape[:-1]))
