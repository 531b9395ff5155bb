"""A dense store, opened. Its parts are shards: ranges of rows, with their reflections."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import StoreError
from distmem._types import Array
from distmem.coordinator.searchable import PassCost
from distmem.formats.polytopes.arrays import blocks_of, resized
from distmem.formats.sources import PolytopeSource, SourceBlock
from distmem.forms.dense import stored
from distmem.forms.dense.costs import dense_cycles
from distmem.forms.dense.footprint import Footprint, footprints
from distmem.forms.dense.kernels.records import Limits
from distmem.forms.dense.original_files import OriginalsInFiles
from distmem.forms.dense.originals import Originals, OriginalsInMemory
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.dense.search.stages import Stages
from distmem.forms.dense.shard import Common, Shard, ShardSummary
from distmem.forms.dense.stored import Manifest
from distmem.forms.header import NUMBERS
from distmem.forms.rows.form import RowForm
from distmem.forms.rows.lengths import sort_out
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query
from distmem.store.chunks import METADATA
from distmem.store.contents import Contents
from distmem.store.opened import Store
from distmem.store.record import format_for

if TYPE_CHECKING:  # SciPy is slow to import
    from distmem.geometry.row_set import RowSet

_EQUALITIES = "rows/equalities"
_BUCKET_EXCESS = 1.5  # the buckets that queries probe are fuller than the average one, and padded to whole tiles


def _read_arrays(contents: Contents, shard: int, names: tuple[str, ...]) -> dict[str, Array]:
    """Read those of the named arrays that a shard has."""
    paths = {name: f"shards/{shard}/{name}" for name in names}
    return {name: contents.read(path) for name, path in paths.items() if path in contents.arrays}


class DenseForm(RowForm):
    """Rows that are all written out, and indexed by the paper's method."""

    name = "dense"

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.contents = store.contents
        self.manifest = Manifest.of(store.manifest)
        self.shards = [ShardSummary(**summary) for summary in self.manifest.shards]
        self._stages: Stages | None = None
        true_format = format_for(store.manifest, stored.format_of(self.contents))
        if not store.in_memory and store.record.format != true_format:
            raise StoreError(
                f"{store.name}/{METADATA} says format {store.record.format}, but the store has format "
                f"{true_format}: restore it from a copy, or build it again"
            )

    # Parts and searches

    @cached_property
    def footprints(self) -> list[Footprint]:
        """What each shard takes in memory."""
        return footprints(self.contents, self.shards, self.n_dims, self.store.in_memory)

    def part_bytes(self, tables: bool = False) -> list[int]:
        return [size.index_bytes + size.cache_bytes + (size.table_bytes if tables else 0) for size in self.footprints]

    def load(self, number: int) -> Shard:
        contents = self.contents
        start = self.shards[number].start
        stop = self.shards[number].stop
        footprint = self.footprints[number]
        read = partial(_read_arrays, contents, number)
        numbers = contents.read(NUMBERS, start, stop) if NUMBERS in contents.arrays else np.empty(0, np.int64)

        originals: Originals
        if footprint.cached_rows is None:
            A, b, _ = stored.read_rows(contents, start, stop)
            originals = OriginalsInMemory(A, b, start, numbers)
        else:
            checks = read(("checks",)).get("checks")
            originals = OriginalsInFiles(
                contents, (start, stop), numbers, checks, footprint.cached_rows, footprint.holds_b
            )
        return Shard(number, originals, read)

    @cached_property
    def common(self) -> Common:
        """What the searches on all shards share."""
        frame, planes = stored.read_frame(self.contents, self.manifest.unit, self.manifest.stretch)
        limits = Limits(
            error=max(shard.error for shard in self.shards),
            size=max(shard.size for shard in self.shards),
            unit=frame.unit,
            stretch=frame.stretch,
        )
        return Common(frame, planes, limits, max(shard.top for shard in self.shards), self._impossible_numbers())

    def _impossible_numbers(self) -> Array:
        """Find the rows that no point satisfies. A shard's summary has the place of its first, or -1."""
        places = [np.empty(0, np.int64)]
        step = stored.chunk_rows(self.contents)
        for shard in self.shards:
            if shard.impossible < 0:
                continue
            for start in range(shard.impossible, shard.stop, step):
                A, b, equal = stored.read_rows(self.contents, start, min(start + step, shard.stop))
                rows = make_rows(A, b, start)
                places.append(start + np.flatnonzero(sort_out(rows.b, rows.norms, equal).impossible))
        return self.numbers_at(np.concatenate(places))

    def pass_cost(self, query: Query) -> PassCost:
        share = min(1.0, _BUCKET_EXCESS * query.probes / (1 << self.manifest.bits)) if query.probes else 1.0
        return PassCost(share * sum(shard.cycles for shard in self.shards), self.n_rows * dense_cycles(self.n_dims))

    def search(
        self, query: Query, inputs: Inputs, so_far: Found | None, parts: Sequence[Any], tally: Tally, last: bool
    ) -> Found:
        stages = self._stages
        if stages is None or stages.shards != parts:
            are_all = len(parts) == len(self.shards)
            stages = Stages(parts, self.common, are_all)
            self._stages = stages if are_all else None  # some shards alone would outlive their handles
        return stages.search(query, inputs, so_far, tally, last)

    def violated_row(self, query: Query, point: Array) -> Any:
        stages = self._stages  # which the first search on all the shards sets up
        return None if stages is None else stages.violated_row(query, point)

    # Rows

    def parts_with(self, numbers: Array) -> list[int]:
        stops = [shard.stop for shard in self.shards]
        shards = np.unique(np.searchsorted(stops, self.places_of(numbers), side="right"))
        return [int(shard) for shard in shards if shard < len(stops)]

    def rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        from distmem.geometry.row_set import RowSet, merge

        pieces = [RowSet(*shard.user_rows(numbers)) for shard in parts]
        return pieces[0] if len(pieces) == 1 else merge(*pieces)

    def stated_rows(self, numbers: Array, parts: Sequence[Any]) -> "RowSet":
        from distmem.geometry.row_set import RowSet, merge

        return merge(*(RowSet(*shard.user_rows(numbers, only_telling=False)) for shard in parts))

    @property
    def _has_names(self) -> bool:
        return "names/0" in self.contents.arrays

    def names(self, numbers: Array) -> list[str] | None:
        if not self._has_names:
            return super().names(numbers)
        chunks, places = divmod(self.places_of(numbers), stored.chunk_rows(self.contents))
        names = np.empty(len(numbers), object)
        for chunk in np.unique(chunks):
            chunk_names = np.array(self.contents.read_text(f"names/{chunk}"), object)
            names[chunks == chunk] = chunk_names[places[chunks == chunk]]
        return list(names)

    def equalities(self) -> Array:
        return self.numbers_at(self.contents.read(_EQUALITIES))

    def impossible_row(self) -> "RowSet | None":
        from distmem.geometry.row_set import RowSet

        first = self.common.impossible[:1]
        if not len(first):
            return None
        place = int(self.places_of(first)[0])
        return RowSet(first, *stored.read_rows(self.contents, place, place + 1))

    def source(self) -> PolytopeSource:
        numbers = self.all_numbers()

        def read(start: int, stop: int) -> SourceBlock:
            A, b, _ = stored.read_rows(self.contents, start, stop)
            return SourceBlock(A, b, self.names(numbers[start:stop]) if self._has_names else None)

        def blocks(size: int) -> Iterator[SourceBlock]:
            return resized(blocks_of(read, self.n_rows, stored.chunk_rows(self.contents)), size)

        return self.as_source(numbers, blocks, self.contents.read(_EQUALITIES))

    def owner(self, file: str) -> str:
        words = file.split("/")
        if words[0] == "shards" and words[1].isdigit():
            return f"shard {words[1]}"
        if words[:2] not in (["rows", "A"], ["rows", "b"]) or words[2] == METADATA:
            return super().owner(file)
        step = stored.chunk_rows(self.contents)
        start = step * int(words[2].split(".")[1])
        owners = [k for k, shard in enumerate(self.shards) if shard.start < start + step and start < shard.stop]
        return ", ".join(f"shard {k}" for k in owners)

    # Hints for solvers

    @property
    def center(self) -> Array:
        """p*, about which the rows were reflected."""
        return self.common.frame.center

    def shaped(self, directions: Array) -> Array:
        return self.common.frame.unwhiten(directions)
