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

_SHRINK = 2.0**-600  # brings a row whose squares overflow back into range, and rounds nothing


@inner
def scaled_norm(x: Array, i: int, factor: float) -> float:
    """`factor` times the Euclidean norm of a row, safe from overflow and underflow."""
    d = x.shape[1]
    row = address(x) + 8 * d * i
    total = dot(row, row, d)
    if 1e-200 < total < 1e200:
        return factor * math.sqrt(total)
    total, scale = 0.0, _SHRINK if total > 1 else 1 / _SHRINK
    for j in range(d):
        total += (x[i, j] * scale) * (x[i, j] * scale)
    return factor * math.sqrt(total) / scale


@kernel
def write_norms(x: Array, factor: float, out: Array) -> None:
    for i in range(x.shape[0]):
        out[i] = scaled_norm(x, i, factor)


class Sorted(NamedTuple):
    """Masks of the rows that say nothing, and of those that no point satisfies."""

    ignored: Array
    impossible: Array


def rescaled(A: Array, b: Array, norms: Array) -> tuple[Array, Array]:
    """A copy with rows of extreme length brought near 1, if there are any. Powers of two round nothing."""
    odd = np.flatnonzero(~((norms > SHORTEST_ROW) & (norms < LONGEST_ROW)) & (norms != 0))
    if len(odd):
        A, b, exponents = A.copy(), b.copy(), np.frexp(np.abs(A[odd]).max(axis=1))[1]
        with np.errstate(over="ignore"):
            A[odd] = np.ldexp(A[odd], -exponents[:, None])
            b[odd] = np.ldexp(b[odd], -exponents)
    return A, b


def sort_out(b: Array, norms: Array, equal: Array) -> Sorted:
    trivial = (norms == 0) | np.isinf(b)
    impossible = trivial & np.where(equal, b != 0, b < 0)
    return Sorted(trivial & ~impossible, impossible)


def scaled_norms(x: Array, factor: float) -> Array:
    out = np.empty(len(x))
    write_norms(x, factor, out)
    return out
