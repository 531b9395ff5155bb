"""Turn a model's `lower <= M x <= upper` and its variables' bounds into rows of `A x <= b`.

The model's own constraints come first, one row each, so that they keep their numbers. The lower sides
of ranges follow, then the variables' finite lower bounds, then their finite upper bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._types import Array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import to_entries, written_out
from distmem.formats.sources import PolytopeSource, SourceBlock

_BLOCK_ROWS = 1 << 16
_BLOCK_VALUES = 1 << 21


class Constraints(NamedTuple):
    """`lower <= matrix x <= upper`. With ranges, the matrix must take a list of rows."""

    matrix: Any
    lower: Array
    upper: Array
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
    lower_sides = [_side(group, _is_range(group), -1) for group in groups if _is_range(group).any()]
    has_upper = (upper != np.inf) & ~_is_equal(variables)
    groups = [*groups, *lower_sides, _side(variables, lower != -np.inf, -1), _side(variables, has_upper, 1)]
    is_equal = np.concatenate(list(map(_is_equal, groups)))
    entries = partial(_entries, groups)
    # Names that repeat cannot match the columns of a table of points.
    names = tuple(columns) if columns and len(set(columns)) == n_dims else None
    matrices = (group.matrix for group in groups)
    return PolytopeSource(
        label,
        n_dims,
        len(is_equal),
        lambda size: written_out(entries(), size),
        equalities=np.flatnonzero(is_equal).tolist,
        column_names=names,
        objective=objective,
        entries=entries,
        n_entries=int(sum(each.nnz if hasattr(each, "nnz") else np.count_nonzero(each[:]) for each in matrices)),
    )


def _is_equal(group: Constraints) -> Array:
    return np.asarray((group.lower == group.upper) & np.isfinite(group.upper))


def _is_range(group: Constraints) -> Array:
    both = (group.lower != -np.inf) & (group.upper != np.inf)
    # An equality with NaN on both sides is one bad row, not two.
    return np.asarray(both & ~_is_equal(group) & ~np.isnan(group.upper))


def _describe(name: str, relation: str, value: float) -> str:
    return f"{name} {relation} {repr(float(value) + 0.0).removesuffix('.0')}"


def _side(group: Constraints, chosen: Array, sign: int) -> Constraints:
    """The lower or upper sides of these rows, as upper sides that are named by their bounds."""
    rows = np.flatnonzero(chosen)
    values = (group.upper if sign > 0 else group.lower)[rows]
    equal = _is_equal(group)[rows]

    def name(at: int) -> str:
        return _describe(group.name(int(rows[at])), "=" if equal[at] else "<=" if sign > 0 else ">=", values[at])

    b = sign * values + 0.0
    return Constraints(sign * group.matrix[rows], np.where(equal, b, -np.inf), b, name)


def _entries(groups: Sequence[Constraints]) -> Iterator[SourceBlock]:
    for group in groups:
        matrix, lower, upper, name = group
        flipped = (upper == np.inf) & (lower != -np.inf)
        ranged = _is_range(group)
        b = np.where(flipped, 0.0 - lower, upper)
        step = _BLOCK_ROWS if hasattr(matrix, "nnz") else max(1, _BLOCK_VALUES // matrix.shape[1])
        for start in range(0, len(b), step):
            span = np.s_[start : start + step]
            A = to_entries(matrix[span])
            A.data[np.repeat(flipped[span], np.diff(A.indptr))] *= -1
            names = [_describe(name(k), "<=", b[k]) if ranged[k] else name(k) for k in range(len(b))[span]]
            yield SourceBlock(A, b[span], names)
