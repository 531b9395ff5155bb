"""Random-hyperplane LSH tables, in NumPy."""

import math
from functools import lru_cache

import numpy as np

from distmem._types import Array
from distmem.forms.options import MAX_BITS, LSHSettings


def resolve(settings: LSHSettings | str, n_rows: int, shard_rows: int, n_dims: int) -> LSHSettings:
    """Fill in the bits and tables."""
    if isinstance(settings, str):
        return LSHSettings(11, 1, 40) if n_rows >= 10_000 else LSHSettings(8, 1, 150)
    # Buckets of a few tiles each. Tables cost 4 bytes a row, and help little where block bounds do.
    bits = min(max(round(math.log2(max(shard_rows, 1) / 160)), 1), MAX_BITS)
    tables = 8 if n_dims > 16 else 2
    probes = None if settings.probes is None else int(settings.probes)
    return LSHSettings(int(settings.bits or bits), int(settings.tables or tables), probes)


def draw_planes(n_dims: int, bits: int, tables: int, seed: int) -> Array:
    """Normals shaped (tables, bits, d), orthogonal as far as d allows, so that no bit repeats another."""
    rng = np.random.default_rng([seed, 1])
    group = n_dims if n_dims < bits else min(n_dims // bits, tables) * bits
    bases = [np.linalg.qr(rng.standard_normal((n_dims, group)))[0].T for _ in range(-(-tables * bits // group))]
    return np.concatenate(bases)[: tables * bits].reshape(tables, bits, n_dims).astype(np.float32)


def project(vectors: Array, planes: Array) -> Array:
    """Signed distances to every hyperplane, shaped (vectors, tables, bits)."""
    with np.errstate(over="ignore", invalid="ignore"):
        flat = vectors.astype(np.float32) @ planes.reshape(-1, planes.shape[2]).T
    return flat.reshape(len(vectors), *planes.shape[:2])


def hash_rows(w: Array, planes: Array) -> Array:
    """The bucket of each row in each table."""
    weights = np.float32(2) ** np.arange(planes.shape[1], dtype=np.float32)
    signs = (project(w, planes) > 0).astype(np.float32)
    return (signs.reshape(-1, len(weights)) @ weights).astype(np.uint16).reshape(signs.shape[:2])


def fill_tables(hashes: Array, bits: int) -> tuple[Array, Array]:
    """For each table, the rows sorted by bucket, and where each bucket starts."""
    members = np.empty(hashes.shape[::-1], np.int32)
    bounds = np.zeros((hashes.shape[1], (1 << bits) + 1), np.int32)
    for table, column in enumerate(np.ascontiguousarray(hashes.T)):
        members[table] = np.argsort(column, kind="stable")
        bounds[table, 1:] = np.cumsum(np.bincount(column, minlength=1 << bits))
    return members, bounds


@lru_cache(maxsize=MAX_BITS)
def flip_order(bits: int) -> Array:
    """Every set of bits to flip, most promising first. Bit j stands for a query's j-th nearest plane."""
    from statistics import NormalDist

    gaps = np.array([NormalDist().inv_cdf(0.5 + (rank + 0.7) / (2 * bits + 0.8)) for rank in range(bits)])
    costs = (np.arange(1 << bits)[:, None] >> np.arange(bits) & 1) @ gaps
    return np.argsort(costs.round(9), kind="stable").astype(np.int32)
