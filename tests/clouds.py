"""Clouds of points as real data has them, and their hulls in exact arithmetic."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy.optimize import nnls


def _dummies(rng, n, d):
    return np.column_stack([np.eye(3)[rng.integers(0, 3, n)], rng.normal(size=(n, d))])[:, : max(d, 3)]


def _incomes(rng, n, d):
    return np.column_stack([rng.lognormal(11, 1, n), rng.random((n, d - 1)) * np.logspace(-4, 0, d - 1)])


KINDS = {
    "normal": lambda rng, n, d: rng.normal(size=(n, d)),
    "dummies": _dummies,
    "shares": lambda rng, n, d: rng.dirichlet(np.ones(d), n),
    "counts": lambda rng, n, d: rng.poisson(1.0, (n, d)).astype(float),
    "duplicates": lambda rng, n, d: rng.normal(size=(n // 3 + 1, d))[rng.integers(0, n // 3 + 1, n)],
    "constant": lambda rng, n, d: np.column_stack([np.full(n, 0.1), rng.normal(size=(n, d - 1))]),
    "incomes": _incomes,
    "units": lambda rng, n, d: rng.normal(size=(n, d)) * 10.0 ** rng.integers(-9, 10, d),
    "moments": lambda rng, n, d: 1.7e9 + rng.integers(0, 1000, (n, d)) / 8,
    "low rank": lambda rng, n, d: rng.normal(size=(n, d // 2)) @ rng.normal(size=(d // 2, d)),
    "near copies": lambda rng, n, d: rng.integers(0, 2, (n, d)) * (1 + 1e-15 * rng.integers(-3, 4, (n, d))),
}


def by_nnls(points, x):
    """The distance, in float64."""
    shares = nnls(np.vstack([(points - x).T, np.ones(len(points))]), np.eye(len(x) + 1)[-1], maxiter=10**5)[0]
    return np.linalg.norm(shares @ (points - x) / shares.sum())


def _solve(matrix):
    """A square system with its right-hand side; None if it is singular."""
    for j in range(len(matrix)):
        if not len(pivots := j + np.flatnonzero(matrix[j:, j] != 0)):
            return None
        matrix[[j, pivots[0]]] = matrix[[pivots[0], j]]
        matrix[j] = matrix[j] / matrix[j, j]
        for i in set(range(len(matrix))) - {j}:
            matrix[i] = matrix[i] - matrix[i, j] * matrix[j]
    return matrix[:, -1]


def exact_square(points, x):
    """The squared distance, as a fraction: some simplex's nearest point has no point beyond it."""
    exact = np.vectorize(Fraction, otypes=[object])
    shifted = exact(np.unique(points, axis=0)) - exact(x)
    for size in range(1, min(len(shifted), len(x) + 1) + 1):
        for some in map(list, combinations(range(len(shifted)), size)):
            base, edges = shifted[some[0]], shifted[some[1:]] - shifted[some[0]]
            steps = _solve(np.column_stack([edges @ edges.T, -edges @ base])) if size > 1 else np.empty(0, object)
            if steps is not None and (steps >= 0).all() and steps.sum() <= 1:
                y = base + steps @ edges if size > 1 else base
                if (shifted @ y >= y @ y).all():
                    return y @ y
    raise AssertionError("some simplex holds the nearest point")
