"""The flat that some equalities leave, by elimination: some coordinates are free, and the others follow from them.

Whether a row says anything new is decided here, once, and by its own terms. Units only choose the pivots.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from distmem._stopping import check_stop
from distmem._types import TINY, Array
from distmem.geometry.matrices import lengths, safe_lengths, sparse_if_quicker, varies
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_rows

REPEATED = 4.4e-13  # a row that others leave less of repeats them. Twice this is within the checker's SLACK
_CANCELLED = 2.0**-46  # of a difference's terms: it is 0, but for the rounding of the steps before
_ZERO = 2.0**-50  # of a solved coordinate's terms: the rounding of that one sum
_MOST_GROWTH = 32  # of the recorded sizes. Small pivots would soon make them, and so what counts as 0, far too great
_MOST_CORRECTION = 1 / 16  # of a basis's entry: a correction that is greater is itself in doubt, and is not made
_REFINEMENTS = 2  # so that each row is right beside its own terms
_FAINT = 2.0**-43  # of a scaled row's greatest entry: what may be noise in place of 0
_LEAST_PIVOTS = 1e-2, 1e-4, 1e-7, 1e-10, _FAINT, 0  # a row that adds less waits for its next turn


# Takes the direction that a faint row would fix. Says whether P extends along that all the same.
Extends = Callable[[Array], bool]


class _Elimination:
    """Gauss-Jordan elimination, a row at a time.

    `table` has each solved coordinate in terms of all the free ones, and then of 1. Beside each entry is the greatest
    term that has gone into it, which tells a 0 from its rounding.
    """

    def __init__(self, n_rows: int, n_dims: int) -> None:
        self.table, self._sizes = np.zeros((2, min(n_rows, n_dims), n_dims + 1))
        self._slots = np.full(n_dims, -1)  # each solved coordinate's line of the table
        self.solved: list[int] = []

    def substitute(self, a: Array, b: float) -> tuple[Array, Array, Array]:
        """A row in terms of the free coordinates and 1; the terms of each entry; and the greatest term ever."""
        row = np.append(a, -b)
        known = np.flatnonzero((a != 0) & (self._slots >= 0))
        factors = row[known]
        slots = self._slots[known]
        row[known] = 0
        lines = self.table[slots]
        sizes = (np.abs(factors)[:, None] * self._sizes[slots]).max(axis=0, initial=0)
        residual = row + factors @ lines
        terms = np.abs(row) + np.abs(factors) @ np.abs(lines)
        sizes = np.maximum(sizes, np.abs(row))
        return np.where(np.abs(residual) <= _CANCELLED * sizes, 0, residual), terms, sizes

    def solve_for(self, pivot: int, row: Array, sizes: Array) -> None:
        """Solve a substituted row for the coordinate `pivot`, and put that into the earlier lines."""
        table = self.table
        count = len(self.solved)
        line = -row / row[pivot]
        line[pivot] = 0
        sizes = sizes * (row != 0) / abs(row[pivot])  # a mask, here and below
        sizes = np.minimum(sizes, _MOST_GROWTH * np.append(np.ones(len(row) - 1), abs(line[-1])))
        sizes[pivot] = 0

        users = np.flatnonzero(table[:count, pivot])
        columns = np.flatnonzero(line)
        block = np.ix_(users, columns)
        factors = table[users, pivot, None]
        new = table[block] + factors * line[columns]
        new_sizes = self._sizes[users, pivot, None] * np.abs(line[columns])
        new_sizes = np.maximum(new_sizes, self._sizes[block])
        new_sizes = np.maximum(new_sizes, np.abs(factors) * sizes[columns])
        kept = np.abs(new) > _CANCELLED * new_sizes
        table[block] = new * kept
        self._sizes[block] = new_sizes * kept
        table[users, pivot] = 0
        self._sizes[users, pivot] = 0

        table[count] = line
        self._sizes[count] = sizes
        self._slots[pivot] = count
        self.solved.append(pivot)


class Flat:
    """The points that satisfy some equalities. Its coordinates are the free ones, in the given units.

    A row is faint if what it adds to the others looks like noise in place of 0. Its terms cannot tell whether that
    matters, so `extends` is asked. `repeats` are faint rows that are already known not to.
    """

    def __init__(self, equalities: RowSet, units: Array, repeats: Any = (), extends: Extends | None = None) -> None:
        self.equalities = equalities
        self.units = units
        self.repeats = list(repeats)

        rows, factors = scale_rows(equalities, units)
        elimination = _Elimination(*rows.A.shape)
        independent = self._eliminate(rows, elimination, extends)
        self._rows = rows.take(independent)
        self._factors = factors[independent]
        self.solved = np.array(elimination.solved, int)
        self.free = np.setdiff1d(np.arange(len(units)), self.solved)
        self._table = elimination.table[: len(independent), self.free]
        self._offsets = elimination.table[: len(independent), -1]
        self.dimension = len(self.free)

        self.basis: Array | None = None  # the flat's axes as columns, in those units; None for the whole space
        if len(self.solved):
            self.basis = np.zeros((len(units), self.dimension))
            self.basis[self.solved] = self._table
            self.basis[self.free, np.arange(self.dimension)] = 1
            # An entry that is a small difference is off by much of itself, which its rows' residuals show.
            change = self._solve(self._matrix @ self.basis)
            is_small = np.abs(change) < np.abs(self._table) * _MOST_CORRECTION
            self._table = self._table - change * is_small  # a mask
            self.basis[self.solved] = self._table

    def _eliminate(self, rows: RowSet, elimination: _Elimination, extends: Extends | None) -> Array:
        """The places of the rows that say something new. Sparse ones go first: they are exact, and cause no fill."""
        order = np.argsort(np.count_nonzero(rows.A, axis=1), kind="stable")
        queue = deque((k, 0) for k in order[~np.isin(rows.numbers[order], self.repeats)])
        independent = []
        while queue:
            check_stop()
            place, turn = queue.popleft()
            row, terms, sizes = elimination.substitute(rows.A[place], rows.b[place])
            new = np.abs(row[:-1]) * (np.abs(row[:-1]) > REPEATED * terms[:-1])  # a mask
            pivot = int(new.argmax())
            if not new[pivot]:
                continue
            if new[pivot] < _LEAST_PIVOTS[turn]:
                queue.append((place, turn + 1))
            elif new[pivot] <= _FAINT and extends and extends(row[:-1] / self.units):
                self.repeats.append(int(rows.numbers[place]))
            else:
                elimination.solve_for(pivot, row, sizes)
                independent.append(place)
        return np.array(independent, int)

    @property
    def spanning(self) -> Array:
        """The numbers of the equalities that no others repeat, in the order of `solved`."""
        return self._rows.numbers

    @cached_property
    def fixed(self) -> Array:
        """A mask of coordinates that have one value. None is in it if the rows hold noise, which elimination loses."""
        sizes = np.abs(self.equalities.A)
        if self.basis is None or ((sizes > 0) & (sizes < _FAINT * sizes.max(axis=1, keepdims=True))).any():
            return np.zeros(len(self.units), bool)
        return np.count_nonzero(self.basis, axis=1) == 0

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
        order = np.argsort(-lengths(self.axes))
        orthonormal = np.empty_like(self.axes)
        orthonormal[order] = scipy.linalg.qr(self.axes[order], mode="economic", pivoting=True)[0]
        orthonormal[~self.basis.any(axis=1)] = 0
        return orthonormal

    @property
    def log_tilt(self) -> float:
        """The logarithm of the flat's volume over a unit of volume in the free coordinates."""
        if self.basis is None:
            return 0.0
        axes = self.axes / self.units[self.free]
        triangle = scipy.linalg.qr(axes[np.argsort(-safe_lengths(axes))], mode="r", pivoting=True)[0]
        return float(np.log(np.abs(np.diag(triangle))).sum())

    def log_volume(self, axes: Array) -> float:
        """The logarithm of the volume of the box that these directions span in the flat.

        The coordinates that tell the directions apart best are used.
        """
        if self.basis is None:
            return log_size(axes)
        sizes = np.maximum(safe_lengths(axes), TINY)
        picks = scipy.linalg.qr((axes / sizes[:, None]).T, mode="r", pivoting=True)[1][: self.dimension]
        return log_size(axes[picks]) - log_size(self.axes[picks] / self.units[self.free]) + self.log_tilt

    @cached_property
    def _factored(self) -> tuple[Array, Array]:
        return scipy.linalg.lu_factor(self._rows.A[:, self.solved], check_finite=False)

    def _solve(self, sides: Array, trans: int = 0) -> Array:
        """Solve with the spanning rows in the solved coordinates; or, if `trans` is 1, with their transpose."""
        factors, pivots = self._factored  # SciPy changes the pivots while it solves, and threads share a flat
        return scipy.linalg.lu_solve((factors, pivots.copy()), sides, trans, check_finite=False)

    @cached_property
    def _matrix(self) -> Any:
        return sparse_if_quicker(self._rows.A)

    def project(self, points: Array) -> Array:
        """The points of the flat that have the same free coordinates as these."""
        if self.basis is None:
            return points
        x = np.atleast_2d(points / self.units)
        free = x[:, self.free]
        values = free @ self._table.T + self._offsets
        x[:, self.solved] = values
        zero = np.abs(values) <= _ZERO * (np.abs(free) @ np.abs(self._table).T + np.abs(self._offsets))
        for _ in range(_REFINEMENTS):
            residual = self._rows.b[:, None] - self._matrix @ x.T
            values = values + self._solve(residual).T
            x[:, self.solved] = np.where(zero, 0, values)
        return (x * self.units).reshape(points.shape) + 0.0

    def weights(self, vectors: Array) -> Array:
        """The weights on the `spanning` rows that make up these vectors in the solved coordinates."""
        wanted = (vectors * self.units)[:, self.solved].T
        weights = np.zeros((len(self.solved), len(vectors)))
        if not len(self.solved):
            return weights.T
        for _ in range(_REFINEMENTS):
            residual = wanted - (self._matrix.T @ weights)[self.solved]
            weights += self._solve(residual, trans=1)
        return weights.T * self._factors

    def inverse(self) -> Array:
        """A rough inverse of the `spanning` rows in the `solved` coordinates."""
        scaled = self._solve(np.eye(len(self.solved)))
        return self.units[self.solved, None] * scaled * self._factors

    def lift(self, offsets: Array) -> Array:
        """Turn offsets in the flat's coordinates into offsets in the user's."""
        return offsets * self.units if self.basis is None else offsets @ self.axes.T

    def reduce(self, rows: RowSet, origin: Array) -> "RowsOnFlat":
        """The rows that vary on the flat, in its coordinates about `origin`."""
        rows, factors = scale_rows(rows, self.units)
        given = rows.A if self.basis is None else sparse_if_quicker(rows.A)
        A = rows.A if self.basis is None else given @ self.basis
        norms = safe_lengths(A)
        varying = norms > 0 if self.basis is None else varies(given, self.basis, A)
        slack = (rows.b - rows.A @ (origin / self.units))[varying]
        norms = norms[varying]
        A = A if varying.all() else A[varying]
        return RowsOnFlat(A=A / norms[:, None], slack=slack / norms, varying=varying, factors=factors[varying] / norms)


class RowsOnFlat(NamedTuple):
    """The rows that vary on a flat, in its coordinates about some origin."""

    A: Array  # of length 1
    slack: Array
    varying: Array  # a mask of the rows that these are
    factors: Array  # that each was multiplied by


def opposite_pairs(rows: RowSet) -> Array:
    """A mask of the rows whose negation is there too: equalities, written as two inequalities."""
    table = np.column_stack([rows.A, rows.b])
    # A key is a sum with irregular factors, so a row's negation has the negated key, and other rows seldom do.
    keys = np.einsum("ij,j->i", table, np.cos(np.arange(1, table.shape[1] + 1) ** 2.0))
    order = np.argsort(keys)
    partners = order[np.minimum(np.searchsorted(keys[order], -keys), len(keys) - 1)]
    paired = keys[partners] == -keys
    paired[paired] = (table[paired] == -table[partners[paired]]).all(axis=1)
    return paired


def log_size(axes: Array) -> float:
    """The logarithm of the volume that the columns of a square matrix span, whatever the units of its rows."""
    sizes = np.abs(axes).max(axis=1)
    return float(np.linalg.slogdet(axes / sizes[:, None])[1] + np.log(sizes).sum())
