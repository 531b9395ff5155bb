"""A grid as a whole: what it refuses at its size, how it is located, and its lines of `info`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.names import plural
from distmem.formats.polytopes.bounds import BoundRows
from distmem.forms.grid.form import GridForm
from distmem.forms.grid.moving import ask_rows
from distmem.forms.grid.reading.targets import Targets
from distmem.forms.grid.rows import GridRows
from distmem.forms.rows.polytope import RowPolytope
from distmem.geometry.evenness import MOST_SPREAD
from distmem.geometry.location import Location
from distmem.queries.query import Query, Solved

MOST_SOLVED_DIMS = 3000  # a solver holds matrices of d x d
MOST_WALKED_DIMS = 1000  # a walk, or a reduction, solves many such problems
MOST_SIFTED = 2e10  # entries of all the rows, which `reduce` writes out
_FEWER = "build it with generators or shift keys as its coordinates (--coordinates)"


class GridPolytope(RowPolytope[GridForm]):
    """The user's side of a grid's store."""

    form_class = GridForm

    def _check_dims(self, job: str, most: int) -> None:
        if self.form.n_dims > most:
            raise InputError(f"{job} takes up to {most:,} coordinates, but the grid has {self.form.n_dims:,}: {_FEWER}")

    def check(self, query: Query) -> None:
        super().check(query)
        if isinstance(query, Solved):
            self._check_dims(query.name, MOST_SOLVED_DIMS)

    def check_scenarios(self, query: Query, kinds: Sequence[str]) -> None:
        coordinates = self.form.settings["coordinates"]
        if "loads" in kinds and coordinates == "buses":
            raise InputError(
                "this grid's coordinates are the buses' net injections, which hold the loads already. Put the loads "
                f"in the schedules, or {_FEWER}"
            )
        if "bounds" in kinds and coordinates != "generators":
            raise InputError(
                'a grid takes scenarios of bounds only on its generators: build it with coordinates="generators"'
            )

    @cached_property
    def zero_is_no_limit(self) -> bool:
        return not self.form.source().case.is_net

    def scenario_targets(self, kind: str, labels: Sequence[str] | int, where: str) -> Array:
        find = self._targets.of_ratings if kind == "ratings" else self._targets.of_loads
        return find(labels, where)

    @cached_property
    def _targets(self) -> Targets:
        return Targets(self.form.source())

    @cached_property
    def _own_bounds(self) -> BoundRows:
        return self.form.own_bounds

    def prices(self, facets: Array, weights: Array) -> tuple[Array, list[str]]:
        """Give what a MW of load at each bus takes off the maxima that these weights prove, and the buses' names."""
        if self.form.settings["coordinates"] == "buses":
            raise InputError(f"this grid has no loads of its own that could have a price: {_FEWER}")
        numbering = self.form.numbering
        distinct = np.unique(facets)
        is_bound = (distinct >= numbering.next_number) | np.isin(distinct, self.form.own_bounds.numbers)
        numbers = distinct[(distinct >= 0) & ~is_bound]
        if not self.form.can_name(numbers).all():
            raise InputError("these maxima rest on rows that this grid does not have: give its own results")

        slopes = ask_rows(self.coordinator.searches(reads_here_if_small=True), GridRows.sides_by_load, numbers)
        owners, places = np.nonzero(np.isin(facets, numbers))
        entries = weights[owners, places], (owners, np.searchsorted(numbers, facets[owners, places]))
        names = self._targets.buses.shown
        buses = self._targets.of_loads(len(names), "prices")["bus"]
        prices = sparse.csr_array(entries, (len(facets), len(numbers))) @ -slopes[:, buses]
        prices[:, buses < 0] = np.nan
        return prices, names

    def check_affordable(self, job: str) -> None:
        self._check_dims(job, MOST_WALKED_DIMS)
        form = self.form
        if job == "reduce" and form.n_rows * form.n_dims > MOST_SIFTED:
            size = f"{form.n_rows:,} rows of {form.n_dims:,} coordinates"
            raise InputError(f"reduce would have to write out {size}: list fewer outages, or {_FEWER}")

    @cached_property
    def _has_uneven_units(self) -> bool:
        """Only shift keys can be in other units than MW, so no row need be looked at."""
        model = self.form.model
        sizes = np.bincount(model.key_places[:, 1], np.abs(model.key_values))
        return bool(sizes.max(initial=0) > MOST_SPREAD * sizes[sizes > 0].min(initial=np.inf))

    def _locate(self) -> Location:
        from distmem.forms.grid import locating  # HiGHS is slow to import

        return locating.locate(self.form, self.oracles(), may_solve=self.form.n_dims <= MOST_SOLVED_DIMS)

    def _is_bounded(self, point: Array) -> bool | None:
        from distmem.forms.grid import locating

        return locating.is_bounded(self.form, self.oracles(), point, may_solve=self.form.n_dims <= MOST_WALKED_DIMS)

    def facts(self) -> dict[str, Any]:
        form = self.form
        model = form.model
        return {
            **super().facts(),
            "outages": "listed",  # a store of format 3 or 4 does not say these three
            "balance": "reference",
            "n_dead_buses": 0,
            **form.settings,
            "n_buses": int(model.sizes.sum()) or len(model.island),
            "n_branches": form.n_lines,
            "n_limited": int(np.isfinite(model.ratings).any(axis=1).sum()),
            "n_islands": model.n_islands,
            "n_outages": form.numbering.n_outages,
            "n_pairs_kept": form.n_pairs_kept,
        }

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        sizes = f"{facts['n_buses']:,} buses and {facts['n_branches']:,} branches, {facts['n_limited']:,} with a limit"
        dead = f"; {facts['n_dead_buses']:,} more buses are dead" if facts["n_dead_buses"] else ""
        left_out = {  # by the release that built a store of format 3 or 4
            reason.replace("_", " "): ", ".join(map(str, outages))
            for reason, outages in facts.get("left_out", {}).items()
            if outages
        }
        return {
            **super().info_lines(facts),
            "grid": f"{sizes}; {plural(facts['n_islands'], 'island')}{dead}",
            "coordinates": facts["coordinates"],
            "ratings": f"rateA, and rate{facts['emergency']} after an outage; times {facts['scale']:g}",
            "balance": facts["balance"],
            "outages": f"{facts['n_outages']:,}, {'without those below' if left_out else facts['outages']}",
            **left_out,
        }
