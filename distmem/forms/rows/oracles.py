"""A polytope with rows as `geometry` sees it: its oracles, its rows, and its outline."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.coordinator.searchable import Searches
from distmem.forms.rows.protocol import SolvableRows, fetch_rows
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import few_rows
from distmem.geometry.outline import MOST_DIMS_WITHOUT_SAMPLE, Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet, merge
from distmem.geometry.scaling import fit_units
from distmem.geometry.scenarios.change import Moved
from distmem.queries.changes import Changes
from distmem.queries.contains import Inside
from distmem.queries.margin import Margin
from distmem.queries.shoot import Shoot
from distmem.queries.violated import Blocking, Violated

_OUTLINE_STREAM = 8  # tells the outline's random numbers from others of the same seed
_SCOUTING_RAYS = 256  # at most, and 16 for each dimension: they cost one scan together
_LEAST_SAMPLE = 256  # rows from which the units are fitted
_MOST_SAMPLE_VALUES = 1 << 21  # coefficients, which every LP's first working set holds


class Oracles:
    """A `geometry.protocol.Boundary`. Its searches run in this thread, or are sent to the workers."""

    def __init__(self, searches: Searches[SolvableRows]) -> None:
        self.form = searches.form
        self.ask = searches.ask
        self._searches = searches
        self._setup = searches.form.solver_setup

    def rows(self, numbers: Array) -> RowSet:
        """Write out these ascending rows, dense."""
        return fetch_rows(self._searches, numbers).dense()

    def sparse_rows(self, numbers: Array) -> RowSet:
        """Write out these ascending rows, with A as a CSR array."""
        rows = fetch_rows(self._searches, numbers)
        return rows._replace(A=sparse.csr_array(rows.A))

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """Give the numbers of up to `count` rows that each point violates, or that block each ray."""
        kind = Blocking if rays else Violated
        return self.ask(kind(k=count, any_rows=any_rows), points, uncertainty)["facet"]

    def contains(self, points: Array) -> Array:
        """Mark the points that are inside, at the default tolerances."""
        return self.ask(Inside(), points)["inside"]

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        """Give the t at which each ray from inside leaves, and the row that it meets there."""
        sizes = tuple(parallel.tolist()) if parallel.any() else ()
        hits = self.ask(Shoot(atol=0, rtol=0, assume_inside=True, parallel=sizes), origins, directions)
        return hits["t"], hits["facet"]

    @property
    def has_impossible_row(self) -> bool:
        """Whether a row such as `0 <= -1` holds nowhere. No solver is shown such a row."""
        if self._setup.has_impossible_row is None:
            margin = self.ask(Margin(), np.zeros((1, self.form.n_dims)))["distance"][0]
            self._setup.has_impossible_row = bool(margin == -np.inf)
        return self._setup.has_impossible_row

    def moved(self, changes: Changes) -> Moved | None:
        """Give the polytope under one scenario's ratings and loads, or None if it has neither."""
        if changes.ratings is None and changes.loads is None:
            return None
        return self.form.moved(self._searches, changes)

    @property
    def for_lps(self) -> Polytope:
        """The polytope as LPs take it, whose rows may come sparse."""
        return _WithSparseRows(self) if self.form.solves_sparsely else self

    @property
    def lp_outline(self) -> Outline:
        """The outline that goes with `for_lps`."""
        if not self.form.solves_sparsely:
            return self.outline
        with self._setup.lock:
            if self._setup.sparse_outline is None:
                self._setup.sparse_outline = self._find_sparse_outline()
            return self._setup.sparse_outline

    @cached_property
    def maximizer(self) -> Maximizer:
        """The solver of LPs on this polytope."""
        return Maximizer(self.for_lps, self.lp_outline)

    def _find_sparse_outline(self) -> Outline:
        form = self.form
        n = form.n_rows
        d = form.n_dims
        complete = n <= few_rows(d)
        places = np.arange(n) if complete else np.random.default_rng(form.header.seed).choice(n, 2 * d)
        rows = self.sparse_rows(np.union1d(form.numbers_at(places), form.equalities()))
        return Outline(rows, complete=complete, center=np.zeros(d), units=fit_units(rows))

    @property
    def outline(self) -> Outline:
        """What a solver knows before it asks anything: the centre, the units, and some rows."""
        setup = self._setup
        with setup.lock:
            if setup.outline is None:
                setup.outline = self._find_outline()
            elif not np.array_equal(setup.outline.center, self.form.center):  # P has been located since
                setup.outline = replace(setup.outline, center=self.form.center)
            return setup.outline

    def _find_outline(self) -> Outline:
        form = self.form
        n = form.n_rows
        d = form.n_dims
        if n <= few_rows(d):
            return Outline.of_all(self.rows(form.all_numbers()), form.center)
        likely = form.likely_rows()
        if likely is not None:
            rows = self.rows(likely)
            return Outline(rows, complete=False, center=form.center, units=fit_units(rows))

        # Rays from the centre find rows that matter, however few of them there are.
        rng = np.random.default_rng([form.header.seed, _OUTLINE_STREAM])
        rays = form.shaped(rng.standard_normal((min(16 * d, _SCOUTING_RAYS), d)))
        met = self.violated(rays, np.zeros(rays.shape), 1, rays=True)[:, 0]
        rows = self.rows(np.union1d(met[met >= 0], form.equalities()))

        size = max(_LEAST_SAMPLE, 2 * d)
        if d > MOST_DIMS_WITHOUT_SAMPLE:  # the sample is then the first working set too
            size = max(size, min(n // 32, 32 * d, _MOST_SAMPLE_VALUES // d))
        sample = merge(rows, self.rows(form.numbers_at(np.unique(rng.integers(0, n, size)))))
        return Outline(rows, complete=False, center=form.center, units=fit_units(sample), sample=sample)

    def flat(self, location: Location) -> Flat:
        """Give the flat that P's stated and hidden equalities leave."""
        with self._setup.lock:
            if self._setup.flat is None:
                rows = self.rows(np.union1d(self.form.equalities(), location.rows))
                self._setup.flat = Flat(rows, self.outline.units, location.repeats)
            return self._setup.flat


class _WithSparseRows:
    """The same `geometry.protocol.Polytope`, whose rows come as CSR arrays."""

    def __init__(self, oracles: Oracles) -> None:
        self.violated = oracles.violated
        self.rows = oracles.sparse_rows
