"""LPs in exact rational arithmetic, and small awkward polytopes to try them on."""

from fractions import Fraction
from itertools import product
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
    """The least `y.b` over `y >= 0` with `y A = c`, and `y.|b|`: inf if there is no such y."""
    (n, d), signs = A.shape, np.where(np.array(c) < 0, -1, 1)[:, None]
    rows = np.hstack([signs * A.T, np.eye(d), signs * np.array(c)[:, None]])
    table = _fractions(np.vstack([rows, np.zeros(n + d + 1)]))
    table[-1], basis = -table[:-1].sum(axis=0), list(range(n, n + d))
    _minimise(table, basis, n)
    if table[-1, -1]:
        return np.inf, 0
    for row in range(d):
        if basis[row] >= n and len(columns := np.flatnonzero(table[row, :n])):
            _pivot(table, basis, row, columns[0])
    table[-1] = [*map(Fraction, b), *[Fraction(0)] * (d + 1)]
    for row, column in enumerate(basis):
        table[-1] = table[-1] - table[-1, column] * table[row]
    if not _minimise(table, basis, n):
        return -np.inf, 0
    return -table[-1, -1], float(sum(table[row, -1] * abs(Fraction(b[k])) for row, k in enumerate(basis) if k < n))


def _rank(A):
    table, basis = _fractions(A), {}
    for row in range(len(A)):
        if len(columns := np.flatnonzero(table[row])):
            _pivot(table, basis, row, columns[0])
    return len(basis)


class Exact(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray  # a mask

    def take(self, picks):
        return Exact(*(part[picks] for part in self))

    def bound(self, c):
        """The maximum, and the size of its terms."""
        return _least_bound(np.vstack([self.A, -self.A[self.equal]]), np.append(self.b, -self.b[self.equal]), c)

    def is_empty(self):
        return self.bound(np.zeros(self.A.shape[1]))[0] < 0

    def maximum(self, c):
        """Of a polytope that is not empty."""
        return self.bound(c)[0]

    def implies(self, a, b, equal):
        return self.maximum(a) <= b and not (equal and self.maximum(-a) > -b)

    def dimension(self):
        tight = [equal or self.maximum(-a) == -b for a, b, equal in zip(*self, strict=True)]
        return self.A.shape[1] - _rank(self.A[tight])

    def nearest(self, target, units):
        """In the norm `|x * units|`, by Murty's least-index pivoting on the weights' complementarity problem."""
        A, b = _fractions(np.vstack([self.A, -self.A[self.equal]])), _fractions(np.append(self.b, -self.b[self.equal]))
        n, target, moves = len(b), _fractions(target), A / _fractions(units) ** 2
        gram = A @ moves.T + _fractions(np.eye(n)) / 2**400  # the ridge makes it definite, and moves no answer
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


TRAITS = ("noise", "huge bounds", "entries", "offset", "repeats")


def _printed(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def hostile(exact, trait, rng):
    """The polytope with a trait that fools tolerances. Then the one that its author meant, which may be the same."""
    (A, b, equal), d = exact, exact.A.shape[1]
    if trait == "noise":
        noise = (A == 0) * (rng.random(A.shape) < 0.5) * rng.uniform(-2e-16, 2e-16, A.shape)
        return Exact(A + noise, b, equal), exact
    if trait == "huge bounds":
        sides = np.vstack([np.eye(d), -np.eye(d)])[rng.random(2 * d) < rng.choice([0.6, 1])]
        ends = 10.0 ** rng.choice([6, 9, 12, 15, 18, 20, 30], rng.choice([1, len(sides)]))
        b = b * 2.0 ** rng.integers(-12, 1)
        exact = Exact(np.vstack([A, sides]), np.append(b, np.resize(ends, len(sides))), np.pad(equal, (0, len(sides))))
    if trait == "entries":
        exact = Exact(A * 10 ** rng.uniform(-8, 8, A.shape), b * 10 ** rng.uniform(-8, 8, len(b)), equal)
    if trait == "offset":
        exact = Exact(
            A, b + A @ (rng.integers(-9, 10, d) * 10.0 ** rng.integers(0, 4 if (b % 1).any() else 9, d)), equal
        )
    if trait == "repeats":
        row = rng.integers(1, 10, d + 1) * rng.choice([-1, 1], d + 1)
        copies = _printed(np.outer(rng.permutation([1, 3, 11])[:2] / 7, row), rng.choice([14, 15, 16]))
        signs, stated = ([1, 1], [True] * 2) if rng.random() < 0.5 else ([1, -1, 1, -1], [False] * 4)
        given, meant = (
            np.repeat(each, len(signs) // 2, axis=0) * np.array(signs)[:, None] for each in (copies, [row, row])
        )
        return tuple(
            Exact(np.vstack([A, each[:, :d]]), np.append(b, each[:, d]), np.append(equal, stated))
            for each in (given, meant)
        )
    return exact, exact


def exact_vertices(A, b, equalities=()):
    """Of a bounded polytope, sorted, as fractions. A huge cube is cut by one row after another."""
    rows = [[Fraction(value) for value in row] for row in np.column_stack([A, b]).tolist()]
    rows += [[-value for value in rows[k]] for k in equalities]
    d = len(rows[0]) - 1
    on = {x: set(enumerate(x)) for x in product([Fraction(-(2**200)), Fraction(2**200)], repeat=d)}
    for number, (*a, side) in enumerate(rows):
        slacks = {x: side - sum(left * right for left, right in zip(a, x, strict=True)) for x in on}
        kept = {x: on[x] | ({number} if slacks[x] == 0 else set()) for x in on if slacks[x] >= 0}
        for x, y in product([x for x in on if slacks[x] > 0], [y for y in on if slacks[y] < 0]):
            shared = on[x] & on[y]
            if len(shared) >= d - 1 and sum(shared <= others for others in on.values()) == 2:
                share = slacks[x] / (slacks[x] - slacks[y])
                kept[tuple(p + share * (q - p) for p, q in zip(x, y, strict=True))] = shared | {number}
        on = kept
    return sorted(on)


def exact_polygon(points):
    """The corners of their hull, counterclockwise."""
    points, ring = sorted(set(points)), []
    for half in (points, points[::-1]):
        chain = []
        for x, y in half:
            while len(chain) > 1:
                (ax, ay), (bx, by) = chain[-2:]
                if (bx - ax) * (y - ay) > (by - ay) * (x - ax):
                    break
                chain.pop()
            chain.append((x, y))
        ring += chain[:-1]
    return ring or points
