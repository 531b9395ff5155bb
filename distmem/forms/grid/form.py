"""A grid's store, opened. It is one part: a flow anywhere depends on every bus."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.cluster.runner import Runner
from distmem.forms.form import Form
from distmem.forms.grid.locating import OraclePasses
from distmem.forms.grid.network import Network
from distmem.forms.grid.numbering import Numbering
from distmem.forms.grid.pairs import Own, Sorted
from distmem.forms.grid.reading import topology
from distmem.forms.grid.reading.case import COLUMNS, Case
from distmem.forms.grid.reading.model import GridSource, Model
from distmem.forms.grid.search import PAIR_BYTES, Part, make_limits, n_tails
from distmem.geometry.checker import stated_box
from distmem.geometry.evenness import MOST_SPREAD
from distmem.geometry.location import Location
from distmem.geometry.optima import EMPTY
from distmem.geometry.protocol import LEAST_SPARSE_DIMS, RowSet
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.margin import Margin
from distmem.queries.query import Query, Solved
from distmem.store.opened import Store

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles

_MOST_SOLVED_DIMS = 3000  # a solver holds matrices of d x d
_MOST_WALKED_DIMS = 1000
_MOST_SIFTED = 2e10  # entries of all the rows, which `reduce` writes out
_FEWER = "build it with generators or shift keys as its coordinates (--coordinates)"


class GridForm(Form):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._contents = store.contents
        self._settings = store.manifest["settings"]
        self._ranges = [f"pairs/{number}" for number in range(store.manifest["n_ranges"])]
        self._n_lines, self._n_outages = (self._contents.length(f"model/{name}") for name in ("branch", "outages"))
        self._few_names = {int(number): name for number, name in self.header.few_names.items()}
        self._n_kept = sum(self._contents.length(f"{group}/failed") for group in self._ranges)

    @cached_property
    def _model(self) -> Model:
        return self._contents.read_tuple("model", Model)

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(self._model, self._contents.length("case/branch"), self._few_names, self.header.column_names)

    def part_bytes(self, tables: bool = False) -> list[int]:
        """With the arrays and tails of two threads."""
        tails = n_tails(self._n_lines, self._n_outages) * self._n_outages
        return [PAIR_BYTES * (self._n_kept + 2 * tails) + 2000 * self._n_lines]

    def load(self, number: int) -> Part:
        contents = self._contents
        model = self._model
        own = self._contents.read_tuple("own", Own)
        counts, bounds, *pairs = (
            np.concatenate([contents.read(f"{group}/{name}") for group in self._ranges])
            for name in ("counts", "bounds", *Sorted._fields)
        )
        limits = make_limits(model, own, self._numbering.n_branches, counts, bounds, Sorted(*pairs))
        return Part(Network(model, self.header.n_dims), own, self._numbering, limits)

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        if isinstance(query, Solved):
            self._check_dims(query.name, _MOST_SOLVED_DIMS)
        cycles = 10.0 * self._n_lines + self._n_kept / 50
        return cycles, cycles

    def _check_dims(self, job: str, most: int) -> None:
        if self.header.n_dims > most:
            raise InputError(
                f"{job} takes up to {most:,} coordinates, but the grid has {self.header.n_dims:,}: {_FEWER}"
            )

    def check_affordable(self, job: str) -> None:
        self._check_dims(job.replace("sample", "sample or volume"), _MOST_WALKED_DIMS)
        if job == "reduce" and self.header.n_rows * self.header.n_dims > _MOST_SIFTED:
            size = f"{self.header.n_rows:,} rows of {self.header.n_dims:,} coordinates"
            raise InputError(f"reduce would have to write out {size}: list fewer outages, or {_FEWER}")

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        found: Found = parts[0].search(query, inputs, tally)
        return found

    def knows_uneven_units(self) -> bool:
        """Only shift keys can be in other units than MW."""
        sizes = np.bincount(self._model.key_places[:, 1], np.abs(self._model.key_values))
        return bool(sizes.max(initial=0) > MOST_SPREAD * sizes[sizes > 0].min(initial=np.inf))

    def numbers_at(self, places: Array) -> Array:
        return self._numbering.at(places)

    def holds(self, numbers: Array) -> Array:
        return self._numbering.holds(numbers)

    def parts_with(self, numbers: Array) -> list[int]:
        return [0]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        rows = parts[0].written_out(numbers[self.holds(numbers)])
        return rows if (telling := rows.A.any(axis=1) & np.isfinite(rows.b)).all() else rows.take(telling)

    @cached_property
    def _impossible(self) -> RowSet | None:
        """A flow that no coordinate moves has a margin of -inf everywhere, if it is over its limit."""
        found = (part := self.part(0)).search(Margin(), Inputs(np.zeros((1, self.header.n_dims))), Tally())
        return part.written_out(found.row[0]) if found.value[0, 0] == -np.inf else None

    def impossible_row(self) -> RowSet | None:
        return self._impossible

    @cached_property
    def _bus_numbers(self) -> Array:
        """At both ends of each of the case's branches."""
        return self._contents.read("case/branch")[:, :2].astype(np.int64)

    def _branch_name(self, branch: int, outage: int, side: int) -> str:
        ends = self._bus_numbers
        without = "" if outage < 0 else f" without {ends[outage, 0]}-{ends[outage, 1]}"
        return f"{ends[branch, side]} to {ends[branch, 1 - side]}{without}"

    def names(self, numbers: Array) -> list[str]:
        numbering = self._numbering
        plain = dict(zip(numbering.plain.numbers.tolist(), numbering.plain_names, strict=True))
        parts = np.column_stack([numbers, *numbering.split(numbers)]).tolist()
        return [plain.get(number) or self._branch_name(*rest) for number, *rest in parts]

    def source(self) -> GridSource:
        tables = {name: self._contents.read(f"case/{name}") for name in COLUMNS}
        case = Case(self.store.name, self.store.manifest["base_mva"], tables)
        return GridSource(case, self._model, self.header.coordinates, self._settings, self._few_names)

    def describe_rows(self, results: Columns) -> list[str]:
        if "branch" not in results:
            return super().describe_rows(results)
        numbers = self._numbering.number(results["branch"], results.get("outage", -1), results.get("flow", 0) < 0)
        return self.labels(np.where(results["branch"] < 0, -1, numbers))

    def equalities(self) -> Array:
        return self._numbering.plain.numbers[self._numbering.plain.equal]

    @cached_property
    def _stated_box(self) -> Array:
        """The bounds that the generators' limits, and any added rows, put on single coordinates."""
        return stated_box(self._numbering.plain_rows(self.header.n_dims))

    def likely_rows(self) -> Array:
        """The plain rows. Unless those bound each coordinate, some branches' too, from which a solver takes units."""
        plain = self._numbering.plain.numbers
        if len(self._model.limits) or self.rough_center is not None:
            return plain
        limited = self._model.branch[np.isfinite(self._model.ratings[:, 0])]
        return np.append(self._numbering.number(limited[:: len(limited) // 256 + 1, None], -1, np.arange(2)), plain)

    @cached_property
    def rough_center(self) -> Array | None:
        """Where many coordinates each have a bound. LPs then begin with those, in HiGHS."""
        finite = np.isfinite(self._stated_box)
        if self.header.n_dims < LEAST_SPARSE_DIMS or not finite.any(axis=0).all():
            return None
        return np.asarray(np.where(finite, self._stated_box, 0).sum(axis=0) / finite.sum(axis=0))

    def locate(self, runner: Runner, oracles: "Oracles") -> Location:
        from distmem.geometry.locating.centre import locate

        limits = self._model.limits
        no_rows = np.empty(0, np.int64)
        start = np.clip(0, *limits.T) if len(limits) else np.zeros(self.header.n_dims)
        least = oracles.ask(Margin(), start[None])
        if least["distance"][0] == -np.inf:
            return Location("empty", start, None, least["facet"])
        # Every limit holds in both directions, so the schedule with no flows is as central as any.
        if self._settings["coordinates"] == "buses" and least["distance"][0] > 0:
            return Location("full", start, len(start), no_rows)
        if self.header.n_dims > _MOST_SOLVED_DIMS:
            return Location("unknown", start, None, no_rows)
        # An LP is much the quickest way to a conflict.
        if self.rough_center is not None and (found := oracles.maximizer.solve(0 * start[None])).status[0] == EMPTY:
            return Location("empty", start, None, np.union1d(found.rows[found.weights != 0], self.likely_rows()))
        return locate(oracles.rows(self.likely_rows()), start, OraclePasses(oracles)).location

    def is_bounded(self, runner: Runner, oracles: "Oracles", point: Array) -> bool | None:
        from distmem.geometry.locating.before_index import is_bounded

        model = self._model
        limited = np.isfinite(self._model.ratings[:, 0])
        if self._settings["coordinates"] == "buses":  # limits that join up each island bound every angle
            if np.array_equal(topology.islands(model.ends[limited], len(model.island)), model.island):
                return True
            if np.isinf(model.ratings).all() and not len(model.added):
                return False
        if self.header.n_dims > _MOST_WALKED_DIMS:
            return True if np.isfinite(self._stated_box).all() else None
        return is_bounded(oracles.rows(self.likely_rows()), point, OraclePasses(oracles))

    def describe(self) -> dict[str, Any]:
        model = self._model
        return self._settings | {
            "n_buses": len(model.island),
            "n_branches": self._n_lines,
            "n_limited": int(np.isfinite(model.ratings).any(axis=1).sum()),
            "n_islands": len(model.references),
            "n_outages": self._n_outages,
            "n_pairs_kept": self._n_kept,
        }
