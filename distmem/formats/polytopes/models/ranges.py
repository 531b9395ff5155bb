"""Turn a model's `lower <= M x <= upper` and its variables' bounds into rows of `A x <= b`.

The model's own constraints come first, one row each, so that they keep their numbers. The lower sides
of ranges follow, then the variables' finite lower bounds, then their finite upper bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.objective import Objective
from distmem.formats.polytopes.arrays import to_entries, written_out
from distmem.formats.polytopes.bounds import name_of_side
from distmem.formats.sources import PolytopeSource, SourceBlock

# Larger blocks take fewer calls, and more memory.
_SPARSE_BLOCK_ROWS = 1 << 16
_DENSE_BLOCK_VALUES = 1 << 21


class TwoSidedRows(NamedTuple):
    """The rows `lower <= matrix x <= upper`. An infinite side is absent, and a row with both sides is a range."""

    matrix: Any  # it must slice by row; and if any row is a range, take a list of rows too
    lower: Array
    upper: Array
    name: Callable[[int], str]  # gives the name of the row at a place

    @property
    def is_equality(self) -> Array:
        """For each row, whether its two sides are the same finite number."""
        return np.asarray((self.lower == self.upper) & np.isfinite(self.upper))

    @property
    def is_range(self) -> Array:
        """For each row, whether it has two different sides, and so stands for two rows of `A x <= b`."""
        has_both_sides = (self.lower != -np.inf) & (self.upper != np.inf)
        # An equality with NaN on both sides is one bad row, not two.
        return np.asarray(has_both_sides & ~self.is_equality & ~np.isnan(self.upper))

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is one of SciPy's sparse ones."""
        return hasattr(self.matrix, "nnz")

    def count_entries(self) -> int:
        """Count the matrix's values that are not 0."""
        return int(self.matrix.nnz if self.is_sparse else np.count_nonzero(self.matrix[:]))


def check_continuous(label: str, name: str, lower: float, upper: float, relax: bool | None) -> None:
    """Refuse an integer variable, unless it is fixed at a whole number or is to be relaxed."""
    if not (relax or lower == upper == np.floor(upper)):
        raise InputError(
            f"{label}: {name} must be an integer, so the feasible set is not a polytope. "
            "For the linear relaxation, add --relax"
        )


def from_two_sided(
    label: str,
    groups: Sequence[TwoSidedRows],
    lower: Array,
    upper: Array,
    columns: Sequence[str] | None,
    objective: Objective | None = None,
) -> PolytopeSource:
    """Make a source of a model's groups of rows, and of the bounds `lower <= x <= upper` on the variables `columns`."""
    from scipy import sparse

    n_dims = len(lower)
    # Names that repeat cannot match the columns of a table of points.
    column_names = tuple(columns) if columns and len(set(columns)) == n_dims else None
    name_of_variable = column_names.__getitem__ if column_names else "x{}".format
    bounds = TwoSidedRows(sparse.eye_array(n_dims, format="csr"), lower, upper, name_of_variable)
    taken = {name_of_variable(column).casefold() for column in range(n_dims)}
    groups = [_named_apart(group, taken) for group in groups]
    lower_sides = [_one_side(group, group.is_range, sign=-1) for group in groups if group.is_range.any()]
    lower_bounds = _one_side(bounds, lower != -np.inf, sign=-1)
    upper_bounds = _one_side(bounds, (upper != np.inf) & ~bounds.is_equality, sign=1)
    groups = [*groups, *lower_sides, lower_bounds, upper_bounds]

    is_equality = np.concatenate([group.is_equality for group in groups])
    entries = partial(_sparse_blocks, groups)
    return PolytopeSource(
        label=label,
        n_dims=n_dims,
        n_rows=len(is_equality),
        blocks=lambda size: written_out(entries(), size),
        equalities=np.flatnonzero(is_equality).tolist,
        column_names=column_names,
        objective=objective,
        is_model=True,
        entries=entries,
        n_entries=sum(group.count_entries() for group in groups),
    )


def _named_apart(group: TwoSidedRows, taken: set[str]) -> TwoSidedRows:
    """Put "row" before the name of a range that is called as a variable is, lest its sides be taken for bounds."""
    is_range = group.is_range

    def name(place: int) -> str:
        given = group.name(place)
        return f"row {given}" if is_range[place] and given.casefold() in taken else given

    return group._replace(name=name)


def _one_side(group: TwoSidedRows, is_chosen: Array, sign: int) -> TwoSidedRows:
    """The chosen rows' lower sides (sign -1) or upper sides (sign 1), as upper sides that are named by their limits."""
    rows = np.flatnonzero(is_chosen)
    limits = group.upper[rows] if sign > 0 else group.lower[rows]
    relation = "<=" if sign > 0 else ">="
    is_equality = group.is_equality[rows]

    def name(place: int) -> str:
        return name_of_side(group.name(int(rows[place])), "=" if is_equality[place] else relation, limits[place])

    b = sign * limits + 0.0  # adding 0 turns -0 into 0
    return TwoSidedRows(matrix=sign * group.matrix[rows], lower=np.where(is_equality, b, -np.inf), upper=b, name=name)


def _sparse_blocks(groups: Sequence[TwoSidedRows]) -> Iterator[SourceBlock]:
    """Yield one row of `A x <= b` for each row of the groups: its upper side, or its lower side if it has no other."""
    for group in groups:
        matrix, lower, upper, name = group
        is_negated = (upper == np.inf) & (lower != -np.inf)
        is_range = group.is_range
        b = np.where(is_negated, 0.0 - lower, upper)

        block_rows = _SPARSE_BLOCK_ROWS if group.is_sparse else max(1, _DENSE_BLOCK_VALUES // matrix.shape[1])
        for start in range(0, len(b), block_rows):
            span = slice(start, start + block_rows)
            A = to_entries(matrix[span])
            entries_per_row = np.diff(A.indptr)
            A.data[np.repeat(is_negated[span], entries_per_row)] *= -1
            names = [name_of_side(name(k), "<=", b[k]) if is_range[k] else name(k) for k in range(len(b))[span]]
            yield SourceBlock(A, b[span], names)
