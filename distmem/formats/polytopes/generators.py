"""Polytopes with known answers, made a range of rows at a time."""

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import MAX_DIMS, MAX_ROWS

KINDS = ("random", "cross", "cube", "simplex")


def count(kind: str, n_dims: int, n_facets: int | None) -> int:
    """The number of rows. Only "random" lets the caller choose it."""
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
    fixed: int = {"cross": 2**n_dims, "cube": 2 * n_dims, "simplex": n_dims + 1}[kind]
    if n_facets not in (None, fixed):
        raise InputError(
            f"{n_facets:,} facets, but kind {kind!r} has {fixed:,} in {n_dims} dimensions: "
            "leave the number of facets out"
        )
    return fixed


def rows(kind: str, n_dims: int, start: int, stop: int, seed: int = 0) -> tuple[Array, Array]:
    """Rows [start, stop) of `A x <= b`, as float64. A row is the same however the range is cut.

    - "random": integers from 0 to 999 with a random sign, and b = 1000, as in the paper.
    - "cross": |x|_1 <= 1. Bit j of the row's number negates coefficient j.
    - "cube": x_j <= 1 for each j, then -x_j <= 1.
    - "simplex": -x_j <= 0 for each j, then sum(x) <= 1.
    """
    if kind == "random":
        return _random(n_dims, start, stop, seed), np.full(stop - start, 1000.0)
    numbers = np.arange(start, stop, dtype=np.int64)
    if kind == "cross":
        return 1.0 - 2.0 * ((numbers[:, None] >> np.arange(n_dims)) & 1), np.ones(len(numbers))
    A = np.zeros((len(numbers), n_dims))
    A[numbers - start, numbers % n_dims] = np.where(numbers < n_dims, 1.0, -1.0)
    if kind == "cube":
        return A, np.ones(len(numbers))
    A = 0.0 - A
    A[numbers == n_dims] = 1.0
    return A, (numbers == n_dims).astype(np.float64)


def _random(n_dims: int, start: int, stop: int, seed: int) -> Array:
    if seed < 0:
        raise InputError(f"seed {seed}: choose an integer of 0 or more")
    # Every row takes the same number of raw words, so the stream can jump to any row. `integers`
    # would not do: it rejects some draws.
    words_per_row = (n_dims + 1) // 2
    stream = np.random.PCG64(seed).advance(start * words_per_row)
    values = np.concatenate([np.arange(1000), -np.arange(1000)]).astype(np.float64)
    words = stream.random_raw((stop - start, words_per_row)).astype("<u8", copy=False)
    # The remainder of 32 bits favours some values, by less than one part in a million.
    return values.take(words.view("<u4")[:, :n_dims] % np.uint32(len(values)))
