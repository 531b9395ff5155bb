"""A grid's store, opened. It is one part: a flow anywhere depends on every bus."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from distmem._types import Array, Columns
from distmem.coordinator.searchable import PassCost
from distmem.forms.grid.loading import Loading
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import GridNumbering
from distmem.forms.grid.pairs import LineMeasures, SortedPairs
from distmem.forms.grid.reading.case import COLUMNS, Case
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.grid.search import PAIR_BYTES, LoadedGrid, make_limits, n_tails
from distmem.forms.rows.form import RowForm
from distmem.geometry.checker import stated_box
from distmem.geometry.matrices import LEAST_SPARSE_DIMS
from distmem.geometry.row_set import RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.margin import Margin
from distmem.queries.query import Query
from distmem.store.opened import Store

_LINE_BYTES = 2000  # for a line's share of the model, the factors and two threads' working arrays
_LIKELY_BRANCHES = 256  # whose limits show a solver the coordinates' units


class GridForm(RowForm):
    """A grid's limits under every outage, whose rows are computed when they are needed, and never stored."""

    name = "grid"

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        contents = self._contents = store.contents
        self._ranges = [f"pairs/{number}" for number in range(store.manifest["n_ranges"])]
        self._few_names = {int(number): name for number, name in self.header.few_names.items()}
        self.settings: dict[str, Any] = store.manifest["settings"]
        self.n_lines = contents.length("model/branch")
        self.n_outages = contents.length("model/outages")
        self.n_pairs_kept = sum(contents.length(f"{group}/failed") for group in self._ranges)

    @cached_property
    def model(self) -> Model:
        """The grid's DC model."""
        return self._contents.read_tuple("model", Model)

    @cached_property
    def _numbering(self) -> GridNumbering:
        return GridNumbering(
            self.model, self._contents.length("case/branch"), self._few_names, self.header.column_names
        )

    # The part and its searches

    def part_bytes(self, tables: bool = False) -> list[int]:
        tail_pairs = n_tails(self.n_lines, self.n_outages) * self.n_outages  # for each of two threads
        return [PAIR_BYTES * (self.n_pairs_kept + 2 * tail_pairs) + _LINE_BYTES * self.n_lines]

    def _of_all_ranges(self, name: str) -> Array:
        return np.concatenate([self._contents.read(f"{group}/{name}") for group in self._ranges])

    def load(self, number: int) -> LoadedGrid:
        own = self._contents.read_tuple("own", LineMeasures)
        counts = self._of_all_ranges("counts")
        bounds = self._of_all_ranges("bounds")
        pairs = SortedPairs(*map(self._of_all_ranges, SortedPairs._fields))
        limits = make_limits(self.model, own, self._numbering.n_branches, counts, bounds, pairs)
        return LoadedGrid(Network(self.model, self.n_dims), own, self._numbering, limits)

    def pass_cost(self, query: Query) -> PassCost:
        cycles = 10.0 * self.n_lines + self.n_pairs_kept / 50  # the flows, and the few pairs that a bound leaves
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
        return self._numbering.at(places)

    def holds(self, numbers: Array) -> Array:
        return self._numbering.holds(numbers)

    def parts_with(self, numbers: Array) -> list[int]:
        return [0]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        rows: RowSet = parts[0].written_out(numbers[self.holds(numbers)])
        telling = rows.A.any(axis=1) & np.isfinite(rows.b)
        return rows if telling.all() else rows.take(telling)

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        rows: RowSet = parts[0].written_out(numbers)
        return rows

    def equalities(self) -> Array:
        plain = self._numbering.plain
        return plain.numbers[plain.equal]

    @cached_property
    def _impossible_row(self) -> RowSet | None:
        """A flow that no coordinate moves has a margin of -inf everywhere, if it is over its limit."""
        part = self.part(0)
        nearest = part.search(Margin(), Inputs(np.zeros((1, self.n_dims))), Tally())
        return part.written_out(nearest.row[0]) if nearest.value[0, 0] == -np.inf else None

    def impossible_row(self) -> RowSet | None:
        return self._impossible_row

    @cached_property
    def _end_buses(self) -> Array:
        """The numbers of the buses at both ends of each of the case's branches."""
        return self._contents.read("case/branch")[:, :2].astype(np.int64)

    def _limit_name(self, branch: int, outage: int, side: int) -> str:
        ends = self._end_buses
        without = "" if outage < 0 else f" without {ends[outage, 0]}-{ends[outage, 1]}"
        return f"{ends[branch, side]} to {ends[branch, 1 - side]}{without}"

    def names(self, numbers: Array) -> list[str]:
        numbering = self._numbering
        plain = dict(zip(numbering.plain.numbers.tolist(), numbering.plain_names, strict=True))
        limits = np.column_stack([numbers, *numbering.split(numbers)]).tolist()
        return [plain.get(number) or self._limit_name(branch, outage, side) for number, branch, outage, side in limits]

    def name_results(self, query: Query, results: Columns) -> dict[str, list[str]]:
        if not isinstance(query, Loading):
            return super().name_results(query, results)
        branches = results["branch"]  # a summary has only these
        numbers = self._numbering.number(branches, results.get("outage", -1), results.get("flow", 0) < 0)
        return {"constraint": self.labels(np.where(branches < 0, -1, numbers))}

    def source(self) -> GridSource:
        tables = {name: self._contents.read(f"case/{name}") for name in COLUMNS}
        case = Case(self.store.name, self.store.manifest["base_mva"], tables)
        return GridSource(case, self.model, self.header.coordinates, self.settings, self._few_names)

    # Hints for solvers

    @cached_property
    def stated_box(self) -> Array:
        """The bounds that the generators' limits, and any added rows, put on single coordinates."""
        return stated_box(self._numbering.plain_rows(self.n_dims))

    def likely_rows(self) -> Array:
        """Give the rows that are no branch's. Unless those bound each coordinate, some branches' limits come too."""
        plain = self._numbering.plain.numbers
        if len(self.model.limits) or self.rough_center is not None:
            return plain
        limited = self.model.branch[np.isfinite(self.model.ratings[:, 0])]
        chosen = limited[:: len(limited) // _LIKELY_BRANCHES + 1]
        return np.append(self._numbering.number(chosen[:, None], -1, np.arange(2)), plain)

    @cached_property
    def rough_center(self) -> Array | None:
        """The middle of the stated bounds, where many coordinates each have one. HiGHS then begins with those."""
        finite = np.isfinite(self.stated_box)
        if self.n_dims < LEAST_SPARSE_DIMS or not finite.any(axis=0).all():
            return None
        return np.asarray(np.where(finite, self.stated_box, 0).sum(axis=0) / finite.sum(axis=0))
