"""A grid's rows, written out by their numbers, as the case has them or under scenarios."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.forms.grid.failures import Failures
from distmem.forms.grid.kernels.records import AngleRows
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.scenarios import ratings_at, under_loads
from distmem.geometry.row_set import RowSet, merge
from distmem.queries.changes import Changes


class _FlowRows(NamedTuple):
    """Rows that each limit a weighted sum of flows. Those with a rating come first."""

    numbers: Array
    flows: Array
    factors: Array
    lines: Array  # of those with a rating
    outages: Array
    angle_bounds: Array  # of the others

    def as_matrix(self) -> tuple[Array, Any]:
        """Return the flows that these rows need, and the sparse matrix of each row's factors on those."""
        needed, places = np.unique(self.flows, return_inverse=True)
        starts = np.arange(len(self.flows) + 1) * self.flows.shape[1]
        return needed, sparse.csr_array((self.factors.ravel(), places.ravel(), starts), (len(self.flows), len(needed)))


class GridRows:
    """Writes out the rows of one grid."""

    def __init__(self, failures: Failures, numbering: GridNumbering) -> None:
        self._failures = failures
        self._network = failures.network
        self._numbering = numbering
        self._plain_rows = numbering.plain_rows(failures.network.n_dims)

    def _on_flows(self, numbers: Array) -> _FlowRows:
        """Return those of these ascending rows that limit a flow: by a rating, and then by an angle."""
        numbering = self._numbering
        rated = numbers[numbers < numbering.first_further]
        branch, outages, side = numbering.split(rated)
        angles = AngleRows._make(column[np.isin(numbering.angles.numbers, numbers)] for column in numbering.angles)
        lines = numbering.line_of[branch]
        flows, factors = self._failures.sums(
            np.append(lines, angles.lines), np.append(outages, np.full(len(angles.lines), -1))
        )
        factors *= np.append(1.0 - 2 * side, angles.signs)[:, None]
        return _FlowRows(np.append(rated, angles.numbers), flows, factors, lines, outages, angles.bounds)

    def _sides(self, numbers: Array, rows: _FlowRows, changes: Changes | None, count: int) -> Array:
        network = self._network
        plain = self._numbering.plain
        b = np.empty((count, len(numbers)))
        of_flows = np.searchsorted(numbers, rows.numbers)
        rated, by_angle = np.split(of_flows, [len(rows.lines)])
        b[:, rated] = ratings_at(network.model, changes, np.arange(count)[:, None], rows.lines, rows.outages)
        b[:, by_angle] = rows.angle_bounds
        b[:, of_flows] -= (rows.factors * network.flows_at_zero[rows.flows]).sum(axis=1)
        picks = self._plain_among(numbers, rows)
        of_plain = np.searchsorted(numbers, plain.numbers[picks])
        b[:, of_plain] = plain.b[picks]

        if changes is not None and changes.loads is not None:
            needed, sums = rows.as_matrix()
            shifts, balances = under_loads(network, changes.loads, needed)
            b[:, of_flows] -= (sums @ shifts).T
            which = plain.balances[picks]
            if len(balances):
                b[:, of_plain[which >= 0]] = balances[which[which >= 0]].T
        return b

    def _plain_among(self, numbers: Array, rows: _FlowRows) -> Array:
        """Return the places among the plain rows of those `numbers` that limit no flow."""
        return np.searchsorted(self._numbering.plain.numbers, np.setdiff1d(numbers, rows.numbers, assume_unique=True))

    def sides(self, numbers: Array, changes: Changes, count: int) -> Array:
        """Return the b of the rows with these ascending numbers, under each of `count` scenarios."""
        return self._sides(numbers, self._on_flows(numbers), changes, count)

    def sides_by_load(self, numbers: Array) -> Array:
        """Return what one MW of load at each bus adds to the b of the rows with these ascending numbers."""
        network = self._network
        model = network.model
        plain = self._numbering.plain
        slopes = np.zeros((len(numbers), len(model.island)))
        rows = self._on_flows(numbers)
        needed, sums = rows.as_matrix()
        slopes[np.searchsorted(numbers, rows.numbers)] = sums @ network.rows_by_bus(needed)

        picks = self._plain_among(numbers, rows)
        picks = picks[plain.balances[picks] >= 0]
        if len(picks):
            of_islands = model.island == np.arange(model.n_islands)[:, None]
            of_balances = np.vstack([of_islands, -network.rows_by_bus(network.held_flows)])
            slopes[np.searchsorted(numbers, plain.numbers[picks])] = of_balances[plain.balances[picks]]
        return slopes

    def written_out(self, numbers: Array, changes: Changes | None = None) -> RowSet:
        """Return the rows with these ascending numbers, which must be the grid's, under one scenario or none."""
        rows = self._on_flows(numbers)
        A = self._network.rows(rows.flows, rows.factors) + 0.0  # adding 0 turns -0.0 into 0.0
        written = RowSet(rows.numbers, A, np.zeros(len(A)), np.zeros(len(A), bool))
        if len(A) < len(numbers):
            written = merge(written, self._plain_rows.take(self._plain_among(numbers, rows)).dense())
        return written._replace(b=self._sides(numbers, rows, changes, 1)[0])
