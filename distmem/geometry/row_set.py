"""Some of the user's rows with their numbers, as every solver takes them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.matrices import CONSTANT_SHARE, safe_lengths, scaled, varies


class RowSet(NamedTuple):
    """Some of the user's rows, as they gave them. None is all zeros, or has an infinite b."""

    numbers: Array
    A: Any  # dense. Only the checker, the scaling and the LPs by HiGHS also take a CSR array
    b: Array
    equal: Array  # a mask of the equalities

    def take(self, picks: Any) -> "RowSet":
        """The rows that `picks` selects."""
        return RowSet._make(field[picks] for field in self)

    def dense(self) -> "RowSet":
        """These rows with A as a NumPy array."""
        return self._replace(A=self.A.toarray()) if sparse.issparse(self.A) else self

    @classmethod
    def none(cls, n_dims: int) -> "RowSet":
        """A set of no rows."""
        return cls(numbers=np.empty(0, np.int64), A=np.empty((0, n_dims)), b=np.empty(0), equal=np.empty(0, bool))


def merge(*sets: RowSet) -> RowSet:
    """The union of some sets of rows: each row once, in the order of their numbers."""
    numbers, matrices, b, equal = zip(*sets, strict=True)
    if any(map(sparse.issparse, matrices)):
        A = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], "csr")
    else:
        A = np.concatenate(matrices)
    joined = RowSet(numbers=np.concatenate(numbers), A=A, b=np.concatenate(b), equal=np.concatenate(equal))
    if (np.diff(joined.numbers) > 0).all():
        return joined
    return joined.take(np.unique(joined.numbers, return_index=True)[1])


def depths(rows: RowSet, point: Array, axes: Array, ray: bool = False) -> Array:
    """How far inside each row a point is, in the coordinates of `axes`: columns, or a vector of units.

    A row that does not vary along the axes is infinitely far, on the one side or the other.
    """
    with np.errstate(all="ignore"):
        slack = (0 if ray else rows.b) - rows.A @ point
        if axes.ndim == 1:
            in_units = rows.A if (axes == 1).all() else scaled(rows.A, columns=axes)  # copying is the dear part
            distances = slack / safe_lengths(in_units)
            return np.nan_to_num(distances, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        along = rows.A @ axes
        holds = slack >= -CONSTANT_SHARE * (abs(rows.A) @ np.abs(point))
        return np.where(varies(rows.A, axes, along), slack / safe_lengths(along), np.where(holds, np.inf, -np.inf))
