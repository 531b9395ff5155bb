"""The paper's reflections: the mirror images of the centre p* in the planes of the user's rows.

With `u = a / (b - a.p*)`, the reflection of p* in a row's plane is `p* + 2 u / |u|^2`. It is nearer
to x than p* is exactly when `u.(x - p*) > 1`, so u stands for the reflection throughout.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array

_ROUNDING = 1e-13  # a slack below this share of its terms may be only rounding error


class Reflections(NamedTuple):
    """A shard's reflections while it is being built, in the order of its rows. `kernels.bound` gives the notation."""

    rows: Array  # int32: the place in the shard of each one's row
    codes: Array  # uint8: c plus 128, padded to whole quads
    gains: Array  # float32
    nearness: Array  # float32: gain * unit / r
    lengths: Array  # |w|
    hashes: Array  # uint16: its bucket in each LSH table
    values: Array  # float32: w, unit / r and |w|, which a tree's boxes enclose; empty where no tree is tried


def lengths(rows: Array) -> Array:
    """Return the Euclidean length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def slacks(A: Array, b: Array, center: Array) -> tuple[Array, Array]:
    """Return `b - a.p*`, and a mask of the rows where it is positive beyond doubt. Those have a reflection."""
    with np.errstate(over="ignore", invalid="ignore"):
        slack = b - A @ center
        noise = _ROUNDING * (np.abs(A) @ np.abs(center)) if center.any() else 0.0
    return slack, (slack > noise) & (slack < np.inf)
