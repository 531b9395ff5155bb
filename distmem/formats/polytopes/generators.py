"""Polytopes with known answers, made a range of rows at a time."""

import math

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import MAX_DIMS, MAX_ROWS

KINDS = ("random", "cross", "cube", "simplex")
_RANDOM_LIMIT = 1000  # as in the paper, a random row's b is this, and its coefficients are smaller in size


def count(kind: str, n_dims: int, n_facets: int | None) -> int:
    """Check a request for a polytope, and return its number of rows. Only "random" lets the caller choose that."""
    if kind not in KINDS:
        raise InputError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
    if not 1 <= n_dims <= MAX_DIMS:
        raise InputError(f"{n_dims:,} dimensions: choose from 1 to {MAX_DIMS:,}")

    if kind == "random":
        if n_facets is None:
            raise InputError("a random polytope needs a number of facets")
        if not 0 <= n_facets <= MAX_ROWS:
            raise InputError(f"{n_facets:,} facets: choose from 0 to {MAX_ROWS:,}")
        return n_facets

    if kind == "cross" and n_dims >= MAX_ROWS.bit_length():
        raise InputError(
            f"a cross polytope in {n_dims} dimensions has 2^{n_dims} facets, past the limit of "
            f"{MAX_ROWS:,}: use at most {MAX_ROWS.bit_length() - 1} dimensions"
        )
    n_rows: int = {"cross": 2**n_dims, "cube": 2 * n_dims, "simplex": n_dims + 1}[kind]
    if n_facets not in (None, n_rows):
        raise InputError(
            f"{n_facets:,} facets, but kind {kind!r} has {n_rows:,} in {n_dims} dimensions: "
            "leave the number of facets out"
        )
    return n_rows


def rows(kind: str, n_dims: int, start: int, stop: int, seed: int = 0) -> tuple[Array, Array]:
    """Make A and b for the rows [start, stop) of `A x <= b`, as float64. A row is the same however the range is cut.

    - "random": integers from 0 to 999 with a random sign, and b = 1000, as in the paper.
    - "cross": |x|_1 <= 1. Bit j of the row's number negates coefficient j.
    - "cube": x_j <= 1 for each j, then -x_j <= 1.
    - "simplex": -x_j <= 0 for each j, then sum(x) <= 1.
    """
    if kind == "random":
        return _random_coefficients(n_dims, start, stop, seed), np.full(stop - start, float(_RANDOM_LIMIT))

    numbers = np.arange(start, stop, dtype=np.int64)
    if kind == "cross":
        bits = (numbers[:, None] >> np.arange(n_dims)) & 1
        return 1.0 - 2.0 * bits, np.ones(len(numbers))

    A = np.zeros((len(numbers), n_dims))
    if kind == "cube":
        A[numbers - start, numbers % n_dims] = np.where(numbers < n_dims, 1.0, -1.0)
        return A, np.ones(len(numbers))

    is_sum = numbers == n_dims
    A[numbers - start, numbers % n_dims] = -1.0
    A[is_sum] = 1.0
    return A, is_sum.astype(np.float64)


def _random_coefficients(n_dims: int, start: int, stop: int, seed: int) -> Array:
    """Draw the rows [start, stop) of a random polytope's A. Each coefficient takes half of a 64-bit word."""
    if seed < 0:
        raise InputError(f"seed {seed}: choose an integer of 0 or more")
    # Every row takes the same number of raw words, so the stream can jump to any row. `integers`
    # would not do: it rejects some draws.
    words_per_row = math.ceil(n_dims / 2)
    stream = np.random.PCG64(seed).advance(start * words_per_row)
    words = stream.random_raw((stop - start, words_per_row)).astype("<u8", copy=False)
    draws = words.view("<u4")[:, :n_dims]

    sizes = np.arange(_RANDOM_LIMIT)
    values = np.concatenate([sizes, -sizes]).astype(np.float64)
    # The remainder of 32 bits favours some values, by less than one part in a million.
    return values.take(draws % np.uint32(len(values)))
