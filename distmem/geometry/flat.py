"""The flat that some equalities leave."""

from functools import cached_property

import numpy as np
import scipy.linalg

from distmem._types import Array
from distmem.geometry.protocol import CONSTANT, RowSet, lengths
from distmem.geometry.scaling import scale_rows


class Flat:
    """The points that satisfy some equalities, as nearly as any do. Its rank is judged in the given units."""

    def __init__(self, equalities: RowSet, units: Array) -> None:
        self.equalities, self.units = equalities, units
        self._rows = rows = scale_rows(equalities, units)[0]
        self.basis: Array | None = None  # orthonormal in those units; None for the whole space
        if len(rows.b):
            # A row with one entry fixes its coordinate exactly, and leaves less to decompose.
            single = np.count_nonzero(rows.A, axis=1) == 1
            self._fixed = np.abs(rows.A[single]).argmax(axis=1)
            self._values = rows.b[single] / rows.A[single, self._fixed]
            self._free = np.setdiff1d(np.arange(len(units)), self._fixed)
            self._linking = rows.take(rows.A[:, self._free].any(axis=1))
            self._decompose(self._linking.A[:, self._free])
        self.dimension = len(units) if self.basis is None else self.basis.shape[1]

    def _decompose(self, A: Array) -> None:
        norms = lengths(A)[:, None]
        if A.size:
            left, values, right = scipy.linalg.svd(A / norms, len(A) < A.shape[1], check_finite=False)
        else:
            left, values, right = np.empty((len(A), 0)), np.empty(0), np.eye(A.shape[1])
        rank = int(np.count_nonzero(values > 0.1 * CONSTANT * values.max(initial=0)))
        self._inverse = right[:rank].T / values[:rank], (left[:, :rank] / norms).T
        self.basis = np.zeros((len(self.units), A.shape[1] - rank))
        self.basis[self._free] = right[rank:].T
        self.basis[lengths(self.basis) <= 0.1 * CONSTANT] = 0

    @cached_property
    def axes(self) -> Array:
        """The basis in the user's units; for the whole space, just the units."""
        return self.units if self.basis is None else self.units[:, None] * self.basis

    @cached_property
    def orthonormal(self) -> Array | None:
        """A basis that is orthonormal in the user's own units; None for the whole space."""
        if self.basis is None or not self.dimension:
            return self.basis
        # With its rows sorted and its columns pivoted, Householder's QR is accurate row by row.
        order, found = np.argsort(-lengths(self.axes)), np.empty_like(self.axes)
        found[order] = scipy.linalg.qr(self.axes[order], mode="economic", pivoting=True)[0]
        found[~self.basis.any(axis=1)] = 0
        return found

    def project(self, points: Array) -> Array:
        if self.basis is None:
            return points
        x, rows = points / self.units, self._linking
        x[..., self._fixed] = self._values
        for _ in range(3):  # later rounds take out the rounding of the first
            x[..., self._free] += (rows.b - x @ rows.A.T) @ self._inverse[1].T @ self._inverse[0].T
        return x * self.units + 0.0

    def misses(self, point: Array, floors: Array) -> bool:
        """`floors` is how far off a coordinate that should be 0 may be, in the flat's units."""
        rows, x = self._rows, point / self.units
        return bool((np.abs(rows.b - rows.A @ x) > np.abs(rows.A) @ (2.0**-43 * np.abs(x) + floors)).any())

    def lift(self, offsets: Array) -> Array:
        return offsets * self.units if self.basis is None else offsets @ self.axes.T

    def reduce(self, rows: RowSet, origin: Array) -> tuple[Array, Array, Array]:
        """Unit rows and slacks in the flat's coordinates about `origin`, and a mask of the rows that they are."""
        rows = scale_rows(rows, self.units)[0]
        A = rows.A if self.basis is None else rows.A @ self.basis
        norms = lengths(A)
        varying = norms > (0 if self.basis is None else CONSTANT * (np.abs(rows.A) @ lengths(self.basis)))
        slack = (rows.b - rows.A @ (origin / self.units))[varying]
        return (A if varying.all() else A[varying]) / norms[varying, None], slack / norms[varying], varying


def opposite_pairs(rows: RowSet) -> Array:
    """A mask of the rows whose negation is there too: equalities, written as two inequalities."""
    table = np.column_stack([rows.A, rows.b])
    keys = np.einsum("ij,j->i", table, np.cos(np.arange(1, table.shape[1] + 1) ** 2.0))
    order = np.argsort(keys)
    partners = order[np.minimum(np.searchsorted(keys[order], -keys), len(keys) - 1)]
    paired = keys[partners] == -keys
    paired[paired] = (table[paired] == -table[partners[paired]]).all(axis=1)
    return paired
