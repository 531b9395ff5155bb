"""Turn a model's `lower <= M x <= upper` and its variables' bounds into rows of `A x <= b`.

The model's own constraints come first, one row each, so that they keep their numbers. The lower sides
of ranges follow, then the variables' finite lower bounds, then their finite upper bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import to_entries, written_out
from distmem.formats.sources import PolytopeSource, SourceBlock

_BLOCK_ROWS, _BLOCK_VALUES = 1 << 16, 1 << 21


class Constraints(NamedTuple):
    """`lower <= matrix x <= upper`. With ranges, the matrix must take a list of rows."""

    matrix: Any
    lower: Array
    upper: Array
    name: Callable[[int], str]


class _Run(NamedTuple):
    """Consecutive rows: `sign * matrix x <= b`."""

    matrix: Any
    sign: Array
    b: Array
    equal: Array
    name: Callable[[int], str]


def from_constraints(
    label: str,
    groups: Sequence[Constraints],
    lower: Array,
    upper: Array,
    columns: Sequence[str] | None,
    objective: Objective | None = None,
) -> PolytopeSource:
    from scipy import sparse

    n_dims = len(lower)
    identity = sparse.eye_array(n_dims, format="csr")
    variables = Constraints(identity, lower, upper, columns.__getitem__ if columns else "x{}".format)
    runs = [_own_rows(group) for group in groups]
    runs += [_side(group, ranged, -1) for group in groups if (ranged := _is_range(group)).any()]
    runs.append(_side(variables, lower != -np.inf, -1))
    runs.append(_side(variables, (upper != np.inf) & ~_is_equal(variables), 1))
    n_rows = sum(len(run.b) for run in runs)
    equalities = np.flatnonzero(np.concatenate([run.equal for run in runs])).tolist()
    entries = partial(_entries, runs)
    # Names that repeat cannot match the columns of a table of points.
    names = tuple(columns) if columns and len(set(columns)) == n_dims else None
    source = PolytopeSource(
        label, n_dims, n_rows, lambda size: written_out(entries(), size), None, equalities.copy, names
    )
    counts = (run.matrix.nnz if hasattr(run.matrix, "nnz") else np.count_nonzero(run.matrix[:]) for run in runs)
    return replace(source, entries=entries, n_entries=int(sum(counts)), objective=objective)


def _is_equal(group: Constraints) -> Array:
    return np.asarray((group.lower == group.upper) & np.isfinite(group.upper))


def _is_range(group: Constraints) -> Array:
    both = (group.lower != -np.inf) & (group.upper != np.inf)
    # An equality with NaN on both sides is one bad row, not two.
    return np.asarray(both & ~_is_equal(group) & ~np.isnan(group.upper))


def _describe(name: str, relation: str, value: float) -> str:
    return f"{name} {relation} {repr(float(value) + 0.0).removesuffix('.0')}"


def _own_rows(group: Constraints) -> _Run:
    flipped = (group.upper == np.inf) & (group.lower != -np.inf)
    ranged = _is_range(group)

    def name(row: int) -> str:
        return _describe(group.name(row), "<=", group.upper[row]) if ranged[row] else group.name(row)

    b = np.where(flipped, 0.0 - group.lower, group.upper)
    return _Run(group.matrix, np.where(flipped, -1, 1).astype(np.int8), b, _is_equal(group), name)


def _side(group: Constraints, chosen: Array, sign: int) -> _Run:
    rows = np.flatnonzero(chosen)
    values = (group.upper if sign > 0 else group.lower)[rows]
    equal = _is_equal(group)[rows]

    def name(at: int) -> str:
        return _describe(group.name(int(rows[at])), "=" if equal[at] else "<=" if sign > 0 else ">=", values[at])

    return _Run(group.matrix[rows], np.full(len(rows), sign), sign * values + 0.0, equal, name)


def _entries(runs: list[_Run]) -> Iterator[SourceBlock]:
    for run in runs:
        step = _BLOCK_ROWS if hasattr(run.matrix, "nnz") else max(1, _BLOCK_VALUES // run.matrix.shape[1])
        for start in range(0, len(run.b), step):
            A, b = to_entries(run.matrix[start : start + step]), run.b[start : start + step]
            A.data *= np.repeat(run.sign[start : start + step], np.diff(A.indptr))
            yield SourceBlock(A, b, list(map(run.name, range(start, start + len(b)))))
