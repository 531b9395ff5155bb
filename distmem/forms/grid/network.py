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
from distmem.forms.grid.kernels.flows import TRACE, Program, run
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.reading.model import Model
from distmem.jit.arrays import aligned

_WORST_IMBALANCE = 1e-9  # of the flows: what a solve may leave at a bus
_MOST_HELD = 1 << 22  # entries of all the lines' rows, for them to be kept
_UNSOLVABLE = "the grid's DC equations {}, as where reactances of both signs cancel: check the branches with x < 0"


def _program(targets: Array, matrix: Any) -> Program:
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return Program(
        targets.astype(np.int64), matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
    )


def _then(first: Program, second: Program) -> Program:
    second = second._replace(starts=first.starts[-1] + second.starts[1:])
    return Program(*map(np.concatenate, zip(first, second, strict=True)))


def _moved(matrix: Any, columns: Array, width: int) -> Any:
    """With each column at another place."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width))


def in_lanes(count: int) -> Iterator[slice]:
    for start in range(0, count, LANES):
        check_stop()
        yield slice(start, min(start + LANES, count))


class Network:
    """Its programs work on an array of the angles, then a row for constants, then the coordinates."""

    def __init__(self, model: Model, n_dims: int) -> None:
        self.model = model
        self.n_dims = n_dims
        self.n_lines = len(model.branch)
        n_buses = len(model.island)
        signs = np.tile([1.0, -1.0], self.n_lines)
        lines = np.repeat(np.arange(self.n_lines), 2)
        incidence = sparse.csr_array((signs, (lines, model.ends.ravel())), (self.n_lines, n_buses))
        free = np.setdiff1d(np.arange(n_buses), model.references)
        keys = sparse.csr_array((model.key_values, tuple(model.key_places.T)), (n_buses, n_dims))[free]
        self.leaving = sparse.csr_array(incidence.T)
        by_angle = (incidence * model.susceptance[:, None]).tocsr()[:, free]
        self.n_angles = len(free)
        self.width = len(free) + 1 + n_dims
        self.scales = abs(keys).sum(axis=0)  # the most that a unit of each coordinate injects
        try:
            matrix = sparse.csc_matrix(self.leaving[free] @ by_angle)
            matrix.indices = matrix.indices.astype(np.intc)
            matrix.indptr = matrix.indptr.astype(np.intc)
            lu = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise InputError(_UNSOLVABLE.format("have no single solution")) from None
        self._places = np.full(n_buses, self.n_angles)  # of a bus's injection. A reference's is dropped
        self._places[free] = lu.perm_r
        order = np.arange(self.n_angles)
        pivots = lu.U.diagonal()
        same = sparse.eye_array(self.n_angles)
        forward = same - sparse.tril(lu.L, -1)
        backward = ((same - sparse.triu(lu.U, 1)) / pivots[:, None]).tocsr()
        needed = np.flatnonzero(np.diff(forward.tocsr().indptr) > 1)
        self._solve = _then(_program(needed, forward.tocsr()[needed]), _program(order[::-1], backward[order[::-1]]))
        constants = (model.fixed - self.leaving @ model.pushed)[free, None]
        inject = _moved(
            sparse.hstack([sparse.csr_array(constants), keys]), np.arange(len(free), self.width), self.width
        )
        by_angle = _moved(by_angle, lu.perm_c, self.n_angles)
        flow = _program(np.arange(self.n_lines), sparse.hstack([by_angle, sparse.csr_array(model.pushed[:, None])]))
        self.programs = _then(_program(lu.perm_r, inject), self._solve), flow  # to the angles, and on to the flows
        self._to_rows = _program(np.arange(len(free) + 1, self.width), _moved(keys.T, lu.perm_c, self.width))

    def space(self) -> tuple[Array, Array]:
        """For the programs, and for flows."""
        return aligned((self.width, LANES), np.float64), aligned((self.n_lines, LANES), np.float64)

    def transfer(self, lines: Array, work: Array, flows: Array) -> Array:
        """Set the flows under these lines' transfers, and give their rows, as columns."""
        work[: self.n_angles + 1] = 0
        lanes = np.arange(len(lines))
        for end, sign in enumerate((1, -1)):
            work[self._places[self.model.ends[lines, end]], lanes] += sign * self.model.susceptance[lines]
        work[self.n_angles] = 0
        run(self._solve, work, work)
        run(self.programs[1], work, flows)
        run(self._to_rows, work, work)
        return work[self.n_angles + 1 :, : len(lines)]

    def flow(self, work: Array, flows: Array) -> None:
        """Set the flows at the coordinates that `work` holds."""
        run(self.programs[0], work, work)
        run(self.programs[1], work, flows)

    def flows_at(self, x: Array) -> Array:
        work, flows = self.space()
        work[self.n_angles :] = np.append(1.0, x)[:, None]
        self.flow(work, flows)
        return flows[:, 0].copy()

    @cached_property
    def at_zero(self) -> Array:
        return self.flows_at(np.zeros(self.n_dims))

    def usual_flows(self) -> Array:
        """Each line's greatest, under some injections like the case's own. It also tries the factors."""
        (work, flows) = self.space()
        model = self.model
        rng = np.random.default_rng(0)
        made = model.usual.clip(min=0)
        taken = model.usual.clip(max=0)
        balanced = taken - made * taken.sum() / (made.sum() or 1)
        injections = balanced[:, None] * rng.normal(1, 0.2, (len(made), LANES))
        injections[:, 0] = model.usual
        injections[:, 1] = rng.standard_normal(len(made))
        work[self._places] = injections - (self.leaving @ model.pushed)[:, None]
        work[self.n_angles] = 1
        run(self._solve, work, work)
        run(self.programs[1], work, flows)
        imbalance = np.delete(self.leaving @ flows[:, 1] - injections[:, 1], model.references)
        if not np.abs(imbalance).max(initial=0) <= _WORST_IMBALANCE * (len(made) + np.abs(model.pushed).sum()):
            raise InputError(_UNSOLVABLE.format("cannot be solved to 1e-9 in float64"))
        return np.asarray(np.abs(flows).max(axis=1))

    def cleaned(self, rows: Array) -> Array:
        return np.where(np.abs(rows) > TRACE * self.scales, rows, 0.0)

    def _solved_rows(self, lines: Array) -> Array:
        rows = np.empty((len(lines), self.n_dims))
        space = self.space()
        for some in in_lanes(len(lines)):
            rows[some] = self.cleaned(self.transfer(lines[some], *space).T)
        return rows

    @cached_property
    def _all_rows(self) -> Array:
        return self._solved_rows(np.arange(self.n_lines))

    def rows(self, lines: Array, failed: Array, shares: Array) -> Array:
        """Of these lines, when each takes this share of another's flow."""
        if self.n_lines * self.n_dims <= _MOST_HELD:
            rows = self._all_rows
            places = np.array([lines, failed])
        else:
            needed, places = np.unique([lines, np.where(shares != 0, failed, lines)], return_inverse=True)
            rows = self._solved_rows(needed)
            places = places.reshape(2, -1)
        return self.cleaned(rows[places[0]] + shares[:, None] * rows[places[1]])
