"""The centre's mirror images in the user's rows.

With `u = a / (b - a.p*)`, the reflection of p* in a row's plane is `p* + 2 u / |u|^2`. It is nearer
to x than p* is exactly when `u.(x - p*) > 1`, so u stands for the reflection throughout.
"""

import numpy as np

from distmem._types import Array


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def slacks(A: Array, b: Array, center: Array) -> tuple[Array, Array]:
    """`b - a.p*`, and a mask of the rows where it is positive beyond doubt: those with a reflection."""
    with np.errstate(over="ignore", invalid="ignore"):
        slack = b - A @ center
        noise = 1e-13 * (np.abs(A) @ np.abs(center)) if center.any() else 0.0
    return slack, (slack > noise) & (slack < np.inf)
