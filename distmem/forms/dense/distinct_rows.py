"""Counting distinct rows: a HyperLogLog for each shard, merged on demand."""

import numpy as np

from distmem._types import Array

PRECISION = 14  # a sketch has 2^14 registers of a byte each, for a standard error of 1.04 / 2^7, or 0.8%
_STEP_ROWS = 8192  # that are sketched at a time, so that their keys stay in cache


def _mix(keys: Array) -> Array:
    """Scramble the bits of each key, by SplitMix64's finaliser."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def row_keys(A: Array, b: Array, norms: Array) -> Array:
    """Return 64-bit keys that are equal for rows that agree, once normalised, to about nine digits."""
    # A row is known by its products with three fixed, irregular directions, and by its plane's distance.
    directions = np.cos(np.outer(np.arange(1, A.shape[1] + 1) ** 2, [1.0, 2.0**0.5, 3.0**0.5]))
    with np.errstate(over="ignore"):
        features = np.vstack([directions.T @ A.T / norms, np.arcsinh(b / norms * 1e3)])
    keys = np.zeros(len(b), np.uint64)
    # The odd offset keeps round numbers away from the edges of their cells.
    for column in np.floor(np.minimum(np.abs(features), 1e3) * np.sign(features) * 1e9 + 0.37):
        keys = _mix(keys + column.astype(np.int64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    return keys


def registers(keys: Array) -> Array:
    """Return the registers of a `datasketch.HyperLogLogPlusPlus` fed these keys, which it takes only one by one."""
    rest = (keys >> np.uint64(PRECISION)).astype(np.float64)  # 50 bits: exact
    ranks = (64 - PRECISION - np.frexp(rest)[1] + 1).astype(np.int8)
    sketch = np.zeros(1 << PRECISION, np.int8)
    np.maximum.at(sketch, (keys & np.uint64((1 << PRECISION) - 1)).astype(np.intp), ranks)
    return sketch


def sketch_rows(A: Array, b: Array, norms: Array, usable: Array) -> Array:
    """Return the registers of the usable rows."""
    sketch = np.zeros(1 << PRECISION, np.int8)
    for start in range(0, len(b), _STEP_ROWS):
        part = slice(start, start + _STEP_ROWS)
        keys = row_keys(A[part], np.where(usable[part], b[part], 0), np.where(usable[part], norms[part], 1))
        sketch = np.maximum(sketch, registers(keys[usable[part]]))
    return sketch


def distinct(sketches: list[Array]) -> float:
    """Return an estimate of the number of distinct rows in all the shards that have these sketches."""
    from datasketch import HyperLogLogPlusPlus

    total = HyperLogLogPlusPlus(p=PRECISION)
    for sketch in sketches:
        total.merge(HyperLogLogPlusPlus(reg=sketch))
    return float(total.count())
