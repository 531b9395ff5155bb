"""A grid's equations, factorised, and solved for many injections side by side.

A line's *row* is what one unit of each coordinate adds to its flow. Its *transfer* is one MW, times its susceptance,
sent from one of its ends to the other. The equations are symmetric, so the angles under a transfer give the row.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distmem._errors import InputError
from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.grid.kernels.flows import TRACE, SumProgram, run
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.reading.model import Model
from distmem.jit.arrays import aligned

_WORST_IMBALANCE = 1e-9  # of the flows: what a solve may leave at a bus. Answers are promised to that accuracy
_MOST_CACHED_ENTRIES = 1 << 22  # of all the lines' rows, for them to be kept: 32 MB, against a solve for each use
_PIVOT_THRESHOLD = 0.01  # low, so that pivots stay on the diagonal and the factors sparse; above 0, as x may be < 0
_USUAL_SPREAD = 0.2  # of the factors on the case's injections. They only guide the weights, which change no answer
_UNSOLVABLE = "the grid's DC equations {}, as where reactances of both signs cancel: check the branches with x < 0"


def _program(targets: Array, matrix: Any) -> SumProgram:
    """Return the program that sets the vectors `targets`, in turn, to the sums that this sparse matrix gives."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return SumProgram(
        targets=targets.astype(np.int64),
        starts=matrix.indptr.astype(np.int64),
        sources=matrix.indices.astype(np.int32),
        factors=matrix.data,
    )


def _chained(first: SumProgram, second: SumProgram) -> SumProgram:
    """Return the program that runs one of these after the other."""
    second = second._replace(starts=first.starts[-1] + second.starts[1:])
    return SumProgram._make(map(np.concatenate, zip(first, second, strict=True)))


def _with_columns_at(matrix: Any, places: Array, width: int) -> Any:
    """Return a sparse matrix of this width, which has column j of `matrix` at `places[j]`."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), (matrix.shape[0], width))


def _factorised(matrix: Any) -> Any:
    """Return the LU factors of the matrix from angles to injections. Negative reactances rule out Cholesky's."""
    matrix = sparse.csc_matrix(matrix)
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    try:
        return splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True}
        )
    except RuntimeError:
        raise InputError(_UNSOLVABLE.format("have no single solution")) from None


def _substitution(lu: Any) -> SumProgram:
    """Return the program that solves with these factors in place: forward through L, and then backward through U."""
    n = lu.shape[0]
    identity = sparse.eye_array(n)
    forward = (identity - sparse.tril(lu.L, -1)).tocsr()
    backward = ((identity - sparse.triu(lu.U, 1)) / lu.U.diagonal()[:, None]).tocsr()
    changed = np.flatnonzero(np.diff(forward.indptr) > 1)
    last_to_first = np.arange(n)[::-1]
    return _chained(_program(changed, forward[changed]), _program(last_to_first, backward[last_to_first]))


def in_lanes(count: int) -> Iterator[slice]:
    """Cut `range(count)` into slices that each fill the lanes. The job can be stopped between them."""
    for start in range(0, count, LANES):
        check_stop()
        yield slice(start, min(start + LANES, count))


class Network:
    """The DC equations of a grid, as programs that give its flows and its lines' rows.

    The programs run on a *work* array of vectors: the angles, then a constant, then the coordinates.
    """

    def __init__(self, model: Model, n_dims: int) -> None:
        self.model = model
        self.n_dims = n_dims
        self.n_lines = len(model.branch)
        n_buses = len(model.island)
        free = np.setdiff1d(np.arange(n_buses), model.references)
        self._n_angles = len(free)
        self._width = self._n_angles + 1 + n_dims

        signs = np.tile([1.0, -1.0], self.n_lines)
        lines = np.repeat(np.arange(self.n_lines), 2)
        incidence = sparse.csr_array((signs, (lines, model.ends.ravel())), (self.n_lines, n_buses))
        keys = sparse.csr_array((model.key_values, tuple(model.key_places.T)), (n_buses, n_dims))[free]
        flow_by_angle = (incidence * model.susceptance[:, None]).tocsr()[:, free]
        self.leaving = sparse.csr_array(incidence.T)  # from the lines' flows to what leaves each bus
        self.scales = abs(keys).sum(axis=0)  # the most that a unit of each coordinate injects

        lu = _factorised(self.leaving[free] @ flow_by_angle)
        self._solve = _substitution(lu)
        # Where each bus's injection goes in the work array. A reference's lands on the constant, and is overwritten.
        self._places = np.full(n_buses, self._n_angles)
        self._places[free] = lu.perm_r

        constant_injections = sparse.csr_array((model.fixed - self.leaving @ model.pushed)[free, None])
        after_angles = np.arange(self._n_angles, self._width)
        injections = _with_columns_at(sparse.hstack([constant_injections, keys]), after_angles, self._width)
        flow_by_angle = _with_columns_at(flow_by_angle, lu.perm_c, self._n_angles)
        flows = sparse.hstack([flow_by_angle, sparse.csr_array(model.pushed[:, None])])
        self.to_angles = _chained(_program(lu.perm_r, injections), self._solve)  # from the coordinates
        self.to_flows = _program(np.arange(self.n_lines), flows)  # from the angles
        self._to_rows = _program(after_angles[1:], _with_columns_at(keys.T, lu.perm_c, self._width))

    def new_work(self) -> Array:
        """Return an empty work array."""
        return aligned((self._width, LANES), np.float64)

    def new_flows(self) -> Array:
        """Return an empty array with a vector for each line's flow."""
        return aligned((self.n_lines, LANES), np.float64)

    def transfer(self, lines: Array, work: Array, flows: Array) -> Array:
        """Set the flows under these lines' transfers, one in each lane. Return their rows, as columns of `work`."""
        work[: self._n_angles + 1] = 0
        lanes = np.arange(len(lines))
        for end, sign in enumerate((1, -1)):
            work[self._places[self.model.ends[lines, end]], lanes] += sign * self.model.susceptance[lines]
        work[self._n_angles] = 0

        run(self._solve, work, work)
        run(self.to_flows, work, flows)
        run(self._to_rows, work, work)
        return work[self._n_angles + 1 :, : len(lines)]

    def flow(self, work: Array, flows: Array) -> None:
        """Set the flows at the coordinates that `work` holds."""
        run(self.to_angles, work, work)
        run(self.to_flows, work, flows)

    @cached_property
    def flows_at_zero(self) -> Array:
        """Each line's flow where all coordinates are 0."""
        work = self.new_work()
        flows = self.new_flows()
        work[self._n_angles] = 1
        work[self._n_angles + 1 :] = 0
        self.flow(work, flows)
        return flows[:, 0].copy()

    def usual_flows(self) -> Array:
        """Return each line's greatest flow under some injections like the case's own.

        One lane has wholly random injections. The grid is refused if the flows for those do not balance.
        """
        model = self.model
        n_buses = len(model.usual)
        rng = np.random.default_rng(0)
        generation = model.usual.clip(min=0)
        load = model.usual.clip(max=0)
        balanced = load - generation * load.sum() / (generation.sum() or 1)
        injections = balanced[:, None] * rng.normal(1, _USUAL_SPREAD, (n_buses, LANES))
        injections[:, 0] = model.usual
        injections[:, 1] = rng.standard_normal(n_buses)

        work = self.new_work()
        flows = self.new_flows()
        work[self._places] = injections - (self.leaving @ model.pushed)[:, None]
        work[self._n_angles] = 1
        run(self._solve, work, work)
        run(self.to_flows, work, flows)

        imbalance = np.delete(self.leaving @ flows[:, 1] - injections[:, 1], model.references)
        if not np.abs(imbalance).max(initial=0) <= _WORST_IMBALANCE * (n_buses + np.abs(model.pushed).sum()):
            raise InputError(_UNSOLVABLE.format("cannot be solved to 1e-9 in float64"))
        return np.asarray(np.abs(flows).max(axis=1))

    def cleaned(self, rows: Array) -> Array:
        """Return these rows with 0 in place of the entries that are only a solve's rounding."""
        return np.where(np.abs(rows) > TRACE * self.scales, rows, 0.0)

    def _solved_rows(self, lines: Array) -> Array:
        rows = np.empty((len(lines), self.n_dims))
        work = self.new_work()
        flows = self.new_flows()
        for batch in in_lanes(len(lines)):
            rows[batch] = self.cleaned(self.transfer(lines[batch], work, flows).T)
        return rows

    @cached_property
    def _all_rows(self) -> Array:
        return self._solved_rows(np.arange(self.n_lines))

    def rows(self, lines: Array, failed: Array, shares: Array) -> Array:
        """Return the rows of these lines, when each takes over its share of a failed line's flow."""
        if self.n_lines * self.n_dims <= _MOST_CACHED_ENTRIES:
            rows = self._all_rows
            places = np.array([lines, failed])
        else:
            needed, places = np.unique([lines, np.where(shares != 0, failed, lines)], return_inverse=True)
            rows = self._solved_rows(needed)
            places = places.reshape(2, -1)
        return self.cleaned(rows[places[0]] + shares[:, None] * rows[places[1]])
