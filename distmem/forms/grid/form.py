"""A grid's store, opened. It is one part: a flow anywhere depends on every bus."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from distmem._types import Array, Columns, is_dask_array
from distmem.coordinator.searchable import PassCost, Searches, Solver
from distmem.formats.polytopes.bounds import BoundRows
from distmem.forms.grid.editing import own_bounds_of
from distmem.forms.grid.kernels.records import Couplings
from distmem.forms.grid.loading import Loading
from distmem.forms.grid.memory import PAIR_BYTES, WHOLE_ROW_BYTES, make_doubles, make_limits, n_tails, n_whole_rows
from distmem.forms.grid.moving import MovedGrid
from distmem.forms.grid.naming import GridNames
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.pairs import LineMeasures, SortedPairs
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.grid.scenarios import island_injections
from distmem.forms.grid.search import LoadedGrid
from distmem.forms.grid.stored import COMPOUNDS, read_failures, read_model, read_source
from distmem.forms.rows.form import RowForm
from distmem.geometry.checker import stated_box
from distmem.geometry.matrices import LEAST_SPARSE_DIMS
from distmem.geometry.row_set import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.changes import Changes
from distmem.queries.margin import Margin
from distmem.queries.maximize import Maximize
from distmem.queries.query import Query
from distmem.store.opened import Store

_LINE_BYTES = 2000  # for a line's share of the model, the factors and two threads' working arrays
_DOUBLES_COST = 5  # about how many times as long a search takes with the far doubles
_LIKELY_BRANCHES = 256  # whose limits show a solver the coordinates' units


class GridForm(RowForm):
    """A grid's limits under every outage, whose rows are computed when they are needed, and never stored."""

    name = "grid"

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        contents = self._contents = store.contents
        self._n_ranges = store.manifest["n_ranges"]
        self.settings: dict[str, Any] = store.manifest["settings"]
        self.n_lines = contents.length("model/branch")
        self.n_pairs_kept = sum(contents.length(f"pairs/{number}/failed") for number in range(self._n_ranges))
        self._has_doubles = contents.length("model/paired") > 0
        self.idle_solvers: list[Any] = []  # of `dispatch.py`, which keep the rows that they have learnt

    @cached_property
    def model(self) -> Model:
        """The grid's DC model."""
        return read_model(self._contents)

    @cached_property
    def numbering(self) -> GridNumbering:
        """The numbers of the grid's rows."""
        few_names = {int(number): name for number, name in self.header.few_names.items()}
        return GridNumbering(self.model, self._contents.length("case/branch"), few_names, self.header.column_names)

    # The part and its searches

    def part_bytes(self, tables: bool = False) -> list[int]:
        length = self._contents.length
        n_entries = length("model/outages") + length(f"{COMPOUNDS}/numbers") + length(f"{COMPOUNDS}/drivers")
        per_thread = PAIR_BYTES * n_tails(self.n_lines, n_entries) * n_entries
        if self._has_doubles:
            per_thread += WHOLE_ROW_BYTES * n_whole_rows(self.n_lines) * self.n_lines
        return [PAIR_BYTES * self.n_pairs_kept + 2 * per_thread + _LINE_BYTES * self.n_lines]

    def _of_all_ranges(self, group: str, name: str) -> Array:
        return np.concatenate([self._contents.read(f"{group}/{number}/{name}") for number in range(self._n_ranges)])

    def load(self, number: int) -> LoadedGrid:
        failures = read_failures(self._contents, self.n_dims, self.numbering.n_branches)
        own = self._contents.read_tuple("own", LineMeasures)
        counts = self._of_all_ranges("pairs", "counts")
        bounds = self._of_all_ranges("pairs", "bounds")
        pairs = SortedPairs._make(self._of_all_ranges("pairs", name) for name in SortedPairs._fields)
        limits = make_limits(failures, own, self.numbering, counts, bounds, pairs)
        doubles = None
        if self._has_doubles:
            couplings = Couplings._make(self._of_all_ranges("doubles", name) for name in Couplings._fields)
            doubles = make_doubles(failures, couplings, self._of_all_ranges("doubles", "spreads"))
        return LoadedGrid(failures, own, self.numbering, limits, doubles)

    def pass_cost(self, query: Query) -> PassCost:
        cycles = 10.0 * self.n_lines + self.n_pairs_kept / 50  # the flows, and the few pairs that a bound leaves
        if self._has_doubles:
            cycles *= _DOUBLES_COST
        return PassCost(cycles, cycles)

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        found: Found = parts[0].search(query, inputs, tally)
        return found

    def longest_ranking(self, query: Query) -> int:
        return self.n_lines if isinstance(query, Loading) else self.n_rows

    # Rows

    def numbers_at(self, places: Array) -> Array:
        return self.numbering.at(places)

    def holds(self, numbers: Array) -> Array:
        return self.numbering.holds(numbers)

    def can_name(self, numbers: Array) -> Array:
        return self.numbering.holds(numbers, any_ratings=True)

    def parts_with(self, numbers: Array) -> list[int]:
        return [0]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        rows: RowSet = parts[0].rows.written_out(numbers[self.holds(numbers)])
        telling = rows.A.any(axis=1) & np.isfinite(rows.b)
        return rows if telling.all() else rows.take(telling)

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        rows: RowSet = parts[0].rows.written_out(numbers)
        return rows

    def equalities(self) -> Array:
        plain = self.numbering.plain
        return plain.numbers[plain.equal]

    @cached_property
    def _impossible_row(self) -> RowSet | None:
        """A flow that no coordinate moves has a margin of -inf everywhere, if it is over its limit."""
        part = self.part(0)
        nearest = part.search(Margin(), Inputs(np.zeros((1, self.n_dims))), Tally())
        return part.rows.written_out(nearest.row[0]) if nearest.value[0, 0] == -np.inf else None

    def impossible_row(self) -> RowSet | None:
        return self._impossible_row

    @cached_property
    def naming(self) -> GridNames:
        """The names of the grid's branches, contingencies and rows."""
        return GridNames(self.source(), self.numbering)

    def names(self, numbers: Array) -> list[str]:
        return self.naming.rows(numbers)

    def name_results(self, query: Query, results: Columns) -> dict[str, list[str]]:
        if not isinstance(query, Loading):
            return super().name_results(query, results)
        branches = results["branch"]
        if "facet" not in results:  # a summary has only the branches, and names them in their own direction
            return {"constraint": self.labels(np.where(branches < 0, -1, self.numbering.number(branches)))}
        names = {column: cells.tolist() for column, cells in self.name_loadings(results).items()}
        return {"constraint": self.labels(results["facet"]), **names}

    def name_loadings(self, results: Columns) -> Columns:
        """Give the names of the branches and of the outages in some results of `loading`, which may be lazy."""
        branches = results["branch"]
        outages = results["outage"]
        if is_dask_array(branches):
            return {
                "branch_name": branches.map_blocks(self.naming.branches, meta=np.empty(0, object)),
                "outage_name": outages.map_blocks(self.naming.outages, meta=np.empty(0, object)),
            }
        return {"branch_name": self.naming.branches(branches), "outage_name": self.naming.outages(outages)}

    @property
    def mismatch_words(self) -> str:
        is_shared = self.settings.get("balance", "reference") != "reference"
        return f"greatest mismatch that {'was made up' if is_shared else 'the reference took'}: {{:,.6g}} MW"

    @cached_property
    def _island_sums(self) -> tuple[Array, Array]:
        """What each island injects at 0, and for one unit of each coordinate."""
        model = self.model
        buses, columns = model.key_places.T
        per_unit = np.zeros((self.n_dims, model.n_islands))
        np.add.at(per_unit, (columns, model.island[buses]), model.key_values)
        return np.bincount(model.island, model.fixed), per_unit

    @cached_property
    def _fixed_by_slack(self) -> Array:
        """What each slack's island injects beside a schedule of buses, such as the losses of a net's DC lines."""
        model = self.model
        coordinates = self.header.coordinates
        islands = model.island[model.key_places[: self.n_dims, 0]]
        fixed = np.zeros(len(coordinates.slacks))
        fixed[list(coordinates.groups or [0] * self.n_dims)] = np.bincount(model.island, model.fixed)[islands]
        return fixed

    def greatest_mismatch(self, points: Array, changes: Changes | None) -> float:
        coordinates = self.header.coordinates
        if coordinates.slacks:
            mismatches = coordinates.mismatches(points)
            if np.isnan(mismatches).any():  # a reference's cell may be empty, which is as if it had no column
                without = coordinates.mismatches(points[:, : self.n_dims])
                mismatches = np.where(np.isnan(mismatches), without, mismatches)
            mismatches += self._fixed_by_slack
        else:
            at_zero, per_unit = self._island_sums
            if changes is not None and changes.loads is not None:
                at_zero = island_injections(self.model, changes.loads)
            with np.errstate(invalid="ignore", over="ignore"):
                mismatches = at_zero + points @ per_unit
        return float(np.abs(mismatches).max(initial=0, where=np.isfinite(mismatches)))

    def source(self) -> GridSource:
        return read_source(self.store, self.header, self.model)

    # Scenarios

    @cached_property
    def own_bounds(self) -> BoundRows:
        """The rows that are the coordinates' own bounds."""
        return own_bounds_of(self.numbering, self.model, self.header.coordinates)

    def moved(self, searches: Searches[Any], changes: Changes) -> MovedGrid:
        return MovedGrid(searches, changes)

    def solver(self, query: Query) -> Solver | None:
        if not isinstance(query, Maximize) or query.scenarios is None:
            return super().solver(query)
        from distmem.forms.grid import dispatch  # HiGHS is slow to import

        return dispatch.solve

    # Hints for solvers

    @cached_property
    def stated_box(self) -> Array:
        """The bounds that the generators' limits, and any added rows, put on single coordinates."""
        return stated_box(self.numbering.plain_rows(self.n_dims))

    def likely_rows(self) -> Array:
        """Give the rows that are no branch's. Unless those bound each coordinate, some branches' limits come too."""
        plain = self.numbering.plain.numbers
        if len(self.model.limits) or self.rough_center is not None:
            return plain
        limited = self.model.branch[np.isfinite(self.model.ratings[:, 0])]
        chosen = limited[:: len(limited) // _LIKELY_BRANCHES + 1]
        return np.append(self.numbering.number(chosen[:, None], -1, np.arange(2)), plain)

    @cached_property
    def rough_center(self) -> Array | None:
        """The middle of the stated bounds, where many coordinates each have one. HiGHS then begins with those."""
        finite = np.isfinite(self.stated_box)
        if self.n_dims < LEAST_SPARSE_DIMS or not finite.any(axis=0).all():
            return None
        return np.asarray(np.where(finite, self.stated_box, 0).sum(axis=0) / finite.sum(axis=0))
