"""The point of P that is nearest to each of some points, by Goldfarb and Idnani's method on a working set."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.flat import Flat
from distmem.geometry.outline import Outline
from distmem.geometry.project_in_decimal import MOST_DIMS, project_in_decimal
from distmem.geometry.protocol import CONSTANT, Polytope, RowSet, lengths, safe_lengths
from distmem.geometry.scaling import scale_rows
from distmem.geometry.working_set import HASTY_ROUNDS, MOST_ROUNDS, WorkingSet, waves
from distmem.kernels.llvm.vectors import padded
from distmem.kernels.solvers import nearest


class Projector:
    """It works in orthonormal coordinates of P's flat, about the flat's point that is nearest to 0."""

    def __init__(self, polytope: Polytope, outline: Outline, flat: Flat) -> None:
        self._outline, self._flat, self._basis = outline, flat, flat.orthonormal
        self._origin = flat.project(np.zeros(len(flat.units)))
        if self._basis is not None:
            self._origin = flat.project(self._origin - self._basis @ (self._origin @ self._basis))
        rows = outline.first_rows.take(~np.isin(outline.first_rows.numbers, flat.equalities.numbers))
        self._working = WorkingSet(polytope, flat.dimension, self._convert, rows, outline.complete)

    def _convert(self, rows: RowSet) -> tuple[Array, Array, Array, Array, Array]:
        rows, ones = scale_rows(rows, np.ones(len(self._origin)))[0], np.ones(len(rows.b))
        A = rows.A if self._basis is None else rows.A @ self._basis
        norms = safe_lengths(A)
        varying = norms > (0 if self._basis is None else CONSTANT * (np.abs(rows.A) @ lengths(self._basis)))
        norms[~varying] = 1
        upper = np.where(varying, (rows.b - rows.A @ self._origin) / norms, np.inf)
        return A / norms[:, None], -np.inf * ones, upper, ones, ones

    def _lift(self, offsets: Array) -> Array:
        return offsets if self._basis is None else self._flat.project(self._origin + offsets @ self._basis.T)

    def _spreads(self, points: Array, lenient: Array) -> Array:
        """Coordinate by coordinate. A lenient one allows more where it is near 0, as far as membership does."""
        units, x = self._outline.units, points / self._outline.units
        floors = self._outline.floors(2.0**-45, x)
        wider = np.minimum(
            2.0**-43 * np.abs(x).max(axis=1, keepdims=True) + 64 * floors, 3 * self._outline.most_floors(x)
        )
        return 2.0**-44 * np.abs(points) + units * np.where(lenient[:, None], wider, floors)

    def project(self, targets: Array) -> Array:
        """nan where there is no proof."""
        found = np.empty(targets.shape)
        with np.errstate(all="ignore"):
            for wave in waves(len(targets), 2 * self._flat.dimension):
                found[wave] = self._wave(targets[wave])
            for k in np.flatnonzero(np.isnan(found[:, 0])) if targets.shape[1] <= MOST_DIMS else ():
                found[k] = project_in_decimal(
                    self._working.polytope, targets[k], lambda x: self._spreads(x[None], np.array([True]))[0]
                )
        return found + 0.0

    def _wave(self, targets: Array) -> Array:
        working, count, k = self._working, len(targets), self._flat.dimension
        goals = targets if self._basis is None else (targets - self._origin) @ self._basis
        weights, points, floors = np.zeros((3, count, padded(k)))
        counts, n_listed, leniency = np.zeros((3, count), np.int64)
        frames, triangles = (np.empty((count, k, padded(k))) for _ in range(2))
        rows, listed = np.zeros((count, k), np.int64), np.zeros((count, working.list_length), np.int64)
        active = nearest.Active(counts, rows, weights, frames, triangles, points, listed, n_listed)
        points[:, :k] = goals
        if self._basis is None:
            floors[:, :k] = self._outline.units * self._outline.floors(2.0**-47, np.zeros(k))

        found, ids, space = np.full(targets.shape, np.nan), np.arange(count), np.zeros((4, padded(k)))
        failed = np.zeros(count, bool)
        for turn in range(MOST_ROUNDS):
            nearest.advance(working.pool, *working.lists(), active, floors, space, ids)
            x = self._lift(points[ids, :k])
            # A point that the last rows did not move is as near to them as rounding lets it come.
            leniency[ids] += np.abs(x - found[ids]).max(axis=1) <= 2.0**-46 * np.abs(x).max(axis=1)
            found[ids], failed[ids] = x, (leniency[ids] > 1) | ~np.isfinite(x).all(axis=1)
            ids = ids[~failed[ids]]
            spreads = self._spreads(found[ids], leniency[ids] > 0)
            worst = working.polytope.violated(found[ids], spreads, working.rows_per_round, hasty=turn < HASTY_ROUNDS)
            ids, worst = ids[worst[:, 0] >= 0], worst[worst[:, 0] >= 0]
            if not len(ids):
                break
            working.extend(listed, n_listed, ids, worst)
            if count <= 64 or turn == 0:
                working.share()
        failed[ids] = True
        found[failed | ~self._is_nearest(goals, active, found)] = np.nan
        working.learn(rows[np.arange(k) < counts[:, None]])
        return found

    def _is_nearest(self, goals: Array, active: nearest.Active, found: Array) -> Array:
        """Whether the way back to the goal is made of rows that the point lies on, with no negative weight."""
        (count, k), pool = goals.shape, self._working.pool
        held, x = np.arange(k) < active.counts[:, None], active.points[:, :k]
        used, columns = np.unique(active.rows[held], return_inverse=True)
        weights, A = active.weights[:, :k][held], pool.A[used, :k]
        matrix = sparse.csr_array((weights, columns, np.append(0, active.counts.cumsum())), (count, len(used)))
        size = safe_lengths(x) + safe_lengths(goals)
        allowed = 1e-11 * size[:, None] + 2.0**-44 * (matrix @ np.abs(A))
        balanced = (np.abs(goals - x - matrix @ A) <= allowed).all(axis=1)
        owners = np.repeat(np.arange(count), active.counts)
        numbers = self._working.numbers[used]
        rows = self._working.polytope.rows(np.sort(numbers))
        rows = rows.take(np.searchsorted(rows.numbers, numbers)[columns])
        off = np.abs(np.einsum("ij,ij->i", rows.A, found[owners]) - rows.b)
        allowed = np.einsum("ij,ij->i", np.abs(rows.A), self._spreads(found, np.ones(count, bool))[owners])
        wrong = ~((off <= 16 * allowed) & (weights >= 0))
        return balanced & (np.bincount(owners, wrong, count) == 0)
