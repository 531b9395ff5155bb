"""Rows and queries in the records that the float64 recheck takes."""

from collections.abc import Sequence

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import COUNTS, Answers, Queries, Rows
from distmem.forms.rows.lengths import rescaled, scaled_norms
from distmem.queries.search import MARGIN


def make_rows(A: Array, b: Array, first: int, numbers: Array | None = None) -> Rows:
    norms = scaled_norms(A, 1.0)
    scaled, b = rescaled(A, b, norms)
    if scaled is not A:
        norms = scaled_norms(scaled, 1.0)
    return Rows(scaled, b, norms, first, np.empty(0, np.int64) if numbers is None else numbers)


def prepare(
    kind: int,
    center: Array,
    x: Array,
    tolerances: tuple[float, float] = (0.0, 0.0),
    v: Array | None = None,
    parallel: Array | None = None,
    so_far: Sequence[Array] | None = None,
) -> tuple[Queries, Answers]:
    """For float64 alone. `so_far` is the value, facet and steps that earlier shards gave, or their scores and rows."""
    (count, d) = x.shape
    nothing = np.empty(0)
    none = np.empty((0, d))
    v = none if v is None else v
    parallel = nothing if parallel is None else parallel
    queries = Queries(
        int(kind), x, v, center, none, none, nothing, nothing, np.array(tolerances, float), parallel, nothing
    )
    value, facet, steps = so_far or (np.full(count, np.inf), np.full(count, -1, np.int64), np.zeros(count, np.int64))
    scores = none
    ranking = np.empty((0, 0), np.int64)
    if kind >= MARGIN:
        scores = value
        ranking = facet
        value = value[:, -1].copy()
        facet = np.empty(0, np.int64)
    done, stalled = np.zeros((2, count), bool)
    return queries, Answers(value, facet, steps, done, stalled, scores, ranking, np.zeros(d + 2 + COUNTS))
