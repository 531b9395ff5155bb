"""A polytope of sparse rows as a whole: what it refuses, how it is located, and its lines of `info`."""

from functools import cached_property
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.formats.sources import MAX_DIMS
from distmem.forms.info import stored_row_lines
from distmem.forms.modes import Modes
from distmem.forms.rows.polytope import RowPolytope
from distmem.forms.sparse import shard
from distmem.forms.sparse.form import SparseForm
from distmem.geometry.location import Location
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.margin import Margin
from distmem.queries.project import Project
from distmem.queries.query import Query

_MOST_ELIMINATED = 2.5e7  # entries of the equalities, written out: 200 MB, of which elimination holds a few copies


class SparsePolytope(RowPolytope[SparseForm]):
    """The user's side of a store of sparse rows."""

    form_class = SparseForm

    @cached_property
    def modes(self) -> Modes:
        return Modes("sparse rows have no LSH tables, since a scan of their entries is quicker")

    @property
    def _has_flat(self) -> bool:
        """Whether its flat can be worked out, which takes dense matrices."""
        header = self.form.header
        return header.n_dims <= MAX_DIMS and header.n_equalities * header.n_dims <= _MOST_ELIMINATED

    def check(self, query: Query) -> None:
        super().check(query)
        if isinstance(query, Project):
            self.check_affordable(query.name)

    def check_affordable(self, job: str) -> None:
        if not self._has_flat:
            header = self.form.header
            raise InputError(
                f"{job} works on dense matrices, and {header.n_dims:,} dimensions and {header.n_equalities:,} "
                "equalities are too many for those. maximize, bounding_box and shadow work at any size"
            )

    def _locate(self) -> Location:
        from distmem.forms.sparse import locating  # HiGHS is slow to import

        oracles = self.oracles()
        start = np.zeros(self.form.n_dims)
        nearest = oracles.ask(Margin(), start[None])
        if nearest["distance"][0] == -np.inf:
            return Location("empty", start, None, nearest["facet"])
        return locating.with_flat(oracles) if self._has_flat else locating.by_lps(oracles)

    def _is_bounded(self, point: Array) -> bool | None:
        from distmem.forms.sparse import locating

        return locating.is_bounded(self.oracles(), point, self._has_flat)

    def _row_facts(self) -> dict[str, Any]:
        """Count the ignored and the duplicate rows, and find the centre's depth, in one pass over the shards."""
        form = self.form
        weights = np.random.default_rng(0).random(form.n_dims + 1)  # rows that differ get different weighted sums
        center = Inputs(np.array([form.center]))
        nearest = Found.blank(Margin(), 1)
        n_ignored = 0
        sums = []
        for number in range(len(form.n_entries)):
            part = form.part(number)
            rows = part.given(np.arange(len(part.rows.b)))
            n_ignored += int(np.count_nonzero(part.rows.b == np.inf))
            sums.append(np.unique(rows.A @ weights[1:] + rows.b * weights[0]))
            nearest = shard.search(Margin(), center, nearest, [part], None, Tally())
        n_counted = form.n_rows - n_ignored
        depth = float(nearest.value[0, 0]) + 0.0
        return {
            "n_ignored": n_ignored,
            "duplicate_share": 1 - len(np.unique(np.concatenate(sums))) / n_counted if n_counted else 0.0,
            "depth": depth if np.isfinite(depth) else None,
        }

    def facts(self) -> dict[str, Any]:
        """Give the entries that dense rows have too, since the same source can be built as either."""
        return {
            **super().facts(),
            "n_entries": sum(self.form.n_entries),
            **self._row_facts(),
            "memory_bytes": sum(self.form.part_bytes()),
            "row_cache_bytes": 0,
            "lsh_bytes": 0,
            "block_bounds": False,
            "lsh": {"bits": 0, "tables": 0, "probes": None},
        }

    def info_lines(self, facts: dict[str, Any]) -> dict[str, Any]:
        entries = {"entries": f"{facts['n_entries']:,}, stored sparse"}
        return super().info_lines(facts) | entries | stored_row_lines(facts)
