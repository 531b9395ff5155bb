"""The flat that some equalities leave."""

import numpy as np

from distmem._types import Array
from distmem.geometry.protocol import CONSTANT, RowSet, noise, norms_along


class Hull:
    """The points that satisfy some equalities, as nearly as any do."""

    def __init__(self, equalities: RowSet) -> None:
        self.equalities = equalities
        count, d = equalities.A.shape
        self.basis: Array | None = None  # orthonormal; None for the whole space
        if count:
            left, values, right = np.linalg.svd(equalities.A, full_matrices=count < d)
            rank = int(np.count_nonzero(values > CONSTANT * values[0]))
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
