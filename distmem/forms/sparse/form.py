"""A store of sparse rows, opened. Its parts are ranges of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.runner import Runner
from distmem.formats.polytopes.arrays import written_out
from distmem.formats.sources import MAX_DIMS, PolytopeSource, SourceBlock
from distmem.forms.ranged import RangedForm
from distmem.forms.sparse import shard
from distmem.forms.sparse.shard import Shard, Stored
from distmem.geometry.location import Location
from distmem.geometry.protocol import RowSet, merge
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.margin import Margin
from distmem.queries.project import Project
from distmem.queries.query import Query

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles

EQUALITIES = "rows/equalities"
_MOST_ELIMINATED = 2.5e7  # entries of the equalities, written out


class SparseForm(RangedForm):
    folder = "shards"
    is_sparse = True

    @cached_property
    def _n_entries(self) -> list[int]:
        return [self.contents.length(f"shards/{number}/values") for number in range(len(self.starts) - 1)]

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [
            12 * entries + 48 * int(rows) for entries, rows in zip(self._n_entries, np.diff(self.starts), strict=True)
        ]

    def load(self, number: int) -> Shard:
        numbers = self.numbers_in(number)
        stored = self.contents.read_tuple(f"shards/{number}", Stored)
        return Shard(number, stored, numbers, np.isin(numbers, self.equalities()), self.header.n_dims)

    def pass_cycles(self, query: Query) -> tuple[float, float]:
        if isinstance(query, Project):
            self.check_affordable(query.name)
        return (cycles := sum(self._n_entries) / 5 + self.header.n_rows / 2 + 2 * self.header.n_dims), cycles

    @property
    def _has_flat(self) -> bool:
        """Whether its flat can be worked out, which takes dense matrices."""
        return self.header.n_dims <= MAX_DIMS and self.header.n_equalities * self.header.n_dims <= _MOST_ELIMINATED

    def check_affordable(self, job: str) -> None:
        if not self._has_flat:
            size = f"{self.header.n_dims:,} dimensions and {self.header.n_equalities:,} equalities"
            raise InputError(
                f"{job.replace('sample', 'sample or volume')} works on dense matrices, and {size} are too many for "
                "those. maximize, bounding_box and shadow work at any size"
            )

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        center = None if self.findings.location is None else self.findings.location.point
        found = shard.search(query, inputs, so_far or Found.blank(query, inputs.size), parts, center, tally)
        tally.settle("entries", inputs.size if last else np.count_nonzero(query.is_settled(found)))
        return found

    def hashing(self) -> str:
        return "sparse rows have no LSH tables, since a scan of their entries is quicker"

    def rows(self, numbers: Array, parts: Sequence[Any]) -> RowSet:
        numbers = numbers[self.holds(numbers)]
        return merge(*(part.given(self.within(numbers, part.number)) for part in parts))

    def equalities(self) -> Array:
        return self.numbers_at(self.contents.read(EQUALITIES))

    @cached_property
    def _impossible(self) -> RowSet | None:
        found = (self.part(number).impossible() for number in range(len(self._n_entries)))
        return next((rows.dense() for rows in found if len(rows.b)), None)

    def impossible_row(self) -> RowSet | None:
        return self._impossible

    def source(self) -> PolytopeSource:
        def entries() -> Iterator[SourceBlock]:
            for number in range(len(self._n_entries)):
                starts, columns, values, b = self.contents.read_tuple(f"shards/{number}", Stored)
                names = self.contents.read_text(f"shards/{number}/names") if self.has_names else None
                yield SourceBlock(sparse.csr_array((values, columns, starts), (len(b), self.header.n_dims)), b, names)

        numbers = self.numbers_at(np.arange(self.header.n_rows))
        source = self.as_source(numbers, lambda size: written_out(entries(), size), self.contents.read(EQUALITIES))
        return replace(source, entries=entries, n_entries=sum(self._n_entries))

    @cached_property
    def rough_center(self) -> Array | None:
        return np.zeros(self.header.n_dims) if self.solves_sparsely else None

    def locate(self, runner: Runner, oracles: "Oracles") -> Location:
        from distmem.forms.sparse import locating

        start = np.zeros(self.header.n_dims)
        if (least := oracles.ask(Margin(), start[None]))["distance"][0] == -np.inf:
            return Location("empty", start, None, least["facet"])
        return locating.with_flat(oracles) if self._has_flat else locating.by_lps(oracles)

    def is_bounded(self, runner: Runner, oracles: "Oracles", point: Array) -> bool | None:
        from distmem.forms.sparse import locating

        return locating.is_bounded(oracles, point, self._has_flat)

    def describe(self) -> dict[str, Any]:
        """With the entries that dense rows have."""
        n_ignored = 0
        keys = []
        depth = np.inf
        weights = np.random.default_rng(0).random(self.header.n_dims + 1)
        for number in range(len(self._n_entries)):
            rows = (part := self.part(number)).given(np.arange(len(part.rows.b)))
            n_ignored += int(np.count_nonzero(part.rows.b == np.inf))
            keys.append(np.unique(rows.A @ weights[1:] + rows.b * weights[0]))
            found = Found.blank(Margin(), 1)
            depth = min(
                depth, shard.search(Margin(), Inputs(np.array([self.center])), found, [part], None, Tally()).value[0, 0]
            )
        counted = self.header.n_rows - n_ignored
        return {
            "n_entries": sum(self._n_entries),
            "n_ignored": n_ignored,
            "duplicate_share": 1 - len(np.unique(np.concatenate(keys))) / counted if counted else 0.0,
            "depth": float(depth) + 0.0 if np.isfinite(depth) else None,
            "memory_bytes": sum(self.part_bytes()),
            "row_cache_bytes": 0,
            "lsh_bytes": 0,
            "block_bounds": False,
            "lsh": {"bits": 0, "tables": 0, "probes": None},
        }
