"""The lengths of rows, and what follows from them: rows that need rescaling, and rows that say nothing."""

import math
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.compiling import inner, kernel
from distmem.jit.llvm.primitives import address, dot

# Rows of other lengths are rescaled, so that a.x keeps its range.
SHORTEST_ROW = 1e-30
LONGEST_ROW = 1e30

_SAFE_SQUARES = 1e200  # a sum of squares that is within this factor of 1 has neither overflowed nor lost digits
_SHRINK = 2.0**-600  # brings any other row back into that range, and rounds nothing


@inner
def scaled_norm(x: Array, i: int, factor: float) -> float:
    """Give `factor` times the Euclidean norm of row i, safe from overflow and underflow."""
    d = x.shape[1]
    row = address(x) + 8 * d * i
    total = dot(row, row, d)
    if 1 / _SAFE_SQUARES < total < _SAFE_SQUARES:
        return factor * math.sqrt(total)
    scale = _SHRINK if total > 1 else 1 / _SHRINK
    total = 0.0
    for j in range(d):
        total += (x[i, j] * scale) * (x[i, j] * scale)
    return factor * math.sqrt(total) / scale


@kernel
def write_norms(x: Array, factor: float, out: Array) -> None:
    """Write `factor` times each row's norm into `out`."""
    for i in range(x.shape[0]):
        out[i] = scaled_norm(x, i, factor)


def scaled_norms(x: Array, factor: float) -> Array:
    """Give `factor` times each row's norm."""
    out = np.empty(len(x))
    write_norms(x, factor, out)
    return out


def rescaled(A: Array, b: Array, norms: Array) -> tuple[Array, Array]:
    """Bring rows of extreme length near 1, in a copy if there are any. Powers of two round nothing."""
    is_usual = (norms > SHORTEST_ROW) & (norms < LONGEST_ROW)
    extreme = np.flatnonzero(~is_usual & (norms != 0))
    if not len(extreme):
        return A, b
    _, exponents = np.frexp(np.abs(A[extreme]).max(axis=1))
    A = A.copy()
    b = b.copy()
    with np.errstate(over="ignore"):
        A[extreme] = np.ldexp(A[extreme], -exponents[:, None])
        b[extreme] = np.ldexp(b[extreme], -exponents)
    return A, b


class TrivialRows(NamedTuple):
    """Masks of the rows that are all zeros or have an infinite b."""

    ignored: Array  # every point satisfies these
    impossible: Array  # no point does


def sort_out(b: Array, norms: Array, equal: Array) -> TrivialRows:
    """Find the rows that do not depend on the point."""
    trivial = (norms == 0) | np.isinf(b)
    impossible = trivial & np.where(equal, b != 0, b < 0)
    return TrivialRows(ignored=trivial & ~impossible, impossible=impossible)
