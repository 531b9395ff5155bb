"""A polytope as `geometry` sees it: its oracles, its rows, and its outline."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from distmem._types import Array, Columns
from distmem.forms.form import Form
from distmem.geometry.flat import Flat
from distmem.geometry.location import Location
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import few_rows
from distmem.geometry.outline import MOST_DIMS_WITHOUT_SAMPLE, Outline
from distmem.geometry.protocol import RowSet, merge
from distmem.geometry.scaling import fit_units
from distmem.queries.block import Tally
from distmem.queries.contains import Inside
from distmem.queries.margin import Margin
from distmem.queries.query import Query
from distmem.queries.shoot import Shoot
from distmem.queries.violated import Blocking, Violated

Answer = Callable[[Query, Array, Array | None], tuple[Columns, Tally]]


class _WithEntries:
    """The `Polytope` of a sparse form, with its rows as CSR arrays."""

    def __init__(self, oracles: "Oracles") -> None:
        self.violated = oracles.violated
        self.rows = oracles.sparse_rows


class Oracles:
    """A `geometry.protocol.Boundary`. Its two functions run in this thread, or send tasks to the workers."""

    def __init__(self, form: Form, answer: Answer, rows: Callable[[Array], RowSet]) -> None:
        self.form = form
        self.tally = Tally()
        self._answer = answer
        self._rows = rows

    def ask(self, query: Query, x: Array, v: Array | None = None) -> Columns:
        columns, tally = self._answer(query, x, v)
        self.tally.add(tally)
        return columns

    def rows(self, numbers: Array) -> RowSet:
        return self._rows(numbers).dense()

    def sparse_rows(self, numbers: Array) -> RowSet:
        rows = self._rows(numbers)
        return rows._replace(A=sparse.csr_array(rows.A))

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        return self.ask((Blocking if rays else Violated)(k=count, any_rows=any_rows), points, uncertainty)["facet"]

    def contains(self, points: Array) -> Array:
        return self.ask(Inside(), points)["inside"]

    def shoot(self, origins: Array, directions: Array, parallel: Array) -> tuple[Array, Array]:
        sizes = tuple(parallel.tolist()) if parallel.any() else ()
        columns = self.ask(Shoot(0, 0, assume_inside=True, parallel=sizes), origins, directions)
        return columns["t"], columns["facet"]

    @property
    def has_impossible_row(self) -> bool:
        """Such as `0 <= -1`, which no solver is shown."""
        if (findings := self.form.findings).impossible is None:
            least = self.ask(Margin(), np.zeros((1, self.form.header.n_dims)))["distance"][0]
            findings.impossible = bool(least == -np.inf)
        return findings.impossible

    @cached_property
    def maximizer(self) -> Maximizer:
        if not self.form.solves_sparsely:
            return Maximizer(self, self.outline)
        form = self.form
        n = self.form.header.n_rows
        d = self.form.header.n_dims
        with form.findings.lock:
            if form.findings.sparse_outline is None:
                places = np.arange(n) if n <= few_rows(d) else np.random.default_rng(form.header.seed).choice(n, 2 * d)
                rows = self.sparse_rows(np.union1d(form.numbers_at(places), form.equalities()))
                form.findings.sparse_outline = Outline(rows, len(places) == n, np.zeros(d), fit_units(rows))
        return Maximizer(_WithEntries(self), form.findings.sparse_outline)

    @property
    def outline(self) -> Outline:
        with (findings := self.form.findings).lock:
            if findings.outline is None:
                findings.outline = self._find_outline()
            elif not np.array_equal(findings.outline.center, self.form.center):  # P has been located since
                findings.outline = replace(findings.outline, center=self.form.center)
            return findings.outline

    def _find_outline(self) -> Outline:
        form = self.form
        n = self.form.header.n_rows
        d = self.form.header.n_dims
        if n <= few_rows(d):
            return Outline.of_all(self.rows(form.numbers_at(np.arange(n))), form.center)
        if (likely := form.likely_rows()) is not None:
            return Outline(rows := self.rows(likely), False, form.center, fit_units(rows))
        rng = np.random.default_rng([form.header.seed, 8])
        # Rays from the centre find rows that matter, however few of them there are.
        rays = form.shaped(rng.standard_normal((min(16 * d, 256), d)))
        met = self.violated(rays, np.zeros(rays.shape), 1, rays=True)[:, 0]
        rows = self.rows(np.union1d(met[met >= 0], form.equalities()))
        size = max(256, 2 * d, min(n // 32, 32 * d, (1 << 21) // d) * (d > MOST_DIMS_WITHOUT_SAMPLE))
        sample = merge(rows, self.rows(form.numbers_at(np.unique(rng.integers(0, n, size)))))
        return Outline(rows, False, form.center, fit_units(sample), sample)

    def flat(self, location: Location) -> Flat:
        with (findings := self.form.findings).lock:
            if findings.flat is None:
                rows = self.rows(np.union1d(self.form.equalities(), location.rows))
                findings.flat = Flat(rows, self.outline.units, location.repeats)
            return findings.flat
