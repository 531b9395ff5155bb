"""The DC equations of some lines, factorised, in unknowns that keep the flows of stiff lines accurate.

A bus's unknown is its angle, unless a stiff line ties it to a parent. Then it is its angle less its parent's. So the
flow of a stiff line is never the difference of two angles that all but agree.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distmem._errors import InputError
from distmem._types import Array
from distmem.forms.grid.reading import topology

_WORST_IMBALANCE = 1e-9  # of the flows: what a solve may leave at a bus. Answers are promised to that accuracy
_PIVOT_THRESHOLD = 0.01  # low, so that pivots stay on the diagonal and the factors sparse; above 0, as x may be < 0
_UNSOLVABLE = "the grid's DC equations {}, as where reactances of both signs cancel: check the branches with x < 0"


def incidence(ends: Array, n_buses: int) -> Any:
    """Return the sparse matrix from the buses' angles to their differences over these lines."""
    signs = np.tile([1.0, -1.0], len(ends))
    return sparse.csr_array((signs, (np.repeat(np.arange(len(ends)), 2), ends.ravel())), (len(ends), n_buses))


def _angles_of(tree: topology.Forest, free: Array, n_buses: int) -> Any:
    """Return the sparse matrix from the unknowns, which are those of the buses `free`, to the angles of all buses."""
    to_parent = sparse.csr_array((np.ones(len(tree.buses)), (tree.buses, tree.parents)), (n_buses, n_buses))
    total = sparse.eye_array(n_buses, format="csr")
    while to_parent.nnz:  # each round doubles the number of ancestors that are summed
        total = total + to_parent @ total
        to_parent = to_parent @ to_parent
    return total[:, free]


def _factorised(matrix: Any) -> Any:
    """Return the LU factors of a symmetric matrix. Negative reactances rule out Cholesky's."""
    matrix = sparse.csc_matrix(matrix)
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    try:
        return splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True}
        )
    except RuntimeError:
        raise InputError(_UNSOLVABLE.format("have no single solution")) from None


class Equations:
    """The equations of these lines, where the angles of the references are 0. Each island must have one."""

    def __init__(self, ends: Array, susceptance: Array, references: Array, n_buses: int) -> None:
        self._free = np.setdiff1d(np.arange(n_buses), references)
        self.is_stiff = topology.stiff_lines(ends, 1 / susceptance, references, n_buses)
        tree = topology.forest(ends, 1 / np.abs(susceptance), np.flatnonzero(self.is_stiff), references)

        # These take the unknowns to the buses' angles, to the differences over the lines, and to the lines' flows.
        self.incidence = incidence(ends, n_buses)
        self.angles = _angles_of(tree, self._free, n_buses)
        self.drops = sparse.csr_array(self.incidence @ self.angles)
        self.drops.eliminate_zeros()
        self.flows = sparse.csr_array(self.drops * susceptance[:, None])
        self.lu = _factorised(self.drops.T @ self.flows)

    def solve(self, injections: Array) -> Array:
        """Return the lines' flows for each column of injections at the buses."""
        return np.asarray(self.flows @ self.lu.solve(self.angles.T @ injections))

    def check(self) -> None:
        """Refuse the equations if the flows for some random injections do not balance."""
        injections = np.random.default_rng(0).standard_normal((self.incidence.shape[1], 1))
        imbalance = (self.incidence.T @ self.solve(injections) - injections)[self._free]
        if not np.abs(imbalance).max(initial=0) <= _WORST_IMBALANCE * len(injections):
            raise InputError(_UNSOLVABLE.format("cannot be solved to 1e-9 in float64"))
