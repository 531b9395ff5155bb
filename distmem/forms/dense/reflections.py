"""The user's rows, checked, and their mirror images of the centre.

With `u = a / (b - a.p*)`, the reflection of p* in a row's plane is `p* + 2 u / |u|^2`. It is nearer
to x than p* is exactly when `u.(x - p*) > 1`, so u stands for the reflection throughout.
"""

from typing import NamedTuple

import numpy as np

from distmem._errors import NotFiniteError
from distmem._types import Array
from distmem.kernels.records import LONGEST_ROW, SHORTEST_ROW


class Sorted(NamedTuple):
    """Masks of the rows that say nothing, and of those that no point satisfies."""

    ignored: Array
    impossible: Array


def check_rows(A: Array, b: Array, first: int, label: str) -> None:
    """Refuse NaN anywhere, and infinite coefficients."""
    if not np.isfinite(A).all() or np.isnan(b).any():
        row = int((~np.isfinite(A).all(axis=1) | np.isnan(b)).argmax())
        columns = np.flatnonzero(~np.isfinite(A[row]))
        column, value = (int(columns[0]), A[row, columns[0]]) if len(columns) else (None, b[row])
        found = "b is nan" if column is None else f"column {column} of A is {value}"
        message = f"{label}, row {first + row}: {found}; correct the row or remove it"
        raise NotFiniteError(message, "row", first + row, column, float(value))


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def rescaled(A: Array, b: Array, norms: Array) -> tuple[Array, Array]:
    """A copy with rows of extreme length brought near 1, if there are any. Powers of two round nothing."""
    odd = np.flatnonzero(~((norms > SHORTEST_ROW) & (norms < LONGEST_ROW)) & (norms != 0))
    if len(odd):
        A, b, exponents = A.copy(), b.copy(), np.frexp(np.abs(A[odd]).max(axis=1))[1]
        with np.errstate(over="ignore"):
            A[odd], b[odd] = np.ldexp(A[odd], -exponents[:, None]), np.ldexp(b[odd], -exponents)
    return A, b


def sort_out(b: Array, norms: Array, equal: Array) -> Sorted:
    trivial = (norms == 0) | np.isinf(b)
    impossible = trivial & np.where(equal, b != 0, b < 0)
    return Sorted(trivial & ~impossible, impossible)


def slacks(A: Array, b: Array, center: Array) -> tuple[Array, Array]:
    """`b - a.p*`, and a mask of the rows where it is positive beyond doubt: those with a reflection."""
    with np.errstate(over="ignore", invalid="ignore"):
        slack = b - A @ center
        noise = 1e-13 * (np.abs(A) @ np.abs(center)) if center.any() else 0.0
    return slack, (slack > noise) & (slack < np.inf)
