"""Working sets of rows, and the flat that their equalities leave."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.reflections import lengths

_CONSTANT = 1e-11  # a unit row that varies less than this along a flat is constant on it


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


# One pass over all the rows.
Oracle = Callable[[Search], RowSet]


def norms_along(A: Array, basis: Array) -> tuple[Array, Array]:
    """The lengths of unit rows in the coordinates of `basis`, and a mask of those constant on its span."""
    norms = lengths(A @ basis)
    flat = basis.shape[1] < basis.shape[0]
    return norms, norms <= (_CONSTANT * lengths(basis.T).max(initial=0) if flat else 0)


def noise(rows: RowSet, points: Array) -> Array:
    """Slacks within this of 0 count as 0: the default tolerance, with room for the rounding of a solve."""
    return np.broadcast_to(1e-11 * (1 + np.linalg.norm(points, axis=-1)), (len(rows.b), *points.shape[:-1]))


class Hull:
    """The points that satisfy some equalities, as nearly as any do."""

    def __init__(self, equalities: RowSet) -> None:
        self.equalities = equalities
        count, d = equalities.A.shape
        self.basis: Array | None = None  # orthonormal; None for the whole space
        if count:
            left, values, right = np.linalg.svd(equalities.A, full_matrices=count < d)
            rank = int(np.count_nonzero(values > _CONSTANT * values[0]))
            self._inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
            self.basis = np.ascontiguousarray(right[rank:].T)
        self.dimension = d if self.basis is None else self.basis.shape[1]

    def project(self, point: Array) -> Array:
        for _ in range(0 if self.basis is None else 3):  # later rounds take out the rounding of the first
            point = point + self._inverse @ (self.equalities.b - self.equalities.A @ point)
        return point

    def misses(self, point: Array) -> bool:
        rows = self.equalities
        return bool((np.abs(rows.b - rows.A @ point) > noise(rows, point)).any())

    def lift(self, offsets: Array) -> Array:
        return offsets if self.basis is None else self.basis @ offsets

    def reduce(self, rows: RowSet, origin: Array) -> tuple[Array, Array, Array]:
        """Unit rows and slacks in the flat's coordinates about `origin`, and a mask of the rows they are."""
        slack = rows.b - rows.A @ origin
        if self.basis is None:
            return rows.A, slack, np.ones(len(slack), bool)
        norms, constant = norms_along(rows.A, self.basis)
        varying = ~constant
        return rows.A[varying] @ self.basis / norms[varying, None], slack[varying] / norms[varying], varying


def opposite_pairs(rows: RowSet) -> Array:
    """A mask of the rows whose negation is there too: equalities, written as two inequalities."""
    table = np.column_stack([rows.A, rows.b])
    keys = np.einsum("ij,j->i", table, np.cos(np.arange(1, table.shape[1] + 1) ** 2.0))
    order = np.argsort(keys)
    partners = order[np.minimum(np.searchsorted(keys[order], -keys), len(keys) - 1)]
    paired = keys[partners] == -keys
    paired[paired] = (table[paired] == -table[partners[paired]]).all(axis=1)
    return paired
