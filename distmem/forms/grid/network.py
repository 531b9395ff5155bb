"""A grid's equations as programs, which solve them for many injections side by side.

A *flow* is a line's, or where the coordinates are generators, also what a generator gives or a reference makes up. Its
*row* is what one unit of each coordinate adds to it. A line's *transfer* is one MW, times its susceptance, sent from
one of its ends to the other. The equations are symmetric, so the angles under a transfer give the row.

A *pattern* is a weighted sum of transfers, of injections at buses, and of injections that an island's weights share
out. It is a sparse row with a column for each line, each bus and each island.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.grid.equations import Equations
from distmem.forms.grid.kernels.flows import TRACE, SumProgram, run, seed
from distmem.forms.grid.kernels.lanes import LANES
from distmem.forms.grid.kernels.loads import BusPrograms
from distmem.forms.grid.reading.model import Model
from distmem.jit.arrays import aligned

_MOST_CACHED_ENTRIES = 1 << 22  # of all the flows' rows, for them to be kept: 32 MB, against a solve for each use
_USUAL_SPREAD = 0.2  # of the factors on the case's injections. They only guide the weights, which change no answer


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


def _followed(first: SumProgram, second: SumProgram) -> SumProgram:
    second = second._replace(starts=first.starts[-1] + second.starts[1:])
    return SumProgram._make(map(np.concatenate, zip(first, second, strict=True)))


def _chained(*programs: SumProgram) -> SumProgram:
    """Return the program that runs these one after the other."""
    return reduce(_followed, programs)


def _with_columns_at(matrix: Any, places: Array, width: int) -> Any:
    """Return a sparse matrix of this width, which has column j of `matrix` at `places[j]`."""
    matrix = sparse.csr_array(matrix, copy=True)
    return sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), (matrix.shape[0], width))


def _adding(targets: Array, matrix: Any) -> SumProgram:
    """Return the program that adds to the vectors `targets` the sums that this sparse matrix gives."""
    changed = np.flatnonzero(np.diff(matrix.indptr))
    own = _with_columns_at(sparse.eye_array(len(changed)), targets[changed], matrix.shape[1])
    return _program(targets[changed], own + matrix[changed])


def _substitution(lu: Any) -> SumProgram:
    """Return the program that solves with these factors in place: forward through L, and then backward through U."""
    n = lu.shape[0]
    backward = ((sparse.eye_array(n) - sparse.triu(lu.U, 1)) / lu.U.diagonal()[:, None]).tocsr()
    last_to_first = np.arange(n)[::-1]
    forward = _adding(np.arange(n), sparse.csr_array(-sparse.tril(lu.L, -1)))
    return _chained(forward, _program(last_to_first, backward[last_to_first]))


def in_lanes(count: int) -> Iterator[slice]:
    """Cut `range(count)` into slices that each fill the lanes. The job can be stopped between them."""
    for start in range(0, count, LANES):
        check_stop()
        yield slice(start, min(start + LANES, count))


def count_flows(model: Model) -> int:
    """Return the number of flows. Those of generators and references are left out where nothing reads them."""
    are_read = len(model.limits) and (len(model.listed_generators) or len(model.references) > model.n_islands)
    return len(model.branch) + (len(model.limits) + len(model.references) if are_read else 0)


def island_weights(model: Model) -> Array:
    """Return the sum of the weights in each island. It is 0 where the references make up power."""
    return np.bincount(model.island[: len(model.balancing)], model.balancing, model.n_islands)


class Network:
    """The DC equations of a grid, as programs that give its flows and their rows.

    The programs run on a *work* array of vectors: the unknowns, each island's mismatch, a constant and the coordinates.
    A solve takes its right-hand side in one order of the unknowns, and leaves its answer in another.
    """

    def __init__(self, model: Model, n_dims: int) -> None:
        self.model = model
        self.n_dims = n_dims
        self.n_lines = len(model.branch)
        self.n_flows = count_flows(model)
        n_buses = len(model.island)
        equations = self.equations = Equations(model.ends, model.susceptance, model.references, n_buses)
        n_unknowns = equations.lu.shape[0]
        self._constant = n_unknowns + model.n_islands
        self._width = self._constant + 1 + n_dims
        later = np.arange(n_unknowns, self._width)
        self._before_solve = np.append(equations.lu.perm_r, later)
        self._after_solve = np.append(equations.lu.perm_c, later)
        mismatches, given = np.split(later, [model.n_islands])

        keys = sparse.csr_array((model.key_values, tuple(model.key_places.T)), (n_buses, n_dims))
        self.scales = abs(keys).sum(axis=0)  # the most that a unit of each coordinate injects
        stated = sparse.hstack([sparse.csr_array(model.fixed[:, None]), keys], format="csr")
        totals = island_weights(model)[model.island]
        shared = np.flatnonzero(totals)  # the buses of the islands whose weights make up a mismatch
        in_island = sparse.csr_array((np.ones(len(shared)), (shared, model.island[shared])), (n_buses, model.n_islands))
        shares = np.zeros(n_buses)
        shares[shared] = model.balancing[shared] / totals[shared]
        injections = sparse.hstack([in_island * shares[:, None], stated], format="csr")
        injections.eliminate_zeros()
        mismatch = sparse.csr_array(-in_island.T @ stated)
        into_unknowns = sparse.csr_array(equations.angles.T @ injections)
        pushed = self._at(sparse.csr_array((equations.drops.T @ model.pushed)[:, None]), given)

        flows = self._at(equations.flows, np.arange(n_unknowns)) + self._at(model.pushed[:, None], given)
        if self.n_flows > self.n_lines:
            made_up = equations.incidence.T.tocsr()[model.references] @ flows
            made_up -= self._at(injections[model.references], later)
            flows = sparse.vstack([flows, self._outputs(mismatches, given[1:]), made_up], format="csr")
        self.flow_seeds = self._seeds(flows)
        self.to_flows = self._reading(flows)  # from a solve's answer

        self._in_island = in_island
        self._solve = _substitution(equations.lu)
        unknowns = equations.lu.perm_r
        inject = _program(unknowns, self._at(into_unknowns, later) - pushed)
        self.to_angles = _chained(_program(mismatches, self._at(mismatch, given)), inject, self._solve)
        spread = _adding(unknowns, self._at(into_unknowns[:, : model.n_islands], mismatches))
        self.from_pattern = _chained(spread, self._solve)
        gather = _adding(later, self._at(into_unknowns.T, self._after_solve))
        unmatch = _adding(given[1:], self._at(mismatch[:, 1:].T, mismatches))
        self.to_rows = _chained(self._solve, gather, unmatch)  # from a flow's seed. It leaves noise as the constant

    def _at(self, matrix: Any, places: Array) -> Any:
        return _with_columns_at(matrix, places, self._width)

    def _outputs(self, mismatches: Array, coordinates: Array) -> Any:
        """Return what each generator gives: its coordinate, and its share of the island's mismatch."""
        model = self.model
        islands = model.island[model.generator_buses]
        totals = island_weights(model)[islands]
        shares = sparse.diags_array(model.capacities / np.where(totals > 0, totals, 1))
        return self._at(sparse.eye_array(self.n_dims), coordinates) + self._at(shares, mismatches[islands])

    def _seeds(self, sums: Any) -> SumProgram:
        """Return sums over the work array as the right-hand sides of solves."""
        return _program(np.arange(sums.shape[0]), self._at(sums, self._before_solve))

    def _reading(self, sums: Any) -> SumProgram:
        """Return the program that reads sums over the work array off a solve's answer."""
        return _program(np.arange(sums.shape[0]), self._at(sums, self._after_solve))

    @cached_property
    def _pattern_columns(self) -> Any:
        """What each column of a pattern stands for, as a sum over the work array."""
        equations = self.equations
        over_unknowns = sparse.vstack([equations.flows, equations.angles])
        return sparse.csr_array(sparse.block_diag([over_unknowns, sparse.eye_array(self.model.n_islands)]))

    def pattern_programs(self, patterns: Any) -> tuple[SumProgram, SumProgram]:
        """Return these patterns' seeds, and the program that reads off a line's transfer what each adds to the line."""
        sums = patterns @ self._pattern_columns
        return self._seeds(sums), self._reading(sums)

    def under_transfer(self, columns: Array, work: Array) -> Array:
        """Return what these columns of a pattern add to each line whose transfer `work` holds."""
        return np.asarray(self._at(self._pattern_columns[columns], self._after_solve) @ work)

    def new_work(self) -> Array:
        """Return an empty work array."""
        return aligned((self._width, LANES), np.float64)

    def new_flows(self) -> Array:
        """Return an empty array with a vector for each flow."""
        return aligned((self.n_flows, LANES), np.float64)

    def transfer(self, flows: Array, work: Array) -> Array:
        """Solve for these flows' transfers, one in each lane. Return their rows, as columns of `work`."""
        seed(self.flow_seeds, flows.astype(np.int64), work)
        run(self.to_rows, work, work)
        work[self._constant] = 0
        return work[self._constant + 1 :, : len(flows)]

    def respond(self, seeds: SumProgram, patterns: Array, work: Array, flows: Array) -> None:
        """Set the lines' flows under these of the patterns that `seeds` has, one in each lane."""
        seed(seeds, patterns.astype(np.int64), work)
        run(self.from_pattern, work, work)
        run(self.to_flows, work, flows)

    def flow(self, work: Array, flows: Array) -> None:
        """Set the flows at the coordinates that `work` holds."""
        run(self.to_angles, work, work)
        run(self.to_flows, work, flows)

    @cached_property
    def flows_at_zero(self) -> Array:
        """Each flow where all coordinates are 0."""
        work = self.new_work()
        flows = self.new_flows()
        work[self._constant] = 1
        work[self._constant + 1 :] = 0
        self.flow(work, flows)
        return flows[:, 0].copy()

    @cached_property
    def _by_bus(self) -> Any:
        """What one MW at each bus injects into the unknowns, and adds to the mismatches."""
        return sparse.hstack([self.equations.angles, -self._in_island], format="csr")

    @cached_property
    def bus_programs(self) -> BusPrograms:
        """The programs that turn further injections at the buses into flows."""
        seeds = _program(np.arange(self._width), self._at(self._by_bus, self._before_solve).T)
        references = self.model.references if self.n_flows > self.n_lines else np.empty(0)
        return BusPrograms(seeds, self.from_pattern, self.to_flows, references.astype(np.int64))

    def rows_by_bus(self, flows: Array) -> Array:
        """Return what one further MW at each bus adds to each of these flows."""
        references = self.model.references
        reading = self._at(self._by_bus, self._after_solve)
        rows = np.empty((len(flows), len(self.model.island)))
        work = self.new_work()
        for batch in in_lanes(len(flows)):
            self.transfer(flows[batch], work)
            rows[batch] = (reading @ work).T[: batch.stop - batch.start]
        if self.n_flows > self.n_lines:
            made_up = np.flatnonzero(flows >= self.n_flows - len(references))
            rows[made_up, references[flows[made_up] - self.n_flows]] -= 1
        return rows

    def usual_flows(self) -> Array:
        """Return each line's greatest flow under some injections like the case's own."""
        model = self.model
        generation = model.usual.clip(min=0)
        load = model.usual.clip(max=0)
        balanced = load - generation * load.sum() / (generation.sum() or 1)
        injections = balanced[:, None] * np.random.default_rng(0).normal(1, _USUAL_SPREAD, (len(balanced), LANES))
        injections[:, 0] = model.usual
        injections -= (self.equations.incidence.T @ model.pushed)[:, None]
        return np.asarray(np.abs(self.equations.solve(injections) + model.pushed[:, None]).max(axis=1))

    @cached_property
    def held_flows(self) -> Array:
        """The flows that say what the references make up, but for each island's first."""
        model = self.model
        later = np.flatnonzero(~np.isin(model.references, model.first_references))
        return np.asarray(self.n_flows - len(model.references) + later)

    def held_rows(self) -> Array:
        """Return `Model.held`. Each row says that a reference makes up nothing beyond its generators' outputs."""
        flows = self.held_flows
        return np.column_stack([-self.solved_rows(flows) + 0.0, self.flows_at_zero[flows]])

    def cleaned(self, rows: Array) -> Array:
        """Return these rows with 0 in place of the entries that are only a solve's rounding."""
        return np.where(np.abs(rows) > TRACE * self.scales, rows, 0.0)

    def solved_rows(self, flows: Array) -> Array:
        """Return the rows of these flows."""
        rows = np.empty((len(flows), self.n_dims))
        work = self.new_work()
        for batch in in_lanes(len(flows)):
            rows[batch] = self.cleaned(self.transfer(flows[batch], work).T)
        return rows

    @cached_property
    def _all_rows(self) -> Array:
        return self.solved_rows(np.arange(self.n_flows))

    def rows(self, flows: Array, shares: Array) -> Array:
        """Return the rows of some weighted sums of flows. Both arrays have a row for each sum."""
        if self.n_flows * self.n_dims <= _MOST_CACHED_ENTRIES:
            rows = self._all_rows
            places = flows
        else:
            needed, places = np.unique(np.where(shares != 0, flows, flows[:, :1]), return_inverse=True)
            rows = self.solved_rows(needed)
        starts = np.arange(len(flows) + 1) * flows.shape[1]
        return self.cleaned(sparse.csr_array((shares.ravel(), places.ravel(), starts), (len(flows), len(rows))) @ rows)
