"""The contract's rules in plain NumPy float64, sharing no code with distmem, and polytopes to try them on."""

import itertools

import numpy as np


def distances(A, b, x, equalities=()):
    """(b - a.x) / |a|, shaped (points, rows); minus its size for an equality."""
    norms = np.hypot.reduce(np.abs(A), axis=1)
    with np.errstate(all="ignore"):
        signed = np.where(norms > 0, (b - x @ A.T) / norms, np.where(b >= 0, np.inf, -np.inf))
    signed[:, list(equalities)] = -np.abs(signed[:, list(equalities)])
    signed[:, (norms == 0) & (b == 0)] = np.inf
    return signed


def violations(A, b, x, equalities=(), atol=1e-12, rtol=1e-12):
    norms = np.hypot.reduce(np.abs(A), axis=1)
    return -distances(A, b, x, equalities) > atol + (rtol * np.abs(x)) @ np.abs(A.T / np.where(norms > 0, norms, 1))


def contains(A, b, x, *args, **named):
    return ~violations(A, b, x, *args, **named).any(axis=1)


def cuts(A, b, origins, directions, equalities=(), rtol=1e-12):
    """The t at which each row blocks each ray."""
    speeds, gaps = directions @ A.T, b - origins @ A.T
    backward = np.zeros(speeds.shape, bool)
    backward[:, list(equalities)] = speeds[:, list(equalities)] < 0
    speeds[backward], gaps[backward] = -speeds[backward], -gaps[backward]
    least = np.outer(rtol * np.linalg.norm(directions, axis=1), np.hypot.reduce(np.abs(A), axis=1))
    with np.errstate(all="ignore"):
        times = np.divide(np.maximum(gaps, 0, out=gaps), speeds, out=gaps)
    times[~(speeds > least)] = np.inf
    return times


def shoot(A, b, origins, directions, *args, **named):
    origins, directions = np.broadcast_arrays(origins, directions)
    if len(b) > (step := 16 + 12_000 // len(origins)) and not (args or named):  # blocks that stay in the cache
        parts = (shoot(A[k : k + step], b[k : k + step], origins, directions) for k in range(0, len(b), step))
        return np.min(list(parts), axis=0)
    parts = [slice(k, k + 2000) for k in range(0, len(origins), 2000)]
    return np.concatenate(
        [cuts(A, b, origins[p], directions[p], *args, **named).min(axis=1, initial=np.inf) for p in parts]
    )


def at_gauge(A, b, center, gauges, rng):
    """Points in random directions from the centre, at these gauges about it."""
    directions = rng.standard_normal((len(gauges), A.shape[1]))
    t = shoot(A, b, center, directions)
    return center + directions * (np.where(np.isfinite(t), t, 1) * gauges)[:, None]


def random_polytope(n, d, seed=0):
    return np.random.default_rng([seed, 99]).integers(-999, 1000, (n, d)).astype(float), np.full(n, 1000.0)


def skewed_polytope(n, d, seed=0):
    rng = np.random.default_rng([seed, 98])
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    return (rng.standard_normal((n, d)) * np.logspace(-2, 2, d)) @ rotation, rng.uniform(1, 3, n)


def clustered_polytope(n_clusters, each, d, seed=0, spread=0.02):
    """Rows in groups of near copies, as one line's limits are under each of a grid's outages."""
    rng = np.random.default_rng([seed, 97])
    A = np.repeat(rng.standard_normal((n_clusters, d)), each, axis=0)
    A += spread * rng.lognormal(-1, 1, (len(A), 1)) * rng.standard_normal(A.shape)
    order = rng.permutation(len(A))
    return A[order], np.repeat(rng.uniform(1, 2, n_clusters), each)[order]


def cube(d):
    return np.vstack([np.eye(d), -np.eye(d)]), np.ones(2 * d)


def simplex(d):
    return np.vstack([-np.eye(d), np.ones(d)]), np.append(np.zeros(d), 1)


def cross(d):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=d))), np.ones(2**d)


def assert_proved(A, b, equalities, c, value, point, status, facets, weights):
    """That one answer of `maximize` is a point of P, and weights on rows that bound `c.x` by its value."""
    assert status == 0 and contains(A, b, point[None], equalities)[0]
    assert (weights[facets < 0] == 0).all() and (weights[~np.isin(facets, equalities)] >= 0).all()
    A, b, sizes = A[facets[facets >= 0]], b[facets[facets >= 0]], np.abs(weights[facets >= 0])
    assert (np.abs(weights[facets >= 0] @ A - c) <= 1e-10 * (sizes @ np.abs(A) + np.abs(c))).all()
    terms = sizes @ (np.abs(b) + np.abs(A) @ np.abs(point)) + 1e-3
    assert abs(weights[facets >= 0] @ b - value) <= 1e-9 * terms and abs(c @ point - value) <= 1e-9 * terms
