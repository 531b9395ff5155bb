"""Linear programmes in exact rational arithmetic, and small awkward polytopes to try them on."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

_fractions = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def _pivot(table, basis, row, column):
    table[row] = table[row] / table[row, column]
    for other in np.flatnonzero(table[:, column]):
        if other != row:
            table[other] = table[other] - table[other, column] * table[row]
    basis[row] = column


def _minimise(table, basis, n_columns):
    """Bland's rule, on the last row's costs. Says whether there is a minimum."""
    while len(entering := np.flatnonzero(table[-1, :n_columns] < 0)):
        rows = np.flatnonzero(table[:-1, entering[0]] > 0)
        if not len(rows):
            return False
        _pivot(table, basis, min(rows, key=lambda i: (table[i, -1] / table[i, entering[0]], basis[i])), entering[0])
    return True


def _least_bound(A, b, c):
    """The least `y.b` over `y >= 0` with `y A = c`: inf if there is no such y."""
    (n, d), signs = A.shape, np.where(np.array(c) < 0, -1, 1)[:, None]
    rows = np.hstack([signs * A.T, np.eye(d), signs * np.array(c)[:, None]])
    table = _fractions(np.vstack([rows, np.zeros(n + d + 1)]))
    table[-1], basis = -table[:-1].sum(axis=0), list(range(n, n + d))
    _minimise(table, basis, n)
    if table[-1, -1]:
        return np.inf
    for row in range(d):
        if basis[row] >= n and len(columns := np.flatnonzero(table[row, :n])):
            _pivot(table, basis, row, columns[0])
    table[-1] = [*map(Fraction, b), *[Fraction(0)] * (d + 1)]
    for row, column in enumerate(basis):
        table[-1] = table[-1] - table[-1, column] * table[row]
    return -table[-1, -1] if _minimise(table, basis, n) else -np.inf


class Exact(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray  # a mask

    def take(self, picks):
        return Exact(*(part[picks] for part in self))

    def _bound(self, c):
        return _least_bound(np.vstack([self.A, -self.A[self.equal]]), np.append(self.b, -self.b[self.equal]), c)

    def is_empty(self):
        return self._bound(np.zeros(self.A.shape[1])) < 0

    def maximum(self, c):
        """Of a polytope that is not empty."""
        return self._bound(c)

    def implies(self, a, b, equal):
        return self.maximum(a) <= b and not (equal and self.maximum(-a) > -b)

    def dimension(self):
        tight = [equal or self.maximum(-a) == -b for a, b, equal in zip(*self, strict=True)]
        return self.A.shape[1] - (np.linalg.matrix_rank(self.A[tight]) if any(tight) else 0)

    def nearest(self, target, units):
        """In the norm `|x * units|`, by Murty's least-index pivoting on the weights' complementarity problem."""
        A, b = _fractions(np.vstack([self.A, -self.A[self.equal]])), _fractions(np.append(self.b, -self.b[self.equal]))
        n, target, moves = len(b), _fractions(target), A / _fractions(units) ** 2
        gram = A @ moves.T + _fractions(np.eye(n)) / 10**80  # the ridge makes it definite, and moves no answer
        table, basis = np.hstack([_fractions(np.eye(n)), -gram, (b - A @ target)[:, None]]), list(range(n))
        while len(negative := np.flatnonzero(table[:, -1] < 0)):
            _pivot(table, basis, negative[0], (basis[negative[0]] + n) % (2 * n))
        return (target - np.where(np.array(basis) >= n, table[:, -1], 0) @ moves).astype(float)

    def needed(self):
        """The rows that remain when each is dropped in turn, from the last, if the others imply it."""
        kept = np.ones(len(self.b), bool)
        for k in reversed(range(len(kept))):
            kept[k] = False
            kept[k] = not self.take(kept).implies(self.A[k], self.b[k], self.equal[k])
        return np.flatnonzero(kept)


KINDS = ("sparse", "degenerate", "cone", "lines", "flat", "hidden", "empty", "thin", "wide")


def awkward(kind, rng, most_dims=5):
    """A polytope whose numbers are exact in binary."""
    d = rng.integers(1 if kind == "sparse" else 2, most_dims + 1)
    n, k = rng.integers(1, 3 * d + 3), rng.integers(1, d + 1)
    A = rng.integers(-4, 5, (n, d)) * (rng.random((n, d)) < rng.choice([0.4, 1]))
    A[~A.any(axis=1), 0] = 1
    b, E = rng.integers(1, 20, n), rng.integers(1, 4, (k, d)) * rng.choice([-1, 0, 1], (k, d))
    E[~E.any(axis=1), -1] = 1
    if kind == "degenerate":
        picks = rng.integers(0, n, (2, n))
        b = b * (rng.random(n) < 0.5)
        A, b = (
            np.vstack([A, A[picks[0]] + A[picks[1]], 3 * A[:2]]),
            np.concatenate([b, b[picks].sum(axis=0), 3 * b[:2]]),
        )
    if kind == "cone":
        b = 0 * b
    if kind == "lines":
        A[:, -1] = A[:, 0]
    more, ends = {
        "sparse": (-np.eye(d), np.zeros(d)),
        "flat": ([*E, E.sum(axis=0)], np.zeros(k + 1)),
        "hidden": ([*E, -E.sum(axis=0)], np.zeros(k + 1)),
        "empty": ([*E, -E.sum(axis=0)], [0] * k + [-(2.0**-10)]),
        "thin": ([E[0], -E[0]], [2.0**-20, 0]),
        "wide": (np.vstack([np.eye(d), -np.eye(d)]), np.full(2 * d, 2.0**30)),
    }.get(kind, (np.empty((0, d)), []))
    equal = np.append(np.zeros(len(b), bool), np.full(len(ends), kind == "flat"))
    A, b = np.vstack([A, more]).astype(float), np.append(b, ends).astype(float)
    b = b + A @ (rng.integers(-9, 10, d) * rng.choice([0, 1]))
    return Exact(A, b, equal).take(rng.permutation(np.flatnonzero(A.any(axis=1))))


def in_other_units(exact, rng, digits):
    """`(A, b)` with each row and column rescaled, which rounds them; and what the coordinates were multiplied by."""
    rows, units = (10 ** rng.uniform(-digits, digits, size) for size in exact.A.shape)
    return exact.A * rows[:, None] / units, exact.b * rows, units
