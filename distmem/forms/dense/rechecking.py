"""Putting rows and queries into the records that the float64 recheck takes."""

from collections.abc import Sequence

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import COUNTS, Answers, Queries, RecheckRows
from distmem.forms.rows.lengths import rescaled, scaled_norms
from distmem.queries.search import MARGIN


def make_rows(A: Array, b: Array, first: int, numbers: Array | None = None) -> RecheckRows:
    """Return these rows with their norms, and with those of extreme length rescaled.

    `first` is the place of row 0 in the index. `numbers` are the user's numbers, where they differ from the places.
    """
    norms = scaled_norms(A, 1.0)
    scaled, b = rescaled(A, b, norms)
    if scaled is not A:
        norms = scaled_norms(scaled, 1.0)
    return RecheckRows(
        A=scaled, b=b, norms=norms, first=first, numbers=np.empty(0, np.int64) if numbers is None else numbers
    )


def prepare(
    kind: int,
    center: Array,
    x: Array,
    tolerances: tuple[float, float] = (0.0, 0.0),
    v: Array | None = None,
    parallel: Array | None = None,
    so_far: Sequence[Array] | None = None,
) -> tuple[Queries, Answers]:
    """Return the records of a block of queries and of its answers, for float64 alone. Nothing is whitened yet.

    `so_far` is the `Found` of the earlier shards, whose arrays the answers then share. A ranking must have one.
    """
    count, d = x.shape
    no_numbers = np.empty(0)
    no_vectors = np.empty((0, d))
    queries = Queries(
        kind=int(kind),
        x=x,
        v=no_vectors if v is None else v,
        center=center,
        zx=no_vectors,
        zv=no_vectors,
        rounding_x=no_numbers,
        rounding_v=no_numbers,
        tolerances=np.array(tolerances, float),
        parallel=no_numbers if parallel is None else parallel,
        parallel_sizes=no_numbers,
    )

    if so_far is None:
        so_far = (np.full(count, np.inf), np.full(count, -1, np.int64), np.zeros(count, np.int64))
    value, row, steps = so_far
    is_ranking = kind >= MARGIN
    done, stalled = np.zeros((2, count), bool)
    answers = Answers(
        value=value[:, -1].copy() if is_ranking else value,
        row=np.empty(0, np.int64) if is_ranking else row,
        steps=steps,
        done=done,
        stalled=stalled,
        scores=value if is_ranking else no_vectors,
        ranking=row if is_ranking else np.empty((0, 0), np.int64),
        fetched=np.zeros(d + 2 + COUNTS),
    )
    return queries, answers
