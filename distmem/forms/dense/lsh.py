"""The paper's hyperplane LSH: hashing the reflections into tables, and the order in which a query probes buckets."""

import math
from functools import lru_cache

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.building import sort_by_bucket
from distmem.forms.options import MAX_BITS, LSHSettings

# The settings of the paper's experiments.
_PAPER_MANY_ROWS = 10_000
_PAPER_FOR_MANY = LSHSettings(bits=11, tables=1, probes=40)
_PAPER_FOR_FEW = LSHSettings(bits=8, tables=1, probes=150)

_BUCKET_ROWS = 160  # a few tiles, so that the padding of the last is a small part
# Tables cost 4 bytes a row, and help little in few dimensions, where block bounds do.
_FEW_DIMS = 16
_TABLES_IN_FEW_DIMS = 2
_TABLES = 8


def resolve(settings: LSHSettings | str, n_rows: int, shard_rows: int, n_dims: int) -> LSHSettings:
    """Return the settings with their bits and tables filled in. The string "paper" stands for the paper's own."""
    if isinstance(settings, str):
        return _PAPER_FOR_MANY if n_rows >= _PAPER_MANY_ROWS else _PAPER_FOR_FEW
    bits = min(max(round(math.log2(max(shard_rows, 1) / _BUCKET_ROWS)), 1), MAX_BITS)
    tables = _TABLES if n_dims > _FEW_DIMS else _TABLES_IN_FEW_DIMS
    probes = None if settings.probes is None else int(settings.probes)
    return LSHSettings(bits=int(settings.bits or bits), tables=int(settings.tables or tables), probes=probes)


def draw_planes(n_dims: int, bits: int, tables: int, seed: int) -> Array:
    """Return random normals shaped (tables, bits, d), orthogonal as far as d allows, so that no bit repeats another."""
    rng = np.random.default_rng([seed, 1])
    group = n_dims if n_dims < bits else min(n_dims // bits, tables) * bits
    n_groups = math.ceil(tables * bits / group)
    bases = [np.linalg.qr(rng.standard_normal((n_dims, group)))[0].T for _ in range(n_groups)]
    return np.concatenate(bases)[: tables * bits].reshape(tables, bits, n_dims).astype(np.float32)


def project(vectors: Array, planes: Array) -> Array:
    """Return each vector's signed distance to every hyperplane, shaped (vectors, tables, bits)."""
    with np.errstate(over="ignore", invalid="ignore"):
        flat = vectors.astype(np.float32) @ planes.reshape(-1, planes.shape[2]).T
    return flat.reshape(len(vectors), *planes.shape[:2])


def hash_rows(w: Array, planes: Array) -> Array:
    """Return the bucket of each whitened reflection in each table, shaped (rows, tables)."""
    n_tables, bits, d = planes.shape
    padded = np.zeros((n_tables, MAX_BITS, d), np.float32)  # a plane of zeros gives a bit of 0
    padded[:, :bits] = planes
    signs = np.packbits(project(w, padded) > 0, bitorder="little")
    return signs.view("<u2").reshape(len(w), n_tables)


def fill_tables(hashes: Array, bits: int) -> tuple[Array, Array]:
    """Return, for each table, the rows sorted by bucket, and where each bucket starts."""
    members = np.empty(hashes.shape[::-1], np.int32)
    bounds = np.zeros((hashes.shape[1], (1 << bits) + 1), np.int32)
    for table in range(len(members)):
        sort_by_bucket(hashes, table, members[table], bounds[table])
    return members, bounds


@lru_cache(maxsize=MAX_BITS)
def flip_order(bits: int) -> Array:
    """Return every set of a hash's bits to flip, most promising first, for multi-probe lookups.

    Bit j stands for a query's j-th nearest plane. A set costs the sum of the typical distances to its planes.
    """
    from statistics import NormalDist

    # The order statistics of the sizes of normal variables, approximately.
    gaps = np.array([NormalDist().inv_cdf(0.5 + (rank + 0.7) / (2 * bits + 0.8)) for rank in range(bits)])
    costs = ((np.arange(1 << bits)[:, None] >> np.arange(bits)) & 1) @ gaps
    return np.argsort(costs.round(9), kind="stable").astype(np.int32)
